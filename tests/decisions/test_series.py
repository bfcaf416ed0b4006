"""Forecasts in time, against dense algebra and against the same times as separate scalars."""

import json
from datetime import date
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pyadjoint import AdjFloat, Tape, set_working_tape

import hdsa_tape as ht
from hdsa_tape.cli import main
from hdsa_tape.derivatives.engines import frozen
from hdsa_tape.problem.inverse_problem import model_of, program_of
from support import melting
from support.melting import NAME, QUIET, Dense, analysed, by_year, problem
from support.processes import python
from support.public_calls import Study

DENSE = Dense()
UNITS = {NAME: "km³", "time": "yr"}
BARE = {"sensitivities": False, "test": False, **QUIET}


@cache
def inverted():
    made = problem(units=UNITS)
    ht.invert(made, tolerance=1e-10, **QUIET)
    return made


@pytest.fixture(scope="module")
def result():
    return ht.analyze(inverted(), **QUIET)


@pytest.fixture(scope="module")
def long_result():
    return analysed(Dense(99).problem())


def compare(table, covariance):
    parts = DENSE.covariances()
    whole = sum(parts.values())
    total = np.sqrt(np.diag(whole))
    assert_allclose(table["value"], DENSE.values, rtol=1e-7)
    assert_allclose(table["total"], total, rtol=1e-6)
    assert_allclose(table["high"], DENSE.values + 1.96 * total, rtol=1e-4)
    assert_allclose(table["low"], DENSE.values - 1.96 * total, rtol=1e-4)
    for column, part in parts.items():
        assert_allclose(table[column], np.sqrt(np.diag(part)), rtol=1e-5, err_msg=column)
    assert_allclose(covariance, whole, rtol=1e-6)


def check(answer):
    compare(answer.series[NAME], answer.covariance(NAME))


@pytest.mark.parametrize("kind", ["lanczos", "factor"])
def test_the_bands_are_those_of_dense_algebra(kind):
    result = ht.analyze(inverted(), eigensolver=kind, **QUIET)
    check(ht.budget(result))
    check(ht.posterior(result, **BARE))
    table = ht.forecast(result).series[NAME]
    assert list(table.index) == [0.5 * k for k in range(13)]
    assert "total" not in table  # it knows neither the noise nor the prior
    assert_allclose(table["from_parameters[warming]"], 0.02 * abs(DENSE.slopes["warming"][:, 0]))


@pytest.mark.slow
def test_a_capped_curvature_solves_for_all_times_at_once():
    made = problem(cells=400, steps=4)
    exact = ht.budget(analysed(made, eigensolver="factor")).series[NAME]
    result = ht.analyze(made, eigensolver="capped", max_actions=48, **QUIET)
    assert result.curvature.by_solves
    assert_allclose(ht.budget(result).series[NAME], exact, rtol=1e-4, atol=1e-9)


@pytest.mark.parametrize("projected", [False, True])
def test_a_time_that_is_picked_is_that_of_the_series_also_on_bounds(projected):
    result = analysed(Dense().problem(bounds=(0.2, 0.5)))
    assert 0 < result.solution.point.free.sum() < DENSE.n
    whole = ht.budget(result, projected=projected)
    table = whole.series[NAME]
    assert_allclose(np.diag(whole.covariance(NAME)), table["total"] ** 2, rtol=1e-8)
    for time in (0, 5, 12):
        name = f"{NAME} at {time}.0"
        alone = ht.budget(result, quantities=name, projected=projected)
        assert not alone.series
        for column in ("total", "from_prior", "from_data", "from_parameters"):
            assert getattr(alone.quantities[name], column) == pytest.approx(table[column][time])


def test_all_times_share_one_sweep_unless_memory_is_short(result, monkeypatch):
    widths = []
    sweep = frozen.gradients

    def counted(nodes, point, scalars, targets):
        widths.append(len(scalars))
        return sweep(nodes, point, scalars, targets)

    monkeypatch.setattr(frozen, "gradients", counted)
    check(ht.budget(result))
    assert widths == [12]
    monkeypatch.setattr(program_of(result.solution.problem).budget, "gradients", 5)
    check(ht.budget(result))
    assert widths[1:] == [5, 5, 2]


@pytest.mark.slow
def test_the_replay_engine_gives_each_time():
    model = model_of(problem(steps=2), "replay")
    found = model.at(model.current()).forecasts([f"{NAME} at 0", f"{NAME} at 0.5", NAME])
    assert_allclose([own.gradient.sum() for own in found], DENSE.q[:3].sum(axis=1))


def test_a_bare_tape_with_series_of_its_own_and_given_later():
    model, melt, theta = melting.slab()
    with set_working_tape(Tape()):
        continue_annotation()
        parameters = {name: Control(value) for name, value in theta.items()}
        control = Control(melt)
        M, R, losses = model(melt, theta)
        functional = ReducedFunctional(M + R, control)
        pause_annotation()
        series = {NAME: [AdjFloat(0.0), *losses[1:]]}
        made = ht.InverseProblem(
            functional, R, parameters, quantities=series, deviations=melting.DEVIATIONS
        )
        result = analysed(made)
        check(ht.budget(result))
        check(ht.budget(result, quantities=by_year(losses)))
        scalars = {f"Q{k}": loss for k, loss in enumerate(losses) if k}
        separate = ht.budget(result, quantities=scalars).quantities.values()
        totals = ht.budget(result).series[NAME]["total"]
        assert_allclose([spread.total for spread in separate], totals[1:], rtol=1e-9)


def test_a_change_since_the_start_begins_with_a_taped_zero():
    made = problem(lambda losses: {NAME: [loss - losses[1] for loss in losses[1:]]}, steps=4)
    answer = ht.posterior(analysed(made), **QUIET)
    whole = sum(Dense(4).covariances().values())
    expected = np.diag(whole)[1:] + whole[1, 1] - 2 * whole[1, 1:]
    assert_allclose(answer.series[NAME]["total"] ** 2, expected, rtol=1e-6, atol=1e-20)


def test_correlated_parameters_are_one_source():
    size = DENSE.n + 1
    covariance = 0.001 * (np.eye(size) - 0.05)
    result = analysed(DENSE.problem(deviations=None, covariance=covariance))
    g = np.hstack(list(DENSE.slopes.values()))
    found = ht.budget(result).series[NAME]["from_parameters[warming, snow]"]
    assert_allclose(found**2, np.diag(g @ covariance @ g.T), rtol=1e-7)
    independent = ht.budget(result, covariance=0.001 * np.eye(size))
    assert "from_parameters[snow]" in independent.series[NAME]


def test_the_sentence_has_the_last_time_and_the_change_of_leader(result):
    variances = {name: np.diag(part)[1:] for name, part in DENSE.covariances().items()}
    first = 1 + np.argmax(variances["from_parameters[warming]"] > variances["from_data"])
    error = 1.96 * np.sqrt(sum(variances.values())[-1])
    value = DENSE.values[-1]
    (note,) = (note for note in ht.budget(result).notes if note.code == "series")
    assert note.text.startswith(
        f"At 6 yr, the end of its series, volume lost is {value:.2f} km³, with a 95% band from "
        f"{value - error:.2f} to {value + error:.2f} km³. The largest source of its variance is "
        f"the noise at first, and warming from {first / 2:g} yr on"
    )


@pytest.mark.parametrize("decide", [ht.forecast, ht.budget, lambda r: ht.posterior(r, **QUIET)])
def test_a_hundred_times_are_one_quantity(long_result, decide):
    answer = decide(long_result)
    assert len(str(answer).splitlines()) < 100
    assert sum(NAME in finding for finding in answer.findings) <= 4
    (table,) = (table for title, table in answer.tables.items() if "over time" in title)
    assert len(table) == len(answer.series[NAME]) == 100


def test_the_bands_add_in_variance_and_join_the_report(result, tmp_path):
    answer = ht.posterior(result, **BARE)
    ax = answer.plot()
    tops = [band.get_paths()[0].vertices[:, 1].max() for band in ax.collections]
    variances = sorted(part[-1, -1] for part in DENSE.covariances().values())
    assert_allclose(tops, DENSE.values[-1] + 1.96 * np.sqrt(np.cumsum(variances)), rtol=1e-4)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (yr)", "volume lost (km³)")
    pyplot.close("all")
    result.save(tmp_path)
    answer.save(tmp_path)
    stored = json.loads((tmp_path / "posterior.json").read_text())
    assert_allclose(stored["series"][0]["values"], DENSE.values, rtol=1e-7)
    (tmp_path / "report.html").unlink()
    main(["report", str(tmp_path)])
    assert "volume lost and its 95% band" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("kind", [date.fromisoformat, np.datetime64, pd.Timestamp, str])
def test_dates(kind):
    days = [f"{2030 + k}-03-01" for k in range(13)]
    result = analysed(DENSE.problem(lambda Q: dict(zip(map(kind, days), Q, strict=True))))
    answer = ht.budget(result)
    check(answer)
    assert list(answer.series[NAME].index) == list(map(pd.Timestamp, days))
    name = f"{NAME} at 2035-03-01"
    assert ht.forecast(result, name).values[name] == pytest.approx(DENSE.values[5])
    drawn = answer.plot().lines[0].get_xdata(orig=False)
    pyplot.close("all")
    assert drawn[0] == (date(2030, 3, 1) - date(1970, 1, 1)).days


def test_other_decisions_take_the_last_time_or_one_that_is_picked(result):
    picked = f"{NAME} at 2.5"
    moved = ht.predict(result, {"warming": 0.01}, quantities=[NAME, picked], exact=True, **QUIET)
    expected = DENSE.values + 0.01 * DENSE.slopes["warming"][:, 0]
    assert moved.values == pytest.approx({NAME: expected[-1], picked: expected[5]})
    assert "volume lost at 6 yr" in str(moved) and "volume lost at 2.5 yr" in str(moved)
    assert "volume lost at 6 yr" in str(ht.marginalize(result, peak=True, **QUIET))
    assert list(ht.global_indices(result, samples=4, **QUIET).values) == [NAME]
    with pytest.raises(ht.InputError, match="has 13 times from 0 to 6: pick one as in '.* at 2.5'"):
        ht.forecast(result, f"{NAME} at 2.6")
    with pytest.raises(ht.InputError, match="no series 'volume'"):
        ht.budget(result).covariance("volume")


def test_sensors_are_ranked_and_placed_for_one_time(tmp_path):
    study = Study(tmp_path)
    candidates = ht.Observations("u", [[0.2], [0.5], [0.8]], 0.0, standard_deviation=0.1)
    for decide, key in [
        (ht.influence, "quantities"),
        (partial(ht.place_sensors, candidates=candidates, count=1, **QUIET), "quantity"),
    ]:
        scalar = str(decide(study.result, **{key: "mean"}))
        picked = str(decide(study.in_time, **{key: "mean at 1"}))
        assert " ".join(picked.split()).replace(" at step 1", "") == " ".join(scalar.split())
        assert "mean at step 2" in str(decide(study.in_time, **{key: "mean"}))


def test_whole_years_survive_a_format_for_floats():
    result = analysed(problem(lambda Q: {NAME: {2020 + k: q for k, q in enumerate(Q)}}, steps=2))
    found = ht.budget(result)
    (table,) = [table for title, table in found.tables.items() if "over time" in title]
    for frame in table, found.series[NAME].reset_index():
        assert frame.to_csv(index=False, float_format="%.3g").splitlines()[-1].startswith("2022,")


def ragged():
    runs = iter(range(100))
    return lambda Q: {NAME: {1: Q[1], 2 + next(runs): Q[2]}}


@pytest.mark.parametrize(
    ("quantities", "message"),
    [
        (lambda Q: {NAME: {}}, "is empty"),
        (lambda Q: {NAME: {2: Q[1], 1: Q[2]}}, "must ascend, but 1.0 follows 2.0"),
        (lambda Q: {NAME: {np.nan: Q[1]}}, "finite numbers or dates, not nan"),
        (lambda Q: {NAME: {"west": Q[1]}}, "finite numbers or dates, not 'west'"),
        (lambda Q: {NAME: {pd.NaT: Q[1]}}, "finite numbers or dates, not NaT"),
        (lambda Q: {NAME: {1: Q[1], date(2030, 1, 1): Q[2]}}, "all numbers or all dates"),
        (lambda Q: {NAME: [np.nan, Q[1]]}, "is nan at 0"),
        (lambda Q: {NAME: [Q[1], Q[2] * np.nan]}, "is nan at 1"),
        (lambda Q: {NAME: [Q, Q]}, "one number at each time"),
        (lambda Q: {NAME: [None, Q[1]]}, "at 0' is a NoneType"),
        (lambda Q: {NAME: Q, f"{NAME} at 1": Q[2]}, "both a quantity and a time"),
        (lambda Q: {NAME: [0.0, float(Q[1]), Q[2]]}, "at 1' is not on the tape, but it is no"),
        (lambda Q: {NAME: [Q[1], float(Q[1]), Q[2]]}, "at 1' is a plain number"),
        (lambda Q: {NAME: np.array(Q)}, "NumPy and pandas convert taped ones"),
        (lambda Q: {NAME: pd.Series(Q)}, "NumPy and pandas convert taped ones"),
        (lambda Q: {NAME: [float(Q[1]), Q[2]]}, "at 0' is not on the tape, but it is no constant"),
        (ragged(), "from 1 to 2, but 2 times from 1 to 3 in another run"),
    ],
)
def test_a_bad_series_is_refused(quantities, message):
    with pytest.raises((ht.InputError, ht.TapeError), match=message):
        problem(quantities, steps=2)


def test_a_bad_series_of_arrays_is_refused():
    lengths = iter(range(3, 100))
    with pytest.raises(ht.InputError, match="3 times from 0 to 2, but 4 times"):
        DENSE.problem(lambda Q: Q[: next(lengths)])
    with pytest.raises(ht.InputError, match="is nan at 1"):
        DENSE.problem(lambda Q: [0, ht.Term(np.nan, Q[1].gradient)])
    with pytest.raises(ht.InputError, match=r"at 0'.* is off by"):
        DENSE.problem(lambda Q: [Q[1].value, Q[2]])


@pytest.mark.slow
def test_on_two_ranks_and_over_two_experiments():
    for found in json.loads(python(melting.__file__, ranks=2).stdout.splitlines()[-1]):
        compare(**found)

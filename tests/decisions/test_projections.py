"""A projection whose forcing lies in the future, so that no datum feels it. All is in closed form.

The datum is melt + bias = 2 ± 0.5, and the prior is melt = 1 ± 1. After t years the loss is
melt · t + warming · t².
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from matplotlib import pyplot
from numpy.testing import assert_allclose
from pyadjoint import AdjFloat, Tape, set_working_tape

import hdsa_tape as ht
from hdsa_tape.report.figures import rounded
from support.melting import QUIET, analysed

YEARS = np.array([1.0, 2.5, 10.0, 80.0])
THETA = {"bias": 0.0, "warming": 0.02}
DEVIATIONS = {"bias": 0.1, "warming": 0.01}
VALUES = 1.8 * YEARS + 0.02 * YEARS**2
FROM_WARMING = 0.01 * YEARS**2
TOTAL = np.sqrt((0.2 + 0.08**2) * YEARS**2 + FROM_WARMING**2)


def model(melt, theta):
    lost = {t: melt * t + theta["warming"] * t**2 for t in YEARS.tolist()}
    return 2 * (melt + theta.get("bias", 0.0) - 2) ** 2, (melt - 1) ** 2 / 2, {"lost": lost}


def by_function(change=dict, **options):
    def changed(melt, theta):
        M, R, quantities = model(melt, theta)
        return M, R, {"lost": change(quantities["lost"])}

    return ht.InverseProblem.from_function(changed, 1.0, THETA, deviations=DEVIATIONS, **options)


def by_arrays():
    def terms(z, theta):
        melt = z["melt"]
        residual = melt + theta["bias"] - 2
        slope = np.array([1.0, 1, 0])
        M = ht.Term(2 * residual**2, 4 * residual * slope, 4 * np.outer(slope, slope))
        R = ht.Term((melt - 1) ** 2 / 2, np.array([melt - 1]), np.eye(1))
        lost = {
            t: ht.Term(melt * t + theta["warming"] * t**2, np.array([t, 0, t**2])) for t in YEARS
        }
        return M, R, {"lost": lost}

    return ht.InverseProblem.from_arrays(terms, {"melt": 1.0}, THETA, deviations=DEVIATIONS)


@pytest.mark.parametrize(
    ("make", "engine"), [(by_function, "auto"), (by_function, "replay"), (by_arrays, "auto")]
)
def test_a_parameter_may_act_on_the_forecast_alone(make, engine, caplog):
    result = analysed(make(), engine=engine)
    assert "No effect comes from warming, which may" in " ".join(str(result).split())
    answer = ht.budget(result)
    table = answer.series["lost"]
    assert_allclose(table["value"], VALUES)
    assert_allclose(table["from_parameters[warming]"], FROM_WARMING)
    assert_allclose(table["total"], TOTAL)
    assert "Measuring warming" in " ".join(answer.findings)
    assert ht.forecast(result).findings[0].endswith("by 64, none of it through the estimate.")
    assert "independent of the control" not in caplog.text


def test_every_parameter_may_do_so():
    made = ht.InverseProblem.from_function(
        model, 1.0, {"warming": 0.02}, deviations={"warming": 0.01}
    )
    result = analysed(made)
    assert str(result).startswith("No parameter moves the estimate.")
    answer = ht.posterior(result, **QUIET)
    assert answer.verdicts == {"lost": "holds"}
    assert_allclose(answer.series["lost"]["total"], np.sqrt(0.2 * YEARS**2 + FROM_WARMING**2))


def test_on_a_bare_tape_the_problem_must_have_that_forecast():
    with set_working_tape(Tape()):
        continue_annotation()
        melt = AdjFloat(1.0)
        theta = {name: AdjFloat(value) for name, value in THETA.items()}
        parameters = {name: Control(value) for name, value in theta.items()}
        control = Control(melt)
        M, R, quantities = model(melt, theta)
        twice = 2 * melt
        functional = ReducedFunctional(M + R, control)
        pause_annotation()
        with pytest.raises(ht.TapeError, match="'warming'.* in the problem's quantities="):
            ht.InverseProblem(functional, R, parameters)
        made = ht.InverseProblem(
            functional, R, parameters, quantities=quantities, deviations=DEVIATIONS
        )
        result = analysed(made)
        assert_allclose(ht.budget(result).series["lost"]["total"], TOTAL)
        other = ht.budget(result, quantities={"twice": twice}).quantities["twice"]
        assert other.from_parameters == pytest.approx(0.16)
        # Nothing could show here that these numbers have not lost their dependence on z.
        with pytest.raises(ht.InputError, match="'Q at 1' is a plain number"):
            ht.budget(result, quantities={"Q": [0.0, 2.0, twice]})


def test_a_series_of_pandas_may_start_with_a_known_past():
    made = by_function(lambda lost: pd.Series({-10: -12.0, -5: -7.0, **lost}, dtype=object))
    table = ht.budget(analysed(made)).series["lost"]
    assert list(table.index) == [-10, -5, *YEARS]
    assert_allclose(table["value"], [-12, -7, *VALUES])
    assert_allclose(table["total"], [0, 0, *TOTAL])


def test_an_error_that_is_not_stated_is_not_zero():
    result = analysed(ht.InverseProblem.from_function(model, 1.0, THETA))
    assert ht.forecast(result).series["lost"]["from_parameters"].isna().all()


def test_the_figure_has_whole_years_and_no_names_from_the_script():
    made = by_function(
        lambda lost: {2020 + t / 200: value for t, value in lost.items()},
        labels={"lost": "ice lost", "warming": "future warming"},
        units={"lost": "Gt"},
    )
    ax = ht.budget(analysed(made)).plot()
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "ice lost (Gt)"
    assert "+ future warming" in [text.get_text() for text in ax.get_legend().get_texts()]
    assert "2020.2" in [label.get_text().rstrip("0") for label in ax.get_xticklabels()]
    pyplot.close("all")


def test_a_level_line_stays_within_a_narrow_band():
    assert rounded([26_500_412.0] * 3, level=12) == [26_500_412.0] * 3


@pytest.mark.parametrize("warming", [0.0, 0.02, 3e-10])
@pytest.mark.parametrize("lost_in", ["J", "lost at 80"])
def test_a_second_run_finds_where_such_a_parameter_left_the_tape(lost_in, warming):
    def slip(melt, theta):
        M, R, quantities = model(melt, {"warming": theta["warming"] * scale})
        plain = float(theta["warming"]) * scale
        if lost_in == "J":
            return M + plain * melt, R, quantities
        quantities["lost"][80.0] += 1000 * plain
        return M, R, quantities

    scale = 0.02 / (warming or 0.02)
    with pytest.raises(ht.TapeError, match=lost_in):
        ht.InverseProblem.from_function(slip, 1.0, {"warming": warming})


def test_the_words_of_a_series_are_free_for_other_names():
    def timed(melt, theta):
        M, R, quantities = model(melt, {"warming": theta["time"]})
        return M, R, {"lost at sea": 3 * melt, **quantities}

    made = ht.InverseProblem.from_function(
        timed, 1.0, {"time": 0.02}, deviations={"time": 0.01}, labels={"time": "the delay"}
    )
    answer = ht.forecast(analysed(made))
    assert answer.values == pytest.approx({"lost at sea": 5.4, "lost": VALUES[-1]})
    assert "lost at time 80 is 272" in str(answer)
    assert "depends most on the delay" in " ".join(answer.findings)


def test_an_anomaly_of_zero_in_si_units_does_not_hide_a_slip():
    """Moved by 0.01 m/s, it would drown all else in the forecast's change."""

    def thinning(melt, theta, plain=float):
        M, R, quantities = model(melt, theta)
        last = quantities["lost"][80.0]
        return M, R, {"lost": last + 3e9 * theta["anomaly"] + 10 * plain(theta["warming"])}

    theta = THETA | {"anomaly": 0.0}
    with pytest.raises(ht.TapeError, match="lost a dependence on the parameter 'warming'"):
        ht.InverseProblem.from_function(thinning, 1.0, theta)
    made = ht.InverseProblem.from_function(partial(thinning, plain=lambda x: x), 1.0, theta)
    assert ht.forecast(analysed(made)).total["lost"]["anomaly"] == pytest.approx(3e9)

"""`sample_posterior` against quadrature and closed forms, and how it refuses and goes on."""

import json
import shutil
import sys
from itertools import count

import numpy as np
import pytest
from scipy import stats

import hdsa_tape as ht
from hdsa_tape.decisions.sampling import journal, traces
from hdsa_tape.uncertainty import chain_record
from support import sampled
from support.processes import main, python
from support.sampled import analysed, normal, source

PRECISION = np.linalg.inv([[1.0, 0.8], [0.8, 1.0]])
CENTRE = np.array([-1.0, 0.5])


def sample(result, runs, **options):
    return ht.sample_posterior(result, runs, progress=False, **options)


def codes(answer):
    return {note.code for note in answer.notes}


def draws_of(answer, name="z"):
    return answer.to_arviz().posterior[name].to_numpy()


def by_quadrature(objective, first, second):
    """Return the means and the deviations of two unknowns, by the midpoint rule."""
    axes = [np.linspace(*ends, 801)[1::2] for ends in (first, second)]
    z = np.array(np.meshgrid(*axes)).reshape(2, -1)
    weights = np.exp(-objective(z))
    mean = np.average(z, axis=1, weights=weights)
    return mean, np.sqrt(np.average((z.T - mean) ** 2, axis=0, weights=weights))


def assert_moments(answer, mean, deviation, within=0.1):
    assert np.abs((answer.mean - mean) / deviation).max() < within
    assert np.abs(answer.deviation / deviation - 1).max() < within


def test_an_entry_that_a_bound_holds_moves_as_in_the_truncated_normal():
    result = normal(PRECISION, CENTRE, (0.0, 2.0))
    assert result.estimate[0] == 0
    answer = sample(result, 4000)

    def objective(z):
        return np.einsum("ij,ik,kj->j", z - CENTRE[:, None], PRECISION, z - CENTRE[:, None]) / 2

    assert_moments(answer, *by_quadrature(objective, (0, 2), (0, 2)))
    assert draws_of(answer).min() > 0 and draws_of(answer).max() < 2
    assert answer.runs <= 4000


@pytest.mark.slow
def test_it_mixes_when_sixty_correlated_entries_lie_near_a_bound():
    """Given their common part, they are independent truncated normals."""
    centre = np.linspace(-1.5, 0.5, 60)
    result = normal(np.linalg.inv(0.25 * np.eye(60) + 0.05), centre, (0.0, None))
    assert np.sum(result.estimate == 0) >= 10
    common = np.linspace(-2, 3, 401)[:, None]
    means = centre + common
    logs = stats.norm.logsf(0, means, 0.5).sum(axis=1) - common[:, 0] ** 2 / (2 * 0.05)
    weights = np.exp(logs - logs.max())
    given, variances = stats.truncnorm.stats(-means / 0.5, np.inf, means, 0.5)
    mean = np.average(given, axis=0, weights=weights)
    variance = np.average(variances + (given - mean) ** 2, axis=0, weights=weights)
    answer = sample(result, 6000)
    assert "some_lacking" not in codes(answer)
    assert_moments(answer, mean, np.sqrt(variance), within=0.15)


@pytest.mark.slow
def test_a_curved_valley_is_sampled_up_to_where_the_model_fails():
    def model(z, theta):
        a, b = z["z"]
        if a > 1.2:
            raise ht.SolveError("it does not converge")
        gap = b - a**2 / 2 - 0.3
        slope = np.array([-a, 1.0])
        hessian = 4 * (np.outer(slope, slope) - np.diag([gap, 0]))
        prior = ht.Term(z["z"] @ z["z"] / 2, z["z"], np.eye(2))
        return ht.Term(2 * gap**2, 4 * gap * slope, hessian), prior, {"b": ht.Term(b, [0, 1.0])}

    answer = sample(analysed(ht.InverseProblem.from_arrays(model, {"z": [0.1, 0.1]})), 10000)

    def objective(z):
        return 2 * (z[1] - z[0] ** 2 / 2 - 0.3) ** 2 + np.sum(z**2, axis=0) / 2

    mean, deviation = by_quadrature(objective, (-5, 1.2), (-4, 6))
    assert_moments(answer, mean, deviation)
    assert "failed_paths" in codes(answer)
    row = answer.tables["The posterior beside Laplace's approximation"].iloc[0]
    assert row["Mean"] == pytest.approx(mean[1], abs=0.1 * deviation[1])
    assert row["Laplace's 95% interval"] == pytest.approx(
        0.24 + np.array([-1, 1]) * 1.96 / 5**0.5, 1e-3
    )


def linear_in_theta():
    """Q = z + 2 a + b² + Σ field, and one reading of z + a. The field has 40 entries."""
    row = np.zeros(43)
    row[:2] = 1

    def model(z, theta):
        gap = z["z"] + theta["a"]
        value = z["z"] + 2 * theta["a"] + theta["b"] ** 2 + theta["field"].sum()
        slope = np.array([1, 2, 2 * theta["b"], *np.ones(40)])
        misfit = ht.Term(gap**2 / 2, gap * row, np.outer(row, row))
        return misfit, ht.Term(z["z"] ** 2 / 2, [z["z"]], [[1.0]]), {"Q": ht.Term(value, slope)}

    parameters = {"a": 0.0, "b": 0.0, "field": np.zeros(40)}
    deviations = {"a": 1.0, "b": 0.8, "field": 0.1}
    problem = ht.InverseProblem.from_arrays(model, {"z": 0.3}, parameters, deviations=deviations)
    return analysed(problem)


def test_shares_are_those_of_the_posterior_for_a_square_and_a_field_too():
    """(z, a) has the covariance [[2, −1], [−1, 2]]/3, so E[z + 2a | a] = 1.5 a."""
    result = linear_in_theta()
    answer = sample(result, 4000, parameters=True)
    parts = {"a": 1.5**2 * 2 / 3, "b": 2 * 0.8**4, "field": 0.4}
    variance = 2 + parts["b"] + parts["field"]
    assert answer.quantities["Q"]["deviation"] == pytest.approx(variance**0.5, rel=0.06)
    assert answer.theta_deviation["a"] == pytest.approx((2 / 3) ** 0.5, rel=0.06)
    for name, (share, error) in answer.shares["Q"].items():
        assert error < 0.04 and share == pytest.approx(parts[name] / variance, abs=3 * error)
    assert "a causes the most of the spread of Q" in " ".join(answer.findings)
    assert {"share_meaning", "theta_sampled"} <= codes(answer)
    assert "Laplace" not in answer.findings[0] and "θ fixed gives" in answer.findings[0]
    assert float(draws_of(answer, "change_of_a").mean()) == pytest.approx(answer.theta["a"])
    (learned,) = [table for title, table in answer.tables.items() if "say of θ" in title]
    assert {"a", "b"} <= set(learned["Parameter"])

    fixed = sample(result, 1200)
    assert fixed.quantities["Q"]["deviation"] == pytest.approx(0.5**0.5, rel=0.1)
    assert "theta_fixed" in codes(fixed) and not fixed.shares and not fixed.theta


@pytest.mark.slow
def test_a_parameter_has_the_share_of_those_that_it_is_correlated_with():
    """With a = Σ field, to a correlation of 0.9."""
    sigma = np.diag([1.0, *np.full(40, 0.01)])
    sigma[0, 1:] = sigma[1:, 0] = 0.9 * 0.01 / 0.4**0.5
    options = {"deviations": {"b": 0.0}, "covariance": {("a", "field"): sigma}}
    answer = sample(linear_in_theta(), 4000, parameters=True, **options)
    precision = np.zeros((42, 42))
    precision[1:, 1:] = np.linalg.inv(sigma)
    precision[:2, :2] += [[2, 1], [1, 1]]
    covariance = np.linalg.inv(precision)
    q = np.array([1, 2, *np.ones(40)])
    assert set(answer.shares["Q"]) == {"a", "field"}
    for name, rows in {"a": slice(1, 2), "field": slice(2, None)}.items():
        cross = (covariance @ q)[rows]
        exact = cross @ np.linalg.solve(covariance[rows, rows], cross) / (q @ covariance @ q)
        share, error = answer.shares["Q"][name]
        assert share == pytest.approx(exact, abs=3 * error)


def test_a_parameter_may_move_the_prior_but_not_change_its_width():
    def model(z, theta):
        gap, weight = z["z"] - theta["mean"], theta["weight"]
        slope = [weight * gap, -weight * gap, gap**2 / 2]
        hessian = [[weight, -weight, gap], [-weight, weight, -gap], [gap, -gap, 0]]
        misfit = ht.Term((z["z"] - 1) ** 2 / 2, [z["z"] - 1], [[1.0]])
        return misfit, ht.Term(weight * gap**2 / 2, slope, hessian)

    result = analysed(ht.InverseProblem.from_arrays(model, {"z": 0.1}, {"mean": 0, "weight": 1}))
    with pytest.raises(ht.InputError, match="'weight' changes the width of the prior"):
        sample(result, 10, parameters=True, deviations=0.2)
    answer = sample(result, 1200, parameters=True, deviations={"mean": 1.0, "weight": 0})
    assert_moments(answer, 2 / 3, (2 / 3) ** 0.5, within=0.15)


def noise_of_twelve(is_normalized):
    """Twelve readings of z, which scatter by 3 about 0, with the noise exp(level)."""

    def model(z, theta):
        x, weight = z["z"], np.exp(-2 * theta["level"])
        misfit = weight * (6 * x**2 + 54)
        slope = [12 * weight * x, 12 * is_normalized - 2 * misfit]
        hessian = [[12 * weight, -24 * weight * x], [-24 * weight * x, 4 * misfit]]
        value = misfit + 12 * is_normalized * theta["level"]
        return ht.Term(value, slope, hessian), ht.Term((x - 1) ** 2 / 2, [x - 1], [[1.0]])

    return analysed(ht.InverseProblem.from_arrays(model, {"z": 0.1}, {"level": 0.0}))


def test_a_parameter_may_set_the_noise_only_if_j_holds_its_logarithm():
    with pytest.raises(ht.InputError, match=r"'level' multiplies a term.*--deviation level=0"):
        sample(noise_of_twelve(False), 10, parameters=True, deviations=0.1)
    answer = sample(noise_of_twelve(True), 3000, parameters=True, deviations=0.1)

    def objective(x):
        z, level = x
        misfit = np.exp(-2 * level) * (6 * z**2 + 54) + 12 * level
        return misfit + (z - 1) ** 2 / 2 + (level / 0.1) ** 2 / 2

    mean, deviation = by_quadrature(objective, (-3, 3), (-0.5, 1.5))
    row = answer.tables["What the data say of θ, the largest change over its deviation first"]
    assert row["Change"].item() == pytest.approx(mean[1], abs=0.15 * deviation[1])
    assert row["Deviation after"].item() == pytest.approx(deviation[1], rel=0.15)
    assert mean[1] > 3 * 0.1 and codes(answer) >= {"scales_misfit", "implausible_theta"}


def test_without_a_prior_a_held_number_moves_and_a_fixed_forecast_does_not():
    def model(z, theta):
        gap = z["a"] + 1
        return ht.Term(gap**2 / 2, [gap], [[1.0]]), None, {"Q": ht.Term(theta["s"], [0, 1.0])}

    problem = ht.InverseProblem.from_arrays(model, {"a": 0.5}, {"s": 3.0}, bounds=(0.0, None))
    answer = sample(analysed(problem), 1500)
    exact = stats.truncnorm(1, np.inf, -1)
    assert_moments(answer, exact.mean(), exact.std(), within=0.15)
    assert answer.findings[0].endswith("Laplace's approximation holds it at 0.")
    assert answer.findings[1].endswith("Q is 3 in every draw.")


def test_too_few_draws_give_no_numbers_but_can_go_on(tmp_path):
    result = normal(PRECISION, CENTRE)
    result.save(tmp_path)
    none = sample(result, 50)
    with pytest.raises(ht.AnalysisError, match="no draws yet"):
        none.to_arviz()
    few = sample(result, 380, resume=none)
    for answer in (none, few):
        assert not answer.enough and answer.notes[0].code == "too_few"
        assert answer.tables["The posterior beside Laplace's approximation"].empty
        for name in ("mean", "deviation", "quantities", "theta", "shares"):
            with pytest.raises(ht.AnalysisError, match="more runs may do"):
                getattr(answer, name)
        answer.save(tmp_path)
    before = draws_of(few)
    needed = int(few.findings[-1].split("runs=")[1].split()[0])
    more = sample(result, needed, resume=few)
    assert more.enough and np.array_equal(draws_of(more), draws_of(sample(result, needed)))
    assert np.array_equal(draws_of(few), before)
    with pytest.raises(ht.InputError, match="Only runs may differ"):
        sample(result, needed, resume=few, seed=1)


def test_chains_in_separate_modes_are_not_summarised():
    def model(z, theta):
        x = z["z"]
        misfit = ht.Term(40 * (x**2 - 1) ** 2, [160 * x * (x**2 - 1)], [[480 * x**2 - 160]])
        return misfit, ht.Term(x**2 / 2, [x], [[1.0]])

    result = analysed(ht.InverseProblem.from_arrays(model, {"z": 0.9}))
    first = sample(result, 20)
    state = first._record.states[1]
    first._record.states[1] = type(state)(-state.z, state.objective, -state.gradient, state.values)
    answer = sample(result, 2000, resume=first)
    assert not answer.enough and "R-hat of 1." in answer.findings[0]


def test_it_goes_on_after_an_interruption_with_the_same_draws(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "_PAUSE", 0.0)
    monkeypatch.setattr(journal, "_PAUSE_OVER_WRITING", 0)
    runs = count()
    stops = set()

    def run():
        if next(runs) in stops:
            raise KeyboardInterrupt

    result = normal(PRECISION, CENTRE, (0.0, None), runs=run)
    result.save(tmp_path)
    whole = sample(result, 700)
    first = next(runs)
    stops.update([first + 100, first + 650])
    for _ in stops:
        with pytest.raises(KeyboardInterrupt):
            sample(result, 700, directory=tmp_path)
    again = sample(result, 700, directory=tmp_path)
    assert next(runs) - first < 750
    assert again.runs == whole.runs and np.array_equal(draws_of(again), draws_of(whole))

    (archive,) = tmp_path.glob("samples-*.npz")
    archive.write_bytes(archive.read_bytes()[:-100])
    with pytest.raises(ht.InputError, match=f"{archive.name} is damaged"):
        sample(result, 700, directory=tmp_path)
    result.save(tmp_path, force=True)
    assert not list(tmp_path.glob("samples-*"))


def test_a_missing_arviz_is_named_before_any_run(monkeypatch):
    runs = count()
    result = normal(PRECISION, CENTRE, runs=lambda: next(runs))
    before = next(runs)
    monkeypatch.setitem(sys.modules, "arviz", None)
    with pytest.raises(ht.InputError, match=r"needs arviz: pip install .hdsa-tape\[sampling"):
        sample(result, 1000)
    assert next(runs) == before + 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The solver stopped")
@pytest.mark.parametrize("kind", ["factor", "capped"])
def test_a_linear_field_has_laplaces_posterior_in_bounded_memory(kind, monkeypatch):
    monkeypatch.setattr(chain_record, "_KEPT_ENTRIES", 4 * 331 * 20)
    monkeypatch.setattr(traces, "_WATCHED", 40)
    limit = {"max_actions": 24} if kind == "capped" else {}
    result = analysed(source(330), eigensolver=kind, **limit)
    answer = sample(result, 3000 if kind == "capped" else 1400)
    exact = ht.posterior(result, 0.0, sensitivities=False, progress=False)
    heat = exact.quantities["heat"]
    assert answer.quantities["heat"]["mean"] == pytest.approx(heat["value"], abs=heat["total"] / 5)
    assert answer.quantities["heat"]["deviation"] == pytest.approx(heat["total"], rel=0.12)
    row = answer.tables["The posterior beside Laplace's approximation"].iloc[1]
    assert row["Deviation"] == pytest.approx(row["Laplace's deviation"], rel=0.03)
    assert np.mean(answer.deviation.dat.data_ro) == pytest.approx(row["Deviation"], rel=0.03)
    assert 10 < draws_of(answer, "source").shape[1] <= 20
    assert answer.to_arviz(unknowns=False).posterior["heat"].shape[1] > 100
    assert "Of 331 unknowns, 37 were judged" in str(answer).replace("\n", " ")


@pytest.mark.slow
def test_the_command_refuses_then_goes_on_and_adds_to_the_report(plate_run, tmp_path):
    copied_run = shutil.copytree(plate_run, tmp_path / "copy")
    refused = main("sample-posterior", copied_run, "--runs", 100, check=False)
    assert refused.returncode == 1 and "--runs" in refused.stdout
    main("sample-posterior", copied_run, "--runs", 2000)
    stored = json.loads((copied_run / "posterior_samples.json").read_text())
    assert stored["verdict"]["enough"] and len(list(copied_run.glob("samples-*.npz"))) == 1
    assert "The posterior by sampling" in (copied_run / "report.html").read_text()
    assert main("sample-posterior", copied_run, "--deviation", 1, check=False).returncode == 2


@pytest.mark.slow
def test_groups_make_the_same_draws_and_a_shared_mesh_the_same_posterior(tmp_path):
    found = json.loads(python(sampled.__file__, tmp_path, ranks=2).stdout.splitlines()[-1])
    alone = np.array(found["alone"])
    assert alone.size and np.array(found["groups"])[:, : alone.shape[1]] == pytest.approx(
        alone, 1e-4
    )
    groups, mesh = found["of_groups"], found["of_mesh"]
    assert mesh["mean"] == pytest.approx(groups["mean"], abs=0.4 * groups["deviation"])
    assert mesh["deviation"] == pytest.approx(groups["deviation"], rel=0.25)
    for name, (share, error) in groups["shares"].items():
        other, its_error = mesh["shares"][name]
        assert other == pytest.approx(share, abs=3 * np.hypot(error, its_error))

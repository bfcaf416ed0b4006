"""Whether a posterior holds: re-inversions and their twins, against dense algebra and SciPy."""

import json
from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hdsa_tape as ht
from hdsa_tape.decisions.posterior.summary import RESOLUTION_TITLE
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.derivatives.engines.data_noise import DataNoise
from hdsa_tape.linalg.lanczos_root import root_times
from hdsa_tape.linalg.space import identity
from hdsa_tape.report.field_maps import with_maps
from hdsa_tape.uncertainty.laplace import laplace_at
from hdsa_tape.uncertainty.twins import Reinversions, reinversion
from support import stated_noise, twinned
from support.blur import Blur
from support.processes import python
from support.public_data import public_file
from support.twinned import QUIET, analysed, aquifer


def codes(answer):
    return {note.code for note in answer.notes}


def one_number(curve, datum, sigma, *, limit=np.inf, **options):
    """M = ½ ((f(z) − d)/σ)² in NumPy, with R = ½ z². `curve` gives f, f′ and f″."""

    def model(z, theta):
        (x,) = np.ravel(z["z"])
        if abs(x) > limit:
            raise ht.SolveError("out of range")
        f, slope, bend = curve(x)
        r = (f - datum) / sigma
        misfit = ht.Term(r**2 / 2, [r * slope / sigma], (slope / sigma) ** 2 + r * bend / sigma)
        square = ht.Term(x**2, [2 * x])
        return misfit, ht.Term(x**2 / 2, [x], 1.0), {"same": ht.Term(x, [1.0]), "square": square}

    return ht.InverseProblem.from_arrays(model, {"z": 0.0}, **options)


def straight(x):
    return x, 1.0, 0.0


@pytest.mark.parametrize("rank", [3, 12])
def test_the_root_is_that_of_the_positive_part(rank):
    space = Blur(size=12).controls
    rng = np.random.default_rng(0)
    vectors = np.linalg.qr(rng.standard_normal((12, rank)))[0]
    values = np.append(-0.5, np.geomspace(1e-4, 1, rank - 1))
    white = rng.standard_normal(12)
    found, converged = root_times(space, (vectors * values @ vectors.T).dot, white, 100)
    assert converged
    assert_allclose(found, vectors * np.sqrt(values.clip(0)) @ vectors.T @ white, atol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [None, ht.Correlation(length=0.5, share=0.8)])
def test_the_noise_in_the_data_has_the_stated_covariance(correlation):
    case = stated_noise.Case(stated_noise.survey("steady"), correlation)
    solution = analysed(case.problem()).solution
    noise = DataNoise.of(solution.model, solution.objective, solution.point)
    loads = np.column_stack([noise.draw([seed]).load for seed in range(150)])
    z = np.empty(len(solution.z))
    z[case.mine] = solution.z
    jacobian = case.jacobian()
    bend = case.misfit(jacobian @ z - case.table.value)[2]
    values, vectors = np.linalg.eigh((jacobian.T @ bend @ jacobian)[np.ix_(case.mine, case.mine)])
    whitened = (vectors[:, -8:] / np.sqrt(values[-8:])).T @ loads
    assert np.mean(whitened**2) == pytest.approx(1, abs=0.12)
    assert_allclose(np.mean(whitened**2, axis=1), 1, atol=0.4)


@pytest.mark.parametrize("loss", ["pseudo_huber", "student"])
def test_a_robust_loss_takes_its_noise_in_its_root(loss):
    case = stated_noise.Case(stated_noise.survey("steady"), None, loss)
    result = analysed(case.problem())
    solution = result.solution
    noisy = DataNoise.of(solution.model, solution.objective, solution.point).draw([0]).objective
    check_derivatives(noisy, solution.z + 1e-3)
    # Few readings fix each unknown here, so a fixed slope would send the estimate far away.
    assert ht.posterior(result, **QUIET).distance < 0.5


def read_directly(loss, shape=(), **options):
    """Return the result for a field that is observed itself, with this loss of its residual."""
    mesh = fd.UnitIntervalMesh(12)
    space = fd.TensorFunctionSpace(mesh, "P", 1, shape) if shape else fd.FunctionSpace(mesh, "P", 1)
    data = fd.Function(space).assign(0.3)

    def model(z, theta):
        misfit = fd.assemble(12 * loss(5 * (z - data)) * fd.dx(degree=2))
        return misfit, fd.assemble(fd.inner(z, z) * fd.dx)

    problem = ht.InverseProblem.from_function(model, fd.Function(space, name="z"))
    return analysed(problem, **options)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["frozen", "replay"])
def test_a_linear_model_holds_on_either_engine(engine):
    answer = ht.posterior(read_directly(lambda r: r**2 / 2, engine=engine), **QUIET)
    assert answer.verdict == "holds" and answer.distance < 1e-6


def test_a_linear_model_holds_with_a_correlated_noise():
    correlation = ht.Correlation(length=0.5, share=0.8)
    result = analysed(stated_noise.Case(stated_noise.survey("steady"), correlation).problem())
    solution = result.solution
    noisy = DataNoise.of(solution.model, solution.objective, solution.point).draw([0]).objective
    check_derivatives(noisy, solution.z + 1e-3)
    assert ht.posterior(result, **QUIET).distance < 1e-6


def test_a_robust_loss_that_is_written_by_hand_is_named_as_a_cause():
    answer = ht.posterior(read_directly(lambda r: fd.sqrt(1 + r**2)), **QUIET)
    assert answer.verdict != "holds" and "twins_own_loss" in codes(answer)


def test_the_resolution_of_a_vector_is_drawn_as_a_share():
    result = read_directly(lambda r: fd.inner(r, r) / 2, (2,))
    answer = ht.posterior(result, **QUIET)
    assert answer.verdict == "holds"
    (pictures,) = with_maps(answer._summary, result, answer._maps).pictures
    assert_allclose(pictures.values[RESOLUTION_TITLE], 300 / 302, rtol=1e-3)


def check_derivatives(objective, z):
    step = 1e-5 * objective.controls.random(1, seed=0)
    here, ahead, behind = (objective.at(z + sign * step[:, 0]) for sign in (0, 1, -1))
    assert (ahead.objective - behind.objective) / 2 == pytest.approx(here.gradient @ step[:, 0])
    product = here.misfit_hessian(step) + here.regularization.apply(step)
    change = (ahead.gradient - behind.gradient) / 2
    assert_allclose(product[:, 0], change, atol=1e-6 * np.abs(change).max())


@pytest.fixture(scope="module")
def precise():
    return analysed(aquifer())


def test_the_tilt_of_the_prior_has_its_covariance(precise):
    solution = precise.solution
    noise = DataNoise.of(solution.model, solution.objective, solution.point)
    loads = np.column_stack([noise.prior_load(solution.point, [seed]) for seed in range(30)])
    root = np.linalg.cholesky(solution.point.regularization.apply(identity(solution.controls)))
    assert np.mean(np.linalg.solve(root, loads) ** 2) == pytest.approx(1, abs=0.1)


def test_a_noisy_objective_has_its_own_derivatives_and_leaves_the_model_alone(precise):
    solution = precise.solution
    noisy, load = DataNoise.of(solution.model, solution.objective, solution.point).draw([0])
    assert_allclose(noisy.at(solution.z).gradient, -load, atol=1e-7 * np.abs(load).max())
    check_derivatives(noisy, solution.z + 0.1)
    assert noisy.confirm(noisy.at(solution.z))
    assert solution.model.at(solution.z).objective == pytest.approx(solution.point.objective)


@pytest.mark.parametrize("kind", ["mass", "seminorm"])
def test_a_linear_model_has_no_distance(kind):
    answer = ht.posterior(analysed(Blur(kind, linear=True)), {"drift": 0.1}, **QUIET)
    assert answer.verdict == answer.verdicts["mean"] == "holds"
    assert max(answer.distance, answer.distances["mean"]) < 1e-3
    assert "The normal approximation behind it holds" in answer.findings[0]


def test_a_reinversion_is_the_minimiser_of_the_tilted_objective():
    result = analysed(one_number(lambda x: [np.exp(x)] * 3, 1.5, 0.5))
    (center,) = result.solution.z
    laplace = laplace_at(result)
    variance = laplace.gaussian.apply(np.ones(1))[0]
    for seed in range(4):
        pair = reinversion(result, laplace, seed)
        tilt = pair.twin[0] / variance
        exact = brentq(lambda x, b=tilt: 4 * (np.exp(x) - 1.5) * np.exp(x) + x - b, -30, 3)
        assert pair.converged
        assert pair.z[0] - center == pytest.approx(exact - center, abs=0.01 * variance**0.5)


def test_each_forecast_has_its_own_verdict():
    answer = ht.posterior(analysed(one_number(straight, 0.1, 1.0)), **QUIET)
    assert (answer.verdict, answer.verdicts) == ("holds", {"same": "holds", "square": "fails"})
    assert answer.findings[0].endswith("The approximation fails for square.")
    (warning,) = (note for note in answer.notes if note.code == "laplace_fails")
    assert warning.warns and "sample_posterior" in warning.text
    table = answer.tables["Standard deviations, which add in squares"]
    assert list(table["Verdict"]) == ["holds", "holds", "fails"]
    assert "in full" not in str(answer)


@pytest.mark.parametrize("bounds", [(0.0, 9.0), (0.06, 9.0)], ids=["reached", "left"])
def test_a_bound_within_reach_is_a_failure(bounds):
    answer = ht.posterior(analysed(one_number(straight, 0.1, 1.0, bounds=bounds)), **QUIET)
    assert answer.verdict != "holds" and "twins_at_bounds" in codes(answer)


@pytest.mark.parametrize("bounds", [(-9.0, 9.0), (9.0, 10.0)], ids=["free", "held"])
def test_a_bound_out_of_reach_is_none(bounds):
    answer = ht.posterior(analysed(one_number(straight, 0.1, 1.0, bounds=bounds)), **QUIET)
    assert answer.verdict == "holds" and answer.distance < 1e-6


def test_a_model_that_cannot_be_solved_is_evidence():
    answer = ht.posterior(analysed(one_number(straight, 0.01, 1.0, limit=0.02)), **QUIET)
    assert answer.verdict == "fails"
    assert answer.findings[0].startswith("Do not rely on the standard deviation of z")
    with pytest.raises(ht.AnalysisError, match="re-inversions failed or did not converge"):
        answer.sample(3, reinvert=True)


def test_a_forecast_without_a_value_fails_alone():
    def model(z, theta):
        (x,) = np.ravel(z["z"])
        narrow = ht.Term(x if abs(x) < 0.01 else np.nan, [1.0])
        square = ht.Term(x**2 / 2, [x], 1.0)
        return square, square, {"same": ht.Term(x, [1.0]), "narrow": narrow}

    answer = ht.posterior(analysed(ht.InverseProblem.from_arrays(model, {"z": 0.0})), **QUIET)
    assert (answer.verdict, answer.verdicts) == ("holds", {"same": "holds", "narrow": "fails"})
    assert "as it has no value in" in answer.findings[2]


def test_an_estimate_far_from_the_minimiser_fails_for_that():
    problem = one_number(straight, 3.0, 1.0)
    answer = ht.posterior(ht.analyze(problem, progress=False), quantities="same", **QUIET)
    assert answer.distance == pytest.approx(1.5 / 0.5**0.5)
    assert "off_minimum" in codes(answer) and "Invert further, and ask" in " ".join(answer.findings)


def test_it_says_when_theta_is_the_cause():
    def model(z, theta):
        return (z - 2.7 ** theta["rate"]) ** 2 / 0.02, z**2 / 2

    result = analysed(ht.InverseProblem.from_function(model, 1.0, {"rate": 0.0}))
    assert ht.posterior(result, {"rate": 0.02}, **QUIET).verdict == "holds"
    answer = ht.posterior(result, {"rate": 1.5}, **QUIET)
    assert answer.verdict == "fails" and "theta_nonlinear" in codes(answer)
    assert answer.tables["The normal approximation with θ exact"]["Distance"][0] < 1e-6
    # The estimate is 2.7^θ but for the noise, so its logarithm has the spread of θ.
    draws = np.array(answer.sample(60, reinvert=True))
    assert np.median(draws) == pytest.approx(1, abs=0.6) and draws.max() > 8 and draws.min() > -0.4


@pytest.mark.parametrize("misfit", [pytest.param("sensors", marks=pytest.mark.slow), "by hand"])
def test_precise_data_raise_no_false_alarm(misfit, monkeypatch):
    result = analysed(aquifer(misfit, noise=1e-4))
    answer = ht.posterior(result, **QUIET)
    assert answer.verdict == "holds" and answer._summary.test.runs < 60
    monkeypatch.setattr(Reinversions, "_data_noise", lambda self: None)
    tilted = ht.posterior(result, **QUIET)
    assert tilted.verdict != "holds" and "twins_tilted" in codes(tilted)


@pytest.mark.parametrize(
    "options", [{"eigensolver": "factor"}, {"eigensolver": "capped"}, {"gauss_newton": True}]
)
def test_every_curvature_gives_the_same_distance(precise, options):
    expected = ht.posterior(precise, {"recharge": 0.1}, **QUIET)
    result = ht.analyze(precise.solution.problem, progress=False, **options)
    found = ht.posterior(result, {"recharge": 0.1}, **QUIET)
    assert found.verdict == "holds"
    assert found.distance == pytest.approx(expected.distance, abs=0.03)


def test_reinversions_fit_the_data_where_normal_samples_do_not(precise):
    answer = ht.posterior(precise, test=False, **QUIET)
    solution = precise.solution

    def rise(draws):
        found = [solution.model.at(z.dat.data_ro).objective for z in draws]
        return np.mean(found) - solution.point.objective

    expected = solution.controls.size / 2
    assert rise(answer.sample(12, reinvert=True)) == pytest.approx(expected, rel=0.3)
    assert rise(answer.sample(12)) > 2 * expected


def test_an_untested_posterior_says_so_and_so_does_an_older_one(precise):
    answer = ht.posterior(precise, test=False, **QUIET)
    assert answer.verdict is answer.distance is answer.verdicts["volume"] is None
    assert answer.findings[0].endswith("was not tested.")
    older = read_answers(Path(__file__).parents[1] / "fixtures" / "format_1_decisions")
    assert "was not tested" in older["posterior"].findings[1]


def test_a_field_shows_the_mean_of_its_budget_and_its_resolution(precise):
    answer = ht.posterior(precise, test=False, **QUIET)
    solution = precise.solution
    budget = ht.budget(precise, 0)
    own, other = (next(x._summary.tables()).printed_rows[0][1] for x in (answer, budget))
    assert own == other
    mean = fd.assemble(precise.estimate * fd.dx)
    assert float(own.removeprefix("mean ")) == pytest.approx(mean, abs=0.005)
    assert "not tested here" in str(budget) and "use posterior" in str(ht.forecast(precise))
    units = identity(solution.controls)
    prior = solution.point.regularization.apply(units)
    after = np.linalg.inv(solution.point.misfit_hessian(units) + prior)
    expected = 1 - after.diagonal() / np.linalg.inv(prior).diagonal()
    assert_allclose(answer.resolution.dat.data_ro, expected, atol=1e-5)


@pytest.mark.slow
def test_the_verdict_is_stored_and_reported(tmp_path):
    result = analysed(aquifer(prior=6.0, noise=0.3))
    result.save(tmp_path / "run")
    answer = ht.posterior(result, **QUIET)
    answer.save(tmp_path / "run")
    stored = json.loads((tmp_path / "run" / "posterior.json").read_text("utf-8"))
    assert (stored["verdict"], stored["distance"]) == ("fails", answer.distance)
    assert "Do not rely on" in (tmp_path / "run" / "report.html").read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("deviations", [0, None], ids=["exact θ", "stated errors"])
def test_the_benchmark_fails_within_500_runs(deviations):
    file = public_file("aristoff_bangerth/z_hat.txt")
    result = analysed(ht.build("membrane", measurements=file, prior="benchmark"))
    answer = ht.posterior(result, deviations, **QUIET)
    assert answer.verdict == "fails" and answer._summary.test.runs <= 500
    assert codes(answer).isdisjoint({"theta_nonlinear", "twins_own_loss"})


def test_a_changed_tape_leaves_it_untested():
    level = [1.0]

    def model(z, theta):
        (x,) = np.ravel(z["z"])
        return ht.Term((x - level[0]) ** 2 / 2, [x - level[0]], 1.0), ht.Term(x**2 / 2, [x], 1.0)

    problem = ht.InverseProblem.from_arrays(model, {"z": 0.0})
    result = analysed(problem)
    result.solution.model.at(np.array([3.0]))
    level[0] = 2.0
    answer = ht.posterior(result, **QUIET)
    assert answer.verdict is None and "untested" in codes(answer)


@pytest.mark.slow
def test_two_ranks_agree_on_the_verdict():
    first, second = json.loads(python(twinned.__file__, ranks=2).stdout.splitlines()[-1])
    assert first == second
    assert (first["mild"][0], first["wild"][0]) == ("holds", "fails")

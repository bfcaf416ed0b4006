"""A result from the factor or the capped basis, beside that from eigenpairs and dense algebra."""

import json

import firedrake as fd
import numpy as np
import pytest

import hdsa_tape
from hdsa_tape import InputError, analyze, invert
from support import pixels as support
from support.pixels import limit_of, pixels
from support.processes import python

METHODS = ["factor", pytest.param("capped", marks=pytest.mark.slow)]


def analysed(problem, method, **options):
    return analyze(problem, eigensolver=method, progress=False, **limit_of(method), **options)


def inverted(**options):
    problem = pixels(**options)
    invert(problem, progress=False)
    return problem


@pytest.fixture(scope="module")
def problem():
    return inverted()


@pytest.fixture(scope="module")
def exact(problem):
    return analysed(problem, "lanczos")


@pytest.fixture(scope="module", params=METHODS)
def result(request, problem):
    return analysed(problem, request.param)


def assert_same_ranking(result, exact, tolerance=0.01):
    assert list(result.ranking) == list(exact.ranking)
    assert result.ranking == pytest.approx(exact.ranking, rel=tolerance)


def test_it_says_which_method_it_used_and_with_what_error(result, exact):
    assert exact.has_eigenpairs
    assert not result.has_eigenpairs
    assert result.settings["eigensolver"] in ("factor", "capped")
    text = " ".join(str(result).split())
    assert "No eigenpairs were needed" in text
    assert "The effects in the informed directions are good to" in text
    assert "The indices of the entries of recharge are sampled" in text
    assert result.diagnostics.keys() == exact.diagnostics.keys()


def test_the_effects_are_those_of_the_eigenpairs(result, exact):
    assert_same_ranking(result, exact)
    np.testing.assert_allclose(result.effects.largest, exact.effects.largest, rtol=0.05)
    assert result.diagnostics["converged"]
    assert result.diagnostics["trial"]["parameter"] == exact.diagnostics["trial"]["parameter"]


def test_the_rank_is_exact_or_within_its_error(result, exact):
    assert abs(result.rank - exact.rank) <= 4 * result.evidence["recurrence"]["rank_error"]


def test_the_indices_of_few_entries_are_those_of_the_eigenpairs(result, exact):
    for name in ("leakage", "wells"):
        np.testing.assert_allclose(result.indices[name], exact.indices[name], rtol=0.015)
    assert result.set_indices == pytest.approx(exact.set_indices, rel=0.01)
    change = result.change("wells", 1)
    assert result.measure.norm(change) == pytest.approx(result.indices["wells"][1], rel=1e-12)


def test_sampled_indices_have_the_stated_error(result, exact):
    inside = exact.indices["recharge"] > 0
    errors = result.indices["recharge"][inside] / exact.indices["recharge"][inside] - 1
    stated = (2 * result.evidence["recurrence"]["probes"]) ** -0.5
    assert np.sqrt(np.mean(errors**2)) < 1.3 * stated


def test_the_worst_error_attains_the_set_index(result, exact):
    direction, effect = result.worst("recharge")
    assert result.measure.norm(effect) == pytest.approx(result.set_indices["recharge"])
    expected = exact.worst("recharge")[0].dat.data_ro
    assert np.corrcoef(direction.dat.data_ro, expected)[0, 1] > 0.99


def test_whole_effects_from_the_factor_are_those_of_dense_algebra(problem):
    result = analysed(problem, "factor", trial=False)
    point, space = result.solution.point, result.solution.controls
    units = np.eye(space.size)
    misfit, couplings = point.action(units)
    derivative = np.linalg.solve(misfit + point.regularization.apply(units), couplings.T)
    squares = np.sum(derivative * space.mass(derivative), axis=0)
    by_name = result.solution.parameters.split(squares)
    whole = result.effects.set_index("parameter").whole
    assert whole["leakage"] == pytest.approx(0.2 * np.sqrt(by_name["leakage"].sum()), rel=1e-6)
    assert whole["wells"] == pytest.approx(0.5 * np.sqrt(by_name["wells"].sum()), rel=1e-6)
    unprojected = analysed(problem, "factor", projected=False, trial=False)
    np.testing.assert_allclose(unprojected.indices["wells"] ** 2, by_name["wells"], rtol=1e-6)
    assert unprojected.ranking["recharge"] == pytest.approx(whole["recharge"], rel=1e-3)
    by_pairs = analysed(problem, "lanczos", trial=False).effects.set_index("parameter").whole
    assert by_pairs["recharge"] == pytest.approx(whole["recharge"], rel=2e-3)


def test_what_needs_eigenpairs_finds_them_on_demand(result, exact):
    np.testing.assert_allclose(result.eigenvalues, exact.eigenvalues, rtol=1e-6)
    ours, theirs = (own.mode(3).dat.data_ro for own in (result, exact))
    np.testing.assert_allclose(np.abs(ours), np.abs(theirs), atol=1e-7)
    by_rank = result.indices_by_rank()["wells"]
    np.testing.assert_allclose(by_rank, exact.indices_by_rank()["wells"], rtol=1e-5)
    assert_same_ranking(result.at(rank=5), exact.at(rank=5), 1e-6)


def test_another_threshold_keeps_the_trial(result, exact):
    other = result.at(4.0)
    assert not other.has_eigenpairs
    assert_same_ranking(other, exact.at(4.0), 0.02)
    assert other.diagnostics["trial"] == result.diagnostics["trial"]
    assert result.at(1.0) is result


def test_it_is_stored_and_loaded(result, tmp_path):
    result.save(tmp_path / "run")
    loaded = hdsa_tape.load(tmp_path / "run")
    assert (loaded.rank, loaded.ranking) == (result.rank, result.ranking)
    assert loaded.set_indices == result.set_indices
    np.testing.assert_array_equal(loaded.indices["recharge"], result.indices["recharge"])
    assert str(loaded) == str(result)
    assert "This run keeps no eigenpairs" in (tmp_path / "run/report.html").read_text()
    with pytest.raises(InputError, match="holds its own threshold alone"):
        loaded.at(2.0)
    with pytest.raises(InputError, match="stored without eigenpairs"):
        loaded.mode(result.rank - 1)
    assert "informed ones were stored" in loaded.plot(kind="spectrum").get_xlabel()
    loaded.save(tmp_path / "copy")
    assert hdsa_tape.load(tmp_path / "copy").ranking == result.ranking


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"stated": False}, {"seminorm": True}, {"with_number": True}, {"bounds": (-0.3, 0.3)}],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.parametrize("method", METHODS)
def test_other_kinds_of_problem(method, options):
    problem = inverted(**options)
    result, exact = (analysed(problem, name, trial=False) for name in (method, "lanczos"))
    assert result.settings["eigensolver"] == method
    assert_same_ranking(result, exact, 0.02)
    assert result.diagnostics["nullity"] == exact.diagnostics["nullity"]
    assert result.diagnostics["converged"]


@pytest.mark.parametrize("deviations", [None, {"recharge": 1.0}])
def test_a_field_moves_a_number_as_it_does_with_eigenpairs(deviations):
    problem = inverted(with_number=True, stated=False, deviations=deviations)
    options = {"projected": False, "trial": False}
    result, exact = (analysed(problem, name, **options) for name in ("factor", "lanczos"))
    np.testing.assert_allclose(result.effects.rms, exact.effects.rms, rtol=0.005)


def test_a_users_norm_leaves_the_rms_of_the_worst_error_as_it_is():
    problem = pixels(stated=False)
    V = invert(problem, progress=False).estimate.function_space()
    slopes = fd.inner(fd.grad(fd.TrialFunction(V)), fd.grad(fd.TestFunction(V))) * fd.dx
    options = {"norm": slopes, "trial": False}
    result, exact = (analysed(problem, name, **options) for name in ("factor", "lanczos"))
    assert_same_ranking(result, exact)
    np.testing.assert_allclose(result.effects.rms, exact.effects.rms, rtol=0.01)


@pytest.mark.slow
def test_another_threshold_keeps_the_deviations_and_the_region_of_the_analysis(tmp_path):
    problem = inverted()
    result, exact = (analysed(problem, name, trial=False) for name in ("factor", "lanczos"))
    result.save(tmp_path)
    problem.deviations = {"recharge": 30.0, "leakage": 0.2, "wells": 0.5}
    problem.region = fd.SpatialCoordinate(result.estimate.function_space().mesh())[0] < 0.3
    assert result.measure.has_region
    assert_same_ranking(result.at(2.0).at(4.0), exact.at(4.0), 0.02)
    assert_same_ranking(result.at(rank=5), exact.at(rank=5), 1e-6)
    assert result.at(2.0).hessian_actions["inversion"] == result.hessian_actions["inversion"] > 0
    hdsa_tape.budget(analysed(problem, "factor", trial=False)).save(tmp_path)
    assert (tmp_path / "budget.json").exists()


def two_fields():
    """Each error is taken up by the source, and hardly moves the conductivity."""
    mesh = fd.RectangleMesh(13, 13, 1e5, 1e5)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh) / 1e5
    priors = [hdsa_tape.Matern(V, deviation, 4e4) for deviation in (0.5, 1e-9)]

    def model(z, theta):
        h, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        a = 1e8 * fd.exp(z[0]) * fd.dot(fd.grad(u), fd.grad(v)) + theta["leakage"] * u * v
        source = 1e9 * z[1] + 1 + theta["slope"] * y
        fd.solve(a * fd.dx(degree=2) == source * v * fd.dx(degree=2), h, fd.DirichletBC(V, 0, 1))
        misfit = fd.assemble(1e-4 * (h - 1.2 * (1 - fd.exp(-x / 0.12))) ** 2 * fd.dx(degree=3))
        return misfit, priors[0](z[0]) + priors[1](z[1])

    start = [fd.Function(V, name=name) for name in ("m", "source")]
    theta = {"leakage": fd.Constant(1.0), "slope": fd.Constant(0.0)}
    return hdsa_tape.InverseProblem.from_function(model, start, theta)


@pytest.mark.slow
def test_the_stated_error_covers_the_control_that_moves_least():
    problem = two_fields()
    invert(problem, progress=False)
    result, exact = (analysed(problem, name, trial=False) for name in ("factor", "lanczos"))
    ours, theirs = (own.effects.query("control == 'm'").rms for own in (result, exact))
    error = np.abs(ours - theirs).max() / theirs.max()
    assert error <= 2 * result.evidence["recurrence"]["effect_error"]
    is_rough = result.indices["leakage"] != pytest.approx(exact.indices["leakage"], rel=0.06)
    assert not is_rough or "The indices are good only to" in str(result.diagnostics["findings"])


def test_at_rank_zero_every_effect_is_zero(problem):
    result = analysed(problem, "factor", lambda_min=1e15, trial=False)
    assert result.rank == 0
    assert not any(result.ranking.values())


@pytest.mark.parametrize("method", METHODS)
def test_an_unconverged_estimate_gets_the_update(method):
    problem = pixels()
    invert(problem, max_iterations=3, progress=False)
    options = {"gauss_newton": True, "trial": False}
    result, exact = (analysed(problem, name, **options) for name in (method, "lanczos"))
    assert not result.has_eigenpairs
    assert_same_ranking(result, exact, 0.02)
    assert not result.diagnostics["converged"]
    step = exact.diagnostics["newton_step"]
    assert result.diagnostics["newton_step"] == pytest.approx(step, rel=0.05)
    assert result.diagnostics["alpha_changes"]["none"] > 0


def test_the_factor_falls_back_where_the_hessian_is_indefinite():
    problem = pixels()
    result, exact = (analysed(problem, name) for name in ("factor", "lanczos"))
    assert not exact.diagnostics["positive_definite"]
    assert result.settings["eigensolver"] == "lanczos"
    assert result.ranking == exact.ranking
    assert "The method 'factor' was not used" in " ".join(result.diagnostics["findings"])


def test_a_small_rank_keeps_the_digits_of_lanczos(problem, exact):
    result = analyze(problem, progress=False)
    assert result.settings["eigensolver"] == "lanczos"
    assert result.ranking == exact.ranking


@pytest.mark.slow
def test_a_high_rank_takes_the_factor_unless_eigenpairs_are_asked_for():
    problem = inverted(cells=36, noise=3e-4)
    result = analyze(problem, progress=False)
    exact = analyze(problem, lambda_floor=0.9, progress=False)
    assert (result.settings["eigensolver"], exact.settings["eigensolver"]) == ("factor", "lanczos")
    assert result.rank == exact.rank > 500
    assert_same_ranking(result, exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_two_ranks_find_what_eigenpairs_do(method, exact, tmp_path):
    found = json.loads(python(support.__file__, method, tmp_path / "run", ranks=2).stdout)
    assert found["method"] == method
    assert found["ranking"] == pytest.approx(exact.ranking, rel=0.01)
    assert found["sets"] == pytest.approx(exact.set_indices, rel=0.01)
    assert len(hdsa_tape.load(tmp_path / "run").indices["recharge"]) == 15**2


def test_the_trial_follows_precise_data_down_their_narrow_valley():
    problem = inverted(noise=1e-4)
    result = analysed(problem, "factor")
    trial = result.diagnostics["trial"]
    assert (trial["parameter"], trial["holds_up_to"]) == ("recharge", 1.0)
    problem.deviations = {"leakage": 0.5}
    result = analysed(problem, "factor")
    again = hdsa_tape.predict(result, {"leakage": 0.5}, exact=True, progress=False)
    change = again.estimate.dat.data_ro - result.estimate.dat.data_ro
    actual = result.diagnostics["trial"]["attempts"][0]["actual"]
    assert actual == pytest.approx(result.measure.norm(change), rel=0.02)


@pytest.mark.slow
def test_a_small_rank_with_a_long_tail_takes_its_posterior_from_the_factor(tmp_path):
    problem = inverted(cells=72, noise=0.03)
    result = analyze(problem, trial=False, progress=False)
    assert result.has_eigenpairs
    gaussian = result.curvature.gaussian()
    assert "factor" in gaussian.source
    space = result.solution.controls
    units = np.eye(space.size, 1, -2000)
    exact = result.curvature.without_update().variances(units).total[0]
    assert gaussian.variance().pointwise[2000] == pytest.approx(exact, rel=1e-6)
    by_name = analysed(problem, "lanczos", trial=False)
    assert "eigenpairs" in by_name.curvature.gaussian(0.2).source


@pytest.mark.slow
def test_a_budget_that_holds_neither_a_factor_nor_the_basis_caps_it():
    problem = inverted(cells=30, noise=3e-5)
    exact = analysed(problem, "lanczos", trial=False)
    problem.memory_budget = "10MB"
    result = analyze(problem, trial=False, progress=False)
    assert result.settings["eigensolver"] == "capped"
    assert result.evidence["recurrence"]["vectors"] <= 400 < exact.rank
    assert_same_ranking(result, exact)

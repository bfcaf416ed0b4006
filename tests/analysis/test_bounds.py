"""Bounds on dense problems, against SciPy, restricted matrices and inverting again."""

import json

import numpy as np
import pytest
from scipy import optimize

from hdsa_tape import InputError, analyze, forecast, global_indices, invert, predict, verify
from hdsa_tape.inversion.records import State
from support.blur import Blur
from support.dense import column_norms, oracle, quadratic, with_spectrum

BOX = (-1.0, 1.02)


def solved(kind="tikhonov", size=60, bounds=BOX, lambda_min=1.0, **options):
    model = Blur(kind, size, bounds)
    assert invert(model, tolerance=1e-10, progress=False).converged
    return model, analyze(model, lambda_min, progress=False, **options)


def restricted(model):
    """Return the free entries, the matrices on them, and the whole D."""
    free = (BOX[0] < model.z) & (model.z < BOX[1])
    dense, block = model.derivatives(model.z, np.zeros(3)), np.ix_(free, free)
    penalty = None if dense.regularization is None else dense.regularization[block]
    hessian = dense.misfit[block] + (0 if penalty is None else penalty)
    derivative = np.zeros((len(free), 3))
    derivative[free] = -np.linalg.solve(hessian, dense.mixed[free])
    return free, (dense.misfit[block], penalty, dense.mixed[free]), derivative


def flat(result):
    return np.concatenate(list(result.indices.values()))


@pytest.mark.parametrize(
    ("kind", "size", "unit"),
    [("matern", 40, 1), ("seminorm", 40, 1e-14), ("total variation", 12, 1), (None, 8, 1e12)],
)
def test_the_estimate_is_that_of_lbfgsb_in_fewer_runs(kind, size, unit):
    model, seen = Blur(kind, size, BOX, unit=unit), []
    model.z += 3  # a start outside the bounds
    run = model.derivatives
    model.derivatives = lambda z, theta: seen.append(z) or run(z, theta)
    inversion, theirs = invert(model, progress=False), model.by_scipy(start=np.full(size, BOX[1]))
    assert inversion.converged and inversion.model_runs == model.runs < theirs.nfev
    assert np.abs(inversion.z - theirs.x).max() < 1e-5
    assert np.isin(inversion.z, BOX).tolist() == np.isin(theirs.x, BOX).tolist()
    assert (np.min(seen), np.max(seen)) == BOX


@pytest.mark.parametrize("seed", range(4))
def test_an_ill_conditioned_quadratic_is_minimised_over_its_box(seed):
    rng = np.random.default_rng(seed)
    misfit, penalty = with_spectrum(rng, np.geomspace(1e7, 1e-3, 20), 1e4)
    root, center = np.linalg.cholesky(misfit + penalty).T, rng.standard_normal(20)
    gradient = -(misfit + penalty) @ center
    model = quadratic(misfit, penalty, np.zeros((20, 1)), gradient, z=np.zeros(20))
    model.bounds = (-1, 1)
    theirs = optimize.lsq_linear(root, root @ center, (-1, 1), method="bvls", tol=1e-15)
    inversion = invert(model, progress=False)
    assert inversion.converged and np.abs(inversion.z - theirs.x).max() < 1e-5


def test_a_resumed_inversion_repeats_the_unbroken_one():
    states = []
    whole = invert(Blur("matern", 30, (0, None)), callback=states.append, progress=False)
    rejected = [s for s in states if not s.history[-1]["accepted"]]
    for state in (states[2], rejected[0]):
        stored = State(state.z, json.loads(json.dumps(state.memory)))
        again = invert(Blur("matern", 30, (0, None)), resume=stored, progress=False)
        assert np.array_equal(again.z, whole.z) and again.history == whole.history


@pytest.mark.parametrize("kind", ["tikhonov", "seminorm", "matern"])
def test_the_indices_are_those_of_the_restricted_pencil(kind):
    model, result = solved(kind)
    free, matrices, _ = restricted(model)
    expected = oracle(*matrices, np.zeros(free.sum()), model.mass[np.ix_(free, free)])
    assert result.eigenvalues == pytest.approx(expected.eigenvalues[: expected.rank], rel=1e-8)
    assert flat(result) == pytest.approx(expected.indices, rel=1e-7)
    assert not result.change("gain")[~free].any()
    model.deviations = {"gain": 1e-4, "drift": 1e-4}
    assert not analyze(model, progress=False).diagnostics["warnings"]
    found = result.at(2.0).diagnostics["bounds"]
    assert (found["at_lower"], found["at_upper"]) == tuple((model.z == b).sum() for b in BOX)
    assert f"{(~free).sum()} of 60 entries" in result.summary()


@pytest.mark.parametrize(("kind", "size"), [("matern", 200), (None, 8)])
def test_the_whole_derivative_is_that_of_inverting_again(kind, size):
    model, result = solved(kind, size, projected=False)
    derivative = restricted(model)[2]
    assert flat(result) == pytest.approx(column_norms(derivative, model.mass), rel=1e-7)
    ahead, behind = (predict(result, {"gain": h}, exact=True).estimate for h in (1e-7, -1e-7))
    assert (ahead - behind) / 2e-7 == pytest.approx(derivative[:, 0], abs=1e-4)
    assert forecast(result).total["mean"]["gain"] == pytest.approx(derivative[:, 0].mean())


def test_the_set_changes_at_the_step_that_is_reported():
    model, result = solved(size=30)
    held = np.isin(model.z, BOX)
    (row,) = (row for row in result.diagnostics["bounds"]["steps"] if row["label"] == "gain")
    for step in (row["increase"], -row["decrease"]):
        for factor in (0.9, 1.1):
            there = predict(result, {"gain": factor * step}, exact=True).estimate
            assert np.array_equal(np.isin(there, BOX), held) == (factor < 1)
            notes = predict(result, {"gain": factor * step}).notes
            assert sum(note.warns for note in notes) == (factor > 1)


def test_far_predictions_and_samples_keep_to_the_bounds():
    model, result = solved(size=30)
    for gain in (0.1, -0.05):
        exact = predict(result, {"gain": gain}, exact=True).estimate
        assert np.abs(exact - model.by_scipy((gain, 0, 0)).x).max() < 1e-5
    linear = predict(result, {"gain": -0.05})
    assert (linear.estimate.min(), linear.estimate.max()) == BOX and "clipped" in str(linear)
    assert verify(result, 2, progress=False).passed
    sampled = global_indices(result, 2, deviations={"gain": 0.03, "drift": 0}, progress=False)
    shifted = Blur(size=30, bounds=BOX)
    shift = np.array([sampled.theta["gain"][0, 0], 0, 0])
    shifted.derivatives = lambda z, theta: model.derivatives(z, theta + shift)
    invert(shifted, progress=False)
    expected = analyze(shifted, progress=False).indices["drift"]
    assert sampled.indices["drift"][0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("kind", ["tikhonov", None])
def test_an_estimate_that_is_all_on_a_bound_does_not_move(kind):
    model, result = solved(kind, 30, (None, -3.0))
    assert not flat(result).any()
    (warning,) = result.diagnostics["warnings"]
    assert "All of the estimate is on a bound" in warning and "every index" in result.summary()
    assert np.array_equal(predict(result, {"gain": 0.1}).estimate, model.z)
    assert forecast(result).total["mean"]["gain"] == 0


def test_another_optimiser_may_stop_just_inside_but_not_outside():
    model, result = solved()
    inside = model.z.clip(BOX[0] + 1e-9, BOX[1] - 1e-9)
    assert flat(analyze(model, at=inside, progress=False)) == pytest.approx(flat(result), rel=1e-4)
    with pytest.raises(InputError, match="outside the bounds at .* of its 60 entries"):
        analyze(model, at=1.01 * model.z, progress=False)


def test_an_estimate_that_looks_clipped_is_pointed_out():
    def warned(model):
        return "looks clipped" in " ".join(analyze(model, progress=False).diagnostics["warnings"])

    model, free = solved()[0], Blur()
    model.bounds = None
    assert warned(model) and not warned(free)
    for iterations in (2, None):
        invert(free, max_iterations=iterations, progress=False)
        assert not warned(free)
    free.z = free.z.clip(-0.9, 0.9)
    assert warned(free)

"""The optimiser on dense problems whose minimisers are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from hdsa_tape import HDSAError, invert
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import ExactStep
from support.dense import DenseModel, Derivatives, positive_definite, quadratic

SIZE = 60
X = np.linspace(0, 1, SIZE)
FORWARD = np.exp(-60 * (np.linspace(0, 1, 20)[:, None] - X) ** 2) * 10 / SIZE
DATA = FORWARD @ np.exp(2 * np.sin(6 * X)) + 0.01 * np.random.default_rng(0).standard_normal(20)
SLOPES = np.diff(np.eye(SIZE), axis=0) * SIZE


def penalty(kind, z, rounding):
    """Return R with its gradient and Hessian."""
    if kind == "total variation":
        s = SLOPES @ z
        root = np.sqrt(s**2 + rounding)
        return root.sum(), SLOPES.T @ (s / root), SLOPES.T * (rounding / root**3) @ SLOPES
    matrix = SLOPES.T @ SLOPES + {"tikhonov": 1, "seminorm": 0, "indefinite": -15}[kind] * np.eye(
        SIZE
    )
    return z @ matrix @ z / 2, matrix @ z, matrix


def deblurring(kind="tikhonov", unit=1.0, offset=0.0, rounding=10.0):
    """Infer z from blurred values of exp(z)."""

    def derivatives(z, theta):
        jacobian, residual = FORWARD * np.exp(z), FORWARD @ np.exp(z) - DATA
        gradient = jacobian.T @ residual
        value, slope, curvature = (1e-5 * term for term in penalty(kind, z, rounding))
        return Derivatives(
            unit * (residual @ residual / 2 + value) + offset,
            unit * (gradient + slope),
            unit * (jacobian.T @ jacobian + np.diag(gradient)),
            unit * curvature,
            np.zeros((SIZE, 0)),
        )

    return DenseModel(derivatives, np.zeros(SIZE))


def rosenbrock(size):
    def derivatives(z, theta):
        terms = optimize.rosen(z), optimize.rosen_der(z), optimize.rosen_hess(z)
        return Derivatives(*terms, None, np.zeros((size, 0)))

    return DenseModel(derivatives, np.resize([-1.2, 1.0], size) if size == 2 else np.zeros(size))


def run(model, **keywords):
    return invert(model, progress=False, **keywords)


@pytest.mark.parametrize("norm", ["regularization", "euclidean"])
@pytest.mark.parametrize("kind", ["tikhonov", "seminorm", "total variation", "indefinite"])
def test_it_finds_the_minimiser_that_scipy_finds(kind, norm):
    model = deblurring(kind)

    def at(z):
        return model.derivatives(z, None)

    expected = optimize.minimize(
        lambda z: at(z).objective,
        model.z,
        method="trust-exact",
        jac=lambda z: at(z).gradient,
        hess=lambda z: at(z).misfit + at(z).regularization,
        options={"gtol": 1e-10},
    )
    inversion = run(model, norm=norm)
    assert inversion.converged and np.linalg.norm(at(model.z).gradient) <= 1e-8
    np.testing.assert_allclose(inversion.estimate, expected.x, atol=1e-4)
    assert inversion.hessian_actions == model.actions
    assert (np.diff([entry["objective"] for entry in inversion.history]) <= 1e-14).all()


@pytest.mark.parametrize(("unit", "offset"), [(1e-12, 0), (1e12, 0), (1, 1e9), (1, -1e3)])
def test_the_estimate_does_not_depend_on_the_units_or_the_origin_of_the_objective(unit, offset):
    inversion = run(deblurring(unit=unit, offset=offset))
    assert inversion.converged
    assert (inversion.gradient_norm > 1e-8) == ("above the tolerance" in inversion.message)
    assert inversion.gradient_norm <= (1e-8 if unit == 1 else 1e-7 * unit)
    np.testing.assert_allclose(inversion.estimate, run(deblurring()).estimate, atol=1e-5)


def test_sharp_total_variation_converges():
    # In the norm of H_R this is still far from its minimiser after 1000 iterations.
    assert run(deblurring("total variation", rounding=0.01), max_iterations=300).converged


@pytest.mark.parametrize("size", [2, 30])
def test_it_needs_no_regularisation(size):
    np.testing.assert_allclose(run(rosenbrock(size)).estimate, 1, rtol=1e-7)


@pytest.mark.parametrize("failure", ["solve", "objective", "gradient"])
def test_a_trial_that_fails_is_a_rejected_step(failure):
    model = deblurring()
    derivatives, calls = model.derivatives, []

    def fragile(z, theta):
        calls.append(z)
        if len(calls) not in (2, 3, 9, 10):
            return derivatives(z, theta)
        if failure == "solve":
            raise SolveError("diverged")
        return replace(
            derivatives(z, theta), **{failure: getattr(derivatives(z, theta), failure) * np.nan}
        )

    model.derivatives = fragile
    inversion = run(model)
    assert inversion.converged and inversion.history[1]["accepted"]
    rejected = [entry for entry in inversion.history if not entry["accepted"]]
    assert len(rejected) >= 2 and any(entry["cg"] == 0 for entry in rejected)
    np.testing.assert_allclose(inversion.estimate, run(deblurring()).estimate, atol=1e-5)


@pytest.mark.parametrize(
    "make",
    [
        deblurring,
        lambda: deblurring("seminorm"),
        lambda: rosenbrock(2),
        lambda: deblurring("total variation"),
    ],
    ids="abcd",
)
def test_a_run_resumed_from_any_iteration_is_the_unbroken_run(make):
    states = []
    whole = run(make(), callback=states.append)
    assert [state.iteration for state in states] == list(range(whole.iterations + 1))
    for state in states[:: 1 + len(states) // 6] + states[-1:]:
        resumed = run(make(), resume=State(state.z, json.loads(json.dumps(state.memory))))
        assert resumed.history == whole.history and np.array_equal(resumed.z, whole.z)
        assert resumed.hessian_actions == whole.hessian_actions and resumed.converged


@pytest.mark.parametrize("limit", [0, 3])
def test_an_early_stop_leaves_that_iterate_and_says_so(limit, capsys):
    model = deblurring()
    inversion = invert(model, max_iterations=limit)
    assert inversion.history == run(deblurring()).history[: limit + 1]
    assert not inversion.converged and "Not converged" in capsys.readouterr().err
    assert model.derivatives(model.z, None).objective == inversion.objective


def test_an_interruption_leaves_the_controls_as_they_were():
    def interrupt(state):
        if state.iteration == 3:
            raise KeyboardInterrupt

    model = deblurring()
    with pytest.raises(KeyboardInterrupt):
        run(model, callback=interrupt)
    assert not model.z.any()


def test_a_kink_ends_with_a_warning_and_not_with_a_claim():
    def derivatives(z, theta):
        value, slope = np.abs(z).sum() + z @ z / 2 + 1, np.where(z < 0, -1, 1) + z
        return Derivatives(value, slope, np.zeros((3, 3)), np.eye(3), np.zeros((3, 0)))

    with pytest.warns(RuntimeWarning, match="no step lowers J"):
        inversion = run(DenseModel(derivatives, [0.3, -1.1, 2.0]))
    assert not inversion.converged and inversion.iterations < 300


def test_the_euclidean_region_starts_at_1_and_grows_by_2_5():
    model = quadratic(np.eye(30), np.eye(30), np.zeros((30, 0)), np.full(30, 40.0))
    steps = [entry["step"] for entry in run(model, norm="euclidean").history[1:5]]
    np.testing.assert_allclose(steps, [1, 2.5, 6.25, 15.625])


@pytest.mark.parametrize("seed", range(10))
def test_steps_report_their_own_length_and_decrease(seed):
    rng = np.random.default_rng(seed)
    metric, g = positive_definite(rng, 12), rng.standard_normal(12)
    hessian = positive_definite(rng, 12, 1e3) - seed % 2 * 0.05 * np.eye(12)
    space = DenseModel(None, g).controls
    truncated = TruncatedCG(space, g, hessian.__matmul__, lambda x: np.linalg.solve(metric, x))
    exact = ExactStep(space, g, hessian.__matmul__, None)
    for subproblem, norm in ((truncated, metric), (exact, np.diag(exact.scale))):
        for radius in (10.0, 1e4, 0.1):
            step = subproblem.step(radius)
            p = step.vector
            assert np.sqrt(p @ norm @ p) == pytest.approx(step.length)
            assert step.length < radius if step.interior else step.length == pytest.approx(radius)
            assert step.decrease == pytest.approx(-g @ p - p @ hessian @ p / 2)


@pytest.mark.parametrize(
    "keywords", [{"max_iterations": -1}, {"max_iterations": 2.5}, {"tolerance": 0}, {"norm": "l2"}]
)
def test_a_bad_option_is_named(keywords):
    with pytest.raises(HDSAError, match=next(iter(keywords))):
        invert(deblurring(), **keywords)

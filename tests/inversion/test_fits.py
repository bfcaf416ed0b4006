"""Fits of a few unknowns from far away: they reach the least J, or say that they have not."""

import json

import numpy as np
import pytest

import hdsa_tape as ht
from hdsa_tape.inversion.records import State

QUIET = {"progress": False}
X = 0.05 * np.arange(24)
# NIST's Lanczos sets are this curve, rounded. From their second start Newton's steps merge two
# of its terms.
TRUTH = np.array([0.0951, 1.0, 0.8607, 3.0, 1.5576, 5.0])
START = np.array([0.5, 0.7, 3.6, 4.2, 4.0, 6.3])
Y = TRUTH[::2] @ np.exp(-np.outer(TRUTH[1::2], X))


def exponentials(start, y=Y, *, units=1.0, gauss_newton=True, **keywords):
    """Fit Σ aᵢ exp(−kᵢ x). The unknowns are (a₁, k₁, a₂, …) over `units`."""

    def model(z, theta):
        b = units * np.array(list(z.values()))
        decays = np.exp(-np.outer(b[1::2], X))
        r = b[::2] @ decays - y
        jacobian = np.stack([decays, -b[::2, None] * X * decays], axis=1).reshape(len(b), -1)
        bending = np.zeros((len(b), len(b)))
        for i, decay in zip(range(0, len(b), 2), decays, strict=True):
            bending[i, i + 1] = bending[i + 1, i] = -(X * decay) @ r
            bending[i + 1, i + 1] = b[i] * (X**2 * decay) @ r
        scales = np.outer(units, units)
        square = scales * (jacobian @ jacobian.T)
        offered = square if gauss_newton else None
        return ht.Term(r @ r / 2, units * (jacobian @ r), square + scales * bending, offered), None

    controls = {f"b{i}": b for i, b in enumerate(np.divide(start, units))}
    return ht.InverseProblem.from_arrays(model, controls, **keywords)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"gauss_newton": False},
        {"bounds": [(0, None)] * 6},
        {"units": 10.0 ** np.arange(-7, 9, 3)},
    ],
    ids=["plain", "without Gauss-Newton", "bounded", "rescaled"],
)
def test_three_exponentials_are_told_apart(keywords):
    inversion = ht.invert(exponentials(START, **keywords), **QUIET)
    assert inversion.converged and "flat" not in inversion.message
    np.testing.assert_allclose(inversion.z * keywords.get("units", 1), TRUTH, rtol=1e-6)


def test_a_taped_sum_of_squares_takes_the_same_steps_as_arrays():
    def model(b, theta):
        fits = (sum(b[i] * np.exp(-b[i + 1] * x) for i in (0, 2, 4)) for x in X.tolist())
        return sum((fit - y) ** 2 for fit, y in zip(fits, Y.tolist(), strict=True)) / 2, None

    taped = ht.InverseProblem.from_function(model, START.tolist())
    ends = [ht.invert(p, max_iterations=12, **QUIET).z for p in (taped, exponentials(START))]
    np.testing.assert_allclose(*ends, rtol=1e-6)


def test_a_fit_resumes_from_any_iteration():
    states = []
    whole = ht.invert(exponentials(START), callback=states.append, **QUIET)
    for state in states[::25]:
        stored = State(state.z, json.loads(json.dumps(state.memory)))
        assert ht.invert(exponentials(START), resume=stored, **QUIET).history == whole.history


def test_a_term_that_has_died_out_is_no_convergence():
    # The least squares of these data are approached as k grows without end.
    spike = np.where(X == 0, 1.0, -0.01)
    with pytest.warns(RuntimeWarning, match="J has become flat in one direction"):
        inversion = ht.invert(exponentials([1.0, 30.0], spike), **QUIET)
    assert not inversion.converged


def test_unknowns_that_were_never_told_apart_converge_and_say_so():
    problem = ht.InverseProblem.from_function(
        lambda b, theta: ((b[0] + b[1] - 1) ** 2 + (b[0] + b[1] - 3) ** 2, None), [5.0, 7.0]
    )
    inversion = ht.invert(problem, **QUIET)
    assert inversion.converged and "J is flat in one direction" in inversion.message
    assert sum(inversion.z) == pytest.approx(2)


def test_a_minimiser_with_a_singular_hessian_is_not_called_flat():
    problem = ht.InverseProblem.from_function(lambda b, theta: (1 + (b - 2) ** 6, None), 3.0)
    inversion = ht.invert(problem, **QUIET)
    assert inversion.converged and "flat" not in inversion.message
    assert inversion.estimate == pytest.approx(2, abs=0.02)


def test_a_saddle_that_gauss_newton_cannot_see_is_left():
    def model(b, theta):
        return (b[0] - 1) ** 2 + (b[1] * b[1] - 4) ** 2, None

    inversion = ht.invert(ht.InverseProblem.from_function(model, [5.0, 0.0]), **QUIET)
    np.testing.assert_allclose(np.abs(inversion.z), [1, 2], rtol=1e-8)

"""Singular, absent and indefinite regularisation, and other edges, against dense algebra."""

import json

import numpy as np
import pytest
import scipy.linalg

from hdsa_tape import HDSAError, analyze, invert
from support.dense import column_norms, positive_definite, quadratic
from support.spectra import case


def run(model, **keywords):
    result = analyze(model, progress=False, **keywords)
    plain = [result.diagnostics, result.evidence, result.settings, result.eigenvalues.tolist()]
    json.dumps(plain, allow_nan=False)
    assert result.summary()
    return result


def seminorm(size, scalars=0):
    """Return H_M, H_R and B for a smoothed field, and scalars that R ignores, on other scales."""
    rng = np.random.default_rng(size)
    difference = np.diff(np.eye(size), axis=0)
    penalty = scipy.linalg.block_diag(
        1e-3 * size * difference.T @ difference, np.zeros((scalars, scalars))
    )
    x = np.linspace(0, 1, size)
    forward = np.exp(-40 * (np.linspace(0, 1, 15)[:, None] - x) ** 2) * 10 / size
    forward = np.hstack([forward, rng.standard_normal((15, scalars)) * 1e3 ** np.arange(scalars)])
    return forward.T @ forward, penalty, forward.T @ rng.standard_normal((15, 4))


def by_reciprocals(misfit, penalty, mixed, gradient, alpha=1.0):
    """Return P and P D from the pair (H_R, H), which is regular although H_R is not."""
    penalty = penalty + np.outer(gradient, gradient) / (alpha * np.linalg.norm(gradient) or 1)
    shares, vectors = scipy.linalg.eigh(penalty, misfit + penalty)
    kept = vectors[:, shares <= 0.5]
    return kept @ kept.T @ (misfit + penalty), -kept @ kept.T @ mixed


@pytest.mark.parametrize("slope", [0, 1e-15, 1e-9, 1e-4, 1e-1])
@pytest.mark.parametrize(("size", "scalars"), [(6, 0), (100, 0), (100, 2), (60, 7)])
def test_directions_that_the_regularisation_leaves_free_are_informed(size, scalars, slope):
    misfit, penalty, mixed = seminorm(size, min(scalars, 2))
    if scalars > 2:
        misfit, penalty = (
            scipy.linalg.block_diag(m, s * np.eye(5)) for m, s in ((misfit, 1), (penalty, 0))
        )
        mixed = np.vstack([mixed, np.ones((5, 4))])
    gradient = slope * np.random.default_rng(0).standard_normal(len(misfit))
    projector, derivative = by_reciprocals(misfit, penalty, mixed, gradient)
    result = run(quadratic(misfit, penalty, mixed, gradient))
    assert result.diagnostics["nullity"] == 1 + scalars
    assert result.rank == round(np.trace(projector))
    expected = np.linalg.norm(derivative, axis=0)
    error = np.abs(result.indices["theta"] - expected).max()
    assert error <= 1e-8 * expected.max()
    np.testing.assert_allclose(result.change("theta", 1), derivative[:, 1], atol=1e-7 * expected[1])
    probe = np.linalg.solve(misfit + penalty, mixed)
    np.testing.assert_allclose(
        result.curvature.informed().project(probe),
        projector @ probe,
        atol=1e-6 * np.abs(probe).max(),
    )


@pytest.mark.parametrize("keywords", [{}, {"eigensolver": "randomized"}])
def test_an_update_that_barely_touches_the_null_space_is_harmless(keywords):
    misfit, penalty, mixed = seminorm(100)
    gradient = np.random.default_rng(1).standard_normal(100)
    gradient += 1e-9 - gradient.mean()
    expected = np.linalg.norm(by_reciprocals(misfit, penalty, mixed, gradient)[1], axis=0)
    result = run(quadratic(misfit, penalty, mixed, gradient), **keywords)
    np.testing.assert_allclose(result.indices["theta"], expected, rtol=1e-7)


@pytest.mark.parametrize("scalars", [0, 2])
def test_inversion_with_a_singular_regularisation_takes_few_actions(scalars):
    misfit, penalty, mixed = seminorm(200, scalars)
    model = quadratic(misfit, penalty, mixed, mixed[:, 0])
    expected = model.z - np.linalg.solve(misfit + penalty, mixed[:, 0])
    inversion = invert(model, progress=False)
    assert inversion.converged and inversion.hessian_actions < 150
    np.testing.assert_allclose(inversion.estimate, expected, atol=1e-6)


def test_regularisation_that_defines_no_subspace_is_refused_with_a_remedy():
    misfit, penalty, mixed = seminorm(100)
    centring = np.eye(100) - 1 / 100
    for matrices, remedy in (
        ((centring @ misfit @ centring, penalty), "does not change along one.*Add a small"),
        ((-misfit, penalty), "is concave along one.*invert first"),
        ((misfit, np.diag(np.arange(100) < 50) * 1.0), "more than 32 directions.*Add a term"),
        ((misfit, np.ones((100, 100))), "more than 32 directions"),
        ((misfit, penalty - 0.05 * np.eye(100)), "not positive semidefinite.*convex terms"),
        ((misfit, np.diag(np.r_[-5, np.ones(99)])), "not positive semidefinite"),
        ((misfit, None), "no regularisation.*add one"),
        ((-np.eye(100), None), "no regularisation.*invert first"),
    ):
        with pytest.raises(HDSAError, match=remedy):
            run(quadratic(*matrices, mixed, 1e-3 * mixed[:, 0]))


def test_a_large_singular_hessian_is_refused_although_it_spans_b():
    misfit, _, mixed = seminorm(400)
    with pytest.raises(HDSAError, match="no regularisation"):
        run(quadratic(misfit, None, mixed))


@pytest.mark.parametrize("size", [3, 60, 300])
@pytest.mark.parametrize("regularized", [True, False])
def test_unprojected_indices_are_those_of_the_whole_inverse(size, regularized):
    problem = case(size, 100 / np.arange(1, size + 1) ** 2.0, slope=0)
    hessian = problem.misfit + problem.regularization
    if not regularized:
        problem.weight = problem.regularization
        problem.misfit, problem.regularization = hessian, None
    result = run(problem.model(), **({"projected": False} if regularized else {}))
    derivative = -np.linalg.solve(hessian, problem.mixed)
    expected = column_norms(derivative, problem.weight)
    np.testing.assert_allclose(result.indices["theta"], expected, rtol=1e-8)
    assert np.abs(result.indices["theta"] - expected).max() <= result.diagnostics["index_error"]
    largest = np.sqrt(np.linalg.eigvalsh(derivative.T @ problem.weight @ derivative)[-1])
    assert result.set_indices["theta"] == pytest.approx(largest, rel=1e-8)
    np.testing.assert_allclose(
        result.change("theta", 4), derivative[:, 4], atol=1e-7 * np.abs(derivative[:, 4]).max()
    )
    assert result.hessian_actions["analysis"] <= min(size + 6, 150)


def test_unprojected_indices_refuse_an_indefinite_hessian():
    with pytest.raises(HDSAError, match="need a positive definite Hessian"):
        run(case(0, [9, 3, -4, *[0.1] * 150], slope=0).model(), projected=False)


@pytest.mark.parametrize(("value", "alpha"), [(0.0, 1.0), (-300.0, 300.0)])
def test_a_constant_estimate_takes_its_length_scale_from_its_size(value, alpha):
    problem = case(0, size=30, slope=0.1)
    result = run(problem.model(z=np.full(30, value)))
    assert result.alpha == alpha
    np.testing.assert_allclose(
        result.indices["theta"], problem.exact(alpha=alpha).indices, rtol=1e-8
    )


@pytest.mark.parametrize("slope", [0, 1e-200, 1e-30])
def test_a_vanishing_gradient_needs_no_update(slope):
    problem = case(0, size=50, slope=slope)
    result = run(problem.model())
    problem.gradient *= 0
    np.testing.assert_allclose(result.indices["theta"], problem.exact().indices, rtol=1e-8)
    assert result.diagnostics["converged"] and result.diagnostics["update_bound"] < 1e-20


@pytest.mark.parametrize("eigensolver", ["lanczos", "randomized"])
@pytest.mark.parametrize("top", [0.0, 0.5])
def test_with_nothing_informed_the_indices_are_zero_and_it_says_why(top, eigensolver):
    problem = case(0, top / np.arange(1, 61) ** 2.0, slope=1e-3)
    result = run(problem.model(), eigensolver=eigensolver)
    assert result.rank == 0 and not result.indices["theta"].any()
    assert result.set_indices == {"theta": 0.0} and not result.change("theta", 0).any()
    assert "No eigenvalue reaches" in result.diagnostics["warnings"][0]


def test_without_parameters_there_is_still_a_spectrum():
    penalty = positive_definite(np.random.default_rng(0), 30)
    result = run(quadratic(3 * penalty, penalty, np.zeros((30, 0))))
    assert result.indices == {} and result.leading() == []
    np.testing.assert_allclose(result.eigenvalues, [3] * 30)

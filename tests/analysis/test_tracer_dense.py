"""The eigensolvers on the tracer test, at a size where the whole matrices fit."""

import numpy as np
import pytest

from hdsa_tape import analyze, build, invert
from support.dense import matrices, oracle


@pytest.fixture(scope="module", params=[0, 8], ids=["indefinite", "early"])
def iterate(request):
    problem = build("tracer", cells=24, steps=8)
    invert(problem, max_iterations=request.param, progress=False)
    result = analyze(problem, progress=False)
    model, point = result.solution.model, result.solution.point
    mass = model.controls.mass(np.eye(model.controls.size))
    whole = matrices(point, model.parameters)
    exact = oracle(*whole, point.gradient, mass, alpha=np.ptp(point.z) / 2)
    assert request.param or exact.eigenvalues[-1] < -100
    assert result.gradient_norm > 1e-3
    return problem, result, exact


def test_the_default_indices_are_those_of_the_dense_eigenproblem(iterate):
    _, result, exact = iterate
    error = np.abs(np.concatenate(list(result.indices.values())) - exact.indices).max()
    assert result.rank == exact.rank
    assert error <= 1e-6 * exact.indices.max()
    assert error <= result.diagnostics["index_error"] <= 1e-4 * exact.indices.max()
    assert result.diagnostics["smallest_eigenvalue"] == pytest.approx(exact.eigenvalues[-1], 1e-2)


def test_algorithm_2_finds_the_five_leading_eigenvalues(iterate):
    problem, _, exact = iterate
    result = analyze(problem, eigensolver="randomized", progress=False)
    np.testing.assert_allclose(result.eigenvalues[:5], exact.eigenvalues[:5], rtol=0.02)
    error = np.abs(np.concatenate(list(result.indices.values())) - exact.indices).max()
    assert error <= result.diagnostics["index_error"]

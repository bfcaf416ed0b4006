"""Both eigensolvers, and the estimate of their error, against dense eigenpairs."""

from dataclasses import replace

import numpy as np
import pytest

from hdsa_tape import analyze
from support.dense import quadratic
from support.spectra import KINDS, case


def run(problem, **keywords):
    return analyze(problem.model(), progress=False, **keywords)


def error(result, exact):
    return np.abs(result.indices["theta"] - exact.indices).max()


@pytest.mark.parametrize("seed", range(120))
def test_the_error_estimate_is_never_below_the_true_error(seed):
    problem = case(seed, KINDS[seed % 6], (40, 90, 140)[seed // 6 % 3])
    exact, result = problem.exact(), run(problem)
    assert result.rank == exact.rank
    assert error(result, exact) <= result.diagnostics["index_error"] <= 1e-4 * exact.indices.max()
    if KINDS[seed % 6] == "graded":
        # With λ₁ near 1e8, the model's own products in doubles would move the indices by 1e-8.
        result = run(replace(problem, misfit=problem.misfit.astype(np.longdouble)))
    assert error(result, exact) <= 1e-8 * exact.indices.max()
    rough = run(
        problem, **({"eigensolver": "randomized"} if seed // 18 % 2 else {"tolerance": 1e-2})
    )
    assert error(rough, exact) <= rough.diagnostics["index_error"]


@pytest.mark.parametrize("noise", [1e-10, 1e-7])
def test_the_error_estimate_sees_products_that_iterative_solves_left_inexact(noise):
    for seed in range(6):
        problem, rng = case(seed, KINDS[seed], 90), np.random.default_rng(seed)
        exact = problem.exact()
        problem.misfit = problem.misfit * (1 + noise * rng.standard_normal((90, 90)))
        result = run(problem)
        assert error(result, exact) <= result.diagnostics["index_error"]


@pytest.mark.parametrize(
    "values",
    [
        [5.0] * 30 + [0.0] * 70,
        [50, 20, *[3.0] * 19, *np.geomspace(0.8, 1e-4, 180)],
        [*(2 + 1e-9 * np.arange(20)), *np.geomspace(0.5, 1e-4, 100)],
        [3.0] * 70,
        [7, 1, 1, 1, *[0.2] * 40],
        [1.05, *np.linspace(0.9, -0.9, 200)],
        [4, *[0.0] * 300],
        [2.0],
        [30, 0.5, -4],
        [9, 8, 7, 6, 5, 4, 3, 2, 0.5, *[0.1] * 8],
    ],
    ids=lambda values: f"{len(values)} unknowns",
)
def test_lanczos_finds_every_eigenvalue_above_the_threshold(values):
    problem = case(1, values, slope=0)
    exact, result = problem.exact(), run(problem)
    assert result.rank == sum(value >= 1 for value in values)
    np.testing.assert_allclose(result.eigenvalues, exact.eigenvalues[: exact.rank], rtol=1e-9)
    assert error(result, exact) <= 1e-8 * exact.indices.max()
    assert result.hessian_actions["analysis"] <= len(values)


@pytest.mark.parametrize("largest", [1e7, 1e10, 1e13])
def test_the_digits_that_a_huge_eigenvalue_costs_are_few_and_reported(largest):
    values = np.array([largest, 1e5, 30, 4, 1.5, *np.geomspace(0.5, 1e-5, 95)])
    scales = np.geomspace(1e-4, 1e4, 100)
    model = quadratic(np.diag(values * scales), np.diag(scales), np.diag((1 + values) * scales))
    result = analyze(model, progress=False)
    np.testing.assert_allclose(result.eigenvalues, values[:5], atol=1e-15 * largest)
    assert np.abs(result.indices["theta"] - (values > 1)).max() <= result.diagnostics["index_error"]


def test_the_cost_follows_the_rank_and_not_the_number_of_unknowns():
    def actions(size):
        values = 300 / np.arange(1, size + 1) ** 3.0
        model = quadratic(np.diag(values), np.eye(size), np.ones((size, 1)))
        return analyze(model, progress=False).hessian_actions["analysis"]

    assert actions(1000) <= actions(200) + 8 <= 72


def test_the_limit_is_kept_and_reported():
    with pytest.warns(RuntimeWarning, match="limit of 20 actions"):
        result = run(case(0, np.geomspace(100, 0.01, 100)), max_actions=20)
    assert result.hessian_actions["analysis"] == 20
    assert result.diagnostics["limit_reached"] and result.diagnostics["index_error"] is None


def test_algorithm_2_is_the_papers():
    problem = case(3, 1e3 / np.arange(1, 201) ** 3.0, slope=1e-2)
    model, g = problem.model(), problem.gradient
    result = analyze(model, 0.5, eigensolver="randomized", seed=5, progress=False)
    penalty = problem.regularization + np.outer(g, g) / np.linalg.norm(g)
    # Twelve eigenvalues exceed 0.5, so r grows from 4 through 12 to 20.
    omega = np.hstack([model.controls.random(n, 8 + r) for r, n in ((4, 24), (12, 8), (20, 8))])
    root = np.linalg.cholesky(penalty).T
    basis = np.linalg.solve(root, np.linalg.qr(np.linalg.solve(root.T, problem.misfit @ omega))[0])
    expected = np.linalg.eigvalsh(basis.T @ problem.misfit @ basis)[::-1]
    np.testing.assert_allclose(result.eigenvalues, expected[: result.rank], rtol=1e-8)
    assert result.hessian_actions["analysis"] == 2 * (20 + 20)


def test_negative_eigenvalues_do_not_stop_algorithm_2_early():
    values = 500 / np.arange(1, 151) ** 1.6
    problem = case(0, [*values, *-values], slope=0)
    result = run(problem, eigensolver="randomized")
    np.testing.assert_allclose(result.eigenvalues[:5], values[:5], rtol=0.02)


def test_algorithm_2_depends_on_its_seed_alone():
    problem = case(0, size=150)
    first, again, other = (run(problem, eigensolver="randomized", seed=s) for s in (1, 1, 2))
    assert np.array_equal(first.indices["theta"], again.indices["theta"])
    assert not np.array_equal(first.indices["theta"], other.indices["theta"])

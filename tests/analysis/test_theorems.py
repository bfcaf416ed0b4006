"""The paper's theorems as properties of seeded dense problems, with W_z far from the identity."""

import numpy as np
import pytest
import scipy.linalg
from matplotlib.figure import Figure

from hdsa_tape import analyze
from hdsa_tape.analysis.theorems import alpha_bound, update_bound
from support.dense import column_norms
from support.spectra import case

SEEDS = range(10)


def run(problem, **keywords):
    return analyze(problem.model(), progress=False, **keywords)


def hessian_of(update, size):
    return np.column_stack([update.hessian(column) for column in np.eye(size)])


def norm(x, weight):
    return np.sqrt(x @ weight @ x)


@pytest.mark.parametrize("kind", ["decaying", "indefinite", "repeated"])
@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_1_the_leading_pairs_give_the_projected_derivative(seed, kind):
    problem = case(seed, kind, 40, slope=0)
    inverse = np.linalg.inv(problem.misfit + problem.regularization)
    expected = column_norms(problem.exact().projector @ inverse @ problem.mixed, problem.weight)
    np.testing.assert_allclose(run(problem).indices["theta"], expected, atol=1e-8 * expected.max())


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_2_the_first_order_update_is_the_least_that_makes_the_estimate_stationary(seed):
    rng = np.random.default_rng(seed)
    problem, alpha = case(seed, "indefinite", 12, slope=0.3), rng.uniform(0.1, 5)
    result = run(problem)
    update, z, g = result.first_order_update(alpha=alpha), result.estimate, problem.gradient
    length = np.linalg.norm(g)
    np.testing.assert_allclose(update.gradient(z), -g)
    assert update(z) == pytest.approx(alpha * length / 2)
    assert update(z + alpha * g / length) == pytest.approx(0, abs=1e-14)
    assert update(z - alpha * g / length) == pytest.approx(2 * alpha * length)
    # The mean of a quadratic under N(z*, α²I), exactly, from symmetric points.
    offsets = alpha * np.sqrt(12) * np.vstack([np.eye(12), -np.eye(12)])
    mean = np.mean([update(z + offset) for offset in offsets])
    assert mean == pytest.approx(alpha * length)
    for spread in np.geomspace(1e-3, 10, 20):
        root = spread * rng.standard_normal((12, 12))
        rival = rng.uniform(0.5, 1.5) * hessian_of(update, 12) + root @ root.T
        assert (alpha**2 * np.trace(rival) + g @ np.linalg.solve(rival, g)) / 2 > mean


def theorem_3(problem, alpha, projector):
    """Return the update's change of S over the unprojected index, and the bounds' terms."""
    hessian, g, weight = problem.misfit + problem.regularization, problem.gradient, problem.weight
    n, s = -np.linalg.solve(hessian, g), -g / np.linalg.norm(g)
    derivative = np.linalg.solve(hessian, problem.mixed)
    updated = np.linalg.solve(hessian + np.outer(g, g) / (alpha * np.linalg.norm(g)), problem.mixed)
    change = column_norms(projector @ updated, weight) - column_norms(
        projector @ derivative, weight
    )
    terms = norm(projector @ n, weight), norm(s, np.linalg.inv(weight)), s @ n
    return change / column_norms(derivative, weight), terms


@pytest.mark.parametrize("seed", SEEDS)
def test_theorems_3_and_4_hold_with_the_dual_norm_of_the_gradient(seed):
    rng = np.random.default_rng(seed)
    problem, alpha = case(seed, "decaying", 20, slope=10 ** rng.uniform(-4, 0)), rng.uniform(0.2, 3)
    projector = problem.exact(alpha=alpha).projector
    change, terms = theorem_3(problem, alpha, projector)
    assert np.abs(change).max() <= update_bound(*terms, alpha)
    for beta in rng.uniform(-0.99, 0.99, 5):
        moved = theorem_3(problem, alpha * (1 + beta), projector)[0] - change
        assert np.abs(moved).max() <= alpha_bound(*terms, alpha, beta)


def test_the_printed_bound_of_theorem_3_fails_for_a_mass_matrix():
    problem = case(0, "decaying", 20, slope=1e-2)
    problem.weight = np.eye(20) / 20**2  # that of a mesh with cells of this area
    change, (step, _, descent) = theorem_3(problem, 1.0, problem.exact().projector)
    assert np.abs(change).max() > update_bound(step, 1.0, descent, 1.0)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_reported_certificate_and_bounds_are_those_of_dense_algebra(seed):
    problem = case(seed, "decaying", 100, slope=1e-6)
    exact, found = problem.exact(), run(problem).diagnostics
    terms = theorem_3(problem, 1.0, exact.projector)[1]
    assert found["newton_step"] == pytest.approx(terms[0], rel=1e-5)
    assert found["update_bound"] == pytest.approx(update_bound(*terms, 1.0), rel=1e-5)
    assert found["alpha_bound"] == pytest.approx(alpha_bound(*terms, 1.0, -0.5), rel=1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_reported_effect_of_alpha_is_that_of_analysing_again(seed):
    problem = case(seed, "indefinite", 100, slope=1e-2)
    exact, changes = problem.exact(), run(problem).diagnostics["alpha_changes"]
    for label, alpha in (("half", 0.5), ("twice", 2.0), ("none", np.inf)):
        moved = np.abs(problem.exact(alpha=alpha).indices - exact.indices).max()
        assert changes[label] == pytest.approx(moved / exact.indices.max(), rel=1e-3, abs=1e-7)


def test_no_bound_is_printed_where_an_assumption_fails():
    singular = np.diag(np.arange(30) < 10).astype(float)
    for problem, keywords, reason in (
        (case(0, [9, 4, -3, *[0.1] * 27], slope=1e-6), {}, "not positive definite"),
        (case(0, [9, 4, 1.1, *[0.1] * 27], slope=10.0), {}, "changes the informed subspace"),
        (case(0, [9, 4, 2, *[0.1] * 27], slope=1e-6), {"norm": singular}, "singular"),
    ):
        found = run(problem, **keywords).diagnostics
        assert found["update_bound"] is None and found["alpha_bound"] is None
        assert any("give no bound" in text and reason in text for text in found["findings"])


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_5_the_hessian_is_positive_definite_exactly_when_every_eigenvalue_exceeds_minus_1(
    seed,
):
    lowest = -1 + (-1) ** seed * 10 ** np.random.default_rng(seed).uniform(-3, -0.5)
    problem = case(seed, [20, 5, 2, *np.geomspace(0.3, 1e-4, 40), lowest], slope=0)
    definite = np.linalg.eigvalsh(problem.misfit + problem.regularization)[0] > 0
    found = run(problem).diagnostics
    assert found["smallest_eigenvalue"] == pytest.approx(lowest, abs=1e-5)
    assert found["positive_definite"] == definite == (lowest > -1)
    assert any("not positive definite" in text for text in found["warnings"]) != definite


@pytest.mark.parametrize("seed", SEEDS)
def test_theorem_6_the_second_order_update_lifts_the_concave_modes_and_nothing_else(seed):
    problem, epsilon = case(seed, "indefinite", 60, slope=1e-2), 10.0 ** -(seed % 3)
    result, exact = run(problem), problem.exact()
    update = result.second_order_update(epsilon=epsilon)
    lift = hessian_of(update, 60)
    penalty = problem.regularization + hessian_of(result.first_order_update(), 60)
    before = exact.eigenvalues[::-1]
    np.testing.assert_allclose(update.eigenvalues, before[before <= -1], rtol=1e-9)
    after = scipy.linalg.eigvalsh(problem.misfit + lift, penalty)
    np.testing.assert_allclose(
        after, np.sort(np.where(before <= -1, epsilon - 1, before)), atol=1e-6
    )
    derivative = exact.projector @ np.linalg.solve(problem.misfit + penalty + lift, problem.mixed)
    np.testing.assert_allclose(
        column_norms(derivative, problem.weight), result.indices["theta"], rtol=1e-5
    )
    z, step = result.estimate, np.random.default_rng(seed).standard_normal(60)
    assert update(z) == 0 and not update.gradient(z).any()
    assert update(z + step) == pytest.approx(step @ lift @ step / 2)


def test_the_updates_draw_themselves():
    result = run(case(0, [9, 4, -3, -7, 0.1], slope=0.1))
    first, second = Figure().subplots(1, 2)
    distance, value = result.first_order_update(alpha=2).plot(first).lines[0].get_data()
    assert distance[np.argmin(value)] == pytest.approx(2)
    before, after = result.second_order_update(epsilon=0.1).plot(second).lines
    np.testing.assert_allclose(before.get_ydata(), result.eigenpairs.ritz.values[:-3:-1])
    np.testing.assert_allclose(after.get_ydata(), -0.9)

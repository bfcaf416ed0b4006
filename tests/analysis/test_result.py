"""What a Result offers beyond the indices, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from hdsa_tape import HDSAError, analyze, invert
from support.dense import DenseModel, column_norms, oracle, part, positive_definite, quadratic
from support.spectra import case

MASS = positive_definite(np.random.default_rng(0), 4)
PARTS = [part("modes", 2), part("field", 4, MASS)]
PROBLEM = case(0, 200 / np.arange(1, 121) ** 2.5, slope=1e-4)


def run(**keywords):
    return analyze(PROBLEM.model(parameters=PARTS), progress=False, **keywords)


def stacked(indices):
    return np.concatenate(list(indices.values()), axis=-1)


@pytest.mark.parametrize(
    ("name", "columns", "mass"), [("modes", slice(2), np.eye(2)), ("field", slice(2, 6), MASS)]
)
def test_a_set_index_is_the_largest_singular_value_and_worst_attains_it(name, columns, mass):
    result, derivative = run(), PROBLEM.exact().derivative[:, columns]
    largest = np.sqrt(scipy.linalg.eigvalsh(derivative.T @ PROBLEM.weight @ derivative, mass)[-1])
    assert result.set_indices[name] == pytest.approx(largest, rel=1e-8)
    perturbation, effect = result.worst(name)
    assert perturbation @ mass @ perturbation == pytest.approx(1)
    np.testing.assert_allclose(effect, derivative @ perturbation, atol=1e-7 * np.abs(effect).max())
    assert np.sqrt(effect @ PROBLEM.weight @ effect) == pytest.approx(largest)


def test_changes_modes_and_leaders_agree_with_dense_algebra():
    result, exact = run(), PROBLEM.exact()
    change = result.change("field", 3)
    np.testing.assert_allclose(change, exact.derivative[:, 5], atol=1e-7 * np.abs(change).max())
    mode = result.mode(2)
    assert mode @ PROBLEM.misfit @ mode == pytest.approx(exact.eigenvalues[2])
    labels = [("modes", 0), ("modes", 1), *(("field", i) for i in range(4))]
    assert [entry[:2] for entry in result.leading(3)] == [
        labels[i] for i in np.argsort(-exact.indices)[:3]
    ]


def test_other_thresholds_and_ranks_need_neither_a_solve_nor_the_tape():
    result = replace(run(lambda_floor=0.1), subspace=None, problem=None)
    assert result.rank == PROBLEM.exact().rank
    for threshold in (0.1, 0.7, 30, 1e3):
        other, exact = result.at(threshold), PROBLEM.exact(lambda_min=threshold)
        assert other.rank == exact.rank and other.lambda_min == threshold
        error = np.abs(stacked(other.indices) - exact.indices).max()
        assert error <= other.diagnostics["index_error"] <= 1e-4 * exact.indices.max()
        by_rank = stacked(result.indices_by_rank())[exact.rank]
        assert np.array_equal(stacked(result.at(rank=exact.rank).indices), by_rank)
        assert np.array_equal(stacked(other.indices), by_rank)
    assert result.at(1.0).diagnostics == result.diagnostics
    with pytest.raises(HDSAError, match="down to 0.1"):
        result.at(0.05)
    with pytest.raises(HDSAError, match="not the tape"):
        result.change("modes", 0)


def test_a_users_norm_measures_the_same_change():
    weight = np.diag(np.linspace(0, 5, 120))
    expected = column_norms(PROBLEM.exact().derivative, weight)
    np.testing.assert_allclose(stacked(run(norm=weight).indices), expected, rtol=1e-7)


def test_gauss_newton_replaces_both_matrices():
    other = case(1, size=120, slope=0)
    derivatives = PROBLEM.model().derivatives
    model = DenseModel(
        lambda z, theta: replace(derivatives(z, theta), gauss_newton=(other.misfit, other.mixed)),
        np.linspace(-1, 1, 120),
        [part("theta", 6)],
        mass=PROBLEM.weight,
    )
    exact = replace(PROBLEM, misfit=other.misfit, mixed=other.mixed).exact()
    result = analyze(model, gauss_newton=True, progress=False)
    np.testing.assert_allclose(result.indices["theta"], exact.indices, rtol=1e-7)
    np.testing.assert_allclose(result.change("theta", 0), exact.derivative[:, 0], atol=1e-6)


def test_the_curvature_solves_with_the_hessian_and_its_low_rank_approximation():
    result, exact, g = run(), PROBLEM.exact(), PROBLEM.gradient
    penalty = PROBLEM.regularization + np.outer(g, g) / np.linalg.norm(g)
    whole = np.linalg.solve(PROBLEM.misfit + penalty, PROBLEM.mixed)
    informed = result.curvature.informed()
    np.testing.assert_allclose(
        result.curvature.solve(PROBLEM.mixed), whole, atol=1e-7 * np.abs(whole).max()
    )
    np.testing.assert_allclose(
        informed.solve(PROBLEM.mixed), exact.projector @ whole, atol=1e-7 * np.abs(whole).max()
    )
    # The posterior of the informed subspace leaves out the update.
    plain = oracle(PROBLEM.misfit, PROBLEM.regularization, PROBLEM.mixed, 0 * g, np.eye(len(g)))
    expected = np.linalg.solve(
        PROBLEM.misfit @ plain.projector + PROBLEM.regularization, PROBLEM.mixed
    )
    found = informed.gaussian().apply(PROBLEM.mixed)
    np.testing.assert_allclose(found, expected, atol=1e-7 * np.abs(expected).max())


def two_parameters(values, **keywords):
    """Parameter `a` acts on the first mode, and `b`, twice as much, on the third."""
    values = np.array([*values, *np.geomspace(0.1, 1e-3, 30)])
    mixed = np.eye(len(values))[:, [0, 2]] * (1 + values[:, None]) * [1, 2]
    parts = [part("a", 1), part("b", 1)]
    identity = np.eye(len(values))
    model = quadratic(np.diag(values), identity, mixed, parameters=parts, mass=identity)
    return analyze(model, progress=False, **keywords).diagnostics


@pytest.mark.parametrize(("third", "fails"), [(3.0, None), (1.5, "twice"), (0.7, "half")])
def test_a_ranking_that_depends_on_the_threshold_is_reported(third, fails):
    found = two_parameters([50, 9, third], lambda_floor=0.5)
    assert [label for label, other in found["ranking"].items() if not other["holds"]] == (
        [fails] if fails else []
    )
    warnings = [text for text in found["warnings"] if "is counted" not in text]
    assert [f"At {fails} λ_min" in text for text in warnings] == [True] * bool(fails)


def test_a_threshold_inside_a_cluster_is_reported():
    assert two_parameters([50, 1.2, 0.8])["cluster"] is None
    found = two_parameters([50, 1.004, 0.997])
    assert found["cluster"] == pytest.approx([1.004, 0.997])
    assert any("cuts a cluster" in text for text in found["warnings"])


def test_the_result_carries_the_inversion_that_led_to_it_and_no_other():
    model = replace(PROBLEM, gradient=PROBLEM.mixed[:, 0]).model()
    start = model.current()
    assert not analyze(model, progress=False).diagnostics["converged"]
    inversion, result = invert(model, progress=False), analyze(model, progress=False)
    assert result.history == inversion.history and result.diagnostics["converged"]
    assert result.hessian_actions["inversion"] == inversion.hessian_actions > 0
    model.z = start
    result = analyze(model, progress=False)
    assert len(result.history) == 1 and result.hessian_actions["inversion"] == 0


@pytest.mark.parametrize(
    "keywords",
    [
        {"lambda_min": 0},
        {"lambda_min": float("nan")},
        {"lambda_min": "1"},
        {"eigensolver": "arnoldi"},
        {"alpha": -1},
        {"lambda_floor": 0},
        {"max_actions": 0},
        {"seed": -1},
    ],
)
def test_a_bad_option_is_named_before_any_work(keywords):
    model = PROBLEM.model()
    with pytest.raises(HDSAError, match=next(iter(keywords))):
        analyze(model, **keywords)
    assert model.actions == 0


def test_unknown_names_and_positions_are_refused():
    result = run()
    for call, message in (
        (lambda: result.change("nothing"), "no parameter 'nothing'"),
        (lambda: result.change("modes", 2), "positions 0 to 1"),
        (lambda: result.mode(99), "no mode 99"),
        (lambda: result.at(), "either lambda_min or rank"),
        (lambda: result.at(rank=99), "rank must be"),
        (lambda: analyze("tracer"), "Expected an InverseProblem"),
    ):
        with pytest.raises(HDSAError, match=message):
            call()

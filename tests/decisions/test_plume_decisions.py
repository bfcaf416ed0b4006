"""Each decision on the linear plume, against dense closed forms or Monte Carlo."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from hdsa_tape import analyze, budget, build, forecast, global_indices, influence, predict, verify
from hdsa_tape.linalg import diagonal
from support.dense import column_norms, positive_definite
from support.dense_plume import ROWS

Q = "downwind_concentration"
THETA = np.random.default_rng(0).standard_normal(13)
SIGMA = positive_definite(np.random.default_rng(1), 13)


def flat(by_name):
    return np.concatenate([by_name[name] for name in ROWS], axis=-1)


def named(theta):
    return {name: theta[rows] for name, rows in ROWS.items()}


def close(actual, expected, tolerance=1e-7):
    assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


@cache
def closed_forms(dense, projected):
    """Return D or P D, the matching Γ, ∇_z Q and ∇_θ Q."""
    z, (values, V) = dense.estimate(), dense.eigenpairs()
    kept = np.linalg.inv(dense.H_R) - V * (values / (1 + values)) @ V.T
    return (
        dense.changes(1.0 if projected else None),
        kept if projected else np.linalg.inv(dense.H),
        dense.q @ dense.state_map()[0],
        dense.derivative(lambda theta: dense.quantity(z, theta)),
    )


def test_verify_measures_the_changes_of_the_dense_estimate(plume):
    result, dense = plume
    single = [name for name in result.ranking if len(result.indices[name]) == 1]
    verification, V = verify(result, step=4.0, progress=False), dense.eigenpairs()[1]
    D, z = closed_forms(dense, True)[0], dense.estimate()

    def changes(entry, h):
        theta = h * np.eye(13)[ROWS[entry["parameter"]].start]
        change = dense.estimate(theta) - z
        informed = V @ (V.T @ dense.H_R @ change)
        parts = [D @ theta, informed, informed - D @ theta, change - informed, change]
        return column_norms(np.column_stack(parts), dense.W)

    def error_at(entry, h):
        return max(changes(entry, h)[2], changes(entry, -h)[2]) / changes(entry, h)[0]

    assert verification.passed and not verification.updated
    assert [entry["parameter"] for entry in verification.parameters] == list(result.ranking)
    for entry in verification.parameters:
        # The domain has the area 1, and each deviation is 1.
        first = entry["steps"][0]
        effect = first["predicted"] * entry["deviation"] / first["step"]
        assert effect == pytest.approx(result.ranking[entry["parameter"]])
        assert entry["index"] == result.indices[entry["parameter"]][entry["position"]]
        assert entry["label"] in verification.findings[0]
        if entry["parameter"] not in single:
            continue
        assert [step["step"] for step in entry["steps"]][:2] == [4, 1]
        assert entry["order"] == pytest.approx(2, abs=0.4)
        for step in entry["steps"]:
            predicted, actual, _, outside, whole = changes(entry, step["step"])
            expected = [predicted, actual, error_at(entry, step["step"]), outside / whole]
            keys = ("predicted", "actual", "error", "outside")
            assert_allclose([step[key] for key in keys], expected, rtol=1e-5)
        error = error_at(entry, entry["valid_up_to"])
        assert error <= 0.1 if entry["at_least"] else 0.08 < error < 0.11
    assert {entry["at_least"] for entry in verification.parameters} == {True, False}


def test_the_default_forecast_is_the_derivative_of_inverting_again(plume):
    result, dense = plume
    exact = dense.derivative(lambda theta: dense.quantity(dense.estimate(theta), theta))
    close(flat(forecast(result).total[Q]), exact)


def test_continuation_reaches_the_dense_estimate_and_leaves_the_tape(plume):
    result, dense = plume
    before = result.problem.functional.controls[0].tape_value().dat.data_ro.copy()
    prediction = predict(result, named(2 * THETA), exact=True, progress=False)
    close(prediction.estimate.dat.data_ro, dense.estimate(2 * THETA), 1e-8)
    close(prediction.values[Q], dense.quantity(dense.estimate(2 * THETA), 2 * THETA), 1e-8)
    assert np.array_equal(result.problem.functional.controls[0].tape_value().dat.data_ro, before)


@pytest.mark.parametrize("projected", [True, False])
def test_the_budget_of_correlated_parameters(plume, projected):
    result, dense = plume
    D, gamma, slope, direct = closed_forms(dense, projected)
    found = budget(result, covariance=SIGMA, projected=projected)
    close(found.parameter_deviation.dat.data_ro, np.sqrt(np.diag(D @ SIGMA @ D.T)))
    close(found.noise_deviation.dat.data_ro, np.sqrt(np.diag(gamma)))
    total = direct + slope @ D
    for spread, gram, noise in (
        (found.estimate, D.T @ dense.W @ D, np.trace(dense.W @ gamma)),
        (found.quantities[Q], np.outer(total, total), slope @ gamma @ slope),
    ):
        variance = np.trace(gram @ SIGMA)
        close(spread.from_parameters**2, variance)
        close(spread.from_noise**2, noise)
        close(spread.total**2, variance + noise)
        close(flat(spread.shares), np.diag(gram @ SIGMA) / variance)
        assert sum(spread.set_shares.values()) == pytest.approx(1)
    z = dense.estimate()
    # The Kullback–Leibler divergence between two normal distributions.
    ratio = dense.H_R @ gamma
    gain = (np.trace(ratio) - len(z) - np.linalg.slogdet(ratio)[1] + z @ dense.H_R @ z) / 2
    close(found.information_gain, gain)
    assert (found.hessian_actions == 0) == projected
    assert ("Laplace" in str(found)) != projected


def test_by_default_a_quantity_is_whole_and_the_estimate_follows_the_indices(plume):
    result, dense = plume
    found = budget(result, {"wind": 2.0})
    deviations = np.where(np.arange(13) < 5, 2.0, 1.0)
    close(found.estimate.from_parameters, np.linalg.norm(flat(result.indices) * deviations))
    D, gamma, slope, direct = closed_forms(dense, False)
    close(found.quantities[Q].from_parameters, np.linalg.norm((direct + slope @ D) * deviations))
    close(found.quantities[Q].from_noise ** 2, slope @ gamma @ slope)


@pytest.mark.parametrize("error", [0.0, 0.5])
def test_each_measurement_is_the_best_given_the_earlier_ones(plume, error):
    result, dense = plume
    D = closed_forms(dense, False)[0]

    def left(chosen):
        observed = SIGMA[np.ix_(chosen, chosen)] + np.diag(error**2 * np.diag(SIGMA)[chosen])
        rest = SIGMA - SIGMA[:, chosen] @ np.linalg.solve(observed, SIGMA[chosen])
        return np.sqrt(np.trace(dense.W @ D @ rest @ D.T))

    spread = budget(result, covariance=SIGMA, measure=6, measurement_error=error).controls["source"]
    chosen = []
    for name, position, value in spread.measure_next:
        chosen.append(min(set(range(13)) - set(chosen), key=lambda i: left([*chosen, i])))
        assert ROWS[name].start + position == chosen[-1]
        close(value, left(chosen))
    assert len(chosen) == 6


def test_one_measurement_settles_parameters_that_move_together(plume):
    others = dict.fromkeys(("crosswind", "diffusion", "decay", "background"), 0)
    spread = budget(plume[0], others, covariance={"wind": np.ones((5, 5))}).estimate
    ((name, _, left),) = spread.measure_next
    assert name == "wind" and left <= 1e-7 * spread.from_parameters


def test_a_large_control_has_its_variance_sampled_within_the_stated_error(plume, monkeypatch):
    result, dense = plume
    monkeypatch.setattr(diagonal, "FEW", 0)
    monkeypatch.setattr(diagonal, "_WIDTH", 40)
    found, gamma = budget(result, projected=True), closed_forms(dense, True)[1]
    error = np.linalg.norm(found.noise_deviation.dat.data_ro**2 - np.diag(gamma))
    (stated,) = (float(s.split()[-1][:-2]) / 100 for s in found.findings if "sampled" in s)
    assert 0.5 * stated < error / np.linalg.norm(np.diag(gamma)) < 1.5 * stated < 0.1
    close(found.estimate.from_noise**2, np.trace(dense.W @ gamma), 0.01)


def test_the_first_order_update_is_no_part_of_the_posterior(plume):
    """H is the same everywhere, so Γ at the initial guess is that at the estimate."""
    result, dense = analyze(build("plume", cells=16), progress=False), plume[1]
    values = dense.eigenpairs()[0]
    assert result.eigenvalues[0] < 0.999 * values[0]
    for projected in True, False:
        found = budget(result, projected=projected)
        _, gamma, slope, _ = closed_forms(dense, projected)
        close(found.noise_deviation.dat.data_ro, np.sqrt(np.diag(gamma)))
        close(found.quantities[Q].from_noise ** 2, slope @ gamma @ slope)
        assert "does not minimise J" in " ".join(found.findings)
        if projected:
            close(found.information_gain, np.sum(np.log1p(values) - values / (1 + values)) / 2)


@pytest.mark.parametrize("projected", [True, False])
def test_the_influence_of_each_sensor(plume, projected):
    result, dense = plume
    S, V = dense.state_map()[0], dense.eigenpairs()[1]
    changes = np.linalg.solve(dense.H, (dense.O @ S).T / dense.sigma)  # for one σ of each datum
    changes = V @ (V.T @ dense.H_R @ changes) if projected else changes
    found = influence(result, projected=projected)
    assert found.scaled
    close(found.locations["concentration"], result.problem.observations.coordinates)
    close(found.on_estimate["concentration"], column_norms(changes, dense.W))
    close(found.bias[Q]["concentration"], dense.q @ S @ changes)
    close(found.on_quantities[Q]["concentration"], np.abs(dense.q @ S @ changes))
    assert not projected or found.hessian_actions == result.rank + 1


def dense_indices(dense, theta):
    """The indices at θ, with eigenvectors from the small matrix in the space of the data."""
    F = dense.O @ dense.state_map(theta)[0] / dense.sigma[:, None]
    lifted = np.linalg.solve(dense.H_R, F.T)
    values, U = scipy.linalg.eigh(F @ lifted, subset_by_value=(1, np.inf))
    V, z = lifted @ U / np.sqrt(values), dense.estimate(theta)
    B = dense.derivative(lambda step: dense.gradient(z, theta + step))
    return column_norms(V / (1 + values) @ (V.T @ B), dense.W)


def test_global_indices_are_the_dense_ones_at_each_sample(plume):
    result, dense = plume
    found = global_indices(result, 4, covariance=SIGMA, seed=3, progress=False)
    expected = np.array([dense_indices(dense, theta) for theta in flat(found.theta)])
    close(flat(found.indices), expected, 1e-6)
    close(flat(found.mean), expected.mean(axis=0), 1e-6)
    half = 3.182446 * expected.std(axis=0, ddof=1) / 2  # Student's t for three degrees of freedom
    close(flat(found.interval), expected.mean(axis=0) + np.outer([-1, 1], half), 1e-5)
    close(found.values[Q], [dense.quantity(dense.estimate(t), t) for t in flat(found.theta)])
    effects = np.column_stack(list(found.effects.values()))
    for name in "crosswind", "diffusion", "decay":
        i = ROWS[name].start
        close(found.effects[name], expected[:, i] * SIGMA[i, i] ** 0.5, 1e-6)
    table = next(iter(found.tables.values()))
    local = {list(ROWS).index(name) for name in table["Parameter"][:2]}
    kept = [len(local & set(np.argsort(-row)[:2])) / 2 for row in effects]
    assert found.stability["leaders_kept"] == pytest.approx(np.mean(kept))
    assert not found.failures


def test_the_budget_agrees_with_monte_carlo(plume):
    """The estimate is linear in the data and in the background, so their spread is exact."""
    result, dense = plume
    others = dict.fromkeys(("wind", "crosswind", "diffusion", "decay"), 0)
    found = budget(result, others, projected=False)
    rng, count = np.random.default_rng(5), 4000
    z, S = dense.estimate(), dense.state_map()[0]
    columns = np.array([dense.estimate(unit) - z for unit in np.eye(13)[ROWS["background"]]])
    from_theta = rng.standard_normal((count, 5)) @ columns
    # Inverting with random data and a random prior mean draws from the posterior.
    loads = rng.standard_normal((count, len(dense.d))) @ (dense.O @ S / dense.sigma[:, None])
    loads += rng.standard_normal((count, len(z))) @ scipy.linalg.cholesky(dense.H_R)
    from_noise = np.linalg.solve(dense.H, loads.T).T
    for squares, deviation in (
        (column_norms(from_theta.T, dense.W) ** 2, found.estimate.from_parameters),
        (column_norms(from_noise.T, dense.W) ** 2, found.estimate.from_noise),
        ((from_noise @ (dense.q @ S)) ** 2, found.quantities[Q].from_noise),
    ):
        assert abs(squares.mean() - deviation**2) < 3 * squares.std() / np.sqrt(count)

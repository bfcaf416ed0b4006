"""The decisions under a correlation or a loss, against dense algebra and re-inversions."""

import json

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from hdsa_tape import (
    Correlation,
    InputError,
    budget,
    choose_weight,
    discrepancy,
    influence,
    marginalize,
    place_sensors,
)
from hdsa_tape.analysis.signature import require_unchanged, signature
from hdsa_tape.errors import StaleError
from support import transect
from support.processes import python
from support.transect import (
    LOGGERS,
    MAP,
    MASS,
    PRIOR,
    TOTAL,
    covariance,
    grid,
    jacobian,
    on_nodes,
    readings,
    solved,
)

slow = pytest.mark.slow
EXACT = {"deviations": {"offset": 0}, "progress": False}


def gain_matrix(table, C, weight=1.0):
    """Return dz*/dd, for errors of the covariance C."""
    G = jacobian(table)
    weighted = np.linalg.solve(C, G).T
    return np.linalg.solve(weighted @ G + weight * PRIOR, weighted)


def posterior_of(C, *tables):
    G = np.vstack([jacobian(table) for table in tables])
    return np.linalg.inv(G.T @ np.linalg.solve(C, G) + PRIOR)


def as_matrix(correlation, table):
    return covariance(correlation, table) / np.outer(*[table.standard_deviation] * 2)


@pytest.mark.parametrize(
    ("correlation", "kind"),
    [
        (LOGGERS, "lanczos"),
        pytest.param(Correlation(time=1.0, share=1), "capped", marks=slow),
        pytest.param(LOGGERS, "matrix", marks=slow),
        pytest.param(MAP, "lanczos", marks=slow),
    ],
)
def test_a_sensors_effect_counts_the_correlation_of_its_readings(correlation, kind):
    table = readings(correlation)
    given = as_matrix(correlation, table) if kind == "matrix" else correlation
    options = {"eigensolver": "capped"} if kind == "capped" else {}
    found = influence(solved(table, options, correlation=given))
    C = covariance(correlation, table)
    K = gain_matrix(table, C)
    for i, (place,) in enumerate(found.locations["Head"]):
        own = np.isclose(table.coordinates[:, 0], place)
        spread = K[:, own] @ C[np.ix_(own, own)] @ K[:, own].T
        assert found.effects["Head"][i] ** 2 == pytest.approx(np.trace(MASS @ spread), rel=1e-6)
        on_total = found.on_quantities["total"]["Head"][i]
        assert on_total**2 == pytest.approx(TOTAL @ spread @ TOTAL, rel=1e-6)
        bias = TOTAL @ K[:, own] @ table.standard_deviation[own]
        assert found.bias["total"]["Head"][i] == pytest.approx(bias, rel=1e-6)
    assert ("of the variance from all" in " ".join(found.findings)) == (correlation is not MAP)


@slow
def test_a_bias_under_students_loss_is_that_of_inverting_again():
    table = readings(outlier=0.5)
    result = solved(table, loss="student")
    assert result.fit.scaled[7] < -2  # where ρ″ is negative
    step = 1e-4 * table.standard_deviation * (table.coordinates[:, 0] == table.coordinates[7, 0])
    up, down = (
        TOTAL @ on_nodes(solved(table.replace(value=table.value + s), loss="student").estimate)
        for s in (step, -step)
    )
    assert influence(result).bias["total"]["Head"][2] == pytest.approx((up - down) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    ("correlation", "by_station", "criterion"),
    [
        (MAP, False, "variance"),
        pytest.param(MAP, True, "information", marks=slow),
        pytest.param(LOGGERS, False, "information", marks=slow),
        pytest.param(LOGGERS, True, "variance", marks=slow),
    ],
)
def test_each_pick_is_the_best_under_the_joint_covariance(correlation, by_station, criterion):
    table = readings(correlation)
    candidates = grid([0.0, 0.01, 0.3, 0.58, 1.0], transect.TIMES[[0, 1, 4]])
    result = solved(table, correlation=correlation)
    placed = place_sensors(
        result, candidates, 3, by_station=by_station, criterion=criterion, **EXACT
    )

    def left(rows):
        tables = [table, *(candidates[[row]] for row in rows)]
        X = posterior_of(covariance(correlation, *tables), *tables)
        return np.trace(MASS @ X) if criterion == "variance" else np.linalg.slogdet(X)[1] / 2

    x = candidates.coordinates[:, 0]
    options = [[row] for row in range(len(x))]
    if by_station:
        options = [np.flatnonzero(x == place).tolist() for place in np.unique(x)]
    taken = []
    for number, pick in enumerate(placed.picks):
        best = min(left(taken + rows) for rows in options if rows[0] not in taken)
        assert pick["gain"] == pytest.approx(left(taken) - best, rel=1e-6)
        taken += pick["rows"]
        assert left(taken) == pytest.approx(best, rel=1e-9)
        if criterion == "variance":
            lowered = placed._summary.lowered[0]
            assert lowered.left[number] ** 2 == pytest.approx(best, rel=1e-6)


@slow
def test_the_nearest_readings_of_a_large_map_give_nearly_the_exact_gains(monkeypatch):
    table = readings(MAP, np.linspace(0, 0.7, 30))
    candidates = grid([0.3, 0.75, 0.76, 0.9, 1.0], transect.TIMES[:2])
    result = solved(table, correlation=MAP)
    exact = place_sensors(result, candidates, 4, **EXACT)
    monkeypatch.setattr("hdsa_tape.decisions.placement.errors.EXACT", 10)
    for count, tolerance in (30, 1e-6), (16, 0.02):
        monkeypatch.setattr("hdsa_tape.decisions.placement.errors.NEAREST", count)
        near = place_sensors(result, candidates, 4, **EXACT)
        np.testing.assert_allclose(near.gains, exact.gains, rtol=tolerance)
    assert "nearest data" in " ".join(near.findings)


@slow
def test_a_new_reading_has_the_expected_curvature_of_its_loss():
    table = readings(outlier=3.0)
    candidates = grid([0.0, 0.58], transect.TIMES[:2])
    result = solved(table, loss="student")
    r = result.fit.scaled
    weights = (5 * (4 - r**2) / (4 + r**2) ** 2).clip(0) / table.standard_deviation**2
    X = np.linalg.inv(jacobian(table).T @ (weights[:, None] * jacobian(table)) + PRIOR)
    C = jacobian(candidates) / candidates.standard_deviation[:, None]
    expected = (C @ X @ TOTAL) ** 2 / (7 / 5 + np.diag(C @ X @ C.T))
    placed = place_sensors(result, candidates, 1, quantity="total", **EXACT)
    np.testing.assert_allclose(placed.worth, expected, rtol=1e-5)


@slow
def test_a_matrix_is_said_to_know_nothing_of_new_readings():
    table = readings(MAP)
    result = solved(table, correlation=as_matrix(MAP, table))
    placed = place_sensors(result, grid([0.31]), 1, **EXACT)
    assert any("says nothing of new readings" in warning for warning in placed.findings)


@slow
@pytest.mark.parametrize(
    "noise", [{"correlation": MAP, "factor": 2.0}, {"correlation": LOGGERS, "loss": "student"}]
)
def test_a_correction_of_the_model_is_that_of_inverting_again(noise):
    table = readings(noise["correlation"], outlier=0.6)
    result = solved(table, **noise)
    error = 1e-5 * np.cos(3 * table.coordinates[:, 0] + table.time)
    run = result.estimate, result.fit.columns["modelled"] + error
    corrected = discrepancy(result, [run], noise=1e-8).estimate
    again = solved(table.replace(value=table.value - error), **noise).estimate
    change, expected = (on_nodes(z) - on_nodes(result.estimate) for z in (corrected, again))
    np.testing.assert_allclose(change, expected, atol=1e-3 * np.abs(expected).max())


@slow
@pytest.mark.filterwarnings("error::RuntimeWarning")  # the data leave some eigenvalues at 0
def test_the_rules_for_the_weight_use_the_whole_covariance():
    table = readings(LOGGERS)
    C, G, d = covariance(LOGGERS, table), jacobian(table), table.value
    result = solved(table, correlation=LOGGERS)

    def excess(t):
        r = G @ gain_matrix(table, C, np.exp(t)) @ d - d
        return r @ np.linalg.solve(C, r) - len(d)

    def surprise(t):
        S = C + G @ np.linalg.solve(np.exp(t) * PRIOR, G.T)
        return d @ np.linalg.solve(S, d) + np.linalg.slogdet(S)[1]

    found = choose_weight(result, progress=False).weight
    assert np.log(found) == pytest.approx(brentq(excess, -9, 9), abs=2e-3)
    found = choose_weight(result, "evidence", progress=False).weight
    assert np.log(found) == pytest.approx(minimize_scalar(surprise, bounds=(-9, 9)).x, abs=0.03)


@slow
def test_under_a_loss_an_outlier_does_not_decide_the_weight():
    table = readings(outlier=30.0)
    result = solved(table, loss="pseudo_huber")
    choice = choose_weight(result, progress=False)
    r = (jacobian(table) @ on_nodes(choice.estimate) - table.value) / table.standard_deviation
    assert np.mean(np.delete(r, 7) ** 2) == pytest.approx(1, abs=0.03)
    assert "but for the outliers" in choice.findings[1]
    with pytest.raises(InputError, match="sum of squares"):
        budget(result, residual_variance=True)
    with pytest.raises(InputError, match="no level of the noise"):
        marginalize(result, noise_deviation=1.0)


@slow
def test_a_kept_analysis_notices_another_noise():
    table = readings(LOGGERS)
    results = [solved(table), solved(table, correlation=LOGGERS), solved(table, loss="student")]
    kept = [signature(result.solution) for result in results]
    assert "noise" not in kept[0].whole  # as in folders from before there was any
    for i, result in enumerate(results):
        require_unchanged(result.solution, kept[i])
        with pytest.raises(StaleError, match="correlation or the loss"):
            require_unchanged(result.solution, kept[i - 1])


@slow
def test_each_of_two_ranks_finds_what_one_finds():
    gathered = json.loads(python(transect.__file__, ranks=2).stdout)
    np.testing.assert_allclose(gathered, [transect.numbers()] * 2, rtol=1e-6)

"""Noise on its own, against dense algebra and the closed forms of its correlations."""

from functools import partial

import firedrake as fd
import numpy as np
import pytest
from scipy import stats

from hdsa_tape import Correlation, InputError, Observations, Sensors, read_observations
from hdsa_tape.observations.network import Network
from hdsa_tape.observations.noise import dependence
from hdsa_tape.observations.noise.losses import STUDENT, loss_from
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.noise.statement import Statement
from support.stated_noise import TIMES, case, survey, whittle

KINDS = ["maps", "maps between", "loggers", "whole loggers", "matrix"]


def of_map(points, correlation, loss=None):
    table = Observations("u", points, standard_deviation=1.0)
    statement = Statement.of(correlation, loss, {"u": None}, table, np.ones(len(table), bool))
    zeros = np.zeros(len(table), int)
    return Noise(table, table.standard_deviation, statement, zeros, zeros, points.shape[1])


@pytest.mark.parametrize("kind", KINDS)
def test_it_is_the_stated_covariance(kind):
    made = case(kind, None)
    noise = Network.of(made.sensors).noise
    covariance = made.covariance
    sigma = made.table.standard_deviation
    eye = np.eye(len(sigma))
    precision = np.linalg.inv(covariance)
    np.testing.assert_allclose(noise.expected_curvature(covariance), eye, atol=1e-10)
    W = np.column_stack([noise.whitened(unit) for unit in eye])
    np.testing.assert_allclose(W @ covariance @ W.T, eye, atol=1e-10)
    small = noise.draw(1, 0)[:, 0] / 2
    expected = precision @ small / np.sqrt(precision.diagonal())
    np.testing.assert_allclose(noise.isolated(small), expected, atol=1e-3)
    draws = W @ noise.draw(150, 1)
    assert np.mean(draws**2) == pytest.approx(1, abs=0.06)
    if kind != "matrix":
        found = noise.correlations(made.table)
        np.fill_diagonal(found, 1.0)
        np.testing.assert_allclose(found, covariance / np.outer(sigma, sigma), atol=1e-12)


@pytest.mark.parametrize(("length", "share"), [(0.02, 0.8), (0.2, 0.8), (3.0, 0.8), (0.5, 0.99)])
def test_a_large_map_keeps_each_deviation_and_the_correlation(length, share):
    """Also at its edges, and where the length is below the spacing or beyond the whole map."""
    noise = of_map(
        np.random.default_rng(0).random((600, 2)), Correlation(length=length, share=share)
    )
    found = np.linalg.inv(noise.expected_curvature(np.eye(600)))
    stated = share * whittle(noise.table.coordinates, length) + (1 - share) * np.eye(600)
    assert np.abs(found.diagonal() - 1).max() < 0.01
    assert np.abs(found - stated).max() < 0.08
    assert found.mean() == pytest.approx(stated.mean(), rel=0.03)


def test_a_large_map_gives_each_reading_about_its_true_weight():
    points = (np.mgrid[:30, :30].reshape(2, -1).T + 0.5) / 30
    noise = of_map(points, Correlation(length=0.5))
    points = noise.table.coordinates
    orders = np.mgrid[:10, :10].reshape(2, -1)
    F = 3 * np.prod(np.cos(np.pi * points[:, :, None] * orders), axis=1)
    F /= 1 + np.sum(orders**2, axis=0) / 3
    stated = 0.8 * whittle(points, 0.5) + 0.2 * np.eye(900)
    found, exact = (
        np.linalg.norm(F @ np.linalg.solve(np.eye(100) + F.T @ W, W.T), axis=0)
        for W in (noise.expected_curvature(F), np.linalg.solve(stated, F))
    )
    assert np.std(found / exact) < 0.1


@pytest.mark.parametrize("loss", [None, "student"])
def test_iterating_gives_what_a_factor_does(loss, monkeypatch):
    points = np.random.default_rng(0).random((600, 2))
    residuals = np.random.default_rng(1).standard_t(3, 600)
    exact = of_map(points, Correlation(length=0.2), loss).at(residuals)
    bend = exact.curvature(residuals[:, None])
    monkeypatch.setattr(dependence, "_LARGEST_FACTOR", 0)
    noise = of_map(points, Correlation(length=0.2), loss)
    found = noise.at(residuals)
    np.testing.assert_allclose(found.slope, exact.slope, atol=1e-10)
    np.testing.assert_allclose(found.curvature(residuals[:, None]), bend, atol=1e-10)
    sizes = np.array([1e-12, 0.0, 1e6])
    block = np.column_stack([residuals, residuals, residuals[::-1]])
    together = found.curvature(sizes * block)
    np.testing.assert_allclose(together[:, 0] / sizes[0], bend[:, 0], atol=1e-10)
    assert not together[:, 1].any()
    ahead, behind = (noise.at(residuals * (1 + h)) for h in (1e-6, -1e-6))
    assert (ahead.value - behind.value) / 2e-6 == pytest.approx(found.slope @ residuals, rel=1e-7)
    np.testing.assert_allclose((ahead.slope - behind.slope) / 2e-6, bend[:, 0], atol=1e-5)


@pytest.mark.parametrize("count", [200, 700])
def test_an_outlier_is_not_spread(count):
    points = np.random.default_rng(0).random((count, 2))
    correlation = Correlation(length=0.3)
    residuals = of_map(points, correlation).draw(1, 0)[:, 0]
    noise = of_map(points, correlation, "student")
    clean = noise.at(residuals).slope
    residuals[[7, 8]] += [100, -60]
    assert np.flatnonzero(np.abs(noise.isolated(residuals)) > 4.5).tolist() == [7, 8]
    assert np.abs(noise.at(residuals).slope - clean).max() < 1.5 * np.abs(clean).max()


def test_students_errors_and_their_expected_curvature():
    assert STUDENT.expected_curvature == pytest.approx(5 / 7, rel=1e-9)
    shares = np.array([0.001, 0.3, 0.975])
    np.testing.assert_allclose(STUDENT.quantile(shares), stats.t(4).ppf(shares), rtol=1e-5)


def test_a_loss_may_have_branches():
    k = 1.345
    loss = loss_from("loss", lambda r: fd.conditional(abs(r) < k, r**2 / 2, k * abs(r) - k**2 / 2))
    r = np.array([-3.0, 0.0, 1.0])
    np.testing.assert_allclose(loss.value(r), [3 * k - k**2 / 2, 0, 0.5])
    np.testing.assert_allclose(loss.slope(r), [-k, 0, 1])
    np.testing.assert_allclose(loss.curvature(r), [0, 1, 1])


TWO = Observations("u", [[0.2], [0.6]], standard_deviation=1.0)


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"loss": "huber"}, '"pseudo_huber", "student" or a function'),
        ({"loss": abs}, "curve upwards"),
        ({"loss": lambda r: fd.ln(1 + r)}, "finite derivatives"),
        ({"loss": lambda r: np.log1p(r**2)}, "written with UFL"),
        ({"loss": lambda r: fd.Constant(2) * r**2}, "holds a Constant"),
        ({"loss": {"v": "student"}}, "not among the quantities"),
        ({"correlation": Correlation(time=1)}, "is steady"),
        ({"correlation": 0.5}, "a Correlation, or a correlation matrix"),
        ({"correlation": np.eye(3)}, "each of its 2 readings"),
        ({"correlation": 4 * np.eye(2)}, "ones on its diagonal"),
        ({"correlation": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"correlation": np.ones((2, 2))}, "positive definite"),
    ],
)
def test_what_cannot_be_honoured_is_refused(stated, cause):
    with pytest.raises(InputError, match=cause):
        Sensors(TWO, fd.UnitIntervalMesh(2), {"u": None}, **stated)


@pytest.mark.parametrize("given", [{}, {"length": 1, "time": 1}, {"length": 1, "share": 1}])
def test_a_correlation_needs_one_scale_and_a_map_an_independent_part(given):
    with pytest.raises(InputError, match=r"either a length|at most 0\.999"):
        Correlation(**given)


PLACES = np.array([[0.6], [-1.0], [0.2], [0.9], [0.4]])
VALUES = np.array([1.0, 2.0, 3.0, -1.0, 0.5])


def matrix_of(places):
    return np.exp(-np.abs(places - places.T))


def from_arrays(rows=slice(None)):
    return Observations("u", PLACES[rows], VALUES[rows], standard_deviation=1.0)


def from_file(folder):
    lines = [f"u,{x},{value},1\n" for (x,), value in zip(PLACES, VALUES, strict=True)]
    (folder / "u.csv").write_text("quantity,x,value,standard_deviation\n" + "".join(lines))
    return read_observations(folder / "u.csv")


@pytest.mark.parametrize(
    "make",
    [
        lambda _: from_arrays(),
        lambda _: from_arrays(slice(3)) + from_arrays(slice(3, None)),
        lambda _: from_arrays().replace(station="a")[np.ones(5, dtype=bool)],
        from_file,
    ],
)
def test_a_matrix_must_say_its_order_and_loses_the_rows_outside(make, tmp_path):
    table = make(tmp_path)
    sensors = partial(Sensors, table, fd.UnitIntervalMesh(2), {"u": None}, skip_outside=True)
    inside = PLACES[:, 0] > 0
    expected = VALUES[inside] @ np.linalg.solve(matrix_of(PLACES[inside]), VALUES[inside]) / 2
    for order, places in ("given", PLACES), ("given", PLACES[inside]), ("table", table.coordinates):
        stated = sensors(correlation=matrix_of(places), matrix_order=order)
        assert stated.misfit("u", fd.Constant(0.0)) == pytest.approx(expected)
    with pytest.raises(InputError, match="say which order"):
        sensors(correlation=matrix_of(PLACES))
    offset = sensors(correlation=0.5 + 0.5 * np.eye(5))  # the same in any order
    assert offset.misfit("u", fd.Constant(0.0)) == pytest.approx(11.25 - 3.5**2 / 5)


def test_readings_on_one_line_have_no_given_order():
    table = Observations("u", [[0.6], [0.2]], row=2, standard_deviation=1.0)
    with pytest.raises(InputError, match="no given order"):
        Sensors(
            table, fd.UnitIntervalMesh(2), {"u": None}, correlation=np.eye(2), matrix_order="given"
        )


def test_each_quantity_has_its_own_noise():
    steady = survey("steady")
    loggers = case("loggers", "student")
    sensors = Sensors(
        steady.replace(quantity="plain") + loggers.table,
        loggers.space.mesh(),
        {"Plain": None, "U": TIMES},
        interpolate=True,
        correlation=loggers.correlation,
        loss={"U": "student"},
    )
    zero = fd.Constant(0.0)
    plain = sum(sensors.misfit("Plain", zero, experiment=name) for name in "ab")
    series = sum(sensors.misfit("U", zero, n, experiment=e) for n in range(5) for e in "ab")
    assert plain == pytest.approx(np.sum((steady.value / steady.standard_deviation) ** 2) / 2)
    assert series == pytest.approx(loggers.misfit(-loggers.table.value)[0])
    noise = Network.of(sensors).noise
    assert noise.at(-sensors.observations.value).value == pytest.approx(plain + series)

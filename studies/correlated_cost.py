"""What does a correlated noise cost, and how near is a large map's covariance to the stated one?

The first table is for maps of 2,500 and 2,197 readings, on the unit square and cube. It has the
largest errors of a σ and of a correlation, and the least and the most deviation of any combination
of the readings, over the stated one. Then come the largest error of the standard deviation of some
forecasts, and the least that their 95% intervals hold under the stated noise.

| dimension | length | error of σ | of a correlation | least | most | of a forecast | holds |
| --- | --- | --- | --- | --- | --- | --- | --- |
| 2 | 0.15 | 0.002 | 0.037 | 0.945 | 1.08 | 0.012 | 0.947 |
| 2 | 0.5 | 0.002 | 0.017 | 0.919 | 1.048 | 0.005 | 0.949 |
| 2 | 3 | 0 | 0.008 | 0.916 | 1.022 | 0.002 | 0.949 |
| 3 | 0.15 | 0.001 | 0.02 | 0.957 | 1.08 | 0.032 | 0.949 |
| 3 | 0.5 | 0.004 | 0.037 | 0.887 | 1.145 | 0.017 | 0.945 |
| 3 | 3 | 0.002 | 0.017 | 0.897 | 1.072 | 0.013 | 0.947 |

The second has seconds of CPU on one core. Beyond 15,000 knots, as in its last row, a map's errors
are found by about 30 iterations in place of a factor, whose cost grows faster than their number.
The iterations are linear, but take five times as long for each reading.

| noise | readings | set-up | gradient | action |
| --- | --- | --- | --- | --- |
| independent map | 1,000 | 0.081 | 0.001 | 0 |
| independent map | 10,000 | 0.121 | 0.001 | 0 |
| independent map | 100,000 | 0.518 | 0.002 | 0.001 |
| loggers | 1,000 | 0.171 | 0.002 | 0.001 |
| loggers | 10,000 | 0.203 | 0.002 | 0.002 |
| loggers | 100,000 | 0.445 | 0.007 | 0.005 |
| map, length 0.2 | 1,000 | 0.31 | 0.001 | 0.001 |
| map, length 0.2 | 10,000 | 0.53 | 0.003 | 0.003 |
| map, length 0.2 | 100,000 | 4.991 | 0.018 | 0.018 |
| map, length 4 spacings | 1,000 | 0.132 | 0.002 | 0.001 |
| map, length 4 spacings | 10,000 | 0.821 | 0.007 | 0.007 |
| map, length 4 spacings | 100,000 | 7.967 | 0.341 | 0.345 |
"""

from __future__ import annotations

import time
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import study
from numpy.typing import NDArray
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist
from scipy.special import k1, ndtr

from hdsa_tape import Correlation, InverseProblem, Observations, Sensors, linearize

Array = NDArray[np.float64]

STEPS = 20
SIZES = (1_000, 10_000, 100_000)


def problem_of(sensors: Sensors, space: fd.FunctionSpace, steps: list) -> InverseProblem:
    """Return a problem whose readings are of z itself, so that all its cost is the misfit's."""

    def model(z: fd.Function, theta: dict) -> tuple:
        return sum(sensors.misfit("u", z, step) for step in steps), None

    return InverseProblem.from_function(model, fd.Function(space), {})


def cost(kind: str, count: int) -> list[float]:
    """Return the seconds of CPU to make the problem, for a gradient, and for a Hessian action."""
    random = np.random.default_rng(0)
    space = fd.FunctionSpace(fd.UnitSquareMesh(32, 32), "P", 1)
    times = np.arange(1.0, STEPS + 1) if kind == "loggers" else None
    shape = (count,) if times is None else (STEPS, count // STEPS)
    places = random.random((shape[-1], 2))
    values = random.normal(size=shape)
    table = Observations.from_grid("u", places, values, times=times, standard_deviation=1)
    correlation = {
        "independent map": None,
        "loggers": Correlation(time=3),
        "map, length 0.2": Correlation(length=0.2),
        "map, length 4 spacings": Correlation(length=4 / count**0.5),
    }[kind]
    clock = [time.process_time()]
    sensors = Sensors(table, space.mesh(), {"u": times}, correlation=correlation)
    problem = problem_of(sensors, space, [None] if times is None else list(range(STEPS)))
    clock.append(time.process_time())
    point = linearize(problem, random.normal(size=space.dim()))
    gradient = point.gradient
    clock.append(time.process_time())
    point.hessian(gradient)
    clock.append(time.process_time())
    return list(np.diff(clock).round(3))


def covariances(dimension: int, length: float) -> tuple[Array, Array, Array]:
    """Return the places of a map, the Σ that is stated for it, and the Σ⁻¹ that is used.

    It reads each node of an irregular mesh, so that the Hessian is Σ⁻¹.
    """
    mesh = fd.UnitSquareMesh(49, 49) if dimension == 2 else fd.UnitCubeMesh(12, 12, 12)
    places = mesh.coordinates.dat.data
    spacing = len(places) ** (-1 / dimension)
    places += spacing * np.random.default_rng(0).uniform(-0.2, 0.2, places.shape)
    table = Observations("u", places, standard_deviation=1)
    correlation = Correlation(length=length)
    sensors = Sensors(table, mesh, {"u": None}, correlation=correlation)
    problem = problem_of(sensors, fd.FunctionSpace(mesh, "P", 1), [None])
    x = np.sqrt(16 - 4 * dimension) / length * cdist(places, places) + 1e-30
    stated = correlation.share * (x * k1(x) if dimension == 2 else np.exp(-x))
    np.fill_diagonal(stated, 1)
    return places, stated, linearize(problem).hessian(np.eye(len(places)))


def forecasts(places: Array, stated: Array, precision: Array) -> list[float]:
    """Return the largest error of a forecast's deviation, and the least that an interval holds.

    The readings are of a sum of cosines, under three strengths of the prior. The forecasts are its
    mean over all, over a strip, the difference of two halves, and its value at 60 places.
    """
    dimension = places.shape[1]
    orders = np.indices((20, 20) if dimension == 2 else (7, 7, 7)).reshape(dimension, -1)
    waves = np.prod(np.cos(np.pi * places[:, :, None] * orders), axis=1)
    waves /= 1 + np.sum(orders**2, axis=0) / 6
    x = places[:, 0]
    halves = waves[x < 0.5].mean(axis=0) - waves[x > 0.5].mean(axis=0)
    points = waves[:: len(x) // 60]
    slopes = np.vstack([waves.mean(axis=0), waves[x < 0.2].mean(axis=0), halves, points]).T
    weighed = precision @ waves
    used = waves.T @ weighed
    exact = waves.T @ np.linalg.solve(stated, waves)
    scatter = weighed.T @ stated @ weighed
    errors = []
    coverages = []
    for strength in 10, 0.1, 0.001:
        prior = strength * np.eye(len(used))
        gains = np.linalg.solve(used + prior, slopes)
        said = np.sum(slopes * gains, axis=0)
        right = np.sum(slopes * np.linalg.solve(exact + prior, slopes), axis=0)
        true = np.sum(gains * ((scatter + prior) @ gains), axis=0)
        errors.append(np.abs(np.sqrt(said / right) - 1))
        coverages.append(2 * ndtr(1.96 * np.sqrt(said / true)) - 1)
    return [np.max(errors), np.min(coverages)]


def accuracy(dimension: int, length: float) -> list[float]:
    """Return a row of the first table."""
    places, stated, precision = covariances(dimension, length)
    used = np.linalg.inv(precision)
    ratios = np.sqrt(eigvalsh(used, stated))
    of_reading = np.abs(np.sqrt(used.diagonal()) - 1).max()
    found = [of_reading, np.abs(used - stated).max(), ratios[0], ratios[-1]]
    return list(np.round([*found, *forecasts(places, stated, precision)], 3))


def main() -> None:
    with study(Path("results", "correlated_cost")) as book:
        header = ["dimension", "length", "error of σ", "of a correlation", "least", "most"]
        header += ["of a forecast", "holds"]
        cases = [(d, length) for d in (2, 3) for length in (0.15, 0.5, 3.0)]
        book.table("accuracy", header, [[*case, *accuracy(*case)] for case in cases])
        rows = []
        for kind in "independent map", "loggers", "map, length 0.2", "map, length 4 spacings":
            cost(kind, SIZES[0])  # compiles the kernels
            rows += [[kind, f"{count:,}", *cost(kind, count)] for count in SIZES]
        book.table("cost", ["noise", "readings", "set-up", "gradient", "action"], rows)


if __name__ == "__main__":
    main()

"""What does a correlated noise cost, and how near is a large map's covariance to the stated one?

The first table is for maps of 1,521 and 1,331 readings, on the unit square and cube. It has the
largest errors of a σ and of a correlation. Then come deviations over the stated ones: that of the
mean of the readings, and the least and the most of any combination of them.

| dimension | length | error of σ | of a correlation | mean | least | most |
| --- | --- | --- | --- | --- | --- | --- |
| 2 | 0.02 | 0 | 0 | 1 | 1 | 1 |
| 2 | 0.15 | 0.002 | 0.025 | 0.992 | 0.943 | 1.046 |
| 2 | 0.5 | 0.002 | 0.027 | 1.001 | 0.853 | 1.088 |
| 2 | 3 | 0 | 0.006 | 1 | 0.911 | 1.043 |
| 3 | 0.02 | 0 | 0 | 1 | 1 | 1 |
| 3 | 0.15 | 0 | 0.014 | 1.024 | 0.974 | 1.051 |
| 3 | 0.5 | 0.003 | 0.033 | 1.019 | 0.913 | 1.11 |
| 3 | 3 | 0.001 | 0.053 | 1.009 | 0.748 | 1.199 |

The second has seconds of CPU on one core. Beyond 15,000 knots, as in its last row, a map's errors
are found by about 30 iterations in place of a factor. That is linear too, but dearer.

| noise | readings | set-up | gradient | action |
| --- | --- | --- | --- | --- |
| independent map | 1,000 | 0.119 | 0.001 | 0.001 |
| independent map | 10,000 | 0.156 | 0.001 | 0 |
| independent map | 100,000 | 0.592 | 0.002 | 0.002 |
| loggers | 1,000 | 0.181 | 0.001 | 0.001 |
| loggers | 10,000 | 0.215 | 0.002 | 0.002 |
| loggers | 100,000 | 0.484 | 0.007 | 0.006 |
| map, length 0.2 | 1,000 | 0.125 | 0.001 | 0.001 |
| map, length 0.2 | 10,000 | 0.704 | 0.004 | 0.003 |
| map, length 0.2 | 100,000 | 3.519 | 0.017 | 0.016 |
| map, length 4 spacings | 1,000 | 0.154 | 0.001 | 0.002 |
| map, length 4 spacings | 10,000 | 0.895 | 0.008 | 0.006 |
| map, length 4 spacings | 100,000 | 10.55 | 0.551 | 0.553 |
"""

from __future__ import annotations

import time
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import study
from scipy.linalg import eigvalsh
from scipy.spatial.distance import cdist
from scipy.special import k1

from hdsa_tape import Correlation, InverseProblem, Observations, Sensors, linearize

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


def accuracy(dimension: int, length: float) -> list[float]:
    """Read each node of an irregular mesh, so that the Hessian is Σ⁻¹, and compare Σ."""
    mesh = fd.UnitSquareMesh(38, 38) if dimension == 2 else fd.UnitCubeMesh(10, 10, 10)
    places = mesh.coordinates.dat.data
    places += np.random.default_rng(0).uniform(-0.2, 0.2, places.shape) / len(places) ** (
        1 / dimension
    )
    table = Observations("u", places, standard_deviation=1)
    correlation = Correlation(length=length)
    sensors = Sensors(table, mesh, {"u": None}, correlation=correlation)
    problem = problem_of(sensors, fd.FunctionSpace(mesh, "P", 1), [None])
    used = np.linalg.inv(linearize(problem).hessian(np.eye(len(places))))
    x = np.sqrt(16 - 4 * dimension) / length * cdist(places, places) + 1e-30
    stated = correlation.share * (x * k1(x) if dimension == 2 else np.exp(-x))
    np.fill_diagonal(stated, 1)
    ratios = np.sqrt(eigvalsh(used, stated))
    of_reading = np.abs(np.sqrt(used.diagonal()) - 1).max()
    found = [of_reading, np.abs(used - stated).max(), np.sqrt(used.sum() / stated.sum())]
    return list(np.round([*found, ratios[0], ratios[-1]], 3))


def main() -> None:
    with study(Path("results", "correlated_cost")) as book:
        header = ["dimension", "length", "error of σ", "of a correlation", "mean", "least", "most"]
        cases = [(d, length) for d in (2, 3) for length in (0.02, 0.15, 0.5, 3.0)]
        book.table("accuracy", header, [[*case, *accuracy(*case)] for case in cases])
        rows = []
        for kind in "independent map", "loggers", "map, length 0.2", "map, length 4 spacings":
            cost(kind, SIZES[0])  # compiles the kernels
            rows += [[kind, f"{count:,}", *cost(kind, count)] for count in SIZES]
        book.table("cost", ["noise", "readings", "set-up", "gradient", "action"], rows)


if __name__ == "__main__":
    main()

"""Do placed sensors leave less variance than the best of many random layouts?

The plume starts with nine sensors. Each layout's readings are simulated and added to the data, and
the problem is inverted and marginalised again.

With six sensors out of 400 candidates, and 100 random layouts:

    Variance of     Before    Promised   Placed    Best random layout
    the estimate    0.0294    0.0235     0.0236    0.0250
    the forecast    6.0e-4    2.3e-5     2.3e-5    7.9e-5
"""

from __future__ import annotations

import argparse
from pathlib import Path

import firedrake as fd
import numpy as np
from logbook import study
from numpy.typing import NDArray

from hdsa_problems import plume
from hdsa_problems.common import lattice, sample
from hdsa_tape import Observations, Result, analyze, build, invert, marginalize, place_sensors

QUANTITY = "downwind_concentration"


def inverted(points: NDArray[np.float64], values: NDArray[np.float64], cells: int) -> Result:
    """Return the result for these data."""
    data = Observations("concentration", points, values, standard_deviation=plume.DEVIATION)
    problem = build("plume", cells=cells, data=data)
    invert(problem, progress=False)
    return analyze(problem, gauss_newton=True, progress=False)


def variances(result: Result) -> list[float]:
    """Return the variance of the estimate, tr(W Γ), and that of the forecast."""
    found = marginalize(result, peak=True, progress=False)
    space = result.estimate.function_space()
    mass = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx).petscmat[:, :]
    return [np.trace(found.covariance(mass)), found.value_deviations[QUANTITY] ** 2]


def main(words: list[str] | None = None) -> None:
    options = argparse.ArgumentParser(description=__doc__.split("\n\n")[0])
    add = options.add_argument
    add("--layouts", type=int, default=100, help="random ones")
    add("--count", type=int, default=6, help="new sensors")
    add("--cells", type=int, default=12, help="cells along each side")
    add("--out", type=Path, default=Path("results", "placement"), help="output folder")
    arguments = options.parse_args(words)
    cells, count, generator = arguments.cells, arguments.count, np.random.default_rng(0)
    with study(arguments.out) as book:
        old, new = lattice(*[np.arange(1, 4) / 4] * 2), lattice(*[np.arange(0.5, 20) / 20] * 2)
        points = np.vstack([old, new])
        space = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "P", 1)
        state = plume.concentration(plume.true_source(space), plume.nominal_inputs(space))
        values = sample([state], points)[0] + generator.normal(0, plume.DEVIATION, len(points))

        def left_by(chosen: NDArray[np.int64]) -> list[float]:
            rows = np.append(np.arange(len(old)), len(old) + chosen)
            return variances(inverted(points[rows], values[rows], cells))

        result = inverted(old, values[: len(old)], cells)
        layouts = [generator.choice(len(new), count, False) for _ in range(arguments.layouts)]
        random, rows = np.array(list(map(left_by, layouts))), []
        for j, quantity in enumerate([None, QUANTITY]):
            placed = place_sensors(result, new, count, quantity=quantity, progress=False)
            print(placed, end="\n\n")
            left = left_by(placed.sensors.row - 1)[j]
            others = np.min(random[:, j]), np.median(random[:, j])
            promised = placed.picks[-1]["left"]
            rows.append([quantity or "the estimate", placed.variance, promised, left, *others])
        header = ["variance of", "now", "promised", "placed", "best random", "median random"]
        book.table("placement", header, rows)


if __name__ == "__main__":
    main()

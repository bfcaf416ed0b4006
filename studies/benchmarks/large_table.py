"""From a table of many rows to a checked problem.

python studies/benchmarks/large_table.py [ROWS]

It puts 990,000 rows on 64² cells. Reading such a file takes about 4 s more. docs/performance.md has
the figure for a map. Over 75 steps, the others took:

                                   placing   taping and checking   peak memory
    13,200 fixed sensors           1.3 s     1.9 s                 0.5 GB
    sensors that drift             8.3 s     5.4 s                 1.8 GB
    one logger, between the steps  1.1 s     2.5 s                 0.6 GB
"""

from __future__ import annotations

import json
import sys
from time import perf_counter

import measure
import numpy as np

STEPS = 75
LAYOUTS = ("a map", "fixed sensors", "drifting sensors", "one logger")


def taping(layout: str, rows: int) -> None:
    import firedrake as fd

    from hdsa_tape import InverseProblem, Observations, Sensors

    generator, steps = np.random.default_rng(0), 1 if layout == "a map" else STEPS
    points, time = generator.random((rows, 2)), 1.0 + np.arange(rows) % steps
    if layout == "fixed sensors":
        points = points[np.arange(rows) // steps]
    elif layout == "one logger":
        points, time = points[np.zeros(rows, dtype=int)], np.linspace(1, steps, rows)
    mesh = fd.UnitSquareMesh(64, 64)
    space, clock = fd.FunctionSpace(mesh, "P", 1), [perf_counter()]
    table = Observations("u", points, generator.random(rows), time=time, standard_deviation=0.3)
    sensors = Sensors(table, mesh, {"u": np.arange(steps + 1.0)}, interpolate=True)
    clock.append(perf_counter())

    def model(z: fd.Function, theta: dict[str, fd.Function]) -> tuple[float, float]:
        u, M = fd.Function(space), 0.0
        for step in range(steps + 1):
            M += sensors.misfit("u", u.assign(0.9 * u + z + theta["bias"]), step)
        return M, fd.assemble(z**2 * fd.dx)

    InverseProblem.from_function(model, fd.Function(space), {"bias": fd.Function(space)})
    measure.report(seconds=np.diff([*clock, perf_counter()]).tolist(), MB=measure.peak_megabytes())


def main() -> None:
    rows, found = int(sys.argv[1]) if sys.argv[1:] else 990_000, []
    measure.child(__file__, "taping", json.dumps("one logger"), 1000)  # compiles the kernels
    for layout in LAYOUTS:
        run = measure.child(__file__, "taping", json.dumps(layout), rows)
        found.append((layout, *run["seconds"], run["MB"]))
    measure.table([f"{rows:,} rows", "placing (s)", "taping and checking (s)", "peak (MB)"], found)


if __name__ == "__main__":
    measure.dispatch({"taping": taping}, main)

"""A whole study with a reading at every node, as the rank and the mesh grow.

python studies/benchmarks/dense_data.py

The second table sets the factor's answers beside those of the eigenpairs, which take minutes.

A study is the reading, the inversion, the analysis and a `posterior` without sensitivities. In
forward runs, on a Zen 5 with one other process beside it:

    unknowns   rank    method    inversion   analysis   posterior   indices of the nodes
    4,225      125     Lanczos   10          36         24          0
    4,225      1,741   factor    23          66         17          105
    16,641     3,462   factor    20          74         21          143

The last column comes on top, when those indices are asked for or saved. On 3,249 unknowns the
factor's effects are within 0.1% of the eigenpairs', and its map within 0.4% at every node. On 1,681
unknowns and two ranks, they are within 0.03% and 0.3%.
"""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import Any

import measure  # before Firedrake, as it sets the number of threads

# isort: split
import firedrake as fd
import numpy as np

from hdsa_tape import InverseProblem, Matern, Observations, Sensors, analyze, invert, posterior

CASES = [(64, 3e-2), (64, 3e-4), (128, 3e-4)]  # cells along a side, and the noise


class Aquifer:
    """A log transmissivity, from the head at every node. The recharge is a field."""

    def __init__(self, cells: int, noise: float) -> None:
        mesh = fd.UnitSquareMesh(cells, cells)
        self.space = space = fd.FunctionSpace(mesh, "CG", 1)
        self.prior = Matern(space, deviation=0.5, length=0.3)
        self.theta = {
            "recharge": fd.Function(space).assign(10.0),
            "river": fd.Constant(0.0),
            "leakage": fd.Constant(1.0),
        }
        self.deviations = {"recharge": Matern(space, 1.0, 0.4), "river": 0.01, "leakage": 0.2}
        x, y = fd.SpatialCoordinate(mesh)
        truth = fd.Function(space).interpolate(fd.sin(7 * x) * fd.cos(5 * y) / 2)
        ticks = np.linspace(0, 1, cells + 1)
        nodes = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
        heads = fd.PointEvaluator(mesh, nodes).evaluate(self.head(truth, self.theta))
        heads += noise * np.random.default_rng(0).standard_normal(len(nodes))
        table = Observations("head", nodes, heads, standard_deviation=noise)
        self.sensors = Sensors(table, mesh, {"head": None})

    def head(self, m: Any, theta: dict[str, Any]) -> Any:
        h = fd.Function(self.space)
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        flow = fd.exp(m) * fd.dot(fd.grad(u), fd.grad(v)) + theta["leakage"] * u * v
        bank = fd.DirichletBC(self.space, theta["river"], (1, 3))
        fd.solve(flow * fd.dx(degree=2) == theta["recharge"] * v * fd.dx, h, bank)
        return h

    def model(self, m: Any, theta: dict[str, Any]) -> tuple[Any, Any]:
        return self.sensors.misfit("head", self.head(m, theta)), self.prior(m)

    def problem(self) -> InverseProblem:
        start = fd.Function(self.space, name="m")
        return InverseProblem.from_function(
            self.model, start, self.theta, deviations=self.deviations
        )


def timed_study(cells: int, noise: float) -> dict[str, Any]:
    aquifer = Aquifer(cells, noise)
    start = fd.Function(aquifer.space)
    forward = measure.seconds(lambda: aquifer.model(start, aquifer.theta), repeats=5)
    runs = {}

    def timed(name: str, work: Callable[[], Any]) -> Any:
        began = time.perf_counter()
        outcome = work()
        runs[name] = (time.perf_counter() - began) / forward
        return outcome

    problem = timed("reading", aquifer.problem)
    timed("inversion", lambda: invert(problem, progress=False))
    result = timed("analysis", lambda: analyze(problem, progress=False))
    timed("posterior", lambda: posterior(result, sensitivities=False, progress=False))
    runs["study"] = sum(runs.values())
    peak = measure.peak_megabytes()
    timed("indices", lambda: result.indices)
    method = result.settings["eigensolver"]
    return {"rank": result.rank, "method": method, **runs, "s": forward * runs["study"], "MB": peak}


def cost(cells: int, noise: float) -> None:
    timed_study(16, noise)  # compiles
    measure.report(**timed_study(cells, noise))


def agreement(cells: int, noise: float) -> None:
    """Report the largest relative difference of the effects, and of the map at any node."""
    problem = Aquifer(cells, noise).problem()
    invert(problem, progress=False)
    effects = []
    maps = []
    for method in "factor", "lanczos":
        result = analyze(problem, eigensolver=method, trial=False, progress=False)
        effects.append(result.effects[["rms", "largest"]].to_numpy())
        spread = posterior(result, sensitivities=False, tolerance=1e-3, progress=False)
        maps.append(spread.total.dat.data_ro.copy())
    rms, largest = np.abs(effects[0] / effects[1] - 1).max(axis=0).tolist()
    on_map = max(fd.COMM_WORLD.allgather(float(np.abs(maps[0] / maps[1] - 1).max())))
    if fd.COMM_WORLD.rank == 0:
        measure.report(rms=rms, largest=largest, map=on_map)


def main() -> None:
    rows = [{"cells": case[0]} | measure.child(__file__, "cost", *case) for case in CASES]
    measure.table(list(rows[0]), [list(row.values()) for row in rows])
    rows = [
        {"ranks": ranks} | measure.child(__file__, "agreement", cells, 3e-4, ranks=ranks)
        for ranks, cells in ((1, 56), (2, 40))
    ]
    measure.table(list(rows[0]), [list(row.values()) for row in rows])


if __name__ == "__main__":
    measure.dispatch({"cost": cost, "agreement": agreement}, main)

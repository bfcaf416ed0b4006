"""A wave model whose values take 4 GB, under a budget of 1 GB and without a limit.

python studies/benchmarks/long_run.py [CELLS STEPS BUDGET]

The run without a limit needs 21 GB of memory, and the other about as much in TMPDIR.
"""

from __future__ import annotations

import json
import sys
from time import perf_counter

import measure
import numpy as np


def study(cells: int, steps: int, budget: str) -> None:
    """Estimate the strengths of three sources in a rod, with its stiffness held fixed."""
    import firedrake as fd
    from firedrake import Function, assemble, dx, grad, inner

    from hdsa_tape import InverseProblem, Parameter, analyze, invert

    mesh = fd.IntervalMesh(cells, float(cells))  # a wave crosses half a cell in a step
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    (x,), reach = fd.SpatialCoordinate(mesh), steps / 2
    places = cells / 2 + reach * np.linspace(-0.4, 0.4, 12)
    cloud = fd.VertexOnlyMesh(mesh, places[:, None])
    receivers = fd.FunctionSpace(cloud, "DG", 0)

    def bump(place: float) -> Function:
        return Function(V).interpolate(
            fd.exp(-(((x - fd.Constant(place)) / fd.Constant(reach / 20)) ** 2))
        )

    sources, background = [bump(places[i]) for i in (2, 5, 9)], bump(places[7])

    def model(strengths: list[Function], theta: dict[str, Function]) -> tuple[float, float]:
        start = sum(a * source for a, source in zip(strengths, sources, strict=True))
        new, now = Function(V), Function(V).interpolate(start + theta["background"] * background)
        old, u, v = now.copy(deepcopy=True), fd.TrialFunction(V), fd.TestFunction(V)
        right = ((2 * now - old) * v - 0.25 * inner(grad(now), grad(v))) * dx
        step = fd.LinearVariationalProblem(u * v * dx, right, new, constant_jacobian=True)
        direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc"}
        solver, M = fd.LinearVariationalSolver(step, solver_parameters=direct), 0.0
        for _ in range(steps):
            solver.solve()
            old.assign(now)
            now.assign(new)
            M += assemble((assemble(fd.interpolate(now, receivers)) - 0.1) ** 2 * dx(cloud))
        return M, assemble(sum(a**2 for a in strengths) / fd.Constant(cells) * dx)

    start, z = perf_counter(), [Function(R, val=1.0) for _ in sources]
    theta = {"background": Parameter(Function(R, val=0.2), basis=[0.1])}
    problem = InverseProblem.from_function(model, z, theta, memory_budget=budget)
    read = perf_counter()
    invert(problem, progress=False)
    index = analyze(problem, progress=False).indices["background"][0]
    seconds = read - start, perf_counter() - read
    measure.report(seconds=seconds, peak=measure.peak_megabytes(), index=index)


def main() -> None:
    cells, steps, budget = sys.argv[1:] or (250_000, 2000, "1GB")
    measure.child(__file__, "study", 100, 40, json.dumps(budget))  # compiles the kernels
    runs = {
        limit: measure.child(__file__, "study", cells, steps, json.dumps(limit))
        for limit in (budget, "1000GB")
    }
    free = runs["1000GB"]
    rows = [
        (
            limit,
            8e-9 * int(cells) * int(steps),
            *run["seconds"],
            sum(run["seconds"]) / sum(free["seconds"]),
            run["peak"],
            abs(run["index"] / free["index"] - 1),
        )
        for limit, run in runs.items()
    ]
    header = ["budget", "values (GB)", "taping and reading (s)", "the rest (s)", "ratio"]
    measure.table([*header, "peak (MB)", "index off by"], rows)


if __name__ == "__main__":
    measure.dispatch({"study": study}, main)

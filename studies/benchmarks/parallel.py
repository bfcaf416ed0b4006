"""The analysis on one rank and on two, and the plume in 3D on Krylov solves.

python studies/benchmarks/parallel.py [large]
"""

from __future__ import annotations

import json
import sys
import time
from typing import Any

import measure
import numpy as np

CASES = {
    "tracer": ("tracer", {}),
    "plume, 3D, Krylov": ("plume", {"dimension": 3, "cells": 24}),
}


def study(name: str, options: dict[str, Any], groups: int, iterations: int | None) -> None:
    from firedrake import COMM_WORLD, Ensemble

    from hdsa_tape import InverseProblem, analyze, build, invert

    start = time.perf_counter()
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // groups)
    problem = build(name, comm=ensemble.comm, **options)
    if name == "plume" and options["cells"] < 40:
        # At this size the factors would fit, and take the place of the Krylov solver.
        parts = problem.functional, problem.regularization, problem.parameters
        problem = InverseProblem(*parts, memory_budget="150MB")
    taping = time.perf_counter() - start
    invert(problem, max_iterations=iterations, progress=False)
    COMM_WORLD.barrier()
    result = analyze(problem, ensemble=ensemble if groups > 1 else None, progress=False)
    peak = COMM_WORLD.allreduce(measure.peak_megabytes())
    if COMM_WORLD.rank == 0:
        measure.report(
            taping=taping,
            seconds=result.seconds,
            actions=result.hessian_actions,
            unknowns=problem.functional.controls[0].control.function_space().dim(),
            rank=result.rank,
            peak=peak,
            indices=np.concatenate(list(result.indices.values())).tolist(),
        )


def _run(
    name: str,
    options: dict[str, Any],
    ranks: int = 1,
    groups: int = 1,
    iterations: int | None = None,
) -> Any:
    return measure.child(
        __file__, "study", *map(json.dumps, (name, options, groups, iterations)), ranks=ranks
    )


def speed_up() -> None:
    rows = []
    for label, (name, options) in CASES.items():
        _run(name, {**options, "cells": 8}, iterations=1)  # compiles the kernels
        serial = _run(name, options)
        for how, run in {
            "one rank": serial,
            "two groups": _run(name, options, 2, 2),
            "mesh on two ranks": _run(name, options, 2),
        }.items():
            gap = np.abs(np.subtract(run["indices"], serial["indices"])).max()
            own, alone = run["seconds"]["analysis"], serial["seconds"]["analysis"]
            actions = run["actions"]["analysis"]
            rows.append((label, how, actions, own, alone / own, gap / max(serial["indices"])))
    measure.table(["problem", "on", "actions", "analysis (s)", "speed-up", "indices off by"], rows)


def large() -> None:
    run = _run("plume", {"dimension": 3, "cells": 63})
    stages = [f"{run['seconds'][s]:.0f} s, {run['actions'][s]} actions" for s in run["actions"]]
    measure.table(
        ["unknowns", "rank", "mesh, data and tape (s)", *run["actions"], "peak (MB)"],
        [(run["unknowns"], run["rank"], run["taping"], *stages, run["peak"])],
    )


if __name__ == "__main__":
    measure.dispatch({"study": study}, large if "large" in sys.argv[1:] else speed_up)

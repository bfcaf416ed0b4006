"""The analysis on one rank and on two, and the plume in 3D on Krylov solves.

python studies/benchmarks/parallel.py [large]

Each speed-up is the median of three rounds. Groups gain most on Krylov solves, where each direction
is a solve of its own. On the tracer each group still reads all the matrices, and splitting so small
a mesh costs more in messages than it saves.

`large` is the plume with 262,144 unknowns, on multigrid. Its analysis takes 82 actions, as with
15,625. On a Zen 2, splitting the mesh over two ranks made the inversion and the analysis 1.4 times
as fast, but not the making of the mesh and the tape. The peak memory rose from 4.6 to 5.7 GB.
"""

from __future__ import annotations

import json
import sys
import time
from statistics import median
from typing import Any

import measure
import numpy as np

CASES = {
    "tracer": ("tracer", {}),
    "plume, 3D, Krylov": ("plume", {"dimension": 3, "cells": 24}),
}
LAYOUTS = {"one rank": (1, 1), "two groups": (2, 2), "mesh on two ranks": (2, 1)}  # ranks, groups
STAGES = ("inversion", "analysis")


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
        # They take turns, as a shared machine's speed drifts.
        rounds = [{how: _run(name, options, *on) for how, on in LAYOUTS.items()} for _ in range(3)]
        serial = rounds[0]["one rank"]["indices"]
        each = {how: [r[how]["seconds"]["analysis"] for r in rounds] for how in LAYOUTS}
        times = {how: median(each[how]) for how in LAYOUTS}
        for how, run in rounds[0].items():
            gap = np.abs(np.subtract(run["indices"], serial)).max() / max(serial)
            gain = times["one rank"] / times[how]
            spread = ", ".join(f"{ratio:.2f}" for ratio in np.divide(each["one rank"], each[how]))
            rows.append((label, how, run["actions"]["analysis"], times[how], gain, spread, gap))
    header = ["problem", "on", "actions", "analysis (s)", "speed-up", "by round", "indices off by"]
    measure.table(header, rows)


def large() -> None:
    rows = []
    for cells, ranks in ((24, 1), (63, 1), (63, 2)):
        run = _run("plume", {"dimension": 3, "cells": cells}, ranks)
        times, actions = run["seconds"], run["actions"]
        stages = [f"{times[stage]:.1f} s, {actions[stage]} actions" for stage in STAGES]
        rate = 1e6 * times["analysis"] / actions["analysis"] / run["unknowns"]
        rows.append((run["unknowns"], ranks, run["taping"], *stages, run["peak"], rate))
    measure.table(
        ["unknowns", "ranks", "taping (s)", *STAGES, "peak (MB)", "µs an action and unknown"], rows
    )


if __name__ == "__main__":
    measure.dispatch({"study": study}, large if "large" in sys.argv[1:] else speed_up)

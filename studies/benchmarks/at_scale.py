"""Time and memory of the models in large_models.py, each in a process of its own.

python studies/benchmarks/at_scale.py [ROW ...]

A row is a key of ROWS, or `ranks` for the speed on two ranks. All of them take about half an hour.
Times are processor time in forward runs, but `study s` is wall time. A state is one solution of the
model, and `states` is the peak memory beyond that of a forward run, in states for each solve.

A short study has two iterations and 24 actions. Beside the figures of docs/performance.md, one
round on a Zen 3 with tests running beside it gave:

    wave         16,129 unknowns, 250 steps       8.0 states a step; an action is 0.12 runs
    long_wave    40,401, two shots of 1,500       a peak of 1.7 GB, under a budget of 3 GB
    sources      16,641, 100 on one matrix        16 states a source; an action is 0.017 runs
    darcy        195,112, in 3-D on multigrid     a study is 145 runs, or 4.4 minutes, and 3.4 GB
    matern       50,653, with a budget of 1 GB    two iterations are 10 runs and 0.46 GB more
    300_zones    a Constant each                  2.7 times as long to make as 100_zones

Making a 3-D problem takes 5.7 to 5.8 runs, and 1.2 (Darcy) or 1.7 (Stokes) times a run's memory.
Both Darcy studies take 7 iterations and 124 actions. A source itself holds three states: its value,
its multiplier and the tape's copy. The rest is mostly factors and work space, which do not grow.

`ranks` splits Darcy's mesh of 50,653 unknowns and Stokes's of 15,468. That saves little memory:
rank 0 peaks at 0.9 of one rank's. Four shots on an Ensemble of two are 1.8 times as fast.
"""

from __future__ import annotations

import json
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import measure


class Row(NamedTuple):
    """A model with its sizes. A study that is not `whole` has two iterations and 24 actions."""

    model: str
    sizes: dict[str, Any]
    budget: str | None = None
    whole: bool = False


ROWS = {
    "wave": Row("wave", {"cells": 126, "steps": 250}),
    "long_wave": Row("wave", {"cells": 200, "steps": 1500, "shots": 2}, "3GB"),
    "sources": Row("sources", {"count": 100}),
    "darcy": Row("darcy", {"cells": 57}, whole=True),
    "large_darcy": Row("darcy", {"cells": 79}, whole=True),
    "matern": Row("darcy", {"cells": 36, "matern": True}, "1GB"),
    "stokes": Row("stokes", {"cells": 12}, whole=True),
    "100_zones": Row("zones", {"count": 100}),
    "300_zones": Row("zones", {"count": 300}),
}
ON_TWO_RANKS = {
    "darcy": Row("darcy", {"cells": 36}, whole=True),
    "stokes": Row("stokes", {"cells": 8}, whole=True),
    "shots": Row("wave", {"cells": 80, "steps": 250, "shots": 4}),
}
SMALL = {"cells": 4, "steps": 12, "count": 16}  # enough to compile the kernels


def timed_study(row: Row) -> dict[str, Any]:
    import firedrake as fd
    import large_models
    import numpy as np

    from hdsa_tape import InverseProblem, analyze, invert, linearize

    shared = {}
    if row.model == "wave" and fd.COMM_WORLD.size > 1:
        shared["ensemble"] = fd.Ensemble(fd.COMM_WORLD, 1)
    case = getattr(large_models, row.model)(**row.sizes, **shared)
    figures: dict[str, Any] = {}

    def timed(name: str, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        began = time.process_time()
        outcome = work(*arguments, **options)
        figures[name] = (time.process_time() - began) / figures.get("forward s", 1.0)
        return outcome

    timed("forward s", case.model, case.start, case.parameters)
    figures["forward MB"] = measure.peak_megabytes()
    began = time.perf_counter()
    read = InverseProblem.from_function
    problem = timed("reading", read, *case[:3], memory_budget=row.budget, **shared)
    figures["reading MB"] = measure.peak_megabytes()
    iterations = {} if row.whole else {"max_iterations": 2}
    inversion = timed("inversion", invert, problem, progress=False, **iterations)
    actions = {} if row.whole else {"max_actions": 24}
    result = timed("analysis", analyze, problem, progress=False, **actions)
    figures["study s"] = time.perf_counter() - began
    figures["iterations"] = inversion.iterations
    figures["actions"] = inversion.hessian_actions + result.hessian_actions["analysis"]
    figures["index"] = max(result.set_indices.values())
    del result

    point = linearize(problem)
    direction = np.random.default_rng(1).standard_normal(point.z.size)
    point.hessian(direction)
    timed("action", point.hessian, direction)
    figures["peak MB"] = measure.peak_megabytes()
    figures["states"] = 1e6 * (figures["peak MB"] - figures["forward MB"]) / case.states
    return figures


def study(fields: list[Any]) -> None:
    from firedrake import COMM_WORLD

    row = Row(*fields)
    warnings.simplefilter("ignore", RuntimeWarning)  # that it was cut short
    small = {key: SMALL.get(key, x) for key, x in row.sizes.items()} | {"cells": SMALL["cells"]}
    timed_study(Row(row.model, small))
    figures = timed_study(row)
    if COMM_WORLD.rank == 0:
        measure.report(**figures)


def run(row: Row, ranks: int = 1) -> dict[str, Any]:
    return measure.child(__file__, "study", json.dumps(row), ranks=ranks)


def compare_ranks() -> None:
    rows = []
    for name, row in ON_TWO_RANKS.items():
        one = run(row)
        two = run(row, ranks=2)
        speed = one["study s"] / two["study s"]
        peaks = one["peak MB"], two["peak MB"]
        rows.append([name, one["study s"], speed / 2, *peaks, abs(two["index"] / one["index"] - 1)])
    header = ["model", "one rank (s)", "efficiency", "MB on one", "MB on rank 0 of two"]
    measure.table([*header, "index off by"], rows)


def main() -> None:
    for name in sys.argv[1:] or [*ROWS, "ranks"]:
        if name == "ranks":
            compare_ranks()
        else:
            figures = run(ROWS[name])
            measure.table(["row", *figures], [[name, *figures.values()]])


if __name__ == "__main__":
    measure.dispatch({"study": study}, main)

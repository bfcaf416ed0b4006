"""Time and memory of the models in large_models.py, each in a process of its own.

python studies/benchmarks/at_scale.py [ROW ...]

A row is a key of ROWS, or `ranks` for the speed on two ranks. All of them take about half an hour.
Times are in forward runs. A state is one solution of the model, and `states` is the peak memory
beyond that of a forward run, in states for each solve.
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
    "darcy": Row("darcy", {"cells": 36}),
    "stokes": Row("stokes", {"cells": 8}),
    "shots": Row("wave", {"cells": 80, "steps": 250, "shots": 4}),
}
SMALL = {"cells": 4, "steps": 12}  # enough to compile the kernels


def timed_study(row: Row) -> dict[str, Any]:
    import firedrake as fd
    import large_models
    import numpy as np

    from hdsa_tape import InverseProblem, analyze, invert, linearize

    shared = {}
    if row.model == "wave" and fd.COMM_WORLD.size > 1:
        shared["ensemble"] = fd.Ensemble(fd.COMM_WORLD, 1)
    case = getattr(large_models, row.model)(**row.sizes, **shared)
    forward = measure.seconds(lambda: case.model(case.start, case.parameters))
    base = measure.peak_megabytes()
    figures: dict[str, Any] = {"forward s": forward, "forward MB": base}

    def timed(name: str, work: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        began = time.perf_counter()
        outcome = work(*arguments, **options)
        figures[name] = (time.perf_counter() - began) / forward
        return outcome

    read = InverseProblem.from_function
    problem = timed("reading", read, *case[:3], memory_budget=row.budget, **shared)
    figures["reading MB"] = measure.peak_megabytes()
    iterations = {} if row.whole else {"max_iterations": 2}
    inversion = timed("inversion", invert, problem, progress=False, **iterations)
    actions = {} if row.whole else {"max_actions": 24}
    result = timed("analysis", analyze, problem, progress=False, **actions)
    figures["study s"] = forward * sum(figures[x] for x in ("reading", "inversion", "analysis"))
    figures["iterations"] = inversion.iterations
    figures["actions"] = inversion.hessian_actions + result.hessian_actions["analysis"]
    figures["index"] = max(result.set_indices.values())
    del result

    point = linearize(problem)
    direction = np.random.default_rng(1).standard_normal(point.z.size)
    point.hessian(direction)
    figures["action"] = measure.seconds(lambda: point.hessian(direction), repeats=3) / forward
    figures["peak MB"] = measure.peak_megabytes()
    figures["states"] = 1e6 * (figures["peak MB"] - base) / case.states
    return figures


def study(fields: list[Any]) -> None:
    row = Row(*fields)
    warnings.simplefilter("ignore", RuntimeWarning)  # that it was cut short
    small = {"cells": SMALL["cells"]} | {key: SMALL.get(key, x) for key, x in row.sizes.items()}
    timed_study(Row(row.model, small))
    figures = timed_study(row)
    from mpi4py import MPI

    if MPI.COMM_WORLD.rank == 0:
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

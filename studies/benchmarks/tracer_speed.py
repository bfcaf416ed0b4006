"""The frozen engine beside stock pyadjoint on the full tracer test, in one run.

python studies/benchmarks/tracer_speed.py

The two take turns, and each time is a median of three. The study is the whole `hdsa-tape run`, with
its imports, its generated data and its files. docs/performance.md has the figures.
"""

from __future__ import annotations

import json
import runpy
import sys
import tempfile
from contextlib import suppress
from itertools import count
from pathlib import Path

import measure
import numpy as np
from measure import seconds


def derivatives(cells: int, steps: int) -> None:
    from hdsa_tape import build, linearize

    problem = build("tracer", cells=cells, steps=steps)
    point, shifts = linearize(problem), count(1)
    block = np.random.default_rng(0).standard_normal((len(point.z), 8))
    images, _ = point.action(block)
    stock = problem.functional
    z = stock.controls[0].control
    direction, found = z.copy(deepcopy=True), []
    direction.dat.data[:] = block[:, 0]

    def relinearize() -> None:
        # Second derivatives are built by the first action, so one is included.
        linearize(problem, point.z + 1e-3 * next(shifts)).action(block[:, 0])

    medians = measure.in_turns(
        {
            "new_point": lambda: seconds(relinearize, 3),
            "replay": lambda: seconds(lambda: (stock(z), stock.derivative())),
            "single": lambda: seconds(lambda: point.hessian(block[:, 0]), 25),
            "action": lambda: seconds(lambda: found.append(stock.hessian(direction))),
            "coupled": lambda: seconds(lambda: point.action(block[:, 0]), 25),
            "blocked": lambda: seconds(lambda: point.action(block), 15) / 8,
        }
    )
    gap = np.abs(found[0].dat.data_ro - point.hessian(block[:, 0])).max()
    measure.report(gap=gap / np.abs(images[:, 0]).max(), **medians)


def study(*options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sys.argv = ["hdsa-tape", "run", "tracer", *options, "--out", f"{folder}/run"]
        with suppress(SystemExit):
            runpy.run_module("hdsa_tape", run_name="__main__")
        result = json.loads(Path(folder, "run", "result.json").read_text(encoding="utf-8"))
    measure.report(
        peak=measure.peak_megabytes(),
        actions=result["hessian_actions"],
        seconds=result["seconds"],
        iterations=len(result["history"]) - 1,
    )


def main() -> None:
    # The kernels do not depend on the size, so small runs compile them all.
    measure.child(__file__, "derivatives", 8, 2)
    small = ("--set", "steps=20", "--max-iterations", "1", "--lambda-min", "1000")
    measure.child(__file__, "study", *map(json.dumps, small))

    m = measure.child(__file__, "derivatives", 64, 75)
    runs = []
    whole = seconds(lambda: runs.append(measure.child(__file__, "study")), 3)
    run = runs[-1]
    measure.table(
        ["work", "frozen (s)", "stock (s)", "stock / frozen"],
        [
            (name, ours, theirs, theirs / ours)
            for name, ours, theirs in (
                ("H v and Bᵀv in blocks of 8, a direction", m["blocked"], m["action"]),
                ("H v, single", m["single"], m["action"]),
                ("H v and Bᵀv, single", m["coupled"], m["action"]),
                ("linearising, beside a replay and gradient", m["new_point"], m["replay"]),
                ("the whole study, beside one action", whole, m["action"]),
            )
        ],
    )
    print(f"\nThe two Hessian actions differ by {m['gap']:.1e} of their largest entry.")
    print(f"The study took {whole / m['action']:.2f} stock actions and {run['peak']:.0f} MB.")
    for stage in ("inversion", "analysis"):
        print(f"The {stage}: {run['actions'][stage]} actions, {run['seconds'][stage]:.1f} s.")
    print(f"The inversion had {run['iterations']} iterations.")


if __name__ == "__main__":
    measure.dispatch({"derivatives": derivatives, "study": study}, main)

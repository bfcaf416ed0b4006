"""How the cost of the tracer test grows with its unknowns, its steps and θ, and under a budget.

python studies/benchmarks/scaling.py

On a Zen 2, ten times the steps made an action 10 times as long, and ten times the unknowns 15
times, as the factors grow 14-fold and leave the cache. With the inflow, the outflow and the source
as whole fields, θ has 12,676 entries, and the analysis takes as many actions as with 187.
"""

from __future__ import annotations

import tracemalloc
from functools import partial
from typing import Any

import measure
import numpy as np
from measure import seconds

SIZES = [(64, 75), (205, 75), (64, 750)]  # cells along a side, and steps


def _tracer(cells: int, steps: int) -> Any:
    """Tape the tracer test. Costs do not depend on the data's values, so those are made up."""
    from hdsa_problems import tracer
    from hdsa_tape import Observations, build

    times = tracer.FINAL_TIME * np.arange(1, steps + 1) / steps
    c, p = tracer.CONCENTRATION_SENSORS, tracer.PRESSURE_SENSORS
    data = Observations.from_grid("concentration", c, np.ones((steps, len(c))), times=times)
    data += Observations.from_grid("pressure", p, np.full(len(p), 12.0))
    return build("tracer", cells=cells, steps=steps, data=data)


def _frozen(cells: int, steps: int) -> tuple[Any, dict[str, float]]:
    """Return a linearisation, and the megabytes of its arrays and of its factors."""
    from hdsa_tape import linearize

    problem = _tracer(cells, steps)
    start = linearize(problem).z
    # The first point does the symbolic work, so that the second holds only arrays.
    linearize(problem).action(start)
    tracemalloc.start(4)
    point = linearize(problem, start + 1e-3)
    point.action(start)
    held = tracemalloc.take_snapshot()
    tracemalloc.stop()
    factors = held.filter_traces([tracemalloc.Filter(True, "*factor.py", all_frames=True)])
    kinds = {"memory": held, "factors": factors}
    return point, {key: sum(t.size for t in kind.traces) / 1e6 for key, kind in kinds.items()}


def _a_direction(point: Any, width: int) -> float:
    block = np.random.default_rng(0).standard_normal((len(point.z), width))
    return seconds(lambda: point.action(block), 5) / width


def growth() -> None:
    points, runs = zip(*(_frozen(*size) for size in SIZES), strict=True)
    for key, width in (("single", 1), ("blocked", 8)):
        works = {i: partial(_a_direction, point, width) for i, point in enumerate(points)}
        for i, time in measure.in_turns(works, 7).items():
            runs[i][key] = time
    measure.report(runs=runs)


def at_the_estimate() -> None:
    from hdsa_tape import InverseProblem, analyze, build, invert

    taped = build("tracer")
    invert(taped, progress=False)
    fields = {name: parameter.control for name, parameter in taped.parameters.items()}

    def analysis(parameters: Any, budget: float | None = None) -> dict[str, Any]:
        tracemalloc.start()
        parts = taped.functional, taped.regularization, parameters
        result = analyze(InverseProblem(*parts, memory_budget=budget), progress=False)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return {
            "budget": budget / 1e6 if budget else "none",
            "indices": np.concatenate(list(result.indices.values())).tolist(),
            "actions": result.hessian_actions["analysis"],
            "time": result.seconds["analysis"],
            "peak": peak / 1e6,
        }

    natural = analysis(taped.parameters)
    tight = analysis(taped.parameters, 1e6 * natural["peak"] / 4)
    measure.report(runs=[natural, tight, analysis(fields)])


def main() -> None:
    runs = measure.child(__file__, "growth")["runs"]
    sizes = [((cells + 1) ** 2, steps) for cells, steps in SIZES]
    keys = ("single", "blocked", "memory", "factors")
    measure.table(
        ["unknowns", "steps", "single (s)", "in blocks (s)", "frozen (MB)", "factors (MB)"],
        [
            (*size, *(f"{run[k]:.4g} ({run[k] / runs[0][k]:.1f}×)" for k in keys))
            for run, size in zip(runs, sizes, strict=True)
        ],
    )
    # An action reads each matrix twice, and in each step twice one of the two factorisations.
    read = [
        2 * (run["memory"] - run["factors"]) + steps * run["factors"]
        for run, (_, steps) in zip(runs, SIZES, strict=True)
    ]
    measure.table(
        ["unknowns", "steps", "read (MB)", "single, by the first row's rate (s)", "measured (s)"],
        [
            (*size, amount, runs[0]["single"] * amount / read[0], run["single"])
            for run, size, amount in zip(runs, sizes, read, strict=True)
        ],
    )
    runs = measure.child(__file__, "at_the_estimate")["runs"]
    measure.table(
        ["size of θ", "budget (MB)", "peak (MB)", "actions", "analysis, traced (s)"],
        [(len(r["indices"]), r["budget"], r["peak"], r["actions"], r["time"]) for r in runs],
    )
    natural, tight = (np.array(run["indices"]) for run in runs[:2])
    gap = np.abs(tight - natural).max() / natural.max()
    print(f"\nUnder the budget, the indices differ by {gap:.1e} of the largest.")


if __name__ == "__main__":
    measure.dispatch({"growth": growth, "at_the_estimate": at_the_estimate}, main)

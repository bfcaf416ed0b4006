"""How the cost of the tracer test grows with its unknowns, its steps and θ, and under a budget.

python studies/benchmarks/scaling.py
"""

from __future__ import annotations

import tracemalloc
from typing import Any

import measure
import numpy as np
from measure import seconds


def _tracer(cells: int, steps: int) -> Any:
    """Tape the tracer test. Costs do not depend on the data's values, so those are made up."""
    from hdsa_problems import tracer
    from hdsa_tape import Observations, build

    times = tracer.FINAL_TIME * np.arange(1, steps + 1) / steps
    c, p = tracer.CONCENTRATION_SENSORS, tracer.PRESSURE_SENSORS
    data = Observations.from_grid("concentration", c, np.ones((steps, len(c))), times=times)
    data += Observations.from_grid("pressure", p, np.full(len(p), 12.0))
    return build("tracer", cells=cells, steps=steps, data=data)


def action(cells: int, steps: int) -> None:
    from hdsa_tape import linearize

    problem = _tracer(cells, steps)
    start = linearize(problem).z
    block = np.random.default_rng(0).standard_normal((len(start), 8))
    # The first point does the symbolic work, so that the second holds only arrays.
    linearize(problem).action(block[:, 0])
    tracemalloc.start(4)
    point = linearize(problem, start + 1e-3)
    point.action(block[:, 0])
    held = tracemalloc.take_snapshot()
    tracemalloc.stop()
    factors = held.filter_traces([tracemalloc.Filter(True, "*factor.py", all_frames=True)])
    measure.report(
        unknowns=len(start),
        single=seconds(lambda: point.action(block[:, 0]), 9),
        blocked=seconds(lambda: point.action(block), 5) / 8,
        memory=sum(trace.size for trace in held.traces) / 1e6,
        factors=sum(trace.size for trace in factors.traces) / 1e6,
    )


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
    sizes = [(64, 75), (205, 75), (64, 750)]
    runs = [measure.child(__file__, "action", *size) for size in sizes]
    keys = ("single", "blocked", "memory", "factors")
    measure.table(
        ["unknowns", "steps", "single (s)", "in blocks (s)", "frozen (MB)", "factors and μ (MB)"],
        [
            (run["unknowns"], steps, *(f"{run[k]:.4g} ({run[k] / runs[0][k]:.1f}×)" for k in keys))
            for run, (_, steps) in zip(runs, sizes, strict=True)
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
    measure.dispatch({"action": action, "at_the_estimate": at_the_estimate}, main)

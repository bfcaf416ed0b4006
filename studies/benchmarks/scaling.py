"""How the cost of the tracer test grows with its unknowns, its steps and θ, and under a budget.

python studies/benchmarks/scaling.py
"""

from __future__ import annotations

import json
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
    # Set-up that does not grow with the problem, such as loading kernels, is done at this point.
    linearize(_tracer(8, 2)).action(np.ones((81, 8)))
    before = measure.resident_megabytes()
    point = linearize(problem)
    block = np.random.default_rng(0).standard_normal((len(point.z), 8))
    point.action(block[:, 0])
    memory = measure.resident_megabytes() - before
    measure.report(
        unknowns=len(point.z),
        single=seconds(lambda: point.action(block[:, 0]), 7),
        blocked=seconds(lambda: point.action(block), 7) / 8,
        memory=memory,
        peak=measure.peak_megabytes(),
    )


def parameter_field() -> None:
    from hdsa_tape import InverseProblem, analyze, build, invert

    problem = build("tracer")
    invert(problem, progress=False)
    fields = {name: parameter.control for name, parameter in problem.parameters.items()}
    whole = InverseProblem(problem.functional, problem.regularization, fields)
    results = [analyze(each, progress=False) for each in (problem, whole)]
    measure.report(
        rows=[
            (sum(map(len, r.indices.values())), r.rank, r.hessian_actions["analysis"])
            for r in results
        ]
    )


def budgeted(budget: float | None) -> None:
    from hdsa_tape import InverseProblem, analyze, build, linearize

    analyze(_tracer(8, 2), progress=False)
    taped = build("tracer")
    problem = InverseProblem(
        taped.functional, taped.regularization, taped.parameters, memory_budget=budget
    )
    del taped
    before, results = measure.resident_megabytes(), []
    linearize(problem).action(np.ones(65**2))
    time = seconds(lambda: results.append(analyze(problem, 100.0, progress=False)))
    measure.report(
        memory=measure.peak_megabytes() - before,
        time=time,
        indices=np.concatenate(list(results[0].indices.values())).tolist(),
    )


def main() -> None:
    sizes = [(64, 75), (205, 75), (64, 750)]
    runs = [measure.child(__file__, "action", *size) for size in sizes]
    keys = ("single", "blocked", "memory")
    measure.table(
        ["unknowns", "steps", "single action (s)", "in blocks (s)", "frozen (MB)", "ratios"],
        [
            (
                run["unknowns"],
                steps,
                *(run[key] for key in keys),
                ", ".join(f"{run[key] / runs[0][key]:.1f}" for key in keys),
            )
            for run, (_, steps) in zip(runs, sizes, strict=True)
        ],
    )
    rows = measure.child(__file__, "parameter_field")["rows"]
    measure.table(["size of θ", "rank", "actions"], rows)

    natural = measure.child(__file__, "budgeted", json.dumps(None))
    budget = natural["memory"] / 4
    tight = measure.child(__file__, "budgeted", budget * 1e6)
    measure.table(
        ["budget (MB)", "growth of memory (MB)", "analysis (s)"],
        [("none", natural["memory"], natural["time"]), (budget, tight["memory"], tight["time"])],
    )
    gap = np.abs(np.subtract(tight["indices"], natural["indices"])).max() / max(natural["indices"])
    print(f"\nThe indices differ by {gap:.1e} of the largest.")


if __name__ == "__main__":
    cases = {"action": action, "parameter_field": parameter_field, "budgeted": budgeted}
    measure.dispatch(cases, main)

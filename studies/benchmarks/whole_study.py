"""What a user waits for: a whole study of a nonlinear model, in runs of the user's own model.

python studies/benchmarks/whole_study.py [experiments]

Each figure is the median of three rounds. docs/performance.md has those for `from_function`, which
hold three runs of the model itself: one to tape it, and one each to test the tape at the start and
at the estimate. From a bare tape, Richards took 6.0 runs and the stream 4.9, on a Zen 5.

`experiments` shares four infiltration tests between the two members of an Ensemble.
"""

from __future__ import annotations

import json
import sys
from statistics import median
from time import perf_counter

import measure
import numpy as np

STAGES = ("taping", "reading", "inversion", "analysis")


def study(name: str, way: str, cells: int | None) -> None:
    import nonlinear_models
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation

    from hdsa_tape import InverseProblem, analyze, invert

    model, z, theta = getattr(nonlinear_models, name)(*filter(None, [cells]))
    model(z, theta)
    forward, clock = measure.seconds(lambda: model(z, theta), 3), [perf_counter()]
    if way == "function":
        clock.append(clock[0])
        problem = InverseProblem.from_function(model, z, theta)
    else:
        continue_annotation()
        control, parameters = Control(z), {key: Control(x) for key, x in theta.items()}
        M, R = model(z, theta)
        functional = ReducedFunctional(M + R, control)
        pause_annotation()
        clock.append(perf_counter())
        problem = InverseProblem(functional, R, parameters)
    clock.append(perf_counter())
    done = invert(problem, progress=False)
    clock.append(perf_counter())
    analyze(problem, progress=False)
    runs = np.diff([*clock, perf_counter()]) / forward
    measure.report(
        forward=forward,
        runs=runs.tolist(),
        iterations=done.iterations,
        peak=measure.peak_megabytes(),
    )


def experiments(cells: int) -> None:
    import nonlinear_models
    from firedrake import COMM_WORLD, Ensemble

    from hdsa_tape import InverseProblem, analyze, invert

    ensemble = Ensemble(COMM_WORLD, 1)
    own = range(COMM_WORLD.rank, 4, COMM_WORLD.size)
    case = nonlinear_models.richards(cells, tests=own, comm=ensemble.comm)
    start = perf_counter()
    problem = InverseProblem.from_function(*case, ensemble=ensemble)
    invert(problem, progress=False)
    indices = analyze(problem, progress=False).indices["rain"]
    if COMM_WORLD.rank == 0:
        measure.report(
            seconds=perf_counter() - start, index=indices[0], peak=measure.peak_megabytes()
        )


def in_forward_runs() -> None:
    rows = []
    for name in ("richards", "stream"):
        for way in ("tape", "function"):
            words = [__file__, "study", json.dumps(name), json.dumps(way)]
            measure.child(*words, 6)  # compiles the kernels
            rounds = [measure.child(*words, "null") for _ in range(3)]
            run = sorted(rounds, key=lambda run: sum(run["runs"][1:]))[1]
            figures = run["forward"], *run["runs"], sum(run["runs"][1:])
            rows.append((name, way, *figures, run["iterations"], run["peak"]))
    header = ["model", "given as", "forward run (s)", *STAGES, "study", "iterations", "peak (MB)"]
    measure.table(header, rows)


def on_members() -> None:
    measure.child(__file__, "members", 6)
    rounds = [[measure.child(__file__, "members", 48, ranks=n) for n in (1, 2)] for _ in range(3)]
    one, two = rounds[0]
    gains = [a["seconds"] / b["seconds"] for a, b in rounds]
    figures = median(a["seconds"] for a, _ in rounds), median(gains), str(np.round(gains, 2))
    measure.table(
        ["one rank (s)", "speed-up", "by round", "indices off by", "peak (MB)", "of a member"],
        [(*figures, abs(two["index"] / one["index"] - 1), one["peak"], two["peak"])],
    )


if __name__ == "__main__":
    main = on_members if "experiments" in sys.argv[1:] else in_forward_runs
    measure.dispatch({"study": study, "members": experiments}, main)

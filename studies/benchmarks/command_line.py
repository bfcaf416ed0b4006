"""`hdsa-tape run` beside `invert` and `analyze` from Python, in runs of the user's own model.

python studies/benchmarks/command_line.py

This file is also the problem that both are given.

Both take the same iterations. With taping and saving, on a Zen 5, they were within 7% in time.
"""

from __future__ import annotations

import json
import tempfile
from statistics import median
from time import perf_counter

import measure

_ROUNDS = 5
_FIGURES = ("inversion", "analysis", "whole", "iterations")


def problem(*, model: str = "richards", cells: int = 0) -> object:
    """One of the two nonlinear models as a bare tape, by default at its full size."""
    import nonlinear_models
    from firedrake.adjoint import Control, ReducedFunctional

    from hdsa_tape import InverseProblem

    run, z, theta = getattr(nonlinear_models, model)(*filter(None, [cells]))
    control = Control(z)
    parameters = {name: Control(value) for name, value in theta.items()}
    M, R = run(z, theta)
    return InverseProblem(ReducedFunctional(M + R, control), R, parameters)


def study(name: str, way: str, cells: int) -> None:
    import nonlinear_models

    from hdsa_tape import analyze, build, cli, invert, load

    run, z, theta = getattr(nonlinear_models, name)(*filter(None, [cells]))
    run(z, theta)
    forward = measure.seconds(lambda: run(z, theta), 3)
    with tempfile.TemporaryDirectory() as folder:
        start = perf_counter()
        if way == "command":
            options = ["--set", f"model={name}", "--set", f"cells={cells}"]
            cli.main(["run", __file__, *options, "--out", folder])
        else:
            built = build(__file__, model=name, cells=cells)
            invert(built, progress=False)
            analyze(built, progress=False).save(folder)
        whole = perf_counter() - start
        result = load(folder)
    measure.report(
        inversion=result.seconds["inversion"] / forward,
        analysis=result.seconds["analysis"] / forward,
        whole=whole / forward,
        iterations=len(result.history) - 1,
    )


def main() -> None:
    rows = []
    ways = ("python", "command")
    for name in ("richards", "stream"):
        words = {way: [__file__, "study", json.dumps(name), json.dumps(way)] for way in ways}
        measure.child(*words["python"], 6)  # compiles the kernels
        rounds = [{way: measure.child(*words[way], 0) for way in ways} for _ in range(_ROUNDS)]
        for way in ways:
            rows.append((name, way, *(median(r[way][key] for r in rounds) for key in _FIGURES)))
    measure.table(
        ["model", "from", "inversion", "analysis", "with taping and saving", "iterations"], rows
    )


if __name__ == "__main__":
    measure.dispatch({"study": study}, main)

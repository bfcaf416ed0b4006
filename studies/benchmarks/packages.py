"""The examples beside stock pyadjoint, and the time to their first Hessian action.

python studies/benchmarks/packages.py [cold] [EXAMPLE ...]

Each example needs its package. "cold" runs each with empty caches of kernels.

Stock's `minimize` is L-BFGS-B, and is given two minutes to come within 1e-6 of our J. On a Zen 2:

              an action   stock's   our study   stock's `minimize` alone
    icepack   0.34 ms     0.80 s    5.8 s       83 s
    Thetis    4.7 ms      56 s      18 s        121 s, and still 0.4% above our J
    G-ADOPT   14 ms       4.1 s     6.7 s       stops after 23 s, at 58 times our J
    Irksome   6.8 ms      5.8 s     4.5 s       not run

The actions agree to 1e-9 on icepack and Thetis. Stock replays the other two wrongly: at the
estimate, its J is 43% off on G-ADOPT, and 700,000 times too large on Irksome.
"""

from __future__ import annotations

import json
import runpy
import sys
import tempfile
from pathlib import Path
from time import perf_counter

import measure
import numpy as np

EXAMPLES = Path(__file__).parents[2] / "examples"
PATIENCE = 120.0  # seconds for stock's minimize


class _Done(Exception):
    pass


def first_action(name: str) -> None:
    """Time from the call of `from_function`: the example has run its own model before."""
    from hdsa_tape import InverseProblem, linearize

    given, start = InverseProblem.from_function, []

    def noted(*arguments: object, **keywords: object) -> InverseProblem:
        start.append(perf_counter())
        return given(*arguments, **keywords)

    InverseProblem.from_function = noted
    began = perf_counter()
    point = linearize(runpy.run_path(str(EXAMPLES / f"{name}.py"))["problem"])
    point.action(np.ones((len(point.gradient), 1)))
    measure.report(theirs=start[0] - began, ours=perf_counter() - start[0])


def beside_stock(name: str, patience: float) -> None:
    from firedrake import Function
    from firedrake.adjoint import (
        Control,
        ReducedFunctional,
        continue_annotation,
        minimize,
        pause_annotation,
    )

    from hdsa_tape import InverseProblem, analyze, invert, linearize

    example = runpy.run_path(str(EXAMPLES / f"{name}.py"))
    model, inputs = example["model"], example["inputs"]
    z = example["problem"].functional.controls[0].control
    theta = {key: parameter.control for key, parameter in inputs.items()}
    forward, start = measure.seconds(lambda: model(z, theta)), perf_counter()
    problem = InverseProblem.from_function(model, z, inputs)
    done = invert(problem, progress=False)
    analyze(problem, progress=False)
    study, point = perf_counter() - start, linearize(problem)
    direction = np.random.default_rng(0).standard_normal(len(point.gradient))
    ours = point.hessian(direction)
    found = {"forward": forward, "study": study, "J": done.objective}
    found["action"] = measure.seconds(lambda: point.hessian(direction), 9)
    measure.report(**found)

    continue_annotation()
    control = Control(z)
    M, R = model(z, theta)
    stock, values = ReducedFunctional(M + R, control), [float(M + R)]
    pause_annotation()
    try:
        found["stock J off by"] = abs(stock(done.estimate) / done.objective - 1)
        stock.derivative()
        v = Function(z.function_space(), val=direction.copy())
        gap = stock.hessian(v).dat.data_ro - ours
        found["stock action"] = measure.seconds(lambda: stock.hessian(v), 1)
        found["stock action off by"] = np.linalg.norm(gap) / np.linalg.norm(ours)
    except Exception as error:
        found["stock action"] = f"fails: {type(error).__name__}"

    def watch(J: float, _: object) -> None:
        values.append(float(J))
        if abs(J - done.objective) <= 1e-6 * done.objective or perf_counter() > start + patience:
            raise _Done

    stock(Function(z.function_space()))
    stock.eval_cb_post, start = watch, perf_counter()
    try:
        minimize(stock, options={"ftol": 0, "gtol": 0, "maxiter": 10_000})
    except _Done:
        pass
    except Exception as error:
        found["minimize fails"] = type(error).__name__
    found |= {"minimize": perf_counter() - start, "its runs": len(values) - 1, "its J": min(values)}
    measure.report(**found)


def main() -> None:
    names = [word for word in sys.argv[1:] if word != "cold"]
    for name in names or sorted(path.stem for path in EXAMPLES.glob("*.py")):
        if "cold" in sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                caches = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
                empty = {key: f"{folder}/{key}" for key in caches}
                found = measure.child(__file__, "first_action", json.dumps(name), **empty)
        else:
            measure.child(__file__, "beside_stock", json.dumps(name), 0)  # compiles the kernels
            found = measure.child(__file__, "beside_stock", json.dumps(name), PATIENCE)
        measure.table(["example", *found], [(name, *found.values())])


if __name__ == "__main__":
    measure.dispatch({"first_action": first_action, "beside_stock": beside_stock}, main)

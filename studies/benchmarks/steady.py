"""A steady problem on the tape, beside hIPPYlib's hand-written adjoints.

    −∇·(eᵐ ∇u) = 1,  u = 0 on the boundary;  64² squares cut into triangles, P2 for u and P1 for m;
    J = Σ (u(xᵢ) − dᵢ)²/(2σ²) over 50 sensors + ½ (γ ‖∇m‖² + δ ‖m‖²).

python studies/benchmarks/steady.py PYTHON FOLDER

PYTHON has legacy FEniCS and Matplotlib (Debian's python3-dolfin and python3-matplotlib, under
/usr/bin/python3), and FOLDER holds hIPPYlib (pip install --no-deps --target FOLDER hippylib).

With hIPPYlib 3.2.0, on a Zen 2:

                                         hdsa-tape   hIPPYlib
    linearising, with one action         0.16 s      0.58 s
    a Hessian action                     4.3 ms      11.1 ms
    in blocks of 8, for each direction   0.92 ms     11.1 ms
    50 eigenpairs                        0.69 s      7.5 s

hIPPYlib's randomized solver is timed at the most accurate of 14 settings, which takes 450 actions
and errs by 4%. Ours is a whole `analyze`, with 242 actions, and agrees with a tighter run to 6e-14.
"""

from __future__ import annotations

import json
import sys
from itertools import count
from pathlib import Path
from typing import Any

import measure
import numpy as np
from measure import seconds

SETTING = {"cells": 64, "sigma": 1e-3, "gamma": 0.1, "delta": 0.5, "pairs": 50}
SENSORS = 0.1 + 0.8 * np.random.default_rng(0).random((50, 2))


def _tape() -> tuple[Any, list[float]]:
    import firedrake as fd
    from firedrake import dx, grad, inner
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation

    from hdsa_tape import InverseProblem, Observations, Sensors

    mesh = fd.UnitSquareMesh(SETTING["cells"], SETTING["cells"], diagonal="right")
    U, V = fd.FunctionSpace(mesh, "P", 2), fd.FunctionSpace(mesh, "P", 1)
    x, y = fd.SpatialCoordinate(mesh)
    m = fd.Function(V).interpolate(0.5 * fd.sin(3 * x) * fd.cos(2 * y))
    source = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)

    def state() -> Any:
        u, v = fd.Function(U), fd.TestFunction(U)
        a = fd.exp(m) * inner(grad(fd.TrialFunction(U)), grad(v)) * dx(degree=4)
        fd.solve(a == source * v * dx(degree=4), u, fd.DirichletBC(U, 0, "on_boundary"))
        return u

    noise = SETTING["sigma"] * np.random.default_rng(1).standard_normal(len(SENSORS))
    values = fd.PointEvaluator(mesh, SENSORS).evaluate(state()) + noise
    data = Observations("u", SENSORS, values, standard_deviation=SETTING["sigma"])
    sensors = Sensors(data, mesh, {"u": None})
    continue_annotation()
    M = sensors.misfit("u", state())
    R = fd.assemble(
        0.5 * (SETTING["gamma"] * inner(grad(m), grad(m)) + SETTING["delta"] * m**2) * dx
    )
    functional = ReducedFunctional(M + R, Control(m))
    return InverseProblem(functional, R, {"source": Control(source)}), values.tolist()


def taped() -> None:
    from hdsa_tape import analyze, linearize

    problem, values = _tape()
    start, shifts, pairs = linearize(problem), count(1), int(SETTING["pairs"])
    block = np.random.default_rng(0).standard_normal((len(start.z), 8))
    start.action(block)
    new_point = seconds(
        lambda: linearize(problem, start.z + 1e-3 * next(shifts)).action(block[:, 0]), 5
    )

    # With so large an α the first-order update vanishes, and the pencil is the peer's.
    options = {"alpha": 1e30, "progress": False}
    lower = (analyze(problem, 0.5**k, tolerance=1e-11, **options) for k in count())
    exact = next(result for result in lower if result.rank > pairs).eigenvalues
    threshold, results = float(np.sqrt(exact[pairs - 1] * exact[pairs])), []

    def eigenpairs() -> float:
        linearize(problem, start.z + 1)  # so that nothing is left from an earlier analysis
        linearize(problem).action(block[:, 0])
        return seconds(lambda: results.append(analyze(problem, threshold, **options)))

    measure.report(
        values=values,
        exact=list(exact[:pairs]),
        new_point=new_point,
        single=seconds(lambda: start.action(block[:, 0]), 25),
        blocked=seconds(lambda: start.action(block), 25) / 8,
        eigenpairs=float(np.median([eigenpairs() for _ in range(5)])),
        actions=results[0].hessian_actions["analysis"],
        error=np.abs(results[0].eigenvalues[:pairs] / exact[:pairs] - 1).max(),
    )


def main() -> None:
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    ours = measure.child(__file__, "taped")
    task = {
        **SETTING,
        "sensors": SENSORS.tolist(),
        "values": ours["values"],
        "exact": ours["exact"],
    }
    script = Path(__file__).with_name("steady_peer.py")
    peer = measure.child(
        script, json.dumps(task), python=sys.argv[1], PYTHONPATH=sys.argv[2], PETSC_DIR=""
    )
    measure.table(
        ["work", "hdsa-tape (s)", "hIPPYlib (s)", "hIPPYlib / hdsa-tape"],
        [
            (name, ours[own], peer[theirs], peer[theirs] / ours[own])
            for name, own, theirs in (
                ("linearising, with one action", "new_point", "new_point"),
                ("Hessian action, single", "single", "single"),
                ("Hessian action in blocks of 8, a direction", "blocked", "single"),
                ("50 eigenpairs", "eigenpairs", "eigenpairs"),
            )
        ],
    )
    for name, run in (("hdsa-tape", ours), ("hIPPYlib", peer)):
        print(f"{name}: {run['actions']} actions, eigenvalues to {run['error']:.1e}.")


if __name__ == "__main__":
    measure.dispatch({"taped": taped}, main)

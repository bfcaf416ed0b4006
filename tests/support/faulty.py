"""A problem with a fault on one rank, for `hdsa-tape` or as a script.

FAULT="callback 1 raise" has the callback raise on rank 1; "all" stands for every rank. The ways to
fail are the keys of WAYS. As a script it takes "catch", and then goes on after the exception.
"""

import os
import sys

import firedrake as fd
import numpy as np

import hdsa_tape as ht

PLACE, RANK, WAY = os.environ["FAULT"].split()
WAYS = {"raise": OSError, "exit": SystemExit, "refuse": ht.SolveError}
reached = set()


def fault(place):
    if place == PLACE and RANK in ("all", str(fd.COMM_WORLD.rank)):
        raise WAYS[WAY]("the fault")


class Preconditioner(fd.PCBase):
    needs_python_pmat = False

    def initialize(self, pc):
        pass

    def update(self, pc):
        pass

    def apply(self, pc, x, y):
        if "made" in reached:
            fault("preconditioner")
        x.copy(y)

    applyTranspose = apply


def problem(*, comm=fd.COMM_WORLD):
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8, comm=comm), "P", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    state = fd.Function(space)
    cg = {"ksp_type": "cg", "ksp_rtol": 1e-13, "pc_type": "python"}
    cg["pc_python_type"] = f"{__name__}.Preconditioner"

    def model(z, theta):
        fault("analysis" if "made" in reached else "second" if "taped" in reached else "taping")
        reached.add("taped")
        fd.solve(u * v * fd.dx == z * v * fd.dx, state, solver_parameters=cg)
        return fd.assemble((state - theta["level"]) ** 2 * fd.dx), fd.assemble(z**2 * fd.dx) / 100

    def optimizer(task):
        fault("optimizer")

    made = ht.InverseProblem.from_function(
        model,
        fd.Function(space),
        {"level": fd.Constant(1.0)},
        optimizer=optimizer if PLACE == "optimizer" else None,
        memory_budget="1kB" if PLACE == "preconditioner" else None,
    )
    reached.add("made")
    return made


def in_arrays():
    def model(z, theta):
        if "made" in reached:
            fault("arrays")
        gap = z["x"] - theta["level"]
        slope = np.array([1.0, -1.0])
        return ht.Term(gap**2 / 2, gap * slope, np.outer(slope, slope)), None

    made = ht.InverseProblem.from_arrays(model, {"x": 0.0}, {"level": 1.0})
    reached.add("made")
    return made


def on_members():
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1)
    space = fd.FunctionSpace(fd.UnitIntervalMesh(8, comm=ensemble.comm), "P", 1)

    def model(z, theta):
        fault("member")
        return fd.assemble(z**2 * fd.dx), None

    return ht.InverseProblem.from_function(model, fd.Function(space), {}, ensemble=ensemble)


def study():
    if PLACE == "member":
        on_members()
    made = in_arrays() if PLACE == "arrays" else problem()
    ht.invert(made, callback=lambda _: fault("callback"), progress=False)
    return ht.analyze(made, progress=False)


if __name__ == "__main__":
    try:
        print(*study().diagnostics["warnings"])
    except Exception as error:
        if "catch" not in sys.argv:
            raise
        print("caught", repr(error))

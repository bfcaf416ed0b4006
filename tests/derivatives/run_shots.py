"""Many sources on a split mesh, and the shots of a wave on the members of an Ensemble."""

from functools import partial

import firedrake as fd
import numpy as np
from firedrake import COMM_SELF, COMM_WORLD, Constant, Function, assemble, ds, dx, exp, grad

from hdsa_tape import InverseProblem, analyze, invert
from hdsa_tape.derivatives.equations import many_sources
from hdsa_tape.linalg.sparse import factor
from hdsa_tape.linalg.sparse.mumps import Mumps
from hdsa_tape.problem.inverse_problem import model_of
from support.fresh_runs import assert_matches_fresh_runs
from support.surveys import electrodes

STEPS = 6


def waves(comm, shots, **keywords):
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    V, R = fd.FunctionSpace(mesh, "KMV", 1), fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    lumped = dx(scheme="KMV", degree=1)
    diagonal = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "jacobi"}
    pulses = [Function(V).interpolate(exp(-9 * (x - Constant(s / 3)) ** 2 - y)) for s in shots]

    def model(c, theta):
        new, now, old = Function(V), Function(V), Function(V)
        u, v, k = fd.TrialFunction(V), fd.TestFunction(V), Constant(0.05)
        F = ((u - 2 * now + old) / (k * c) ** 2 * v + fd.dot(grad(now), grad(v))) * lumped
        F += theta["absorption"] / c * (now - old) / k * v * ds
        step = fd.LinearVariationalProblem(fd.lhs(F), fd.rhs(F), new)
        solver = fd.LinearVariationalSolver(step, solver_parameters=diagonal)
        M = 0.0
        for pulse in pulses:
            now.assign(pulse)
            old.assign(pulse)
            for _ in range(STEPS):
                solver.solve()
                old.assign(now)
                now.assign(new)
                M += assemble((now - 0.1) ** 2 * ds(3))
        return M, 0.5 * assemble((c - 1.5) ** 2 * dx)

    theta = {"absorption": Function(R, val=1.0)}
    return InverseProblem.from_function(model, Function(V).assign(1.5), theta, **keywords)


def study(problem):
    assert invert(problem, tolerance=1e-12, progress=False).converged
    result = analyze(problem, 1e-3, progress=False)
    model = model_of(problem)
    nodes = model.at(model.current()).run.program.graph.nodes
    solves = sum(node.inverse is not None for node in nodes)
    return solves, [result.objective, *result.indices["absorption"]]


ensemble = fd.Ensemble(COMM_WORLD, 1)
own = range(ensemble.ensemble_comm.rank, 3, 2)
_, expected = study(waves(COMM_SELF, range(3)))
solves, found = study(waves(ensemble.comm, own, ensemble=ensemble))
np.testing.assert_allclose(found, expected, rtol=1e-9)
assert solves == STEPS * len(own)

many_sources._WORTH_COMPILING = 0
factor._REDUNDANT_BYTES = 0
widths, solve = [], Mumps.solve
Mumps.solve = lambda self, b, *rest: widths.append(b.shape[1]) or solve(self, b, *rest)
assert_matches_fresh_runs(partial(electrodes, sources=18))
assert widths[-6:] == [8, 8, 8, 8, 2, 2]
if COMM_WORLD.rank == 0:
    print("matched")

"""Four pumping tests on the members of an Ensemble, against all four on each rank alone."""

import sys
import tempfile

import firedrake as fd
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, Function, assemble, dx, exp
from firedrake.adjoint import Control, EnsembleReducedFunctional, stop_annotating

from hdsa_tape import (
    HDSAError,
    InverseProblem,
    Parameter,
    analyze,
    budget,
    check,
    invert,
    load,
    verify,
)
from hdsa_tape.plugins.taping import fresh_tape
from support.taped_models import misfit, poisson

ensemble = fd.Ensemble(COMM_WORLD, int(sys.argv[1]))
member, members = ensemble.ensemble_comm.rank, ensemble.ensemble_comm.size
OWN = range(member, 4, members)


def inputs(comm):
    mesh = fd.UnitSquareMesh(4, 4, comm=comm)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    return Function(V).assign(0.3), {"rate": Function(R, val=2.0), "leak": Function(R, val=0.5)}


def pumping(tests):
    def model(z, theta):
        x, y = fd.SpatialCoordinate(z.function_space().mesh())
        M, heads = 0.0, {}
        for test in tests:
            well = theta["rate"] * exp(-10 * ((x - fd.Constant(0.2 * test)) ** 2 + y**2))
            source = Function(z.function_space()).interpolate(well)
            if test == 1:
                source.assign(source + theta["leak"])
            u = poisson(z, source)
            M, heads[f"head {test}"] = M + misfit(u), assemble(u * dx)
        return M, 1e-4 * misfit(z), heads

    return model


def bare(weigh, unused=None, **keywords):
    z, theta = inputs(ensemble.comm)
    with fresh_tape(annotate=True):
        control, parameters = Control(z), {name: Control(x) for name, x in theta.items()}
        M, R, heads = pumping(OWN)(z, theta)
        R = weigh(R, z)
        Jhat = EnsembleReducedFunctional(M if R is None else M + R, control, ensemble, **keywords)
        with stop_annotating():
            return InverseProblem(Jhat, R, parameters | (unused or {}), quantities=heads)


def study(problem):
    assert invert(problem, tolerance=1e-12, progress=False).converged
    result = analyze(problem, 0.1, ensemble=None, progress=False)
    heads = budget(result, {"rate": 0.1, "leak": 0.1}).quantities
    spreads = [heads[f"head {test}"].from_parameters for test in range(4)]
    return result, np.concatenate([*result.indices.values(), [result.objective], spreads])


_, expected = study(InverseProblem.from_function(pumping(range(4)), *inputs(COMM_SELF)))
for problem in (
    bare(lambda R, z: R / members),
    bare(lambda R, z: R if member == members - 1 else None),
    InverseProblem.from_function(pumping(OWN), *inputs(ensemble.comm), ensemble=ensemble),
):
    result, found = study(problem)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    assert check(problem)
assert verify(result, progress=False).passed
shared = analyze(problem, 0.1, ensemble=ensemble, progress=False)
np.testing.assert_allclose(shared.indices["leak"], result.indices["leak"], rtol=1e-9)
with tempfile.TemporaryDirectory() as own:
    folder = COMM_WORLD.bcast(own) + "/result"
    result.save(folder)
    COMM_WORLD.barrier()
    assert load(folder).set_indices == result.set_indices
    COMM_WORLD.barrier()

spare = Control(fd.Constant(1.0))
for message, make in {
    "different regularizations": lambda: bare(
        lambda R, z: R + 1e-4 * assemble(fd.grad(z) ** 2 * dx) if member else R
    ),
    "'spare'.*does not reach J": lambda: bare(lambda R, z: R, {"spare": Parameter(spare)}),
    "the same parameters": lambda: bare(lambda R, z: R, {f"spare {member}": spare}),
    "plain sum": lambda: bare(lambda R, z: R, scatter_control=False),
    "M is a plain number": lambda: InverseProblem.from_function(
        lambda z, _: (1.0 if member else misfit(z), None),
        inputs(ensemble.comm)[0],
        ensemble=ensemble,
    ),
}.items():
    with pytest.raises(HDSAError, match=message):
        invert(make(), progress=False)
if COMM_WORLD.rank == 0:
    print(f"matched on {members} members")

"""A small nonlinear model whose misfit can be written in several ways, on any number of ranks."""

import json

import firedrake as fd
import numpy as np

import hdsa_tape as ht

QUIET = {"sensitivities": False, "progress": False}


def aquifer(misfit="sensors", *, noise=1e-3, prior=0.3, cells=6, comm=fd.COMM_WORLD, **options):
    """Return the problem of m in −∇·(eᵐ∇h) = recharge, with h read at every node."""
    mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
    space = fd.FunctionSpace(mesh, "P", 1)
    x, y = fd.SpatialCoordinate(mesh)
    penalty = ht.Matern(space, prior, 0.5)

    def head(m, recharge):
        h = fd.Function(space)
        v = fd.TestFunction(space)
        a = fd.exp(m) * fd.dot(fd.grad(fd.TrialFunction(space)), fd.grad(v)) * fd.dx(degree=2)
        fd.solve(a == recharge * v * fd.dx, h, fd.DirichletBC(space, 0.0, (1, 3)))
        return h

    truth = fd.Function(space).interpolate(prior * fd.sin(4 * x) * fd.cos(3 * y))
    data = head(truth, fd.Constant(10.0))
    data.interpolate(data + noise * fd.sin(997 * x + 613 * y * y))
    places, values = (
        np.concatenate(comm.allgather(f.dat.data_ro)) for f in (mesh.coordinates, data)
    )
    table = ht.Observations("head", places, values, standard_deviation=noise)
    sensors = ht.Sensors(table, mesh, {"head": None})

    def model(m, theta):
        h = head(m, theta["recharge"])
        if misfit == "sensors":
            M = sensors.misfit("head", h)
        else:
            M = fd.assemble((cells / noise * (h - data)) ** 2 / 2 * fd.dx)
        return M, penalty(m), {"volume": fd.assemble(h * fd.dx)}

    recharge = fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(10.0)
    m = fd.Function(space, name="m")
    return ht.InverseProblem.from_function(model, m, {"recharge": recharge}, **options)


def analysed(problem, **options):
    ht.invert(problem, progress=False)
    return ht.analyze(problem, progress=False, **options)


def verdicts(comm):
    found = {}
    for name, options in {"mild": {}, "wild": {"prior": 6.0, "noise": 0.3}}.items():
        result = analysed(aquifer(comm=comm, **options))
        answer = ht.posterior(result, {"recharge": 0.1}, **QUIET)
        found[name] = [answer.verdict, answer.distance, answer.distances["volume"]]
    return found


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather(verdicts(fd.COMM_WORLD))
    if gathered:
        print(json.dumps(gathered))

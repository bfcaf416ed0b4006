"""A problem whose uncertain input is a Matérn field. As a script it prints numbers as JSON."""

import json

import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner

from hdsa_tape import InverseProblem, Matern, analyze, budget, invert

CORRELATED = {("gain", "shift"): [[0.04, 0.01], [0.01, 0.01]]}


def analysed(cells):
    """A source is estimated from a head, to which an uncertain recharge adds."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V, real = fd.FunctionSpace(mesh, "P", 1), fd.FunctionSpace(mesh, "R", 0)
    x, y = fd.SpatialCoordinate(mesh)
    data = fd.Function(V).interpolate(fd.sin(4 * x + y))

    def model(z, theta):
        head, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        load = (theta["gain"] * z + theta["recharge"]) * v * dx
        fd.solve((u * v + 0.05 * inner(grad(u), grad(v))) * dx == load, head)
        M = fd.assemble(200 * (head + theta["shift"] - data) ** 2 * dx)
        return M, Matern(V, 1.0, theta["length"])(z)

    theta = {"gain": fd.Function(real, val=1.0), "recharge": fd.Function(V)}
    theta |= {"shift": fd.Function(real), "length": 0.6}
    problem = InverseProblem.from_function(
        model, fd.Function(V), theta, deviations={"recharge": Matern(V, 0.3, 0.5)}
    )
    invert(problem, tolerance=1e-10, progress=False)
    return analyze(problem, progress=False)


def numbers(result):
    sigma = result.solution.covariance({"length": 0.1}, CORRELATED)
    space, field = sigma.space, result.problem.deviations["recharge"]
    block = space.random(3, seed=1)
    spread = budget(result, {"length": 0.1}, covariance=CORRELATED).estimate.from_parameters
    error = sigma.root(sigma.root(block, transpose=True)) - sigma.apply(block)
    return [
        spread,
        space.sum(sigma.diagonal.sum()),
        fd.norm(field.variance()),
        1 + space.norm(error.ravel()),
        np.sign(fd.norm(field.sample(seed=2))),
    ]


if __name__ == "__main__":
    gathered = fd.COMM_WORLD.gather(numbers(analysed(10)))
    if gathered:
        print(json.dumps(gathered))

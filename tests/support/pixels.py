"""A permeability from a head at every node, so that the rank is a large share of the unknowns."""

import json

import firedrake as fd
import numpy as np
from firedrake import dot, dx, exp, grad

from hdsa_tape import InverseProblem, Matern, Observations, Parameter, Sensors, analyze, invert


def pixels(
    cells=14, noise=2e-3, *, stated=True, seminorm=False, with_number=False, flux=False, **options
):
    """Return the problem. θ has a field, a number, and three modes from smooth to rough."""
    mesh = fd.UnitSquareMesh(cells, cells)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x, y = fd.SpatialCoordinate(mesh)
    prior = Matern(V, deviation=0.5, length=0.4)
    given = {
        "recharge": fd.Function(V).assign(10.0),
        "leakage": fd.Constant(1.0),
        "wells": fd.Function(V),
    }

    def head(m, river, theta):
        h, u, v = fd.Function(V), fd.TrialFunction(V), fd.TestFunction(V)
        a = (exp(m) * dot(grad(u), grad(v)) + theta["leakage"] * u * v) * dx(degree=2)
        source = (theta["recharge"] + theta["wells"]) * v * dx
        fd.solve(a == source, h, fd.DirichletBC(V, river, (1, 3)))
        return h

    # The readings hang on the place alone, so that any number of ranks has the same.
    places = np.stack(np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2), axis=-1).reshape(-1, 2)
    truth = fd.Function(V).interpolate(0.5 * fd.sin(7 * x) * fd.cos(5 * y))
    exact = fd.PointEvaluator(mesh, places).evaluate(head(truth, 0.0, given))
    values = exact + noise * np.random.default_rng(0).standard_normal(len(places))
    table = Observations("head", places, values, standard_deviation=noise)
    sensors = Sensors(table, mesh, {"head": None})

    def model(z, theta):
        m, river = z if with_number else (z, 0.0)
        R = fd.assemble(2 * dot(grad(m), grad(m)) * dx) if seminorm else prior(m)
        if with_number:
            R += fd.assemble(50 * river**2 * dx)
        h = head(m, river, theta)
        if flux:
            return sensors.misfit("head", h), R, {"flux": fd.assemble(exp(m) * h.dx(0) * x * dx)}
        return sensors.misfit("head", h), R

    start = fd.Function(V, name="m")
    if with_number:
        start = [start, fd.Function(fd.FunctionSpace(mesh, "R", 0), name="river")]
    modes = [fd.Function(V).interpolate(fd.cos(k * x) * fd.cos(k * y)) for k in (2, 9, 25)]
    parameters = given | {"wells": Parameter(given["wells"], modes)}
    deviations = {"recharge": Matern(V, 1.0, 0.4), "leakage": 0.2, "wells": 0.5}
    if stated:
        options["deviations"] = deviations
    return InverseProblem.from_function(model, start, parameters, **options)


def numbers(eigensolver, folder=None):
    """Return what a study finds, as plain data that does not depend on the number of ranks."""
    problem = pixels()
    invert(problem, progress=False)
    result = analyze(problem, eigensolver=eigensolver, progress=False, **limit_of(eigensolver))
    if folder is not None:
        result.save(folder)
    return {
        "method": result.settings["eigensolver"],
        "rank": result.rank,
        "ranking": result.ranking,
        "sets": result.set_indices,
        "whole": dict(zip(result.effects.parameter, result.effects.whole, strict=True)),
    }


def limit_of(eigensolver):
    """Cap the basis well below the rank."""
    return {"max_actions": 48} if eigensolver == "capped" else {}


if __name__ == "__main__":
    import sys

    found = numbers(*sys.argv[1:3])
    if fd.COMM_WORLD.rank == 0:
        print(json.dumps(found))

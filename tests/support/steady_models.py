"""Steady problems whose optimality systems differ in kind, and a comparison with dense algebra."""

from functools import cache

import firedrake as fd
import numpy as np
from firedrake import Function, assemble, div, dx, exp, grad, inner, solve

from hdsa_tape import InverseProblem, Matern, Observations, Sensors
from hdsa_tape.linalg.space import identity

PROBLEMS = {}


def listed(function):
    PROBLEMS[function.__name__] = function
    return function


@cache
def space(length=1.0):
    return fd.FunctionSpace(fd.SquareMesh(8, 8, length), "CG", 1)


def head(m, load=10.0, level=0.0):
    V = m.function_space()
    h, u, v = Function(V), fd.TrialFunction(V), fd.TestFunction(V)
    a = exp(m) * inner(grad(u), grad(v)) * dx(degree=2)
    solve(a == load * v * dx, h, fd.DirichletBC(V, level, (1, 3)))
    return h


def squares(h):
    return assemble(500 * (h - 0.4) ** 2 * dx)


def wavy(V, size=0.3, length=1.0):
    x, y = fd.SpatialCoordinate(V.mesh()) / length
    return Function(V, name="m").interpolate(size * fd.sin(3 * x) * fd.cos(2 * y))


def problem_of(model, controls, **options):
    mesh = (controls[0] if isinstance(controls, list) else controls).function_space().mesh()
    load = Function(fd.FunctionSpace(mesh, "R", 0), name="load").assign(10.0)
    return InverseProblem.from_function(model, controls, {"load": load}, **options)


@listed
def readings_at_every_node():
    V = space()
    places = np.array([(x, y) for x in np.linspace(0, 1, 9) for y in np.linspace(0, 1, 9)])
    table = Observations("head", places, places.prod(axis=1), standard_deviation=0.05)
    sensors = Sensors(table, V.mesh(), {"head": None})
    prior = Matern(V, 0.5, 0.5)

    def model(m, theta):
        return sensors.misfit("head", head(m, theta["load"])), 3 * prior(m)

    return problem_of(model, wavy(V))


@listed
def gradient_penalty():
    def model(m, theta):
        return squares(head(m, theta["load"])), assemble(inner(grad(m), grad(m)) * dx)

    return problem_of(model, wavy(space()))


@listed
def fields_and_numbers():
    """Two priors of one length, an unknown mean, a boundary value, and a logarithm of a sum."""
    V = space()
    R = fd.FunctionSpace(V.mesh(), "R", 0)
    mean = Function(R, name="mean").assign(0.1)
    level = Function(R, name="level").assign(0.2)
    source = Function(V, name="source").assign(1.0)

    def model(controls, theta):
        m, source, mean, level = controls
        h = head(m, theta["load"] * source, Function(V).assign(level))
        misfit = squares(h) + 40 * (1 + assemble(h**2 * dx)) ** 0.5
        penalty = Matern(V, 0.5, 0.5, mean)(m) + Matern(V, 0.2, 0.5)(source)
        return misfit, penalty + assemble((mean**2 + level**2) * dx(V.mesh()))

    return problem_of(model, [wavy(V), source, mean, level])


@listed
def ice_in_si_units():
    """A nonlinear vector state of 1e-6 m/s on 100 km, and a friction of 1e10 Pa s/m."""
    V = space(1e5)
    W = fd.VectorFunctionSpace(V.mesh(), "CG", 1)
    prior = Matern(V, 5e9, 5e4, 1e10)

    def model(friction, theta):
        u, v = Function(W), fd.TestFunction(W)
        viscosity = 1e18 * (1 + 1e12 * inner(u, u)) ** 0.25
        stress = 1e3 * theta["load"] * (v[0] + 0.3 * v[1])
        F = viscosity * inner(fd.sym(grad(u)), grad(v)) + friction * inner(u, v) - stress
        solve(F * dx(degree=2) == 0, u, fd.DirichletBC(W, 0, 1))
        return assemble(1e6 * ((u[0] - 7e-7) ** 2 + u[1] ** 2) * dx), prior(friction)

    start = wavy(V, 3e9, 1e5)
    return problem_of(model, start.assign(start + 1e10))


@listed
def stokes_with_a_vector_prior():
    """A mixed state whose matrix has zeros on its diagonal."""
    mesh = fd.UnitSquareMesh(5, 5)
    W = fd.VectorFunctionSpace(mesh, "CG", 1)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    prior = Matern(W, 2.0, 0.6)

    def model(force, theta):
        (u, p), (v, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
        a = (theta["load"] * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        w = Function(Z)
        solve(a == inner(force, v) * dx, w, fd.DirichletBC(Z.sub(0), 0, (1, 3, 4)))
        return assemble((1e7 * (w[0] - 0.01) ** 2 + 1e2 * w[2] ** 2) * dx), prior(force)

    return problem_of(model, Function(W, name="force").assign(1.0))


@listed
def two_solves_and_a_smoothed_penalty():
    """R goes through a solve whose result is no mere product's middle."""
    V = space()

    def model(m, theta):
        first = head(Function(V).interpolate(m + 0.2 * m**2), theta["load"])
        penalty = assemble((head(m, m + 1) ** 2 + m**2) * dx)
        return squares(first) + squares(head(m, first)), penalty

    return problem_of(model, wavy(V))


def whole(space, rows):
    return np.concatenate(space.comm.allgather(rows))


def assert_matches_dense(space, point, weights=(1.0, 0.3, -2.0)):
    """Compare all that the system answers with dense algebra on the point's own actions."""
    system = point.optimality_system()
    free = np.ones(space.local_size) if point.free is None else point.free
    kept = whole(space, free) == 1
    units = identity(space, free)
    misfit = whole(space, point.misfit_hessian(units))[kept]
    prior = whole(space, point.regularization.apply(units))[kept]
    scale = 1 / np.sqrt(np.abs(misfit.diagonal()) + prior.diagonal())
    of_scale = 2 * np.log(scale).sum()
    loads = space.random(3, seed=1)
    for weight in weights:
        matrix = scale[:, None] * (misfit + weight * prior) * scale
        inverse = scale[:, None] * np.linalg.inv(matrix) * scale
        factor = system.factorize(weight)
        assert factor.error < 1e-9
        expected = inverse @ whole(space, loads)[kept] / scale[:, None]
        for refine, tolerance in ((True, 1e-9), (False, 1e-6)):
            found = whole(space, factor.solve(loads, refine=refine))
            assert not found[~kept].any()
            gap = np.abs(found[kept] / scale[:, None] - expected).max()
            assert gap <= tolerance * np.abs(expected).max()
        diagonal = whole(space, factor.inverse_diagonal())
        assert not diagonal[~kept].any()
        np.testing.assert_allclose(diagonal[kept], inverse.diagonal(), rtol=1e-6)
        logarithm = np.linalg.slogdet(matrix)[1] - of_scale
        np.testing.assert_allclose(factor.log_determinant(), logarithm, rtol=0, atol=1e-6)
        assert system.negative_count(weight) == np.sum(np.linalg.eigvalsh(matrix) < 0)
    values = np.linalg.eigvalsh(scale[:, None] * prior * scale)
    logarithm = np.log(values).sum() - of_scale if values[0] > 1e-13 * values[-1] else -np.inf
    np.testing.assert_allclose(system.regularization_log_determinant(), logarithm, atol=1e-6)


def assert_solves_with_prior(space, point):
    """Compare H_R and its solves with the graph's own sweeps."""
    regularization = point.regularization
    block = space.random(3, seed=2)
    images = point.run.regularization.by_sweeps(block)
    found = point.run.regularization.apply(block)
    assert space.norm((found - images).ravel()) <= 1e-12 * space.norm(images.ravel())
    images = regularization.apply(block)
    shifts = [1e-3 * np.abs(images).mean(axis=1), 1e8 * np.abs(images[:, 0]) * (block[:, 0] > 0)]
    if point.optimality_system().regularization_log_determinant() > -np.inf:
        shifts.append(np.zeros(space.local_size))
    for shift in shifts:
        back = regularization.factorize(shift)(images + shift[:, None] * block)
        np.testing.assert_allclose(back, block, rtol=0, atol=1e-8)

"""Models whose controls or parameters are many numbers, in each way that users write them.

See `fresh_runs` for their form. `count` is the number of zones.
"""

from functools import cache
from itertools import pairwise

import firedrake as fd
import numpy as np
from firedrake import (
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    assemble,
    conditional,
    dot,
    dS,
    ds,
    dx,
    exp,
    grad,
    inner,
    solve,
)
from pyadjoint import stop_annotating

from support.taped_models import TIGHT

ZONED = {}
COUNT = 6


def model(function):
    ZONED[function.__name__] = function
    return function


@cache
def strips(count):
    """Return a square whose cells, lower edge and inner facets are marked 11, 12, … along x."""
    mesh = fd.UnitSquareMesh(count, 2)
    x, y = SpatialCoordinate(mesh)
    marks = []
    with stop_annotating():
        for i in range(count):
            inside = conditional(abs(count * x - fd.Constant(i + 0.5)) < 0.5 - 1e-9, 1, 0)
            for family in ("DG", "HDiv Trace"):
                marks.append(Function(FunctionSpace(mesh, family, 0)).interpolate(inside))
    return fd.RelabeledMesh(mesh, marks, [11 + i // 2 for i in range(2 * count)])


def numbers(make, mesh, count):
    R = FunctionSpace(mesh, "R", 0)
    return [make(R, 0.3 + 0.1 * np.sin(i)) for i in range(count)]


def masks(space, count):
    """Return fixed fields, each zero on most of the mesh, that overlap their neighbours."""
    x = SpatialCoordinate(space.mesh())
    with stop_annotating():
        hats = [fd.max_value(0, 1 - abs(count * x[0] - fd.Constant(i + 0.4))) for i in range(count)]
        return [Function(space).interpolate(hat * x if space.value_shape else hat) for hat in hats]


def bands(mesh, count):
    x = SpatialCoordinate(mesh)[0]
    edges = np.linspace(-0.01, 1.02, count + 1)
    return [conditional(fd.And(x >= a, x < b), 1, 0) for a, b in pairwise(edges)]


def total(weights, shapes):
    return sum(w * shape for w, shape in zip(weights, shapes, strict=True))


def misfit(u):
    return assemble((u - 0.1) ** 2 * dx)


def flow(V, conductivity, load):
    u = Function(V)
    v = TestFunction(V)
    a = conductivity * inner(grad(TrialFunction(V)), grad(v)) * dx(degree=2)
    solve(a == load(v), u, DirichletBC(V, 0, 1))
    return u


def scene(new, count):
    mesh = strips(count)
    z = numbers(new.control, mesh, count)
    return mesh, FunctionSpace(mesh, "CG", 1), z, numbers(new.parameter, mesh, count)


@model
def assigned(new, count=COUNT):
    """With weights that are not linear, a field that varies, and an offset."""
    _, V, z, theta = scene(new, count)
    shapes = masks(V, count)
    source = Function(V).assign(total(theta, shapes))
    m = Function(V).assign(total([k**2 / sum(z) for k in z], shapes) + z[0] * source - 0.2)
    return misfit(flow(V, exp(m), lambda v: source * v * dx))


@model
def interpolated(new, count=COUNT):
    mesh, V, z, theta = scene(new, count)
    m = Function(V).interpolate(fd.ln(1 + total(map(exp, z), masks(V, count))))
    source = Function(V).interpolate(total(theta, bands(mesh, count)))
    return misfit(flow(V, exp(m), lambda v: source * v * dx))


@model
def masks_in_a_form(new, count=COUNT):
    """The penalty holds a gradient of the sum, and a sum of the numbers alone."""
    mesh, V, z, theta = scene(new, count)
    m = total(z, masks(V, count))
    source = total(theta, masks(FunctionSpace(mesh, "DG", 0), count))
    u = flow(V, exp(m), lambda v: source * v * dx)
    return misfit(u), assemble(0.01 * (inner(grad(m), grad(m)) + sum(k**2 for k in z)) * dx)


@model
def conditionals_in_a_form(new, count=COUNT):
    """In the cells and on the boundary."""
    mesh, V, z, theta = scene(new, count)
    zones = bands(mesh, count)
    u = flow(V, total(map(exp, z), zones), lambda v: total(theta, zones) * v * ds(3))
    return misfit(u)


@model
def nested_conditionals_and_moving_sources(new, count=COUNT):
    mesh, V, z, theta = scene(new, count)
    x, y = SpatialCoordinate(mesh)
    m = 0.1
    for i, k in enumerate(z):
        m = conditional(x > (i + 0.45) / count, k, m)
    source = sum(
        exp(-((x - t) ** 2) - (y - k * (i + 1.5) / count) ** 2)
        for i, (k, t) in enumerate(zip(z, theta, strict=True))
    )
    return misfit(flow(V, exp(m), lambda v: source * v * dx(degree=2)))


@model
def an_integral_for_each_mask(new, count=COUNT):
    """The numbers lie inside inner products, and the masks of the load are vectors."""
    mesh, V, z, theta = scene(new, count)
    u = Function(V)
    v = TestFunction(V)
    F = inner(grad(u), grad(v)) * dx
    for k, mask in zip(z, masks(V, count), strict=True):
        F += inner(k * mask * (1 + u**2) * grad(u), grad(v)) * dx
    for t, force in zip(theta, masks(fd.VectorFunctionSpace(mesh, "CG", 1), count), strict=True):
        F -= t * dot(force, grad(v)) * dx
    solve(F == 0, u, DirichletBC(V, 0, 1), solver_parameters=TIGHT)
    return misfit(u)


@model
def subdomains(new, count=COUNT):
    """Of cells, of the boundary and of inner facets. Two zones of the load share their cells."""
    _, V, z, theta = scene(new, count)
    u = Function(V)
    v = TestFunction(V)
    F = -theta[0] * v * ds(2)
    for i, (k, t) in enumerate(zip(z, theta, strict=True)):
        F += (exp(k) * inner(grad(u), grad(v)) + (i + 1.5) * u / (k + u**2) * v) * dx(
            11 + i, degree=2
        )
        F -= t * v * ds(11 + i) + t * k * fd.avg(t * v) * dS(11 + i)
    solve(F == 0, u, DirichletBC(V, 0, 1), solver_parameters=TIGHT)
    return assemble(sum((u - k) ** 2 * dx(11 + i) for i, k in enumerate(z[:-1] + theta[:1])))


@model
def loads_in_a_mixed_space_over_time(new, count=COUNT):
    """Two steps with one matrix; the load is assembled, and is a sum of Cofunctions too."""
    mesh, V, z, theta = scene(new, count)
    W = V * V
    w = Function(W)
    old = Function(W)
    u, p = fd.TrialFunctions(W)
    v, q = fd.TestFunctions(W)
    shapes = masks(V, count)
    with stop_annotating():
        wells = [assemble(shape * q * dx) for shape in shapes]
    a = (total(z, shapes) * inner(grad(u), grad(v)) + u * v + (p - u) * q) * dx
    for _ in range(2):
        load = assemble((old[1] + total(theta, bands(mesh, count))) * v * dx)
        solve(a == assemble(load + total(theta, wells)), w)
        old.assign(w)
    return misfit(w[0] * w[1])


@model
def conditionals_on_facets(new, count=COUNT):
    """Discontinuous elements. Quadrature points, and whole facets, lie on the edges of zones."""
    mesh, _, z, theta = scene(new, count)
    V = FunctionSpace(mesh, "DG", 0)
    x = SpatialCoordinate(mesh)[0]
    edges = [0, *((i + (i % 2) / 6) / count for i in range(1, count)), 1]
    zones = [conditional(fd.And(x >= a, x < b), 1, 0) for a, b in pairwise(edges)]
    k = exp(total(z, zones))
    u = TrialFunction(V)
    v = TestFunction(V)
    h = Function(V)
    a = k * u * v * dx(degree=2) + (fd.avg(k) + k) * fd.jump(u) * fd.jump(v) * dS(degree=2)
    solve(a == total(theta, zones) * v * ds(degree=2), h)
    return misfit(h)


@model
def a_law_with_many_coefficients(new, count=10):
    """No field stands for these numbers. They meet the state, and their neighbours."""
    _, V, z, theta = scene(new, count)
    u = Function(V)
    v = TestFunction(V)
    pairs = enumerate(pairwise(z))
    k = 1 + sum(a * fd.sin((i + 1) * u + b) for i, (a, b) in pairs) / count
    source = sum(t * u**i for i, t in enumerate(theta)) / count
    F = (k * inner(grad(u), grad(v)) - source * v) * dx(degree=2)
    solve(F == 0, u, DirichletBC(V, 0, 1), solver_parameters=TIGHT)
    return misfit(u)


@model
def a_number_as_the_unknown(new, count=COUNT):
    mesh, V, z, theta = scene(new, count)
    R = FunctionSpace(mesh, "R", 0)
    level = Function(R)
    terms = zip(z, theta, masks(V, count), strict=True)
    F = sum((fd.sqrt(k**2) * level - t) * mask for k, t, mask in terms) * TestFunction(R) * dx
    solve(F == 0, level, solver_parameters=TIGHT | {"ksp_type": "cg", "pc_type": "none"})
    return misfit(level)


@model
def extruded(new, count=COUNT):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(count), 2)
    V = FunctionSpace(mesh, "CG", 1)
    z, theta = (numbers(make, mesh, count) for make in (new.control, new.parameter))
    u = flow(V, exp(total(z, masks(V, count))), lambda v: total(theta, bands(mesh, count)) * v * dx)
    return misfit(u)


def _a_residual_for_each_number(u, z, _, square):
    return (square(u - 2) + sum(square(exp(k) - 2) for k in z)) * dx(degree=0)


def _weights_of_a_residual(u, z, shapes, square):
    field = total(map(exp, z), shapes)
    return field * square(u - field) * dx(degree=0)


def _residuals_in_x(_, z, shapes, square):
    x = SpatialCoordinate(shapes[0].function_space().mesh())[0]
    return total(shapes, [square(fd.sin(k * x) - 2) for k in z]) * dx(degree=0)


def _zones(u, z, _, square):
    terms = (square(u - exp(k)) + square(fd.ln(k) - 1) + k**3 for k in z)
    return sum(term * dx(11 + i, degree=0) for i, term in enumerate(terms))


LOSSES = {
    "a residual for each number": _a_residual_for_each_number,
    "weights of a residual": _weights_of_a_residual,
    "residuals in x": _residuals_in_x,
    "subdomains": _zones,
}
"""Functionals of a state, of numbers and of their masks. `square` squares a residual."""

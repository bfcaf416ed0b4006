"""A small problem on a mesh with a hole, far from the origin, whose maps have no symmetry."""

import firedrake as fd
import numpy as np
from firedrake import dx

from hdsa_tape import InverseProblem, Parameter, analyze

WEST, SOUTH = 500e3, -1200e3
WIDTH, HEIGHT = 6000.0, 4000.0


def holed_mesh(scale=1.0):
    """Return the rectangle without the square 1 km < x, y < 2 km from its south-west corner."""
    whole = fd.RectangleMesh(6, 4, WIDTH, HEIGHT)
    x, y = fd.SpatialCoordinate(whole)
    kept = fd.conditional(fd.And(abs(x - 1500) < 500, abs(y - 1500) < 500), 0, 1)
    marker = fd.Function(fd.FunctionSpace(whole, "DG", 0)).interpolate(kept)
    mesh = fd.Submesh(fd.RelabeledMesh(whole, [marker], [9]), 2, 9)
    mesh.coordinates.dat.data_with_halos[:] += [WEST, SOUTH]
    mesh.coordinates.dat.data_with_halos[:] *= scale
    return mesh


def is_on_mesh(x, y):
    x = x - WEST
    y = y - SOUTH
    in_hole = (abs(x - 1500) < 500) & (abs(y - 1500) < 500)
    return (x >= 0) & (x <= WIDTH) & (y >= 0) & (y <= HEIGHT) & ~in_hole


def bed(x, y):
    """The estimate, which is linear and so lies in every space."""
    return 3 + (x - WEST) / 1000 + 5 * (y - SOUTH) / 1000


def analysed(scale=1.0, **described):
    """Return the result for J = ½∫w (z − bed − lift·x/6 km − error)² + ½∫(z − bed)², in km².

    With w = 9 at the west edge and rising, the estimate is the bed, and all patterns are informed.
    """
    mesh = holed_mesh(scale)
    x, y = fd.SpatialCoordinate(mesh) / scale
    space = fd.FunctionSpace(mesh, "CG", 1)
    start = fd.Function(space, name="bed").interpolate(bed(x, y))
    per_km2 = fd.Constant(1e-6 / scale**2)
    east = (x - WEST) / WIDTH

    def model(z, theta):
        residual = z - bed(x, y) - theta["lift"] * east - theta["error"]
        misfit = fd.assemble(per_km2 * (9 + 20 * east) * residual**2 / 2 * dx)
        return misfit, fd.assemble(per_km2 * (z - bed(x, y)) ** 2 / 2 * dx)

    parameters = {
        "lift": Parameter(fd.Function(fd.FunctionSpace(mesh, "R", 0)), deviation=2.0, unit="m"),
        "error": Parameter(fd.Function(fd.FunctionSpace(mesh, "DG", 0)), deviation=0.1, unit="m"),
    }
    described = {"labels": "bed height", "units": "m", "mesh_unit": "m"} | described
    problem = InverseProblem.from_function(model, start, parameters, **described)
    return analyze(problem, eigensolver="lanczos")


def of_a_quadratic():
    """Return the result whose estimate is ∫(1 + x) θ, for a quadratic field θ."""
    mesh = fd.UnitSquareMesh(3, 3)
    x, _ = fd.SpatialCoordinate(mesh)

    def model(z, theta):
        return (z - fd.assemble((1 + x) * theta["source"] * dx)) ** 2, None

    source = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    return analyze(InverseProblem.from_function(model, 0.0, {"source": source}))


def scattered(count=200):
    """Return points all over the rectangle and around it."""
    shares = np.random.default_rng(0).uniform(-0.1, 1.1, (count, 2))
    return [WEST, SOUTH] + shares * [WIDTH, HEIGHT]


def own_values(function, points):
    """Return what Firedrake finds at points, with NaN outside the mesh."""
    function.function_space().mesh().tolerance = 1e-10
    outside = np.full(function.ufl_shape, np.nan)
    found = function._at(points, dont_raise=True)
    return np.array([outside if value is None else value for value in found])

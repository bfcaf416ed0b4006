"""The geometry as a parameter or a control, against fresh runs in which the mesh really moves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, assemble, dot, dS, ds, dx, grad, inner

from hdsa_tape import HDSAError, InverseProblem, Parameter, analyze, invert
from support.fresh_runs import assert_matches_fresh_runs, problem_of
from support.taped_models import misfit, poisson


def shifted(mesh, make):
    shift = make(mesh.coordinates.function_space(), 0.02, 0.02)
    mesh.coordinates.assign(mesh.coordinates + shift)
    return fd.FunctionSpace(mesh, "CG", 1), shift


def wall(new):
    V, _ = shifted(fd.UnitSquareMesh(2, 2), new.parameter)
    z, (x, y) = new.control(V), fd.SpatialCoordinate(V.mesh())
    u = poisson(z, Function(V).interpolate(1 + x * y), y)
    return misfit(u), assemble(0.1 * z**2 * dx)


def shape(new):
    V, shift = shifted(fd.UnitSquareMesh(2, 2), new.control)
    return misfit(poisson(new.parameter(V), 1.0)), assemble(inner(shift, shift) * dx)


def facets(new):
    mesh = fd.UnitSquareMesh(2, 1)
    V, _ = shifted(mesh, new.parameter)
    z, n, h = new.control(V), fd.FacetNormal(mesh), fd.CellDiameter(mesh)
    inside = fd.jump(grad(z), n) ** 2 * fd.avg(fd.CellVolume(mesh)) * fd.FacetArea(mesh) * dS
    return assemble(inside + dot(grad(z), n) ** 2 * h * ds + z**3 * fd.Circumradius(mesh) * dx)


def fluxes(new):
    mesh = fd.UnitSquareMesh(2, 1)
    shifted(mesh, new.parameter)
    q, e = (new.control(fd.FunctionSpace(mesh, family, 1)) for family in ("RT", "N1curl"))
    return assemble((fd.div(q) ** 2 + fd.curl(e) ** 2 + dot(q, e) ** 2) * dx)


def extruded_bed(new):
    mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(2), 2)
    V, _ = shifted(mesh, new.parameter)
    u = poisson(new.control(V), 1.0)
    return misfit(u) + assemble(u**2 * fd.ds_t)


def sphere(new):
    V, _ = shifted(fd.UnitOctahedralSphereMesh(0), new.parameter)
    z = new.control(V)
    return assemble((inner(grad(z), grad(z)) + z**3) * dx)


def moved_twice(new):
    V, shift = shifted(fd.UnitIntervalMesh(3), new.parameter)
    z, mesh = new.control(V), V.mesh()
    M = assemble(z**3 * dx)
    slope = Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(z.dx(0))
    mesh.coordinates.assign(2 * mesh.coordinates + shift)
    return M + assemble(slope**2 * z * dx)


@pytest.mark.slow
@pytest.mark.parametrize("model", [moved_twice, wall, shape, facets, fluxes, extruded_bed, sphere])
def test_derivatives_match_fresh_runs(model):
    assert_matches_fresh_runs(model)


@pytest.mark.slow
def test_the_length_of_a_rod_as_a_function_leaves_the_mesh_where_it_was():
    """−u″ = z on (0, L) gives u(L) = z L²/2 at a sensor that rides on the end."""
    mesh = fd.UnitIntervalMesh(4)
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    end = fd.FunctionSpace(fd.VertexOnlyMesh(mesh, [[1.0]]), "DG", 0)
    before = mesh.coordinates.dat.data_ro.copy()

    def model(z, theta):
        mesh.coordinates.interpolate(theta["length"] * fd.SpatialCoordinate(mesh))
        u = Function(end).interpolate(poisson(Function(V), z))
        return assemble((u - 3) ** 2 * dx), None

    length = Parameter(fd.Constant(2.0))
    problem = InverseProblem.from_function(model, Function(R, val=1.0), {"length": length})
    assert float(invert(problem, progress=False).estimate) == pytest.approx(6 / 2**2)
    assert analyze(problem, progress=False).indices["length"] == pytest.approx([12 / 2**3])
    np.testing.assert_array_equal(mesh.coordinates.dat.data_ro, before)


def test_a_bare_tape_cannot_say_whether_sensors_move_with_the_mesh():
    def model(new):
        V, _ = shifted(fd.UnitIntervalMesh(3), new.parameter)
        at = fd.FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.5]]), "DG", 0)
        return misfit(Function(at).interpolate(new.control(V)))

    with pytest.raises(HDSAError, match="whether the points move.*from_function"):
        problem_of(model)

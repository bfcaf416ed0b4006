"""The whole boundary of a mesh, and its edges and corners."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from hdsa_tape.aliases import Mesh, Ufl


def over_boundary(integrand: Ufl, mesh: Mesh, degree: int) -> ufl.Form:
    """Integrate over the boundary, which on an extruded mesh has three parts."""
    if mesh.ufl_cell() == ufl.hexahedron:
        degree = max(degree, 2)  # Firedrake cannot compile a rule of one point on their facets
    measures = [fd.ds]
    if mesh.extruded:
        measures = [fd.ds_v] if mesh.extruded_periodic else [fd.ds_v, fd.ds_b, fd.ds_t]
    return sum(integrand * ds(domain=mesh, degree=degree) for ds in measures)


def sharpness(mesh: Mesh, normal: Ufl | None = None) -> fd.Function:
    """Return (3/2 (1 − |n̄|²))⁸ / h at the convex vertices of a surface, and 0 elsewhere.

    n̄ is the mean of the normals round a vertex, and h² its share of the area. So it is 0 on a
    face, 0.1/h on a box's edge, and 1/h at its corner.

    With a `normal` it is that of a stretched surface, whose n ds is `normal` ds. It is then
    taped, as the stretch may be a parameter.
    """
    if normal is None:
        with stop_annotating():
            return sharpness(mesh, fd.FacetNormal(mesh))
    area = _by_vertex(fd.sqrt(fd.dot(normal, normal)), mesh)
    normals = _by_vertex(normal, mesh)
    area = fd.conditional(area > 0, area, 1)
    bend = fd.min_value(1.5 * (1 - fd.dot(normals, normals) / area**2), 1)
    found = fd.Function(fd.FunctionSpace(mesh, "P", 1), name="sharpness")
    return found.interpolate(_convex(mesh) * bend**8 / fd.sqrt(area))


def _by_vertex(density: Ufl, mesh: Mesh) -> fd.Function:
    """Return each vertex's share of an integral over the boundary."""
    space = (fd.VectorFunctionSpace if density.ufl_shape else fd.FunctionSpace)(mesh, "P", 1)
    v = fd.TestFunction(space)
    shares = over_boundary(fd.inner(density, v), mesh, 1)
    if not annotate_tape():
        return fd.assemble(shares).riesz_representation("l2")
    # pyadjoint does not tape that, so divide by the lumped mass in a solve, and multiply again.
    lumped = fd.dx(domain=mesh, scheme="KMV", degree=1)
    found = fd.Function(space)
    a = fd.inner(fd.TrialFunction(space), v) * lumped
    fd.solve(a == shares, found, solver_parameters={"ksp_type": "preonly", "pc_type": "jacobi"})
    with stop_annotating():
        masses = fd.assemble(fd.TestFunction(fd.FunctionSpace(mesh, "P", 1)) * lumped)
    return fd.Function(space).interpolate(masses.riesz_representation("l2") * found)


@no_annotations
def _convex(mesh: Mesh) -> fd.Function:
    """Return 1 at the vertices where the surface grows as they move outwards, and else 0."""
    n = fd.FacetNormal(mesh)
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "P", 1))
    growth = fd.assemble(over_boundary(fd.div(w) - fd.dot(n, fd.dot(fd.grad(w), n)), mesh, 1))
    found = fd.Function(fd.FunctionSpace(mesh, "P", 1))
    found.dat.data_wo[:] = np.sum(_by_vertex(n, mesh).dat.data_ro * growth.dat.data_ro, axis=1) > 0
    return found

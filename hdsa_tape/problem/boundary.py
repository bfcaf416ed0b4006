"""The whole boundary of a mesh, and its edges and corners."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from hdsa_tape.aliases import Mesh, Ufl


def over_boundary(integrand: Ufl, mesh: Mesh, degree: int) -> ufl.Form:
    """Integrate over the boundary, which on an extruded mesh has three parts."""
    measures = [fd.ds]
    if mesh.extruded:
        measures = [fd.ds_v] if mesh.extruded_periodic else [fd.ds_v, fd.ds_b, fd.ds_t]
    return sum(integrand * ds(domain=mesh, degree=degree) for ds in measures)


@no_annotations
def sharpness(mesh: Mesh) -> fd.Function:
    """Return (3/2 (1 − |n̄|²))⁸ / h at the convex vertices of a surface, and 0 elsewhere.

    n̄ is the mean of the normals round a vertex, and h² its share of the area. So it is 0 on a
    face, 0.1/h on a box's edge, and 1/h at its corner.
    """
    space = fd.FunctionSpace(mesh, "P", 1)
    n = fd.FacetNormal(mesh)
    v = fd.TestFunction(space)
    w = fd.TestFunction(fd.VectorFunctionSpace(mesh, "P", 1))
    area, normal, growth = (
        fd.assemble(over_boundary(integrand, mesh, 1)).dat.data_ro.copy()
        for integrand in (v, fd.dot(w, n), fd.div(w) - fd.dot(n, fd.dot(fd.grad(w), n)))
    )
    # A convex surface grows as a vertex moves outwards.
    convex = (area > 0) & (np.sum(normal * growth, axis=1) > 0)
    bend = 1 - np.sum(normal[convex] ** 2, axis=1) / area[convex] ** 2
    found = fd.Function(space, name="sharpness")
    data = found.dat.data
    data[convex] = (1.5 * bend).clip(0, 1) ** 8 / np.sqrt(area[convex])
    return found

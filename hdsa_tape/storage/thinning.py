"""From distributed controls to pictures of bounded size."""

from __future__ import annotations

import math
from collections.abc import Iterator

import firedrake as fd
import numpy as np

from hdsa_tape.aliases import Field, FunctionSpace, Ufl
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.storage.pictures import Picture

LIMIT = 20_000
"""The most cells, or sampled points, in a picture."""

# Firedrake numbers the corners of a quadrilateral along one edge, then along the opposite one.
_SIMPLICES = {2: [[0, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [1, 3, 2]]}


def pieces(space: Space, vector: Array) -> Iterator[tuple[str, Ufl]]:
    """Split a vector into named Functions, none of them mixed, and arrays of plain numbers."""
    for name, part in space.parts.items():
        rows = vector[space.rows[name]]
        if not part.is_field:
            yield name, space.comm.bcast(rows)
            continue
        subfunctions = part.to_object(rows).subfunctions
        for i, function in enumerate(subfunctions):
            label = f"{name}[{i}]" if len(subfunctions) > 1 else name
            real = function.ufl_element().family() == "Real"
            yield label, np.array(function.dat.data_ro).ravel() if real else function


def pictures(space: Space, vector: Array, *, averaged: bool = False) -> list[Picture]:
    """Return a picture of each piece of a vector, on every rank.

    A field of several components shows its magnitude, or if `averaged` their mean.
    """
    found = []
    for name, value in pieces(space, vector):
        if isinstance(value, fd.Function):
            found.append(_picture(name, value, averaged))
        else:
            found.append(Picture(name, value[:LIMIT]))
    return found


def _picture(name: str, function: Field, averaged: bool) -> Picture:
    mesh = function.function_space().mesh()
    comm = mesh.comm
    dimension = mesh.topological_dimension
    connected = dimension in (1, 2) and not mesh.extruded
    connected = connected and comm.allreduce(mesh.cell_set.size) <= LIMIT
    if dimension and all(f.ufl_element() in fd.H1 for f in (function, mesh.coordinates)):
        nodes = fd.FunctionSpace(mesh, "CG", 1)
    else:
        family = "DQ" if mesh.ufl_cell().cellname in ("quadrilateral", "hexahedron") else "DG"
        variant = "equispaced" if connected else None
        nodes = fd.FunctionSpace(mesh, family, int(connected), variant=variant)
    places = fd.VectorFunctionSpace(mesh, nodes.ufl_element())
    shape = function.ufl_shape
    is_magnitude = bool(shape) and not averaged
    scalar = function
    if is_magnitude:
        scalar = fd.sqrt(fd.inner(function, function))
    elif shape:
        scalar = sum(function[index] for index in np.ndindex(shape)) / math.prod(shape)
    values = _nodal(scalar, nodes)
    points = _nodal(mesh.coordinates, places)
    points = points.reshape(len(values), mesh.geometric_dimension)
    if not connected:
        owned = nodes.node_set.size
        count = math.floor(owned * min(1, LIMIT / max(nodes.dim(), 1)))
        # At random, since every n-th node of a regular mesh makes stripes.
        chosen = np.sort(np.random.default_rng(0).permutation(owned)[:count])
        sample = [np.concatenate(comm.allgather(a[chosen])) for a in (values, points)]
        return Picture(name, sample[0], sample[1], is_magnitude=is_magnitude)
    corners = nodes.cell_node_map().values[: mesh.cell_set.size]
    simplices = _SIMPLICES[corners.shape[1]]
    used, cells = np.unique(corners[:, simplices].ravel(), return_inverse=True)
    cells = cells.reshape(-1, dimension + 1) + (comm.exscan(len(used)) or 0)
    whole = [np.concatenate(comm.allgather(a)) for a in (values[used], points[used], cells)]
    return Picture(name, whole[0], whole[1], whole[2].astype(np.int32), is_magnitude=is_magnitude)


def _nodal(expression: Ufl, space: FunctionSpace) -> Array:
    """Return nodal values, halo included, sparing a kernel where they are at hand."""
    if not (isinstance(expression, fd.Function) and expression.function_space() == space):
        expression = fd.Function(space).interpolate(expression)
    return np.array(expression.dat.data_ro_with_halos)

"""Where the degrees of freedom of a control or a parameter live."""

from __future__ import annotations

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.aliases import FunctionSpace
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Stack


def locations_of(stack: Stack) -> Array | None:
    """Return the point of each degree of freedom, if they are all point values."""
    found = []
    for layout in stack.layouts:
        nodes = nodes_of(layout.space) if layout.is_field else None
        if nodes is None:
            return None
        found.append(np.repeat(nodes, layout.space.block_size, axis=0))
    return np.concatenate(found) if len({nodes.shape[1] for nodes in found}) == 1 else None


@no_annotations
def nodes_of(space: FunctionSpace) -> Array | None:
    """Return the point of each of this rank's nodes in an unmixed space, if they are points."""
    if not space.finat_element.has_pointwise_dual_basis:
        return None
    element = space.ufl_element()
    mesh = space.mesh()
    scalar = element.sub_elements[0] if element.sub_elements else element
    if scalar.reference_value_shape:
        return None
    points = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(mesh.coordinates)
    return points.dat.data_ro.reshape(-1, mesh.geometric_dimension)

"""Where on a mesh an integral or an interpolation looks at its expression."""

from __future__ import annotations

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from hdsa_tape.aliases import FunctionSpace, Indices, Mesh, Ufl
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.linalg.sparse.layout import Layout

_FAMILIES = {"cell": "Quadrature", "exterior_facet": "Boundary Quadrature"}


def quadrature_points(form: ufl.Form, integral: ufl.Integral) -> FunctionSpace | None:
    """Return the space of values at the points of an integral of a pinned form, if there is one."""
    mesh = integral.ufl_domain()
    kind = integral.integral_type()
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if len(extract_domains(form)) > 1 or kind not in _FAMILIES or not isinstance(scheme, str):
        return None
    if not mesh.topological_dimension:
        return fd.FunctionSpace(mesh, "DG", 0)
    if kind != "cell" and (mesh.extruded or mesh.topological_dimension == 1):
        return None
    if _has_split_cells(form, mesh):
        return None
    degree = metadata["quadrature_degree"]
    element = finat.ufl.FiniteElement(_FAMILIES[kind], mesh.ufl_cell(), degree, quad_scheme=scheme)
    return fd.FunctionSpace(mesh, element)


def _has_split_cells(form: ufl.Form, mesh: Mesh) -> bool:
    """Whether a form holds a macro element, for which the compiler takes a composite rule."""
    fields = (*form.arguments(), *form.coefficients(), mesh.coordinates)
    spaces = {V for field in fields for V in field.function_space() if not is_real(V)}
    return any(V.finat_element.complex.is_macrocell() for V in spaces)


def nodal_points(expression: Ufl, target: FunctionSpace) -> FunctionSpace | None:
    """Return the space of the values that an interpolation takes in each cell, if there is one."""
    mesh = target.mesh().unique()
    if (
        len(target) > 1
        or is_real(target)
        or any(m is not mesh for m in extract_domains(expression))
    ):
        return None
    element = target.ufl_element()
    if element.mapping() != "identity" or not target.finat_element.has_pointwise_dual_basis:
        return None
    if isinstance(element, finat.ufl.MixedElement):  # a vector or a tensor
        element = element.sub_elements[0]
    space = fd.FunctionSpace(mesh, element)
    return space if space.finat_element.is_dg() else space.broken_space()


def cells_of(cells: Layout, integral_type: str, subdomain: int) -> Indices:
    """Return this rank's rows of a field in DG0, for the cells that a marked integral touches."""
    space = cells.space
    mesh = space.mesh()
    if integral_type.endswith(("_top", "_bottom", "_horiz")) or integral_type == "cell":
        nodes = space.cell_node_map()
    elif integral_type.startswith("exterior"):
        nodes = space.exterior_facet_node_map()
    else:
        nodes = space.interior_facet_node_map()
    rows = nodes.values_with_halo[mesh.measure_set(integral_type, subdomain).indices].ravel()
    if mesh.extruded:
        rows = np.add.outer(rows, np.arange(mesh.layers - 1) * space.offset[0]).ravel()
    return np.unique(rows[(rows >= 0) & (rows < cells.local_size)])

"""Where on a mesh an integral or an interpolation looks at its expression."""

from __future__ import annotations

from dataclasses import dataclass

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from ufl.domain import extract_domains

from hdsa_tape.aliases import FunctionSpace, Indices, Mesh, Ufl
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.linalg.sparse.layout import Layout


@dataclass(frozen=True)
class Points:
    """The points where an expression is evaluated, with a row of `layout` for each.

    They are the nodes of an interpolation, or those of an `integral`. On interior facets, `side`
    is the restriction that the expression lies under, if any.
    """

    layout: Layout
    integral: ufl.Integral | None = None
    side: str | None = None

    @property
    def _is_interior(self) -> bool:
        return self.integral is not None and self.integral.integral_type().startswith("interior")

    def read(self, values: fd.Function) -> Ufl:
        """Return what stands for an expression, given a Function of its values."""
        return values("+") if self._is_interior and self.side is None else values

    def moments(self, expression: Ufl) -> ufl.Form:
        """Return the form whose entries are an expression's values times the quadrature weights.

        An interpolation rounds the coordinates otherwise than an assembly does, and so may put a
        point that lies on the edge of a zone on its other side.
        """
        assert self.integral is not None
        test = fd.TestFunction(self.layout.space)
        integrand = expression * self.read(test)
        if self.side is not None:
            integrand = integrand(self.side)
        return ufl.Form([self.integral.reconstruct(integrand)])


def quadrature_points(form: ufl.Form, integral: ufl.Integral, layouts: Layouts) -> Points | None:
    """Return those of an integral in a pinned form, if a function space can hold them."""
    mesh = integral.ufl_domain()
    metadata = integral.metadata()
    scheme = metadata.get("quadrature_rule", "default")
    if len(extract_domains(form)) > 1 or not isinstance(scheme, str):
        return None
    if not mesh.topological_dimension:
        return Points(layouts.field(fd.FunctionSpace(mesh, "DG", 0)))
    on_cells = integral.integral_type() == "cell"
    if not (on_cells or (mesh.ufl_cell().is_simplex and mesh.topological_dimension > 1)):
        return None
    if _has_split_cells(form, mesh):
        return None
    family = "Quadrature" if on_cells else "Boundary Quadrature"
    degree = metadata["quadrature_degree"]
    element = finat.ufl.FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme=scheme)
    everywhere = ufl.Integral(
        ufl.as_ufl(1.0), integral.integral_type(), mesh, "everywhere", metadata, None
    )
    return Points(layouts.field(fd.FunctionSpace(mesh, element)), everywhere)


def _has_split_cells(form: ufl.Form, mesh: Mesh) -> bool:
    """Whether a form holds a macro element, for which the compiler takes a composite rule."""
    fields = (*form.arguments(), *form.coefficients(), mesh.coordinates)
    spaces = {V for field in fields for V in field.function_space() if not is_real(V)}
    return any(V.finat_element.complex.is_macrocell() for V in spaces)


def nodal_points(expression: Ufl, target: FunctionSpace, layouts: Layouts) -> Points | None:
    """Return those of an interpolation, cell by cell, if its nodes are values at points."""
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
    return Points(layouts.field(space if space.finat_element.is_dg() else space.broken_space()))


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

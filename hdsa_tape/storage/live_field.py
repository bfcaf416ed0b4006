"""From a Firedrake field to the plain arrays of a `Patch`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import accumulate, pairwise, product
from typing import Any

import firedrake as fd
import numpy as np
from finat.point_set import PointSet
from gem.interpreter import evaluate
from pyadjoint import no_annotations
from pyop2 import op2

from hdsa_tape.aliases import Field, FunctionSpace, Indices, Record
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.storage.field_map import Domain
from hdsa_tape.storage.patch import Element, Patch

_SIMPLICES = {"quadrilateral": (1, 1), "hexahedron": (1, 1, 1)}
_APPROXIMATED = "Its element is no polynomial on a cell, so it was interpolated by one."


class LiveField:
    """One unmixed field of the controls or the parameters. Call its methods on all ranks.

    Attributes
    ----------
    described
        Its `name`, `label` and `unit`.
    rows
        Its rows in a vector of this rank.
    """

    def __init__(self, function: Field, rows: slice, described: Record) -> None:
        self.space = function.function_space()
        self.rows = rows
        self.described = described
        self.shape = tuple(function.ufl_shape)
        self.dimension = self.space.mesh().topological_dimension
        self.is_continuous = self.space.ufl_element() in fd.H1
        self._twin: LiveField | None = None

    def share_cells(self, others: Iterable[LiveField]) -> None:
        """Take the `domain` of a field in the same space, to store and search it once."""
        self._twin = next((other for other in others if other.space == self.space), None)

    @cached_property
    def is_nodal(self) -> bool:
        """Whether its coefficients are the values of its components at points."""
        element = _scalar_element(self.space)
        has_points = self.space.finat_element.has_pointwise_dual_basis
        is_whole = self.space.block_size == self.space.value_size  # unlike a symmetric tensor
        is_plain = element.mapping() == "identity" and not element.reference_value_shape
        return has_points and is_whole and is_plain and self.caveat is None

    @cached_property
    def caveat(self) -> str | None:
        """What its maps must say if they are not the function itself."""
        scalar = getattr(self.space.finat_element, "base_element", self.space.finat_element)
        return _APPROXIMATED if scalar.complex.is_macrocell() else None

    @cached_property
    def _nodal_space(self) -> FunctionSpace:
        """Its own space, or else a discontinuous one that holds it."""
        if self.is_nodal:
            return self.space
        mesh = self.space.mesh()
        degree = self.space.ufl_element().embedded_superdegree + (2 if self.caveat else 0)
        base = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
        family = "DQ" if base.cellname in _SIMPLICES else "DG"
        scalar = fd.FunctionSpace(mesh, family, degree, vfamily="DG", vdegree=degree).ufl_element()
        if not self.shape:
            return fd.FunctionSpace(mesh, scalar)
        return fd.TensorFunctionSpace(mesh, scalar, shape=self.shape)

    @cached_property
    @no_annotations
    def domain(self) -> Domain:
        """This rank's cells."""
        if self._twin is not None:
            return self._twin.domain
        mesh = self.space.mesh()
        cell = mesh.ufl_cell()
        simplices: tuple[int, ...] = ()
        factors = cell.sub_cells if mesh.extruded else [cell]
        for factor in factors:
            simplices += _SIMPLICES.get(factor.cellname, (factor.topological_dimension,))
        places = np.array(mesh.coordinates.dat.data_ro_with_halos)
        places = places.reshape(len(places), mesh.geometric_dimension)
        geometry = _element(mesh.coordinates.function_space())
        return Domain([Patch(simplices, _element(self._nodal_space), geometry, places)], mesh.comm)

    @no_annotations
    def nodal(self, rows: Array) -> Array:
        """Return the values at the nodes of `domain`, for this rank's coefficients."""
        function = fd.Function(self.space)
        function.dat.data_wo[...] = rows.reshape(function.dat.data_ro.shape)
        if not self.is_nodal:
            function = fd.Function(self._nodal_space).interpolate(function)
        values = np.array(function.dat.data_ro_with_halos)
        return values.reshape(len(values), self.space.value_size)

    @no_annotations
    def sum_around(self, values: Array) -> Array:
        """Return at each node the sum of the means of its cells, which several ranks may own."""
        nodes = self.domain.patches[0].element.nodes
        own = np.zeros_like(values)
        np.add.at(own, nodes, values[nodes].mean(axis=1, keepdims=True))
        total = fd.Function(self._nodal_space).dat
        total.data_wo_with_halos[...] = own.reshape(total.shape)
        total.local_to_global_begin(op2.INC)
        total.local_to_global_end(op2.INC)
        return np.array(total.data_ro_with_halos).reshape(values.shape)


@no_annotations
def fields_of(space: Space, name: str) -> Iterator[tuple[str, Field, slice]]:
    """Yield the fields of a part that have cells: the suffix of its name, a Function, its rows."""
    part = space.parts[name]
    owner = part.to_object(np.zeros(part.local_size)) if part.is_field else None
    if not isinstance(owner, fd.Function):
        return
    # As in `pieces_of`, each number of a Real space counts as a piece.
    pieces = []
    for function in owner.subfunctions:
        own = function.function_space()
        pieces += [None] * own.value_size if is_real(own) else [function]
    ends = pairwise(accumulate(part.fields, initial=space.rows[name].start))
    for i, (function, (start, stop)) in enumerate(zip(pieces, ends, strict=True)):
        if function is not None and _fills_cells(function.function_space()):
            yield f"[{i}]" if len(pieces) > 1 else "", function, slice(start, stop)


def _fills_cells(space: FunctionSpace) -> bool:
    """Say whether its functions have values all over the cells, and not just at points or edges."""
    family = _scalar_element(space).family()
    is_partial = family in ("Quadrature", "Boundary Quadrature", "HDiv Trace")
    return bool(space.mesh().topological_dimension) and not is_partial


def _scalar_element(space: FunctionSpace) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if element.sub_elements else element


def _element(space: FunctionSpace) -> Element:
    """Fit polynomials to the basis at Chebyshev's points of the unit cube, which is exact."""
    scalar = getattr(space.finat_element, "base_element", space.finat_element)
    degree = int(np.max(scalar.degree))
    dimension = space.mesh().topological_dimension
    line = (np.polynomial.chebyshev.chebpts1(degree + 1) + 1) / 2
    xi = np.array(list(product(line, repeat=dimension)))
    points = PointSet(xi)
    (table,) = evaluate([scalar.basis_evaluation(0, points)[(0,) * dimension]])
    values = table.broadcast(points.indices).reshape(-1, scalar.space_dimension())
    # That of a constant does not depend on the point.
    values = np.broadcast_to(values, (len(xi), values.shape[1]))
    return Element.fitted(_cell_nodes(space), xi, values, degree)


def _cell_nodes(space: FunctionSpace) -> Indices:
    """Return the nodes of the cells that this rank owns, in every layer of an extruded mesh."""
    mesh = space.mesh()
    numbering = space.cell_node_map()
    nodes = numbering.values[: mesh.cell_set.size]
    if not mesh.extruded:
        return nodes
    count = mesh.layers - 1
    layers = np.arange(count)[:, None]
    if mesh.extruded_periodic:
        turns = numbering.offset_quotient
        if turns is None:  # a discontinuous element shares no node with the next layer
            turns = 0
        layers = (layers + turns) % count - turns % count
    stacked = nodes[:, None] + layers * numbering.offset
    return stacked.reshape(-1, nodes.shape[1]).astype(nodes.dtype)

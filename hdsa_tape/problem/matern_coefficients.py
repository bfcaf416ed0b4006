"""The deviation, the length and the anisotropy of a Matérn field, which may vary in space.

A deviation is read at the field's nodes. The others are read at the centres of the cells, so that
each cell has the matrices of a uniform field.

With the ratio r along the unit vector e, S is the matrix of ∇u·H∇v, where H = I + (r² − 1) eeᵀ, and
the boundary's mass has the weight √(n·Hn) for the normal n. All of A and M then have the weight
κᵈ/r, and a has κ² in place of κ^ν.
"""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, no_annotations

from hdsa_tape import validation
from hdsa_tape.aliases import FunctionSpace, Mask, Mesh, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import is_real, to_arrays
from hdsa_tape.derivatives.equations.expressions import jumps_between_cells, require_interpolable
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array

Anisotropy = tuple[Value, Value] | None
"""A ratio of lengths, and the direction along which it holds."""

_ROUNDING = 1e-12  # of a map's greatest value: what interpolation may make of a zero
_NO_DATA = 1e30  # the fill values of NetCDF and GeoTIFF are beyond this
_PAIR = "a pair (ratio, direction), such as (3, (1, 0)) or (3, velocity)"


class Extremes(NamedTuple):
    """The least and the greatest value of something, over all ranks."""

    least: float
    most: float

    def __str__(self) -> str:
        least = f"{self.least:g}"
        most = f"{self.most:g}"
        return most if least == most else f"{least} to {most}"


class Spans(NamedTuple):
    """What a field's coefficients come to.

    Attributes
    ----------
    ratio, along
        The anisotropy's ratio and the length along its direction, if there is one.
    zero_at
        A place where the deviation is zero, if there is one.
    """

    deviation: Extremes
    length: Extremes
    ratio: Extremes | None
    along: Extremes | None
    zero_at: str | None


class Metric(NamedTuple):
    """The length ℓ, and the ratio r along the unit vector e, as they enter a form.

    Without an anisotropy r is 1, and so it is where the given direction vanishes.
    """

    length: Ufl
    ratio: Ufl = 1
    direction: Ufl | None = None

    def stretched(self, a: Ufl, b: Ufl) -> Ufl:
        """Return a·H b with H = I + (r² − 1) e eᵀ, on the last axis of a and b."""
        plain = fd.inner(a, b)
        if self.direction is None:
            return plain
        along = fd.inner(fd.dot(a, self.direction), fd.dot(b, self.direction))
        return plain + (self.ratio**2 - 1) * along


class Coefficients(NamedTuple):
    """The three, as the user gave them for a field in `space`."""

    space: FunctionSpace
    deviation: Value
    length: Value
    anisotropy: Anisotropy

    @property
    def is_plain(self) -> bool:
        """Whether the correlation is the same in every place and direction."""
        return self.anisotropy is None and not varies(self.length)

    def scales(self) -> fd.Function:
        """Return a deviation that varies at the nodes, taped. On a jump it is the cells' mean."""
        nodes = scalars_of(self.space)
        if not jumps_between_cells(self.deviation, nodes.mesh()):
            return fd.Function(nodes).interpolate(self.deviation)
        # Plain interpolation would keep the value of one cell, and the partition would choose it.
        total = fd.Function(nodes).interpolate(self.deviation, access=fd.INC)
        return fd.Function(nodes).interpolate(total / _cells_at(nodes))

    def metric(self) -> Metric:
        """Return the length and the anisotropy, taped."""
        mesh = self.space.mesh()
        length = _by_cell(self.length, mesh)
        if self.anisotropy is None:
            return Metric(length)
        ratio, direction = self.anisotropy
        vector = _by_cell(_as_vector(direction, mesh), mesh)
        if mesh.topological_dimension < mesh.geometric_dimension:
            vector = ufl.Jacobian(mesh) * ufl.JacobianInverse(mesh) * vector  # on the surface
        square = fd.inner(vector, vector)
        unit = vector / fd.sqrt(fd.conditional(square > 0, square, 1))
        return Metric(length, fd.conditional(square > 0, _by_cell(ratio, mesh), 1), unit)

    def values(self) -> list[Array]:
        """Return this rank's numbers behind all three, to tell if they have changed."""
        return [x for value in (self.deviation, self.length, self.anisotropy) for x in _data(value)]

    @no_annotations
    def spans(self) -> Spans:
        """Say what the three come to at present, or refuse them. Call it on all ranks."""
        mesh = self.space.mesh()
        deviation, zero_at = self._deviations()
        length = _positive_span("length", self.length, mesh)
        if self.anisotropy is None:
            return Spans(deviation, length, None, None, zero_at)
        is_pair = isinstance(self.anisotropy, tuple | list) and len(self.anisotropy) == 2
        if not is_pair:
            raise validation.refusal("The anisotropy of a Matern field", _PAIR, self.anisotropy)
        _require_direction(self.anisotropy[1], mesh)
        ratio = _positive_span("anisotropy's ratio", self.anisotropy[0], mesh)
        metric = self.metric()
        along = _span(read(metric.ratio * metric.length, cells_of(mesh)))
        return Spans(deviation, length, ratio, along, zero_at)

    def _deviations(self) -> tuple[Extremes, str | None]:
        mesh = self.space.mesh()
        if not varies(self.deviation):
            return _positive_span("deviation", self.deviation, mesh), None
        what = "The deviation of a Matern field"
        _require_shape(what, self.deviation, mesh, ())
        nodes = scalars_of(self.space)
        if not nodes.finat_element.has_pointwise_dual_basis:
            raise InputError(f"{what} can vary only if the field has Lagrange elements.")
        if jumps_between_cells(self.deviation, mesh):
            nodes = nodes.broken_space()
        found = read(self.deviation, nodes)
        _require_finite(what, found)
        values = without_rounding(found)
        _refuse_any(f"{what} must not be negative", found, values < 0)
        span = _span(found)
        if not span.most:
            raise InputError(f"{what} must be a positive number somewhere, and is 0 everywhere.")
        zero = first_of(found, values == 0)
        if zero is None:
            return span, None
        return Extremes(0.0, span.most), zero[0]


def varies(value: Value) -> bool:
    """Whether something is a field or an expression, and not one number."""
    return isinstance(value, ufl.core.expr.Expr) and not is_uniform(value)


def is_uniform(value: Value) -> bool:
    """Whether something is a Constant, or a Function in the Real space."""
    real = isinstance(value, fd.Function) and is_real(value.function_space())
    return real or isinstance(value, fd.Constant)


def in_form(value: Value, mesh: Mesh) -> Ufl:
    """Return a number, or several, as UFL."""
    if isinstance(value, AdjFloat):  # a form would take it for a plain number, off the tape
        return fd.Function(fd.FunctionSpace(mesh, "R", 0)).assign(value)
    return value if hasattr(value, "ufl_shape") else fd.Constant(np.array(value, dtype=float))


def cells_of(mesh: Mesh, shape: tuple[int, ...] = ()) -> FunctionSpace:
    """Return the space of a number, or of a vector, in each cell."""
    return fd.VectorFunctionSpace(mesh, "DG", 0) if shape else fd.FunctionSpace(mesh, "DG", 0)


@no_annotations
def read(value: Ufl, space: FunctionSpace) -> fd.Function:
    """Interpolate, with NaN beyond the mesh that the value is on."""
    return fd.Function(space).interpolate(
        value, allow_missing_dofs=True, default_missing_val=np.nan
    )


def without_rounding(field: fd.Function) -> Array:
    """Return a map's values, with those that are zero but for rounding as zero."""
    values = field.dat.data_ro
    return np.where(np.abs(values) > _ROUNDING * _span(field).most, values, 0.0)


def places_of(space: FunctionSpace) -> Array:
    """Return the point of each of this rank's nodes."""
    mesh = space.mesh()
    points = read(mesh.coordinates, fd.VectorFunctionSpace(mesh, scalars_of(space).ufl_element()))
    return np.array(points.dat.data_ro).reshape(-1, mesh.geometric_dimension)


def first_of(field: fd.Function, chosen: Mask) -> tuple[str, float] | None:
    """Return the place and the value of the chosen node that has the least coordinates."""
    comm = field.comm
    if not comm.allreduce(int(chosen.sum())):
        return None
    points = places_of(field.function_space())[chosen]
    own = np.column_stack([points, field.dat.data_ro[chosen]])
    first = own[np.lexsort(points.T[::-1])[:1]]
    *point, value = min(row for rows in comm.allgather(first.tolist()) for row in rows)
    size = max(map(abs, point))
    return f"({', '.join(f'{x if abs(x) > _ROUNDING * size else 0:.7g}' for x in point)})", value


def scalars_of(space: FunctionSpace) -> FunctionSpace:
    """Return the space of one component."""
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0] if space.value_shape else element)


@no_annotations
def _cells_at(nodes: FunctionSpace) -> fd.Function:
    return fd.Function(nodes).interpolate(fd.Constant(1.0), access=fd.INC)


def _by_cell(value: Value, mesh: Mesh) -> Ufl:
    if varies(value):
        return fd.Function(cells_of(mesh, value.ufl_shape)).interpolate(value)
    return in_form(value, mesh)


def _as_vector(direction: Value, mesh: Mesh) -> Value:
    """Join components of which some are UFL, or on the tape."""
    if validation.is_ufl(direction) or not any(map(_is_taped, direction)):
        return direction
    return fd.as_vector([in_form(component, mesh) for component in direction])


def _is_taped(value: Value) -> bool:
    return isinstance(value, AdjFloat) or validation.is_ufl(value)


def _data(value: Value) -> list[Array]:
    if isinstance(value, tuple | list):
        return [x for entry in value for x in _data(entry)]
    if isinstance(value, ufl.core.expr.Expr):
        return [x for terminal in terminals(value) for x in to_arrays(terminal)]
    array = validation.as_array(value)
    return [] if array is None else [array.copy()]


def _span(field: fd.Function) -> Extremes:
    values = field.dat.data_ro
    ends = field.comm.allgather((values.min(initial=np.inf), values.max(initial=-np.inf)))
    return Extremes(float(np.min(ends, axis=0)[0]), float(np.max(ends, axis=0)[1]))


def _positive_span(name: str, value: Value, mesh: Mesh) -> Extremes:
    what = f"The {name} of a Matern field"
    if varies(value):
        _require_shape(what, value, mesh, ())
        found = read(value, cells_of(mesh))
        _require_finite(what, found)
        _refuse_any(f"{what} must be positive", found, found.dat.data_ro <= 0)
        return _span(found)
    if is_uniform(value):
        _require_shape(what, value, mesh, ())
        value = float(to_arrays(value)[0][0])
    if not isinstance(value, Real):
        raise validation.refusal(what, "a positive number, a Function or an expression", value)
    number = validation.positive(what, float(value) if isinstance(value, float) else value)
    return Extremes(number, number)


def _require_direction(direction: Value, mesh: Mesh) -> None:
    what = "The direction in the anisotropy of a Matern field"
    dimension = mesh.geometric_dimension
    if not validation.is_ufl(direction):
        is_vector = validation.is_listed(direction) and len(direction) == dimension
        if not is_vector or not all(map(_is_component, direction)):
            takes = f"{dimension} numbers or a vector field"
            raise validation.refusal(what, takes, direction, f"The anisotropy is {_PAIR}.")
    vector = in_form(_as_vector(direction, mesh), mesh)
    _require_shape(what, vector, mesh, (dimension,))
    vectors = read(vector, cells_of(mesh, (dimension,)))
    sizes = fd.Function(cells_of(mesh))
    sizes.dat.data_wo[:] = np.abs(vectors.dat.data_ro).reshape(-1, dimension).max(axis=1)
    _require_finite(what, sizes)
    if not _span(sizes).most:
        raise InputError(f"{what} is 0 everywhere.")


def _is_component(value: Value) -> bool:
    return isinstance(value, Real) or getattr(value, "ufl_shape", None) == ()


def _require_shape(what: str, value: Ufl, mesh: Mesh, shape: tuple[int, ...]) -> None:
    if not is_uniform(value):
        require_interpolable(what, value, mesh, from_others=True)
    if value.ufl_shape != shape:
        takes = f"{shape[0]} components" if shape else "one number"
        raise InputError(f"{what} must have {takes} at a point, not the shape {value.ufl_shape}.")


def _require_finite(what: str, field: fd.Function) -> None:
    # Interpolation spreads a NaN over the cells round it, so the place is not exact.
    if found := first_of(field, ~(np.abs(field.dat.data_ro) < _NO_DATA)):
        place, value = found
        raise InputError(
            f"{what} must have a value everywhere, but is {value:g} near {place}. Fill the map's "
            "gaps, and let it cover the whole mesh."
        )


def _refuse_any(rule: str, field: fd.Function, is_wrong: Mask) -> None:
    if found := first_of(field, is_wrong):
        place, value = found
        raise InputError(f"{rule}, but is {value:g} at {place}.")

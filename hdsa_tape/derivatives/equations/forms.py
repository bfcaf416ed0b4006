"""A variational form over stand-ins, with its first and second derivatives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cached_property, partial
from itertools import combinations_with_replacement
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl.algorithms import expand_derivatives

from hdsa_tape.aliases import FunctionSpace, Options, Ufl
from hdsa_tape.derivatives.equations.assembler import Assembler, Workspace
from hdsa_tape.derivatives.equations.directions import (
    Bundle,
    Unit,
    along,
    bundled,
    meeting,
    units_of,
)
from hdsa_tape.derivatives.equations.form_tensors import Colourings, FormTensors
from hdsa_tape.derivatives.equations.quadrature import is_zero, pin_degrees
from hdsa_tape.derivatives.equations.slots import Slot, Slots
from hdsa_tape.derivatives.graph.node import MatrixTerm
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Map, Sparse, from_values
from hdsa_tape.linalg.sparse.pattern import Pattern

_WORKSPACES: WeakKeyDictionary[Layout, dict[Hashable, Workspace]] = WeakKeyDictionary()
"""By the layout of their rows, so they last as long as a problem does."""


def form_key(form: Ufl) -> Hashable:
    """Return what two forms share exactly when they differ only in their coefficients' values."""
    if is_zero(form):
        return None
    subsets = tuple(id(integral.subdomain_data()) for integral in form.integrals())
    spaces = tuple(f.function_space().mesh() for f in (*form.arguments(), *form.coefficients()))
    return form.signature(), form.ufl_domains(), spaces, subsets


def blocks(form: Ufl, options: Options | None = None) -> dict[tuple[int, ...], Ufl]:
    """Split a form by the subspaces of its arguments, as Firedrake does, and pin each part."""
    if is_zero(form):
        return {}
    parts = {
        index: pin_degrees(part, options) for index, part in split_form(form) if not is_zero(part)
    }
    return {index: part for index, part in parts.items() if not is_zero(part)}


class SubForm:
    """One form without mixed or Real arguments, and its assembler."""

    def __init__(self, form: Ufl, slots: Slots, rows: Layout, columns: Layout) -> None:
        self.form = form
        self._slots = slots
        self.shape = (rows, columns)
        self.used = slots.used_by(form)
        self.kind: Hashable = hash((form_key(form), self.shape)), form.signature()

    @cached_property
    def _assembler(self) -> Assembler:
        return Assembler(self.form, _WORKSPACES.setdefault(self.shape[0], {}))

    @property
    def read(self) -> list[Slot]:
        return [self._slots.all[position] for position in self.used]

    def values(self, binding: Sequence[Variable], point: Point) -> Array:
        """Assemble it, and return the number, the vector, or the matrix's entries."""
        self._slots.load(self.used, binding, point)
        return self._assembler()

    def at(self, values: Sequence[Array]) -> Array:
        """As `values`, with a value for each stand-in that it reads."""
        for slot, value in zip(self.read, values, strict=True):
            slot.load(value)
        return self._assembler()

    @cached_property
    def pattern(self) -> Pattern | None:
        indices = self._assembler.pattern
        return indices and Pattern(*self.shape, *indices)

    def as_map(self, value: Array) -> Map:
        return Sparse(self.pattern, value) if self.pattern else from_values(*self.shape, value)

    def _build(self, binding: Sequence[Variable], point: Point) -> Map:
        return self.as_map(self.values(binding, point))

    def recipe(self, binding: Sequence[Variable]) -> MatrixRecipe:
        variables = [binding[i] for i in self.used]
        return MatrixRecipe(self.kind, variables, partial(self._build, binding), self.compile)

    def compile(self) -> None:
        self._assembler.compile()


def _derivative(form: Ufl, slots: Slots, position: int | Bundle, order: int = 0) -> Ufl | None:
    """Differentiate in one stand-in, or in a bundle. Return None if that gives zero."""
    if isinstance(position, Bundle):
        derived = None if form is None else position.derivative(form, order)
        return None if is_zero(derived) else derived
    slot = slots.all[position]
    if form is None or slot.symbol not in form.coefficients():
        return None
    direction = slot.direction(len(form.arguments()))
    derived = slot.derivative(form, direction)
    return None if is_zero(derived) else derived


class Family:
    """The rows of a residual or of an assembly, with derivatives made at their first use.

    Parameters
    ----------
    slots
        The stand-ins. The last ones are the multipliers, one for each row, unless `scalar`.
    rows
        For each row, its form tested with its multiplier, μᵢᵀFᵢ, or None if that is zero.
    scalar
        The one row is a functional, whose multiplier is a mere factor.
    """

    def __init__(
        self, slots: Slots, rows: Sequence[Ufl | None], *, scalar: Layout | None = None
    ) -> None:
        self.slots = slots
        self.is_scalar = scalar is not None
        self.arity = len(slots.all) - (0 if self.is_scalar else len(rows))
        self.layouts = [scalar] if scalar else [slot.layout for slot in slots.all[self.arity :]]
        tested = [row for row in rows if row is not None]
        self.lagrangian = sum(tested[1:], tested[0]) if tested else None
        self.kinks = slots.under_kinks(tested)
        self._rows = [self._untested(i, row) for i, row in enumerate(rows)]
        self._gradients: dict[int | Bundle, Ufl | None] = {}
        self._bundles: dict[tuple[int, ...], Bundle] = {}
        self._meeting: dict[tuple[int, ...], list[tuple[int, int]]] = {}
        self._pieces: dict[Hashable, SubForm | None] = {}
        self._tensors: dict[SubForm, FormTensors] = {}
        self._colourings = Colourings()

    def _untested(self, index: int, row: Ufl | None) -> Ufl | None:
        if row is None or self.is_scalar:
            return row
        slot = self.slots.all[self.arity + index]
        row = ufl.replace(row, {slot.symbol: slot.direction(0)})
        return None if is_zero(row) else row

    def _piece(self, key: Hashable, form: Ufl, rows: Layout, columns: Layout) -> None:
        self._pieces[key] = None if form is None else SubForm(form, self.slots, rows, columns)

    def _value(self, row: int) -> SubForm | None:
        if ("value", row) not in self._pieces:
            self._piece(("value", row), self._rows[row], self.layouts[row], self.layouts[row])
        return self._pieces["value", row]

    def evaluate(self, binding: Sequence[Variable], point: Point) -> list[Array]:
        return [
            piece.values(binding, point) if (piece := self._value(i)) else np.zeros(row.local_size)
            for i, row in enumerate(self.layouts)
        ]

    def kernels(self) -> list[Callable[[], None]]:
        """Return the calls that compile the rows' values."""
        return [piece.compile for piece in map(self._value, range(len(self.layouts))) if piece]

    def first(self, row: int, position: int | Bundle) -> SubForm | None:
        key = ("first", row, position)
        if key not in self._pieces:
            form = _derivative(self._rows[row], self.slots, position)
            self._piece(key, form, self.layouts[row], self._layout(position))
        return self._pieces[key]

    def second(self, a: int | Bundle, b: int | Bundle) -> SubForm | None:
        key = ("second", a, b)
        if key not in self._pieces:
            if a not in self._gradients:
                self._gradients[a] = _derivative(self.lagrangian, self.slots, a)
            form = _derivative(self._gradients[a], self.slots, b, 1)
            self._piece(key, form, self._layout(a), self._layout(b))
        return self._pieces[key]

    def _layout(self, position: int | Bundle) -> Layout:
        return position.layout if isinstance(position, Bundle) else self.slots.all[position].layout

    def _bundled(self, active: Sequence[int], binding: Sequence[Variable]) -> dict[int, Bundle]:
        """Return the bundle of each of these stand-ins that is one of many numbers."""
        found: dict[int, Bundle] = {}
        for positions in bundled(active, binding):
            if positions not in self._bundles:
                self._bundles[positions] = Bundle(self.slots, positions)
            found |= dict.fromkeys(positions, self._bundles[positions])
        return found

    def _recipe(
        self, piece: SubForm, binding: Sequence[Variable], units: Sequence[Unit]
    ) -> tuple[MatrixRecipe, FormTensors | None]:
        if units:
            return along(piece.recipe(binding), units), None
        return piece.recipe(binding), self._tensors_of(piece)

    def _tensors_of(self, piece: SubForm) -> FormTensors:
        if piece not in self._tensors:
            multipliers = [place for place, i in enumerate(piece.used) if i >= self.arity]
            self._tensors[piece] = FormTensors(piece, multipliers, self._colourings)
        return self._tensors[piece]

    def first_terms(
        self,
        binding: Sequence[Variable],
        rows: Sequence[Variable],
        columns: Sequence[int],
        scale: float = 1.0,
    ) -> Iterator[MatrixTerm]:
        """Yield ∂Fᵢ/∂x for the stand-ins at the positions `columns`."""
        bundles = self._bundled(columns, binding)
        for position in columns:
            units = units_of(bundles, position)
            for i, row in enumerate(rows):
                if piece := self.first(i, bundles.get(position, position)):
                    recipe, family = self._recipe(piece, binding, units)
                    yield MatrixTerm(row, binding[position], recipe, scale, family=family)

    def active(self, binding: Sequence[Variable]) -> list[int]:
        return [i for i in self._held if binding[i].sources & ACTIVE]

    @cached_property
    def _held(self) -> list[int]:
        """The inputs that the rows hold. Hundreds of others may serve the user's solver alone."""
        used = [] if self.lagrangian is None else self.slots.used_by(self.lagrangian)
        return sorted(i for i in used if i < self.arity)

    def second_terms(
        self, binding: Sequence[Variable], scale: float = 1.0, among: Sequence[int] | None = None
    ) -> Iterator[MatrixTerm]:
        """Yield the second derivatives of μᵀF in the active stand-ins, or in those `among`."""
        weight = binding[-1] if self.is_scalar else None
        active = tuple(among or self.active(binding))
        bundles = self._bundled(active, binding)
        if bundles and active not in self._meeting:
            self._meeting[active] = meeting(self.lagrangian, self.slots, active)
        pairs = self._meeting[active] if bundles else combinations_with_replacement(active, 2)
        for a, b in pairs:
            if piece := self.second(bundles.get(a, a), bundles.get(b, b)):
                recipe, family = self._recipe(piece, binding, units_of(bundles, a, b))
                yield MatrixTerm(binding[a], binding[b], recipe, scale, weight, a != b, family)


def tested_rows(
    parts: Sequence[Ufl | None], slots: Slots, space: FunctionSpace
) -> list[Ufl | None]:
    """Add a multiplier for each subspace, and test that subspace's 1-form with it."""
    rows = []
    for part, subspace in zip(parts, space, strict=True):
        (multiplier,) = slots.add_fields(subspace)
        if not isinstance(multiplier, fd.Function):
            raise NotImplementedError("test functions in a vector-valued Real space")
        if part is not None:
            part = expand_derivatives(ufl.replace(part, {part.arguments()[0]: multiplier}))
        rows.append(None if is_zero(part) else part)
    return rows

"""Private stand-ins for the Functions and Constants in a user's UFL.

The user's own objects are never read or written after the tape has been read. Blocks with the same
UFL share one set of stand-ins, hence one symbolic derivation and one assembler.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.classes import Grad

from hdsa_tape.aliases import FunctionSpace, Mesh, Terminal, Ufl
from hdsa_tape.derivatives.equations.arrays import is_real
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout

_KINKS = (ufl.classes.Condition, ufl.classes.MaxValue, ufl.classes.MinValue, ufl.classes.Abs)
_COMPOUND = (ufl.FormSum, ufl.Action, ufl.Adjoint)


def opened(*expressions: Ufl) -> Iterator[Ufl]:
    """Yield the parts of some UFL that its own searches look into.

    They pass over what a FormSum or an Action holds, but for the Functions of its terms.
    """
    for e in expressions:
        if isinstance(e, ufl.FormSum):
            yield from map(ufl.as_ufl, e.weights())
        if isinstance(e, _COMPOUND):
            yield from opened(*e.ufl_operands)
            continue
        yield e
        if isinstance(e, fd.Interpolate) and isinstance(e.argument_slots()[0], _COMPOUND):
            yield from opened(e.argument_slots()[0])


def literals(*expressions: Ufl) -> set[Ufl]:
    """Return the plain numbers in some UFL."""
    return {x for e in opened(*expressions) for x in extract_type(e, ufl.classes.RealValue)}


def terminals(*expressions: Ufl) -> list[Terminal]:
    """Return the Functions, then the Constants, in the order that UFL's signatures number them."""
    parts = list(opened(*expressions))
    functions = {f for e in parts for f in extract_coefficients(e)}
    constants = {c for e in parts for c in extract_firedrake_constants(e)}
    return [t for group in (functions, constants) for t in sorted(group, key=lambda t: t.count())]


def components(expression: Ufl) -> list[Ufl]:
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def shaped(entries: Sequence[Ufl], shape: tuple[int, ...]) -> Ufl:
    """Arrange scalar expressions as a tensor."""
    if not shape:
        return entries[0]
    step = len(entries) // shape[0]
    return ufl.as_tensor(
        [shaped(entries[i * step : (i + 1) * step], shape[1:]) for i in range(shape[0])]
    )


def without_slopes(expression: Ufl, numbers: Collection[Terminal]) -> Ufl:
    """Put 0 for the gradients of some Real Functions. On an extruded mesh UFL does not."""
    slopes = (g for g in extract_type(expression, Grad) if g.ufl_operands[0] in numbers)
    zeros = {slope: ufl.zero(*slope.ufl_shape) for slope in slopes}
    return ufl.replace(expression, zeros) if zeros else expression


class Slot:
    """The stand-in for one variable."""

    def __init__(self, layout: Layout, symbol: Terminal) -> None:
        self.layout = layout
        self.symbol = symbol
        self._loaded: Array | None = None

    def load(self, value: Array) -> None:
        # Values are never changed in place, and all ranks make the same sequence of calls.
        if value is not self._loaded:
            data = self.symbol.dat.data_wo
            data[...] = value.reshape(data.shape)
            self._loaded = value

    def direction(self, number: int) -> Ufl:
        """Return the direction of a derivative: an Argument for a field, 1 for a scalar."""
        return fd.Argument(self.layout.space, number) if self.layout.is_field else ufl.as_ufl(1.0)

    def derivative(self, expression: Ufl, direction: Ufl) -> Ufl:
        """Differentiate a form or an expression in this stand-in."""
        if not self.layout.is_field:
            expression = without_slopes(expression, {self.symbol})
        return expand_derivatives(ufl.derivative(expression, self.symbol, direction))


class Slots:
    """An ordered set of stand-ins. A binding gives the variable of each, in the same order."""

    def __init__(self, layouts: Layouts) -> None:
        self._layouts = layouts
        self.all: list[Slot] = []
        self._positions: dict[Terminal, int] = {}
        self.directions: set[Terminal] = set()
        """Constants that derivatives hold, and that stand for no variable."""

    def _add(self, layout: Layout, symbol: Terminal) -> Terminal:
        self._positions[symbol] = len(self.all)
        self.all.append(Slot(layout, symbol))
        return symbol

    def add_fields(self, space: FunctionSpace) -> list[Ufl]:
        """Add stand-ins for a function in this space; return an expression for each subspace."""
        fields = []
        for part in space:
            if is_real(part):
                real = fd.FunctionSpace(part.mesh(), "R", 0)
                entries = [
                    self._add(self._layouts.scalar, fd.Function(real))
                    for _ in range(part.value_size)
                ]
                fields.append(shaped(entries, part.value_shape))
            else:
                layout = self._layouts.field(part)
                fields.append(self._add(layout, fd.Function(layout.space)))
        return fields

    def add(self, terminal: Terminal) -> Ufl:
        """Add stand-ins for a Function or Constant, and return the expression that replaces it."""
        if isinstance(terminal, fd.Constant):
            entries = [self._add(self._layouts.scalar, fd.Constant(0.0)) for _ in terminal.values()]
            return shaped(entries, terminal.ufl_shape)
        return joined(self.add_fields(terminal.function_space()), terminal.ufl_shape)

    def add_coordinates(self, meshes: Iterable[Mesh]) -> dict[Mesh, Ufl]:
        """Add a stand-in for the coordinates of each mesh that moves."""
        return {mesh: self.add(mesh.coordinates) for mesh in meshes}

    def used_by(self, *expressions: Ufl) -> list[int]:
        return [self._positions[t] for t in terminals(*expressions) if t not in self.directions]

    def under_kinks(self, expressions: Iterable[Ufl]) -> set[int]:
        """Return the stand-ins that a condition, maximum, minimum or absolute value looks at."""
        kinks = [kink for expression in expressions for kink in extract_type(expression, _KINKS)]
        return set(self.used_by(*kinks))

    def load(self, used: Iterable[int], binding: Sequence[Variable], point: Point) -> None:
        for position in used:
            self.all[position].load(point[binding[position]])


def joined(fields: Sequence[Ufl], shape: tuple[int, ...]) -> Ufl:
    """Return the expression of a function from those of its subfunctions."""
    if len(fields) == 1 and fields[0].ufl_shape == shape:
        return fields[0]
    return shaped([entry for field in fields for entry in components(field)], shape)

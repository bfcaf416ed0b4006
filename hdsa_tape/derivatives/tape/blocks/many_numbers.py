"""The nodes that give the stand-ins of a `Condensation` their values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.interpolation import InterpolateOptions

from hdsa_tape.aliases import Indices, Mesh, Terminal, Ufl
from hdsa_tape.derivatives.equations.condensation import Condensation, Entry, Field, Number
from hdsa_tape.derivatives.equations.dependence import MANY, is_uniform
from hdsa_tape.derivatives.equations.interpolation import (
    Interpolant,
    Interpolation,
    InterpolationTemplate,
    expression_key,
)
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.equations.superposition import (
    Summand,
    Superposition,
    added,
    column,
    weighted,
)
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.formulas import evaluated
from hdsa_tape.derivatives.tape.blocks.scope import Scope
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Map


def has_many_numbers(scope: Scope, expression: Ufl, unknown: fd.Function | None = None) -> bool:
    """Whether some UFL of the present block holds many numbers that depend on z or θ."""
    reader = scope.reader
    read = (x for version in reader.history.reads(reader.block) for x in reader.value(version))
    if sum(bool(x.sources) and not x.layout.is_field for x in read) < MANY:
        return False  # which spares most blocks a search of their UFL
    uniform = [t for t in terminals(expression) if is_uniform(t) and t is not unknown]
    return sum(bool(x.sources) for x in scope.bind(uniform)) >= MANY


class Condensed:
    """The condensation that the blocks with one `key` share, on the variables of one of them.

    `found` are that block's terminals. An `unknown` is none of them, and varies.
    """

    def __init__(
        self,
        scope: Scope,
        key: Hashable,
        found: Sequence[Terminal],
        mesh: Mesh,
        at_points: bool,
        unknown: fd.Function | None = None,
    ) -> None:
        reader = self._reader = scope.reader
        bound = [scope.bind([t]) for t in found]
        varies = tuple(bool(sources_of(variables)) for variables in bound)
        varying = [t for t, does in zip(found, varies, strict=True) if does]
        self.condensation = reader.shared(
            ("condensation", key, varies, at_points),
            lambda: Condensation(
                found, [*varying, unknown], mesh, reader.layouts, at_points=at_points
            ),
        )
        self._values = dict(zip(self.condensation.given, bound, strict=True))

    def bind(self, symbols: Sequence[Terminal]) -> list[Variable]:
        """Return the variables of some stand-ins, or of the terminals that they were made from."""
        return [x for symbol in symbols for x in self._value(symbol)]

    def bound(self, expression: Ufl) -> dict[Terminal, list[Variable]]:
        """Return the variables of each terminal of a rewritten expression."""
        return {t: self._value(t) for t in terminals(expression)}

    def _value(self, symbol: Terminal) -> list[Variable]:
        if symbol not in self._values:
            definition = self.condensation.definitions[symbol]
            if isinstance(definition, Entry):
                self._values[symbol] = [self._value(definition.terminal)[definition.index]]
            else:
                # The steps of a time loop get one variable, and so can share their matrices.
                read = self._reader.shared(("reads", definition), partial(_read_by, definition))
                key = (definition, *self.bind(read))
                self._values[symbol] = self._reader.shared(key, partial(self._define, definition))
        return self._values[symbol]

    def _define(self, definition: Number | Field) -> list[Variable]:
        if isinstance(definition, Number):
            return [self._number(definition.expression)]
        layout = definition.layout
        summands = [self._summand(layout, *term) for term in definition.terms]
        return list(self._reader.add(Superposition(definition, layout, summands)))

    def _number(self, expression: Ufl) -> Variable:
        return evaluated(self._reader, expression, self._value, [self._reader.layouts.scalar])[0]

    def _summand(self, layout: Layout, weight: Ufl, shape: Ufl | Indices) -> Summand:
        stop_if_interrupted()
        if isinstance(shape, np.ndarray):
            ones = MatrixRecipe(("rows", id(shape)), (), partial(_indicator, layout, shape))
            return ones, self._number(weight)
        if self.condensation.facts(shape).numbers:
            template, inputs = self._template(layout, weight * shape)
            return added(self._reader.add(Interpolation(template, inputs))[0])
        if isinstance(shape, fd.Function):
            values = self._value(shape)
            if [x.layout for x in values] == [layout]:
                return weighted(values[0], self._number(weight))
        template, inputs = self._template(layout, shape)
        build = partial(_interpolated, layout, template.value, inputs)
        return MatrixRecipe(("shape", template), inputs, build), self._number(weight)

    def _template(self, layout: Layout, e: Ufl) -> tuple[InterpolationTemplate, list[Variable]]:
        """Make an expression's numbers inputs, so that the zones' conditions share one kernel."""
        reader = self._reader
        numbers: dict[Terminal, Variable] = {}
        real = reader.shared(
            ("real", layout), lambda: fd.FunctionSpace(layout.space.mesh(), "R", 0)
        )

        def blank(number: Ufl, _: bool) -> Ufl:
            x = self._number(number)
            symbol = _blank(reader, len(numbers), real if x.sources else None)
            numbers[symbol] = x
            return symbol

        outline = self.condensation.facts.with_numbers(e, blank)
        options = vars(InterpolateOptions())
        template = reader.shared(
            ("outline", expression_key(outline), layout),
            lambda: InterpolationTemplate(outline, layout, reader.layouts, options),
        )
        groups = ([numbers[t]] if t in numbers else self._value(t) for t in terminals(outline))
        return template, [x for group in groups for x in group]


def _blank(reader: Reader, position: int, real: fd.FunctionSpace | None) -> Terminal:
    make = partial(fd.Constant, 0.0) if real is None else partial(fd.Function, real)
    return reader.shared(("blank", position, real), make)


def _read_by(definition: Number | Field) -> list[Terminal]:
    if isinstance(definition, Number):
        return terminals(definition.expression)
    return terminals(
        *(e for term in definition.terms for e in term if not isinstance(e, np.ndarray))
    )


def _indicator(layout: Layout, rows: Indices, _: Point) -> Map:
    values = np.zeros(layout.local_size)
    values[rows] = 1.0
    return column(layout, values)


def _interpolated(
    layout: Layout, shape: Interpolant, inputs: Sequence[Variable], point: Point
) -> Map:
    return column(layout, shape.assemble(inputs, point))

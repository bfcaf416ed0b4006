"""The nodes that give the stand-ins of a `Condensation` their values."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import cast

import firedrake as fd
import numpy as np
import ufl
from firedrake.interpolation import InterpolateOptions

from hdsa_tape.aliases import Indices, Mesh, Terminal, Ufl
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.assembly import Assembly, AssemblyTemplate
from hdsa_tape.derivatives.equations.condensation import Condensation, Entry, Field, Number
from hdsa_tape.derivatives.equations.dependence import MANY, is_uniform
from hdsa_tape.derivatives.equations.interpolation import (
    Interpolation,
    InterpolationTemplate,
    expression_key,
)
from hdsa_tape.derivatives.equations.places import Points
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.equations.superposition import (
    Summand,
    Superposition,
    column,
    weighted,
)
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.formulas import evaluated
from hdsa_tape.derivatives.tape.blocks.scope import Scope
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Diagonal, Map

_EVERYWHERE = vars(InterpolateOptions())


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
                found, varying, mesh, reader.layouts, at_points=at_points, unknown=unknown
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
                self._values[symbol] = self._reader.shared(key, partial(self._make, symbol))
        return self._values[symbol]

    def _make(self, symbol: Terminal) -> list[Variable]:
        nodes = self._reader.nodes
        first = len(nodes)
        variables = self._define(cast("Number | Field", self.condensation.definitions[symbol]))
        for node in nodes[first:]:
            node.is_part_of_loss = symbol in self.condensation.of_loss
        return variables

    def _define(self, definition: Number | Field) -> list[Variable]:
        if isinstance(definition, Number):
            return [self._number(definition.expression)]
        summands = [self._summand(definition, *term) for term in definition.terms]
        return list(self._reader.add(Superposition(definition, definition.layout, summands)))

    def _number(self, expression: Ufl) -> Variable:
        return evaluated(self._reader, expression, self._value, [self._reader.layouts.scalar])[0]

    def _summand(self, field: Field, weight: Ufl, shape: Ufl | Indices) -> Summand:
        stop_if_interrupted()
        if isinstance(shape, np.ndarray):
            ones = MatrixRecipe(("rows", id(shape)), (), partial(_indicator, field.layout, shape))
            return ones, self._number(weight)
        if field.points is None:
            return weighted(self._value(shape)[0], self._number(weight))
        factors = self._reader.shared(field.points, partial(_inverse_weights, field.points))
        if self.condensation.facts(shape).numbers:
            node = self._sample(field.points, weight * shape)
            scaling = MatrixRecipe(field.points, (), lambda _: Diagonal(field.layout, factors))
            return scaling, self._reader.add(node)[0]
        node = self._sample(field.points, shape)
        build = partial(_sampled, node, factors)
        return MatrixRecipe(("shape", node.kind), node.inputs, build), self._number(weight)

    def _sample(self, points: Points, e: Ufl) -> Node:
        """Return the node that evaluates an expression at some points, but for their weights.

        Its numbers become inputs, so that the conditions of all zones share one kernel.
        """
        reader = self._reader
        layout = points.layout
        numbers: dict[Terminal, Variable] = {}

        def blank(number: Ufl, _: bool) -> Ufl:
            x = self._number(number)
            key = ("blank", len(numbers), layout, bool(x.sources))
            symbol = reader.shared(key, partial(_blank, layout, varies=bool(x.sources)))
            numbers[symbol] = x
            return symbol

        outline = self.condensation.facts.with_numbers(e, blank)
        groups = ([numbers[t]] if t in numbers else self._value(t) for t in terminals(outline))
        inputs = [x for group in groups for x in group]
        key = (expression_key(outline), points)
        if points.integral is not None:
            template = reader.shared(
                key, lambda: AssemblyTemplate(points.moments(outline), reader.layouts)
            )
            return Assembly(template, inputs)
        make = partial(InterpolationTemplate, outline, layout, reader.layouts, _EVERYWHERE)
        return Interpolation(reader.shared(key, make), inputs)


def _blank(layout: Layout, *, varies: bool) -> Terminal:
    return (
        fd.Function(fd.FunctionSpace(layout.space.mesh(), "R", 0)) if varies else fd.Constant(0.0)
    )


def _inverse_weights(points: Points) -> Array | float:
    if points.integral is None:
        return 1.0
    (weights,) = to_arrays(fd.assemble(points.moments(ufl.as_ufl(1.0))))
    return np.divide(1.0, weights, out=np.zeros_like(weights), where=weights != 0)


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


def _sampled(node: Node, factors: Array | float, point: Point) -> Map:
    return column(node.outputs[0].layout, factors * node.evaluate(point)[0])

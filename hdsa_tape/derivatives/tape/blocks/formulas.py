"""UFL arithmetic on the degrees of freedom of its operands, as nodes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import sympy
import ufl
from ufl import classes

from hdsa_tape.aliases import Terminal, Ufl
from hdsa_tape.derivatives.equations.arithmetic import OPERATIONS, summands
from hdsa_tape.derivatives.equations.arrays import is_numeric
from hdsa_tape.derivatives.equations.dependence import MANY
from hdsa_tape.derivatives.equations.linear import Combination, component_mask
from hdsa_tape.derivatives.equations.pointwise import Formula, Pointwise
from hdsa_tape.derivatives.equations.superposition import Summand, Superposition, added, weighted
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column

Operand = Callable[[Terminal], Sequence[Variable]]
"""Gives the variables of a Function or a Constant."""

_LONG = 32  # varying operands of any kind, from which a sum is not worth one formula


def spread(reader: Reader, value: Sequence[Variable], layouts: Sequence[Layout]) -> list[Variable]:
    """Return, for each layout, the part of a value that is assigned to it: a field or a scalar."""
    given = [x.layout for x in value]
    if given == list(layouts):
        return list(value)
    if not any(layout.is_field for layout in given):
        if len(value) == 1:
            return [value[0]] * len(layouts)
        if len(layouts) == 1 and layouts[0].is_field and layouts[0].space.block_size == len(value):
            (layout,) = layouts
            parts = [(Column(layout, component_mask(layout, i)), x) for i, x in enumerate(value)]
            return list(reader.add(Combination(layout, parts)))
    raise UnsupportedError("an assignment between different function spaces")


def _is_number(value: Sequence[Variable]) -> bool:
    return len(value) == 1 and not value[0].layout.is_field


class Arithmetic:
    """A UFL expression as a formula in the degrees of freedom of its operands.

    If the `layouts` of its result are given, a sum over many numbers gets nodes of its own, a
    term at a time. One formula would have a second derivative to look for in each pair of them.
    """

    def __init__(
        self, reader: Reader, operand: Operand, layouts: Sequence[Layout] | None = None
    ) -> None:
        self._reader = reader
        self._operand = operand
        self._layouts = layouts
        self._totals: dict[Ufl, Sequence[Variable] | None] = {}
        self.operands: list[Sequence[Variable]] = []
        self.symbols: list[sympy.Symbol] = []

    def symbol(self, value: Sequence[Variable]) -> sympy.Symbol:
        if value not in self.operands:
            self.operands.append(value)
            self.symbols.append(sympy.Symbol(f"x{len(self.symbols)}", real=True))
        return self.symbols[self.operands.index(value)]

    def translate(self, e: Ufl, *, exact: bool = False) -> sympy.Expr:
        if isinstance(e, classes.Zero):
            return sympy.Integer(0)
        if isinstance(e, classes.RealValue):
            if exact or isinstance(e, classes.IntValue):
                return sympy.Rational(e.value())
            return self.symbol([self._reader.number(e.value())])
        if is_numeric(e):
            return self.symbol(self._operand(e))
        if isinstance(e, (classes.Indexed, classes.ComponentTensor)):
            # Scaling a vector is spelt with indices; Firedrake's own assignment skips them too.
            return self.translate(e.ufl_operands[0])
        if isinstance(e, classes.Sum):
            return self._sum(e)
        if type(e) not in OPERATIONS:
            raise UnsupportedError(f"an assignment of a {type(e).__name__}")
        power = isinstance(e, classes.Power)
        return OPERATIONS[type(e)](*(self.translate(x, exact=power) for x in e.ufl_operands))

    def _sum(self, e: Ufl) -> sympy.Expr:
        terms = summands(e)
        if self._layouts is not None and len(terms) >= MANY:
            if e not in self._totals:
                self._totals[e] = self.total([(term, None) for term in terms])
            if (total := self._totals[e]) is not None:
                return self.symbol(total)
        return sympy.Add(*map(self.translate, terms))

    def product(self, factor: Ufl, value: Sequence[Variable] | None) -> sympy.Expr:
        """Return an expression, times a value if there is one."""
        expression = self.translate(factor)
        return expression if value is None else expression * self.symbol(value)

    def total(
        self, terms: Sequence[tuple[Ufl, Sequence[Variable] | None]]
    ) -> Sequence[Variable] | None:
        """Return a sum of such products, or None if few of their operands vary."""
        parts = []
        for factor, value in terms:
            part = Arithmetic(self._reader, self._operand, self._layouts)
            part._totals = self._totals
            parts.append((part, part.product(factor, value)))
        operands = {tuple(value) for part, _ in parts for value in part.operands}
        varying = [value for value in operands if sources_of(value)]
        if sum(map(_is_number, varying)) < MANY and len(varying) < _LONG:
            return None
        layouts = [self._reader.layouts.scalar] if all(map(_is_number, operands)) else self._layouts
        assert layouts is not None
        by_term = [part._summands(expression, layouts) for part, expression in parts]
        outputs: list[Variable] = []
        for layout, column in zip(layouts, zip(*by_term, strict=True), strict=True):
            outputs += self._reader.add(Superposition((layout, len(column)), layout, column))
        return outputs

    def _summands(self, expression: sympy.Expr, layouts: Sequence[Layout]) -> list[Summand]:
        """Return a term for each layout: as weight · shape, if it is a number times fixed data."""
        pairs = list(zip(self.symbols, self.operands, strict=True))
        fields = [(symbol, value) for symbol, value in pairs if not _is_number(value)]
        if len(fields) == 1 and all(layout.is_field for layout in layouts):
            ((symbol, shapes),) = fields
            factor = expression / symbol
            if not sources_of(shapes) and symbol not in factor.free_symbols:
                numbers = Arithmetic(self._reader, self._operand)
                renamed = {x: numbers.symbol(value) for x, value in pairs if x is not symbol}
                (weight,) = numbers.assign(factor.xreplace(renamed), [self._reader.layouts.scalar])
                return [weighted(x, weight) for x in spread(self._reader, shapes, layouts)]
        return [added(x) for x in self.assign(expression, layouts)]

    def assign(self, expression: sympy.Expr, layouts: Sequence[Layout]) -> list[Variable]:
        reader = self._reader
        formula = reader.shared(
            (expression, len(self.symbols)), lambda: Formula(expression, self.symbols)
        )
        parts = [spread(reader, value, layouts) for value in self.operands]
        outputs: list[Variable] = []
        for i, layout in enumerate(layouts):
            inputs = [part[i] for part in parts]
            if expression.is_Symbol and inputs[self.symbols.index(expression)].layout is layout:
                outputs.append(inputs[self.symbols.index(expression)])
            else:
                outputs += reader.add(Pointwise(formula, inputs, layout))
        return outputs


def evaluated(
    reader: Reader, expression: Ufl, operand: Operand, layouts: Sequence[Layout]
) -> list[Variable]:
    """Return the variables of an expression that is assigned to these layouts."""
    built = Arithmetic(reader, operand, layouts)
    return built.assign(built.translate(expression), layouts)


def weighted_sum(
    reader: Reader, terms: Sequence[tuple[Ufl | float, Sequence[Variable]]]
) -> Sequence[Variable]:
    """Return Σ weight · value, for scalar UFL weights."""
    layouts = [x.layout for x in terms[0][1]]
    built = Arithmetic(reader, reader.operand, layouts)
    products = [(ufl.as_ufl(weight), value) for weight, value in terms]
    if len(products) >= MANY and (total := built.total(products)) is not None:
        return total
    return built.assign(sum(built.product(*pair) for pair in products), layouts)

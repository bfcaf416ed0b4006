"""Assignments to Functions, Cofunctions and Constants."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from ufl import classes

from hdsa_tape.aliases import Terminal, Ufl
from hdsa_tape.derivatives.equations.arrays import is_numeric, to_arrays
from hdsa_tape.derivatives.equations.linear import Combination, component_mask
from hdsa_tape.derivatives.equations.pointwise import Formula, Pointwise, preimage
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Diagonal

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: operator.add,
    classes.Product: operator.mul,
    classes.Division: operator.truediv,
    classes.Power: operator.pow,
    classes.Abs: lambda x: sympy.Piecewise((x, x >= 0), (-x, True)),
}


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


class _Expression:
    """An assigned UFL expression as a formula in the degrees of freedom of its operands."""

    def __init__(self, reader: Reader, operand: Callable[[Terminal], Sequence[Variable]]) -> None:
        self._reader = reader
        self._operand = operand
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
        if type(e) not in _OPERATIONS:
            raise UnsupportedError(f"an assignment of a {type(e).__name__}")
        power = isinstance(e, classes.Power)
        return _OPERATIONS[type(e)](*(self.translate(x, exact=power) for x in e.ufl_operands))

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


def weighted_sum(
    reader: Reader, terms: Sequence[tuple[Ufl | float, Sequence[Variable]]]
) -> Sequence[Variable]:
    """Return Σ weight · value, for scalar UFL weights."""
    built = _Expression(reader, reader.operand)
    total = sum(built.translate(ufl.as_ufl(w)) * built.symbol(value) for w, value in terms)
    return built.assign(total, [x.layout for x in terms[0][1]])


def blend(reader: Reader, new: Variable, old: Variable, written: Array) -> Variable:
    """Return `new` where `written` is 1, and `old` where it is 0."""
    parts = [(Diagonal(new.layout, written), new), (Diagonal(new.layout, 1 - written), old)]
    return reader.add(Combination(new.layout, parts))[0]


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    values = _assigned(reader, block)
    subset = reader.history.subset(block)
    if subset is None:
        return values
    target = block.get_outputs()[0].output
    if not isinstance(subset, op2.Subset):
        return values
    reader.beyond_stock[block] = f"an assignment to part of {name_of(target)}"
    written = to_arrays(fd.Function(target.function_space().collapse()).assign(1, subset=subset))
    sides = zip(values, reader.operand(target), written, strict=True)
    return [blend(reader, *side) for side in sides]


def _assigned(reader: Reader, block: Block) -> Sequence[Variable]:
    if block.expr is None:
        return read_copy(reader, block)
    (output,) = block.get_outputs()
    before = reader.dependency(output.output)
    history = reader.history
    if reader.guess.undo and before in history.updated and not history.replayed:
        _undo(reader, block, before)
    built = _Expression(reader, reader.operand)
    return built.assign(built.translate(block.expr), reader.layouts.of(output.output))


def _undo(reader: Reader, block: Block, before: BlockVariable) -> None:
    """Recover u from a checkpoint that holds f(u, …), the result of an update such as u += v."""
    layouts = reader.layouts.of(before.output)
    unknowns = [Variable(layout) for layout in layouts]

    def operand(terminal: Terminal) -> Sequence[Variable]:
        return unknowns if terminal is before.output else reader.operand(terminal)

    built = _Expression(reader, operand)
    formula = Formula(built.translate(block.expr), built.symbols)
    parts = [spread(reader, value, layouts) for value in built.operands]
    saved = to_arrays(reader.history.input_value(before))
    recovered = []
    for i, unknown in enumerate(unknowns):
        node = Pointwise(formula, [part[i] for part in parts], unknown.layout)
        point = reader.base.scratch()
        point.values.update({x: reader.preview(x) for x in node.inputs if x is not unknown})
        recovered.append(Variable(unknown.layout, 0, preimage(node, point, unknown, saved[i])))
    reader.values[before] = recovered


def read_copy(reader: Reader, block: Block) -> Sequence[Variable]:
    (source,) = block.get_dependencies()
    (output,) = block.get_outputs()
    built = _Expression(reader, reader.operand)
    return built.assign(built.symbol(reader.value(source)), reader.layouts.of(output.output))


def read_constant(reader: Reader, block: Block) -> Sequence[Variable]:
    if not block.assigned_list:
        return read_copy(reader, block)
    entries = [reader.number(float(entry)) for entry in np.ravel(block.value)]
    for index, variable in zip(block.dependency_to_index, block.get_dependencies(), strict=True):
        (entries[index],) = reader.value(variable)
    return entries

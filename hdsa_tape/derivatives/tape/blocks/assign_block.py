"""Assignments to Functions, Cofunctions and Constants."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from hdsa_tape.aliases import Terminal
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.equations.pointwise import Formula, Pointwise, preimage
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blocks.formulas import Arithmetic, evaluated, spread
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Diagonal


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
    return evaluated(reader, block.expr, reader.operand, reader.layouts.of(output.output))


def _undo(reader: Reader, block: Block, before: BlockVariable) -> None:
    """Recover u from a checkpoint that holds f(u, …), the result of an update such as u += v."""
    layouts = reader.layouts.of(before.output)
    unknowns = [Variable(layout) for layout in layouts]

    def operand(terminal: Terminal) -> Sequence[Variable]:
        return unknowns if terminal is before.output else reader.operand(terminal)

    built = Arithmetic(reader, operand)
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
    built = Arithmetic(reader, reader.operand)
    return built.assign(built.symbol(reader.value(source)), reader.layouts.of(output.output))


def read_constant(reader: Reader, block: Block) -> Sequence[Variable]:
    if not block.assigned_list:
        return read_copy(reader, block)
    entries = [reader.number(float(entry)) for entry in np.ravel(block.value)]
    for index, variable in zip(block.dependency_to_index, block.get_dependencies(), strict=True):
        (entries[index],) = reader.value(variable)
    return entries

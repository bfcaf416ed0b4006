"""Subfunctions of a mixed Function. Each is a variable already, so no equation is needed."""

from __future__ import annotations

from collections.abc import Sequence

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader


def _span(reader: Reader, parent: BlockVariable, index: int) -> slice:
    counts = [len(reader.layouts.of_space(space)) for space in parent.output.function_space()]
    return slice(sum(counts[:index]), sum(counts[: index + 1]))


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    (parent,) = reader.history.reads(block)
    return reader.value(parent)[_span(reader, parent, block.sub_idx)]


def read_merge(reader: Reader, block: Block) -> Sequence[Variable]:
    part, parent = block.get_dependencies()
    if block in reader.history.order.early:
        reader.beyond_stock[block] = f"a copy into part of {name_of(parent.output)}"
    merged = list(reader.value(parent))
    merged[_span(reader, parent, block.sub_idx)] = reader.value(part)
    return merged

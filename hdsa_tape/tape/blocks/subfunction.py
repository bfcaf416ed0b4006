"""Subfunctions of a mixed Function. Each is a variable already, so no equation is needed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from hdsa_tape.tape.graph.node import Variable
from hdsa_tape.tape.reader import Reader


def _span(reader: Reader, parent: Any, index: int) -> slice:
    counts = [len(reader.layouts.of_space(space)) for space in parent.output.function_space()]
    return slice(sum(counts[:index]), sum(counts[: index + 1]))


def read(reader: Reader, block: Any) -> Sequence[Variable]:
    (parent,) = block.get_dependencies()
    return reader.value(parent)[_span(reader, parent, block.sub_idx)]


def read_merge(reader: Reader, block: Any) -> Sequence[Variable]:
    part, parent = block.get_dependencies()
    merged = list(reader.value(parent))
    merged[_span(reader, parent, block.sub_idx)] = reader.value(part)
    return merged

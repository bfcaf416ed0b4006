"""Which version of each object was the latest when a block was taped."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

Latest = Mapping[int, BlockVariable]
"""By the id of an object, its latest version."""


def block_variables(blocks: Iterable[Block]) -> list[BlockVariable]:
    """Return all that some blocks read or write, in the order of first appearance."""
    groups = ((*block.get_dependencies(), *block.get_outputs()) for block in blocks)
    return list(dict.fromkeys(variable for group in groups for variable in group))


def outputs_of(blocks: Iterable[Block]) -> set[BlockVariable]:
    return {output for block in blocks for output in block.get_outputs()}


def with_latest(
    blocks: Sequence[Block], inputs: Collection[BlockVariable]
) -> Iterator[tuple[Block, Latest]]:
    """Yield each block with the versions as they were before its outputs were written.

    The mapping is updated in place as the tape goes on.
    """
    latest = _older_than_tape(blocks, inputs)
    for block in blocks:
        latest.update({id(v.output): v for v in block.get_dependencies()})
        yield block, latest
        latest.update({id(v.output): v for v in block.get_outputs()})


def _older_than_tape(
    blocks: Sequence[Block], inputs: Collection[BlockVariable]
) -> dict[int, BlockVariable]:
    produced = outputs_of(blocks)
    given = [variable for variable in inputs if variable not in produced]
    first: dict[int, BlockVariable] = {}
    for variable in (*given, *block_variables(blocks)):
        first.setdefault(id(variable.output), variable)
    return {key: variable for key, variable in first.items() if variable not in produced}

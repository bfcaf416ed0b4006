"""Where stock pyadjoint tapes a write too early or too late, and so saves the wrong values.

It saves a version at its first use. `u += v` and `assemble(..., tensor=u)` write before they are
taped, so if they are that first use, u is saved as they left it. `load.assign(other)` is taped
before it writes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.tape.aliasing import shares_memory
from hdsa_tape.derivatives.tape.contents import is_floating

_WRITES_FIRST = (stock.AssembleBlock, stock.FunctionAssignBlock, stock.FunctionMergeBlock)


class WriteOrder:
    """The blocks of a tape in the order in which they wrote.

    Attributes
    ----------
    makers, first_use
        By version, the block that made it and the first that read it.
    early
        The merges that were taped before the copy into their part of a load, as in
        `load.sub(1).assign(other)`.
    overwritten
        The versions that may have been saved with the values of another.
    updated
        Those of them that no block made, by the block that read and replaced them.
    """

    def __init__(self, tape: Tape) -> None:
        blocks = list(tape.get_blocks())
        self.makers = {output: block for block in blocks for output in block.get_outputs()}
        self.early: list[Block] = []
        self._before_merge: dict[Block, BlockVariable] = {}
        self.blocks = self._sorted(blocks)
        self.first_use: dict[BlockVariable, Block] = {}
        self.overwritten = {output for merge in self.early for output in merge.get_outputs()}
        self.updated: dict[BlockVariable, Block] = {}
        for block in self.blocks:
            for variable in self.dependencies(block):
                self.first_use.setdefault(variable, block)
            if isinstance(block, _WRITES_FIRST) and block.get_outputs():
                self._find_saved_late(block)
            # A merge, or a checkpoint schedule, saves a copy's output as soon as it is taped.
            if isinstance(block, CofunctionAssignBlock):
                (output,) = block.get_outputs()
                if is_floating(output.output) or tape._checkpoint_manager is not None:
                    self.overwritten.add(output)

    def dependencies(self, block: Block) -> Sequence[BlockVariable]:
        """Return the versions that a block records."""
        if block in self._before_merge:
            return [self._before_merge[block]]
        return list(block.get_dependencies())

    def _sorted(self, blocks: Sequence[Block]) -> list[Block]:
        ordered: list[Block] = []
        waiting: Block | None = None
        for block in blocks:
            if _merges_a_copy(block, self.makers):
                self.early.append(block)
                waiting = block
                continue
            ordered.append(block)
            if waiting is None:
                continue
            if isinstance(block, CofunctionAssignBlock):
                ordered.append(waiting)
                waiting = None
            elif block.get_dependencies() == waiting.get_outputs():  # from another of its parts
                self._before_merge[block] = waiting.get_dependencies()[1]
        return ordered

    def _find_saved_late(self, block: Block) -> None:
        target = block.get_outputs()[0].output
        is_merge = isinstance(block, stock.FunctionMergeBlock)
        for variable in block.get_dependencies():
            if self.first_use[variable] is not block:
                continue
            if is_merge and variable.output is not target:
                continue
            origin = self._origin(variable, block)
            for version in (variable, origin):
                if shares_memory(version.output, target):
                    self.overwritten.add(version)
            if variable in self.overwritten and origin not in self.makers and not is_merge:
                self.updated[variable] = block

    def _origin(self, variable: BlockVariable, block: Block) -> BlockVariable:
        """Return the version that a part was taken from, if that was first saved for this block."""
        maker = self.makers.get(variable)
        if not isinstance(maker, stock.SubfunctionBlock):
            return variable
        (whole,) = self.dependencies(maker)
        first = self.first_use[whole]
        if not isinstance(first, stock.SubfunctionBlock):
            return variable
        return whole if first.get_outputs()[0] in block.get_dependencies() else variable


def _merges_a_copy(block: Block, makers: Mapping[BlockVariable, Block]) -> bool:
    if not isinstance(block, stock.FunctionMergeBlock):
        return False
    return isinstance(makers.get(block.get_dependencies()[0]), CofunctionAssignBlock)

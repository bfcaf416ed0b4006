"""One reader for each kind of pyadjoint block.

To support a new kind, write a module with a `read(reader, block)` that adds its equations, and list
it here. Subclasses are not matched, as they may compute something else.
"""

from __future__ import annotations

from collections.abc import Sequence

from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from pyadjoint import Block
from pyadjoint.adjfloat import AdjFloatExprBlock

from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks import (
    assemble_block,
    assign_block,
    dirichlet_block,
    float_block,
    foreign_block,
    mesh_block,
    overwrite_block,
    penalty_block,
    solve_block,
    subfunction_block,
)
from hdsa_tape.derivatives.tape.overwrite import OverwriteBlock
from hdsa_tape.derivatives.tape.penalties import PenaltyBlock
from hdsa_tape.derivatives.tape.tape_reader import BlockReader, Reader
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.upstream import changed

_STOCK = ("firedrake.adjoint", "pyadjoint.")

READERS: dict[type, BlockReader] = {
    AdjFloatExprBlock: float_block.read,
    stock.AssembleBlock: assemble_block.read,
    CofunctionAssignBlock: assign_block.read_copy,
    stock.ConstantAssignBlock: assign_block.read_constant,
    stock.DirichletBCBlock: dirichlet_block.read,
    stock.FunctionAssignBlock: assign_block.read,
    stock.FunctionMergeBlock: subfunction_block.read_merge,
    stock.MeshInputBlock: mesh_block.read_input,
    stock.MeshOutputBlock: mesh_block.read_output,
    stock.NonlinearVariationalSolveBlock: solve_block.read,
    OverwriteBlock: overwrite_block.read,
    PenaltyBlock: penalty_block.read,
    stock.ProjectBlock: solve_block.read,
    stock.SolveVarFormBlock: solve_block.read,
    stock.SubfunctionBlock: subfunction_block.read,
}


_OTHERS = (
    stock.SolveLinearSystemBlock,
    stock.SupermeshProjectBlock,
)


def require_known(block: Block) -> None:
    """Refuse a new kind of upstream's own: the audits would not know where to look in it."""
    kind = type(block)
    if kind not in READERS and kind not in _OTHERS and kind.__module__.startswith(_STOCK):
        raise changed(f"the tape holds a {kind.__name__}, a block that Firedrake did not have")


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    """Read a block, or else fall back on its own pyadjoint methods."""
    if type(block) in READERS:
        try:
            return READERS[type(block)](reader, block)
        except (UnsupportedError, NotImplementedError) as error:
            if sources_of(reader.moving().values()):
                raise UnsupportedError(str(error)) from error
    return foreign_block.read(reader, block)

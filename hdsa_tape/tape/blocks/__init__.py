"""One reader for each kind of pyadjoint block.

To support a new kind, write a module with a `read(reader, block)` that adds its equations, and list
it here. Subclasses are not matched, as they may compute something else.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from firedrake.adjoint_utils import blocks as stock
from firedrake.adjoint_utils.blocks.function import CofunctionAssignBlock
from pyadjoint.adjfloat import AdjFloatExprBlock

from hdsa_tape.tape.blocks import (
    assembly,
    assignment,
    boundary,
    foreign,
    scalar,
    solve,
    subfunction,
)
from hdsa_tape.tape.graph.node import Variable
from hdsa_tape.tape.reader import BlockReader, Reader
from hdsa_tape.tape.values import UnsupportedError

READERS: dict[type, BlockReader] = {
    AdjFloatExprBlock: scalar.read,
    stock.AssembleBlock: assembly.read,
    CofunctionAssignBlock: assignment.read_copy,
    stock.ConstantAssignBlock: assignment.read_constant,
    stock.DirichletBCBlock: boundary.read,
    stock.FunctionAssignBlock: assignment.read,
    stock.FunctionMergeBlock: subfunction.read_merge,
    stock.NonlinearVariationalSolveBlock: solve.read,
    stock.ProjectBlock: solve.read,
    stock.SolveVarFormBlock: solve.read,
    stock.SubfunctionBlock: subfunction.read,
}


def read(reader: Reader, block: Any) -> Sequence[Variable]:
    """Read a block, or else fall back on its own pyadjoint methods."""
    if type(block) in READERS:
        try:
            return READERS[type(block)](reader, block)
        except (UnsupportedError, NotImplementedError):
            pass
    return foreign.read(reader, block)

"""Borrowing the user's tape, and giving it back as it was."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock
from firedrake.mesh import MeshGeometry
from pyadjoint import Block, stop_annotating
from ufl.algorithms import expand_derivatives

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, restore, to_arrays
from hdsa_tape.derivatives.tape.versions import block_variables

_FIELDS = (
    "_checkpoint",
    "adj_value",
    "tlm_value",
    "hessian_value",
    "is_control",
    "is_control_dependent",
    "is_functional_dependency",
)


def forget_jacobians(blocks: Iterable[Block]) -> None:
    """Make solver objects assemble again; with a constant Jacobian they keep another point's."""
    for block in blocks:
        if not isinstance(block, NonlinearVariationalSolveBlock):
            continue
        solvers = block._ad_solvers
        if solvers["forward_nlvs"]._problem._constant_jacobian:
            solvers["forward_nlvs"].invalidate_jacobian()
            solvers["update_adjoint"] = True


class TapeState:
    """Everything that pyadjoint keeps on some blocks and on their variables."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self._adjoints = [block.adj_state for block in blocks]
        self._variables = {
            variable: [getattr(variable, name) for name in _FIELDS]
            for variable in block_variables(blocks)
        }

    def restore(self) -> None:
        for block, adjoint in zip(self._blocks, self._adjoints, strict=True):
            block.adj_state = adjoint
        for variable, values in self._variables.items():
            for name, value in zip(_FIELDS, values, strict=True):
                setattr(variable, name, value)
        forget_jacobians(self._blocks)


@contextmanager
def borrowed(blocks: Sequence[Block]) -> Iterator[None]:
    """Clear the blocks' derivatives, and put everything back afterwards.

    pyadjoint overwrites some checkpoints in place, so give outputs new ones before recomputing.
    """
    state = TapeState(blocks)
    variables = block_variables(blocks)
    # The user's own objects are at risk too: restoring a mesh moves it, and the adjoint of a
    # solver object writes checkpoints into the Functions of its form.
    owners = {id(v.output): v.output for v in variables}.values()
    functions = [x.coordinates if isinstance(x, MeshGeometry) else x for x in owners]
    contents = [(x, to_arrays(x)) for x in functions if isinstance(x, FUNCTIONS)]
    try:
        for variable in variables:
            variable.reset_variables(("adjoint", "tlm", "hessian"))
            variable.is_control = False
        for block in blocks:
            block.adj_state = None
        forget_jacobians(blocks)
        with stop_annotating():
            yield
    finally:
        state.restore()
        for function, saved in contents:
            restore(function, saved)


def overwritten_by_adjoints(blocks: Iterable[Block]) -> set[int]:
    """Return the ids of the Functions that a solver object's adjoint has written into."""
    solves = (block for block in blocks if isinstance(block, NonlinearVariationalSolveBlock))
    used = (block for block in solves if block._ad_solvers["adjoint_lvs"]._setup)
    forms = {id(block.lhs): (block.lhs, block.func) for block in used}.values()
    slopes = (expand_derivatives(fd.derivative(F, u)) for F, u in forms)
    return {id(f) for slope in slopes for f in slope.coefficients()}

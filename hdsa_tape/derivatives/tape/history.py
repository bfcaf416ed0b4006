"""What the order of a tape's blocks says about things that the blocks do not record."""

from __future__ import annotations

from collections import defaultdict

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms.analysis import extract_type

from hdsa_tape.aliases import Terminal, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, to_arrays
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.aliasing import shares_memory
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.errors import TapeError

_WRITES_FIRST = (stock.AssembleBlock, stock.FunctionAssignBlock, stock.FunctionMergeBlock)
USE_REAL = (
    "Use a Function in the Real space instead, as in t = Function(FunctionSpace(mesh, 'R', 0)), "
    "and change it with t.assign(value) while annotating."
)


def expressions(block: Block) -> list[Ufl]:
    """Return the UFL of an assembly or a solve."""
    if isinstance(block, stock.AssembleBlock):
        return [block.form]
    if not isinstance(block, stock.GenericSolveBlock):
        return []
    return [form for form in (block.lhs, block.rhs) if isinstance(form, ufl.BaseForm)]


def boundary_terminals(condition: fd.DirichletBC) -> list[Terminal]:
    """Return the Functions and Constants in a DirichletBC's present data."""
    data = condition._original_arg
    entries = data if isinstance(data, (tuple, list)) else [data]
    return terminals(*(entry for entry in entries if isinstance(entry, ufl.core.expr.Expr)))


class History:
    """One pass over the tape.

    Attributes
    ----------
    overwritten
        Block variables whose first user may have changed them before pyadjoint saved them, as
        `u += v` does. Their checkpoints cannot be trusted.
    replayed
        The checkpoints are no longer those of the user's own run.
    """

    def __init__(self, tape: Tape) -> None:
        self.blocks = blocks = list(tape.get_blocks())
        self._scheduled = {v: x for step in tape.timesteps for v, x in step._checkpoint.items()}
        self.produced = {output for block in blocks for output in block.get_outputs()}
        self.overwritten: set[BlockVariable] = set()
        self.first_use: dict[BlockVariable, Block] = {}
        self._assignments: dict[fd.Constant, list[tuple[int, Block]]] = defaultdict(list)
        self._ufl: dict[int, tuple[Ufl, list[Terminal], set[float]]] = {}
        for position, block in enumerate(blocks):
            outputs = [output.output for output in block.get_outputs()]
            if isinstance(block, stock.ConstantAssignBlock):
                self._assignments[outputs[0]].append((position, block))
            for variable in block.get_dependencies():
                first = self.first_use.setdefault(variable, block) is block
                in_place = isinstance(block, _WRITES_FIRST)
                merged = (
                    isinstance(block, stock.FunctionMergeBlock)
                    and variable.output is not outputs[0]
                )
                if first and in_place and not merged and shares_memory(variable.output, outputs[0]):
                    self.overwritten.add(variable)
        self.replayed = any(
            isinstance(v.output, float)
            and v.checkpoint is not None
            and v.checkpoint is not v.output
            for v in self.produced
        )

    def input_value(self, variable: BlockVariable) -> Value:
        """Return what an input held. A checkpoint schedule moves that into a time step."""
        moved = variable.checkpoint is None and self._scheduled.get(variable) is not None
        if moved:
            return variable.output._ad_restore_at_checkpoint(self._scheduled[variable])
        return variable.saved_output

    def _scanned(self, expression: Ufl) -> tuple[Ufl, list[Terminal], set[float]]:
        if id(expression) not in self._ufl:
            numbers = {abs(x.value()) for x in extract_type(expression, ufl.classes.FloatValue)}
            self._ufl[id(expression)] = expression, terminals(expression), numbers
        return self._ufl[id(expression)]

    def terminals(self, block: Block) -> list[Terminal]:
        """Return the Functions and Constants that a block's UFL and boundary data hold."""
        found = [t for expression in expressions(block) for t in self._scanned(expression)[1]]
        if isinstance(block, stock.GenericSolveBlock):
            found += [t for condition in block.bcs for t in boundary_terminals(condition)]
        return list(dict.fromkeys(found))

    def numbers(self, block: Block) -> set[float]:
        """Return the magnitudes of the literal numbers in a block's UFL."""
        return set().union(*(self._scanned(expression)[2] for expression in expressions(block)))

    def constant_values(self, block: Block) -> set[float]:
        """Return the magnitudes in a block's Constants that the tape never assigns to."""
        constants = (t for t in self.terminals(block) if isinstance(t, fd.Constant))
        return {abs(float(x)) for c in constants if c not in self._assignments for x in c.values()}

    def assignment(self, constant: fd.Constant, position: int) -> Block | None:
        """Return the block that last assigned to a Constant before this place, or None."""
        earlier = [block for at, block in self._assignments.get(constant, ()) if at < position]
        return earlier[-1] if earlier else None

    def reassigned(self, constant: fd.Constant, position: int) -> bool:
        """Whether a Constant has been given another value on the tape since this place."""
        if not any(at > position for at, _ in self._assignments.get(constant, ())):
            return False
        block = self.assignment(constant, position)
        if block is None or block.assigned_list:
            return True
        then = np.concatenate(to_arrays(block.get_dependencies()[0].saved_output))
        return bool((then != constant.values()).any())


def changed_constant(constant: fd.Constant) -> TapeError:
    return TapeError(
        f"{name_of(constant)} was changed after a form used it, and the tape does not follow "
        f"Constants in forms. {USE_REAL}"
    )


def unknown_of(block: Block) -> fd.Function | None:
    """Return what a block solves for, if it is a solve."""
    return block.func if isinstance(block, stock.GenericSolveBlock) else None


def is_floating(value: Value) -> bool:
    """Whether the tape takes a Function for a new variable at each use, as it does a part."""
    return isinstance(value, FUNCTIONS) and value.block_class is not None

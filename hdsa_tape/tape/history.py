"""What the order of a tape's blocks says about things that the blocks do not record."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks as stock
from ufl.algorithms.analysis import extract_type

from hdsa_tape.errors import TapeError
from hdsa_tape.tape.nodes.slots import terminals
from hdsa_tape.tape.storage import shares_memory
from hdsa_tape.tape.values import name_of, to_arrays

_WRITES_FIRST = (stock.AssembleBlock, stock.FunctionAssignBlock, stock.FunctionMergeBlock)
USE_REAL = (
    "Use a Function in the Real space instead, as in t = Function(FunctionSpace(mesh, 'R', 0)), "
    "and change it with t.assign(value) while annotating."
)


def expressions(block: Any) -> list[Any]:
    """Return the UFL of an assembly or a solve."""
    if isinstance(block, stock.AssembleBlock):
        return [block.form]
    if not isinstance(block, stock.GenericSolveBlock):
        return []
    return [form for form in (block.lhs, block.rhs) if isinstance(form, ufl.BaseForm)]


def boundary_terminals(condition: Any) -> list[Any]:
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

    def __init__(self, tape: Any) -> None:
        self.blocks = blocks = list(tape.get_blocks())
        self._scheduled = {v: x for step in tape.timesteps for v, x in step._checkpoint.items()}
        self.produced = {output for block in blocks for output in block.get_outputs()}
        self.overwritten: set[Any] = set()
        self.first_use: dict[Any, Any] = {}
        self._assignments: dict[Any, list[tuple[int, Any]]] = defaultdict(list)
        self._ufl: dict[int, tuple[Any, list[Any], set[float]]] = {}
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

    def input_value(self, variable: Any) -> Any:
        """Return what an input held. A checkpoint schedule moves that into a time step."""
        moved = variable.checkpoint is None and self._scheduled.get(variable) is not None
        if moved:
            return variable.output._ad_restore_at_checkpoint(self._scheduled[variable])
        return variable.saved_output

    def _scanned(self, expression: Any) -> tuple[Any, list[Any], set[float]]:
        if id(expression) not in self._ufl:
            numbers = {abs(x.value()) for x in extract_type(expression, ufl.classes.FloatValue)}
            self._ufl[id(expression)] = expression, terminals(expression), numbers
        return self._ufl[id(expression)]

    def terminals(self, block: Any) -> list[Any]:
        """Return the Functions and Constants that a block's UFL and boundary data hold."""
        found = [t for expression in expressions(block) for t in self._scanned(expression)[1]]
        if isinstance(block, stock.GenericSolveBlock):
            found += [t for condition in block.bcs for t in boundary_terminals(condition)]
        return list(dict.fromkeys(found))

    def numbers(self, block: Any) -> set[float]:
        """Return the magnitudes of the literal numbers in a block's UFL."""
        return set().union(*(self._scanned(expression)[2] for expression in expressions(block)))

    def constant_values(self, block: Any) -> set[float]:
        """Return the magnitudes in a block's Constants that the tape never assigns to."""
        constants = (t for t in self.terminals(block) if isinstance(t, fd.Constant))
        return {abs(float(x)) for c in constants if c not in self._assignments for x in c.values()}

    def assignment(self, constant: Any, position: int) -> Any:
        """Return the block that last assigned to a Constant before this place, or None."""
        earlier = [block for at, block in self._assignments.get(constant, ()) if at < position]
        return earlier[-1] if earlier else None

    def reassigned(self, constant: Any, position: int) -> bool:
        """Whether a Constant has been given another value on the tape since this place."""
        if not any(at > position for at, _ in self._assignments.get(constant, ())):
            return False
        block = self.assignment(constant, position)
        if block is None or block.assigned_list:
            return True
        then = np.concatenate(to_arrays(block.get_dependencies()[0].saved_output))
        return bool((then != constant.values()).any())


def changed_constant(constant: Any) -> TapeError:
    return TapeError(
        f"{name_of(constant)} was changed after a form used it, and the tape does not follow "
        f"Constants in forms. {USE_REAL}"
    )

"""What the readers of blocks share as they turn a tape into a graph, leaving the tape as it is."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from hdsa_tape.aliases import Terminal, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_numeric, to_arrays
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.aliasing import Storage
from hdsa_tape.derivatives.tape.history import USE_REAL, History, changed_constant, unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout

T = TypeVar("T")
BlockReader = Callable[["Reader", Any], Sequence[Variable]]
"""Adds a block's equations, and returns the variables of all its outputs in order."""


class Unreadable(Node):
    """A block that could not be read. That matters only if something wanted depends on it."""

    def __init__(self, inputs: Sequence[Variable], layouts: Sequence[Layout], error: TapeError):
        super().__init__(inputs, layouts)
        self.error = error

    def evaluate(self, point: Point) -> Sequence[Array]:
        raise self.error


class Reader:
    """The state of one pass over the tape.

    Parameters
    ----------
    leaves
        The variables of the controls and parameters, by block variable.
    base
        The layer in which whatever depends on neither is evaluated.
    undo
        Take an accumulator's first checkpoint to have been saved after its `+=`, not before.
    """

    def __init__(
        self,
        history: History,
        leaves: Mapping[BlockVariable, Sequence[Variable]],
        layouts: Layouts,
        base: Point,
        *,
        factor_limit: float,
        undo: bool = False,
    ) -> None:
        self.history, self.layouts, self.base = history, layouts, base
        self.factor_limit, self.undo = factor_limit, undo
        self.nodes: list[Node] = []
        self.origins: dict[Node, Block] = {}
        self.values: dict[BlockVariable, Sequence[Variable]] = dict(leaves)
        self.recorded: dict[Variable, Array] = {}
        """What the tape's checkpoints say that the nodes' outputs were."""
        self.storage = Storage(layouts, self.add)
        self.position = 0
        self.leaves = leaves
        self._shared: dict[Hashable, Any] = {}
        for leaf, variables in leaves.items():
            self.recorded.update(zip(variables, to_arrays(leaf.saved_output), strict=True))
            if leaf not in self.history.produced:
                self.storage.write(leaf.output, variables)

    @property
    def block(self) -> Block:
        return self.history.blocks[self.position]

    def shared(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the one object that blocks share under this key."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def number(self, value: float) -> Variable:
        return self.shared(("number", value), lambda: self._scalar(value))

    def _scalar(self, value: float) -> Variable:
        return Variable(self.layouts.scalar, 0, np.array([value], dtype=float))

    def zero(self, layout: Layout) -> Variable:
        return self.shared(
            ("zero", layout), lambda: Variable(layout, 0, np.zeros(layout.local_size))
        )

    def constants(self, value: Value) -> list[Variable]:
        if isinstance(value, float):
            return [self.number(float(value))]
        pairs = zip(self.layouts.of(value), to_arrays(value), strict=True)
        return [Variable(layout, 0, array) for layout, array in pairs]

    def add(self, node: Node) -> Sequence[Variable]:
        """Add a node, or evaluate it now if its inputs never change. Return its outputs."""
        if all(x.value is not None for x in (*node.inputs, *node.hints)):
            run([node], self.base)
            for y in node.outputs:
                y.value = self.base.values.pop(y)
        else:
            self.nodes.append(node)
            self.origins[node] = self.block
        return node.outputs

    def checkpoint(self, variable: BlockVariable) -> list[Array] | None:
        """Return what a block variable held, if the tape can be trusted to know it."""
        kept = variable.checkpoint is not None or isinstance(variable.output, float)
        if not kept or variable in self.history.overwritten or not is_numeric(variable.output):
            return None
        saved = variable.saved_output
        # A Real value assigned to a field is saved as the Real value.
        alike = is_numeric(saved) and self.layouts.of(saved) == self.layouts.of(variable.output)
        return to_arrays(saved, copy=False) if alike else None

    def value(self, variable: BlockVariable) -> Sequence[Variable]:
        """Return the variables of a block variable, as the present block sees it."""
        owner = variable.output
        if variable not in self.values:
            if isinstance(variable, Placeholder):
                raise TapeError(
                    "a Placeholder makes each replay depend on the one before; remove it"
                )
            self.values[variable] = (
                self.constants(self.history.input_value(variable)) if is_numeric(owner) else ()
            )
            own = self.values[variable]
            if isinstance(owner, FUNCTIONS) and self.storage.read(owner, own, trust=True) == own:
                self.storage.write(owner, own)
        if not isinstance(owner, FUNCTIONS) or owner.block_class is not None:
            return self.values[variable]
        return self.storage.read(owner, self.values[variable], trust=True)

    def dependency(self, owner: object) -> BlockVariable | None:
        """Return the block variable under which the present block recorded an object, or None."""
        return next((v for v in reversed(self.block.get_dependencies()) if v.output is owner), None)

    def first_used(self, block: Block) -> list[BlockVariable]:
        """Return the dependencies that were saved for this very block."""
        return [v for v in block.get_dependencies() if self.history.first_use[v] is block]

    def operand(self, terminal: Terminal) -> Sequence[Variable]:
        """Return the variables of a Function or Constant in the present block's UFL."""
        if (variable := self.dependency(terminal)) is not None:
            return self.value(variable)
        if isinstance(terminal, FUNCTIONS):
            return self.storage.read(terminal, self.constants(terminal), trust=False)
        if self._constant_sources(terminal):
            raise TapeError(
                f"{name_of(terminal)} was given a value that depends on a control or parameter, "
                f"and the tape does not follow Constants in forms. {USE_REAL}"
            )
        if self.history.reassigned(terminal, self.position):
            raise changed_constant(terminal)
        return [self.number(float(entry)) for entry in terminal.values()]

    def refuse_unrecorded(self, terminal: Terminal) -> None:
        """Refuse a Function or Constant that varies, in a block that did not record it."""
        if isinstance(terminal, fd.Constant):
            self.operand(terminal)
        elif terminal is not unknown_of(self.block) and self.sources(terminal):
            raise TapeError(
                f"a {type(self.block).__name__} uses {name_of(terminal)}, but the tape records no "
                "dependency on it. Interpolate expressions in boundary data into a Function first."
            )

    def _constant_sources(self, constant: fd.Constant) -> int:
        block = self.history.assignment(constant, self.position)
        return sources_of(self.values[block.get_outputs()[0]]) if block else 0

    def sources(self, terminal: Terminal) -> int:
        """Return what a Function or Constant depends on here, whether or not that is recorded."""
        if (variable := self.dependency(terminal)) is not None:
            return sources_of(self.value(variable))
        if isinstance(terminal, fd.Constant):
            return self._constant_sources(terminal)
        return self.storage.sources(terminal)

"""Read a pyadjoint tape into a graph of equations, leaving the tape as it is."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from pyadjoint.placeholder import Placeholder

from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.tape.audit import Audit
from hdsa_tape.tape.graph.node import ACTIVE, CONTROL, Node, Variable, sources_of
from hdsa_tape.tape.graph.point import Point
from hdsa_tape.tape.history import USE_REAL, History, changed_constant
from hdsa_tape.tape.sparse.layout import Layout
from hdsa_tape.tape.storage import Storage, is_component
from hdsa_tape.tape.values import (
    FUNCTIONS,
    Layouts,
    is_numeric,
    name_of,
    to_arrays,
)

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
        leaves: Mapping[Any, Sequence[Variable]],
        layouts: Layouts,
        base: Point,
        *,
        factor_limit: float,
        undo: bool = False,
    ) -> None:
        self.history, self.layouts, self.base = history, layouts, base
        self.factor_limit, self.undo = factor_limit, undo
        self.nodes: list[Node] = []
        self.origins: dict[Node, Any] = {}
        self.values: dict[Any, Sequence[Variable]] = dict(leaves)
        self.recorded: dict[Variable, Array] = {}
        """What the tape's checkpoints say that the nodes' outputs were."""
        self.storage = Storage(layouts, self.add)
        self.position = 0
        self._leaves = leaves
        self._shared: dict[Hashable, Any] = {}
        self.audit = Audit(self, leaves)
        for leaf, variables in leaves.items():
            self.recorded.update(zip(variables, to_arrays(leaf.saved_output), strict=True))
            if leaf not in self.history.produced:
                self.storage.write(leaf.output, variables)

    @property
    def block(self) -> Any:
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

    def constants(self, value: Any) -> list[Variable]:
        if isinstance(value, float):
            return [self.number(float(value))]
        pairs = zip(self.layouts.of(value), to_arrays(value), strict=True)
        return [Variable(layout, 0, array) for layout, array in pairs]

    def add(self, node: Node) -> Sequence[Variable]:
        """Add a node, or evaluate it now if its inputs never change. Return its outputs."""
        if all(x.value is not None for x in (*node.inputs, *node.hints)):
            self.base.run([node])
            for y in node.outputs:
                y.value = self.base.values.pop(y)
        else:
            self.nodes.append(node)
            self.origins[node] = self.block
        return node.outputs

    def checkpoint(self, variable: Any) -> list[Array] | None:
        """Return what a block variable held, if the tape can be trusted to know it."""
        kept = variable.checkpoint is not None or isinstance(variable.output, float)
        if not kept or variable in self.history.overwritten or not is_numeric(variable.output):
            return None
        saved = variable.saved_output
        # A Real value assigned to a field is saved as the Real value.
        alike = is_numeric(saved) and self.layouts.of(saved) == self.layouts.of(variable.output)
        return to_arrays(saved, copy=False) if alike else None

    def value(self, variable: Any) -> Sequence[Variable]:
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

    def dependency(self, owner: Any) -> Any:
        """Return the block variable under which the present block recorded an object, or None."""
        return next((v for v in reversed(self.block.get_dependencies()) if v.output is owner), None)

    def first_used(self, block: Any) -> list[Any]:
        """Return the dependencies that were saved for this very block."""
        return [v for v in block.get_dependencies() if self.history.first_use[v] is block]

    def operand(self, terminal: Any) -> Sequence[Variable]:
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

    def refuse_unrecorded(self, terminal: Any) -> None:
        """Refuse a Function or Constant that varies, in a block that did not record it."""
        if isinstance(terminal, fd.Constant):
            self.operand(terminal)
        elif terminal is not getattr(self.block, "func", None) and self.sources(terminal):
            raise TapeError(
                f"a {type(self.block).__name__} uses {name_of(terminal)}, but the tape records no "
                "dependency on it. Interpolate expressions in boundary data into a Function first."
            )

    def _constant_sources(self, constant: Any) -> int:
        block = self.history.assignment(constant, self.position)
        return sources_of(self.values[block.get_outputs()[0]]) if block else 0

    def sources(self, terminal: Any) -> int:
        """Return what a Function or Constant depends on here, whether or not that is recorded."""
        if (variable := self.dependency(terminal)) is not None:
            return sources_of(self.value(variable))
        if isinstance(terminal, fd.Constant):
            return self._constant_sources(terminal)
        return self.storage.sources(terminal)

    def run(self, read: BlockReader) -> None:
        for position, block in enumerate(self.history.blocks):
            self.position = position
            outputs = block.get_outputs()
            inputs = [x for variable in block.get_dependencies() for x in self.value(variable)]
            hidden = self.audit.unrecorded_sources(block)
            if any(output in self._leaves for output in outputs):
                self._read_leaves(outputs, sources_of(inputs))
                continue
            self.audit.inspect(block)
            saved = [self.checkpoint(output) for output in outputs]
            known = all(map(self._is_known, outputs, saved))
            if not sources_of(inputs) | hidden and known:
                for output in outputs:
                    self.storage.forget(output.output)
                continue
            try:
                self.audit.refuse(block)
                variables = read(self, block)
            except (TapeError, SolveError) as error:
                variables = self._unreadable(
                    block, [*inputs, Variable(self.layouts.scalar, hidden)], error
                )
            self._define(outputs, variables, saved)

    def _is_known(self, output: Any, saved: Any) -> bool:
        """Whether an output that depends on nothing can be taken from the tape, or ignored."""
        owner = output.output
        if isinstance(owner, (fd.Constant, fd.DirichletBC)) or is_component(owner):
            return False
        return saved is not None or not is_numeric(owner) or output not in self.history.first_use

    def _read_leaves(self, outputs: Sequence[Any], sources: int) -> None:
        for output in outputs:
            if output in self._leaves:
                if sources & ACTIVE and not sources_of(self._leaves[output]) & CONTROL:
                    raise TapeError(
                        f"{name_of(output.output)} is a parameter, but it is computed from a "
                        "control or from another parameter. Name only independent inputs."
                    )
                self.storage.write(output.output, self._leaves[output])

    def _layouts_of(self, output: Any) -> list[Layout]:
        return (
            self.layouts.of(output.output) if is_numeric(output.output) else [self.layouts.scalar]
        )

    def _unreadable(
        self, block: Any, inputs: Sequence[Variable], error: Exception
    ) -> Sequence[Variable]:
        refusal = error if isinstance(error, TapeError) else TapeError(str(error))
        layouts = [layout for output in block.get_outputs() for layout in self._layouts_of(output)]
        return self.add(Unreadable(inputs, layouts, refusal))

    def _define(
        self, outputs: Sequence[Any], variables: Sequence[Variable], saved: Sequence[Any]
    ) -> None:
        remaining = list(variables)
        for output, arrays in zip(outputs, saved, strict=True):
            count = len(self._layouts_of(output)) if len(outputs) > 1 else len(remaining)
            own, remaining = remaining[:count], remaining[count:]
            self.values[output] = own
            self.storage.write(output.output, own)
            for variable, array in zip(own, arrays or (), strict=False):
                self.recorded.setdefault(variable, array)
            self.audit.note_result(output.output, own)

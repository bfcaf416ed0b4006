"""What the readers of blocks share as they turn a tape into a graph, leaving the tape as it is."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import CheckpointFunction
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyadjoint.placeholder import Placeholder

from hdsa_tape.aliases import Mesh, Terminal, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, is_numeric, to_arrays
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.aliasing import Storage
from hdsa_tape.derivatives.tape.block_notes import BlockNotes
from hdsa_tape.derivatives.tape.contents import conditions_of, meshes_in, unknown_of
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout

T = TypeVar("T")
BlockReader = Callable[["Reader", Any], Sequence[Variable]]
"""Adds a block's equations, and returns the variables of all its outputs in order."""


@dataclass(frozen=True)
class Guess:
    """What to take for the values that a tape has lost. The checks then confirm it, or not.

    Attributes
    ----------
    first
        Which of their possible values the versions in `History.guesses` had.
    undo
        Whether those in `History.updated` were saved after their update, not before.
    """

    first: int = 0
    undo: bool = False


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
    """

    def __init__(
        self,
        history: History,
        leaves: Mapping[BlockVariable, Sequence[Variable]],
        layouts: Layouts,
        base: Point,
        *,
        factor_limit: float,
        guess: Guess,
    ) -> None:
        self.history = history
        self.layouts = layouts
        self.base = base
        self.factor_limit = factor_limit
        self.guess = guess
        self.nodes: list[Node] = []
        self.origins: dict[Node, Block] = {}
        self.values: dict[BlockVariable, Sequence[Variable]] = dict(leaves)
        self.recorded: dict[Variable, Array] = {}
        """What the tape's checkpoints say that the nodes' outputs were."""
        self.operands: dict[Block, dict[int, tuple[Terminal, Sequence[Variable]]]] = {}
        """By block and id, the Functions and Constants in its UFL, with their variables."""
        self.geometry: dict[Block, dict[Mesh, Variable]] = {}
        """By block, the coordinates of its meshes that move."""
        self.starts: dict[Variable, Array] = {}
        """What the blocks that made the controls and parameters gave them, after a replay."""
        self.producers: dict[Variable, Node] = {}
        self.beyond_stock: dict[Block, str] = {}
        """By block, something that was read which a replay by stock pyadjoint would miss."""
        self.watches: list[Watch] = []
        self.storage = Storage(layouts, self.add)
        self.position = 0
        self.leaves = leaves
        self._shared: dict[Hashable, Any] = {}
        self._versions: tuple[Block | None, dict[int, BlockVariable]] = None, {}
        for leaf, variables in leaves.items():
            self.recorded.update(zip(variables, to_arrays(history.input_value(leaf)), strict=True))
            if leaf not in self.history.produced:
                self.storage.write(leaf.output, variables)

    @property
    def block(self) -> Block:
        return self.history.blocks[self.position]

    @property
    def notes(self) -> BlockNotes:
        """What is known of the present block besides its dependencies."""
        return self.history.notes[self.block]

    @property
    def first_run(self) -> Mapping[Variable, Array]:
        """The recorded values, if they are still those of the user's run; else none."""
        return {} if self.history.replayed else self.recorded

    @property
    def has_varying_constants(self) -> bool:
        """Whether the present block's UFL holds a Constant that depends on z or θ."""
        constants = (
            v for v in self.history.hidden[self.block] if isinstance(v.output, fd.Constant)
        )
        return any(sources_of(self.value(variable)) for variable in constants)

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
        if isinstance(value, (float, fd.Constant)):
            return [self.number(float(x[0])) for x in to_arrays(value)]
        pairs = zip(self.layouts.of(value), to_arrays(value), strict=True)
        return [Variable(layout, 0, self.base.spill.keep(array)) for layout, array in pairs]

    def add(self, node: Node) -> Sequence[Variable]:
        """Add a node, or evaluate it now if its inputs never change. Return its outputs."""
        node.label += self.history.site(self.block)
        if all(x.value is not None for x in (*node.inputs, *node.hints)):
            run([node], self.base)
            for y in node.outputs:
                y.value = self.base.values.pop(y)
        else:
            self.nodes.append(node)
            self.origins[node] = self.block
            self.producers.update(dict.fromkeys(node.outputs, node))
        return node.outputs

    def checkpoint(self, variable: BlockVariable) -> list[Array] | None:
        """Return what a block variable held, if the tape can be trusted to know it."""
        kept = variable.checkpoint is not None or isinstance(variable.output, float)
        history = self.history
        if not kept or variable in history.overwritten or variable in history.outdated:
            return None
        if not is_numeric(variable.output):
            return None
        saved = variable.saved_output
        # A Real value assigned to a field is saved as the Real value.
        alike = is_numeric(saved) and self.layouts.of(saved) == self.layouts.of(variable.output)
        if alike and isinstance(variable.checkpoint, CheckpointFunction):  # read from a file
            return [self.base.spill.keep(array) for array in to_arrays(saved)]
        return to_arrays(saved, copy=False) if alike else None

    def in_first_run(self, variable: BlockVariable) -> list[Array] | None:
        """Return that checkpoint, unless a replay has replaced the one of the user's run."""
        return None if self.history.replayed else self.checkpoint(variable)

    def preview(self, variable: Variable) -> Array:
        """Return a variable's value at the taped inputs, computing it if it was not recorded."""
        point = self.base.scratch()
        wanted = [variable]
        point.values.update(self.recorded)
        nodes: set[Node] = set()
        while wanted:
            x = wanted.pop()
            if x.value is None and x not in point.values and self.producers[x] not in nodes:
                nodes.add(node := self.producers[x])
                wanted += [*node.inputs, *node.hints]
        run([node for node in self.nodes if node in nodes] if nodes else [], point)
        return point[variable]

    def value(self, variable: BlockVariable) -> Sequence[Variable]:
        """Return the variables of a block variable, as the present block sees it."""
        owner = variable.output
        if variable not in self.values:
            if isinstance(variable, Placeholder):
                raise TapeError(
                    "a Placeholder makes each replay depend on the one before; remove it"
                )
            self.values[variable] = self._given(variable) if is_numeric(owner) else ()
            new = self.values[variable]
            if isinstance(owner, FUNCTIONS) and self.storage.read(owner, new, trust=True) == new:
                self.storage.write(owner, new)
        if not isinstance(owner, FUNCTIONS) or owner.block_class is not None:
            return self.values[variable]
        return self.storage.read(owner, self.values[variable], trust=True)

    def _given(self, variable: BlockVariable) -> list[Variable]:
        """Return the variables of a version that depends on neither z nor θ."""
        history = self.history
        if variable in history.guesses:
            possible = history.guesses[variable]
            arrays = possible[min(self.guess.first, len(possible) - 1)]
        elif self.guess.undo and variable in history.updated:
            # Most sums start at zero. The update's own reader may know better.
            arrays = [0 * x for x in to_arrays(variable.output)]
        elif variable in history.unchanging and (saved := self.checkpoint(variable)):
            arrays = saved
        else:
            return self.constants(history.input_value(variable))
        pairs = zip(self.layouts.of(variable.output), arrays, strict=True)
        return [Variable(layout, 0, array) for layout, array in pairs]

    def dependency(self, owner: object) -> BlockVariable | None:
        """Return the version of an object that the present block reads, if that is known."""
        block = self.block
        if self._versions[0] is not block:
            versions = (*reversed(self.history.hidden[block]), *block.get_dependencies())
            self._versions = block, {id(v.output): v for v in versions}
        return self._versions[1].get(id(owner))

    def first_used(self, block: Block) -> list[BlockVariable]:
        """Return the dependencies that were saved for this very block."""
        return [v for v in block.get_dependencies() if self.history.first_use[v] is block]

    def operand(self, terminal: Value) -> Sequence[Variable]:
        """Return the variables of a Function or Constant in the present block's UFL."""
        variables = self._operand(terminal)
        self.operands.setdefault(self.block, {})[id(terminal)] = terminal, variables
        return variables

    def _operand(self, terminal: Value) -> Sequence[Variable]:
        variable = self.dependency(terminal)
        if variable is None and isinstance(terminal, FUNCTIONS):
            return self.storage.read(terminal, self.constants(terminal), trust=False)
        if variable is None:
            return self.constants(terminal)
        taped = self.value(variable)
        if variable in self.notes.unwatched and not sources_of(taped):
            # A form sees the value that the Constant has, even if that was set off the tape.
            return self.constants(terminal)
        return taped

    def coordinates(self, mesh: Mesh) -> Variable:
        """Return where a mesh lies for the present block."""
        if (varying := self.storage.coordinates(mesh)) is not None:
            return varying
        layout = self.layouts.field(mesh.coordinates.function_space())
        now = mesh.coordinates
        present = self.shared(("lies", mesh), lambda: Variable(layout, 0, to_arrays(now)[0]))
        if mesh not in self.notes.coordinates:
            return present
        then = self.notes.coordinates[mesh]

        def earlier() -> Variable:
            moved = differs([then], to_arrays(now), self.layouts.comm)
            return Variable(layout, 0, then) if moved else present

        return self.shared(("lay", id(then)), earlier)

    def moving(self, *expressions: Ufl) -> dict[Mesh, Variable]:
        """Return the coordinates of those meshes in some UFL that lie elsewhere than now."""
        meshes = (mesh for mesh in self.history.meshes[self.block] if mesh.topological_dimension)
        found = {mesh: self.coordinates(mesh) for mesh in meshes}
        found = {m: X for m, X in found.items() if X is not self._shared.get(("lies", m))}
        if found and expressions:
            found = {mesh: found[mesh] for mesh in meshes_in(*expressions) if mesh in found}
        for mesh, X in found.items():
            version = self.history.meshes[self.block][mesh]
            if X.sources and not (
                version in self.block.get_dependencies() and self.values.get(version)
            ):
                self.beyond_stock[self.block] = f"the coordinates of the mesh {mesh.name!r}"
        self.geometry.setdefault(self.block, {}).update(found)
        return found

    def unrecorded(self) -> Value:
        """Return something that varies, which the present block reads without recording it."""
        recorded = {id(variable.output) for variable in self.block.get_dependencies()}
        for condition in conditions_of(self.block):
            recorded.update(map(id, condition._ad_args[1:2]))
        for terminal in self.history.terminals(self.block):
            if id(terminal) in recorded or terminal is unknown_of(self.block):
                continue
            variable = self.dependency(terminal)
            replaced = id(terminal) in self.history.assigned and (
                variable is not terminal.block_variable
            )
            if replaced or self.sources(terminal):
                return terminal
        return None

    def sources(self, terminal: Terminal) -> int:
        """Return what a Function or Constant depends on here, whether or not that is recorded."""
        if (variable := self.dependency(terminal)) is not None:
            return sources_of(self.value(variable))
        return self.storage.sources(terminal) if isinstance(terminal, FUNCTIONS) else 0

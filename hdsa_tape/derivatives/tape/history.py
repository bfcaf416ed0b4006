"""What the order of a tape's blocks says about things that the blocks do not record."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks as stock
from firedrake.mesh import MeshGeometry
from pyadjoint import AdjFloat, Block, Tape
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2
from ufl.algorithms.analysis import extract_type

from hdsa_tape.aliases import Comm, Mesh, Terminal, Ufl, Value
from hdsa_tape.derivatives.equations.arrays import differs, to_arrays
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.tape.aliasing import is_component, shares_memory
from hdsa_tape.derivatives.tape.borrowing import block_variables
from hdsa_tape.derivatives.tape.checkpoints import saves_memory
from hdsa_tape.derivatives.tape.contents import (
    conditions_of,
    data_terminals,
    expressions,
    is_floating,
    keeps_old_values,
    meshes_in,
    possible_data,
)
from hdsa_tape.derivatives.tape.ledger import ledger_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.recording import Notes, RecordingTape
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array

_WRITES_FIRST = (stock.AssembleBlock, stock.FunctionAssignBlock, stock.FunctionMergeBlock)
FROM_FUNCTION = "InverseProblem.from_function records what a bare tape forgets."


class History:
    """One pass over the tape.

    Attributes
    ----------
    complete
        The tape is a RecordingTape, so that nothing here is inferred.
    hidden
        By block, the versions of what it reads without recording it.
    previous
        By block, the version of its target that it replaces, if that is known.
    meshes
        By block, those that it works on, with their versions.
    overwritten
        Block variables whose first user may have changed them before pyadjoint saved them, as
        `u += v` does. Their checkpoints cannot be trusted.
    outdated
        Block variables whose checkpoints do not follow from the inputs as they are now.
    replayed
        Stock pyadjoint has replaced the checkpoints of the user's own run.
    scheduled
        The user has asked, by a checkpoint schedule, that the values do not all stay in memory.
    """

    def __init__(self, tape: Tape, inputs: Collection[BlockVariable], comm: Comm) -> None:
        self.blocks = blocks = list(tape.get_blocks())
        self.complete = isinstance(tape, RecordingTape)
        self.replayed = tape.recompute_count > 0
        self.notes: Mapping[Block, Notes] = tape.notes if self.complete else {}
        self.ledger = ledger_of(blocks)
        manager = tape._checkpoint_manager
        self.scheduled: bool = (
            tape.scheduled if self.complete else bool(manager and saves_memory(manager._schedule))
        )
        self._in_steps = {v: x for step in tape.timesteps for v, x in step._checkpoint.items()}
        self.produced = {output for block in blocks for output in block.get_outputs()}
        self.overwritten: set[BlockVariable] = set()
        self.first_use: dict[BlockVariable, Block] = {}
        self.hidden: dict[Block, list[BlockVariable]] = {}
        self.previous: dict[Block, BlockVariable | None] = {}
        self.assigned = {id(variable.output) for variable in self.produced}
        self._ufl: dict[int, tuple[Ufl, list[Terminal], set[float]]] = {}
        self.meshes: dict[Block, dict[Mesh, BlockVariable | None]] = {}
        self._domains: dict[int, list[Mesh]] = {}
        latest = self._first_versions(inputs)
        for block in blocks:
            latest.update({id(v.output): v for v in block.get_dependencies()})
            self._find_hidden(block, latest)
            self._find_meshes(block, latest)
            self._find_overwritten(block, latest)
            latest.update({id(v.output): v for v in block.get_outputs()})
        self.needed = {*self.first_use, *(v for own in self.hidden.values() for v in own)}
        self.needed.update(notes.previous for notes in self.notes.values())
        self.outdated = self._find_outdated(comm)

    def _first_versions(self, inputs: Collection[BlockVariable]) -> dict[int, BlockVariable]:
        """Return, by id of its owner, each version that is older than the tape."""
        first: dict[int, BlockVariable] = {}
        for variable in (
            *(v for v in inputs if v not in self.produced),
            *block_variables(self.blocks),
        ):
            first.setdefault(id(variable.output), variable)
        return {key: variable for key, variable in first.items() if variable not in self.produced}

    def _find_hidden(self, block: Block, latest: Mapping[int, BlockVariable]) -> None:
        notes = self.notes.get(block)
        outputs = block.get_outputs()
        previous = latest.get(id(outputs[0].output)) if outputs else None
        if notes is not None:
            hidden = list(notes.hidden)
            previous = notes.previous or previous
        else:
            # A part of a mixed Function gets a new version at each recorded use, and at no other.
            recorded = {id(variable.output) for variable in block.get_dependencies()}
            own = [t for t in self.terminals(block) if id(t) not in recorded and not is_floating(t)]
            hidden = [t.block_variable for t in own if isinstance(t, AdjFloat)]
            hidden += [
                latest[id(t)] for t in own if id(t) in latest and not isinstance(t, AdjFloat)
            ]
        if previous is not None and (keeps_old_values(block) or self.subset(block) is not None):
            hidden.append(previous)
        self.hidden[block] = hidden
        self.previous[block] = previous

    def _find_meshes(self, block: Block, latest: Mapping[int, BlockVariable]) -> None:
        found = [v.output for v in block.get_dependencies() if isinstance(v.output, MeshGeometry)]
        for expression in expressions(block):
            if id(expression) not in self._domains:
                self._domains[id(expression)] = meshes_in(expression)
            found += self._domains[id(expression)]
        found += [condition.function_space().mesh() for condition in conditions_of(block)]
        self.meshes[block] = {mesh: latest.get(id(mesh)) for mesh in found}

    def coordinates(self, block: Block, mesh: Mesh) -> fd.Function | Array | None:
        """Return where a mesh lay when a block used it, if the tape knows."""
        if block in self.notes:
            return self.notes[block].coordinates.get(mesh)
        version = self.meshes[block].get(mesh)
        return (
            version.checkpoint if version and isinstance(version.checkpoint, fd.Function) else None
        )

    def _find_overwritten(self, block: Block, latest: Mapping[int, BlockVariable]) -> None:
        target = next((output.output for output in block.get_outputs()), None)
        if self.subset(block) is not None:  # stock may save the source in place of the result
            self.overwritten.update(block.get_outputs())
        if is_component(target) and not self.complete:  # its vector is saved only when it is used
            unsaved = (v for v in latest.values() if v in self.produced and v not in self.first_use)
            self.overwritten.update(v for v in unsaved if shares_memory(v.output, target))
        for variable in block.get_dependencies():
            first = self.first_use.setdefault(variable, block) is block
            merged = isinstance(block, stock.FunctionMergeBlock) and variable.output is not target
            in_place = isinstance(block, _WRITES_FIRST) and shares_memory(variable.output, target)
            if first and in_place and not merged:
                self.overwritten.add(variable)

    def _find_outdated(self, comm: Comm) -> set[BlockVariable]:
        ledger = self.ledger

        def moved(known: Mapping[BlockVariable, list[Array]]) -> list[BlockVariable]:
            now = {v: to_arrays(self.input_value(v)) for v in known}
            return [v for v in now if differs(now[v], known[v], comm)]

        outdated = self.downstream(moved(ledger.settled))
        outdated |= self.downstream(moved(ledger.original)).difference(ledger.written)
        if self.replayed:
            # Stock replays these with whatever the objects hold at the end.
            varying = (b for b in self.blocks if not self.produced.isdisjoint(self.hidden[b]))
            misreplayed = {output for block in varying for output in block.get_outputs()}
            outdated |= misreplayed | self.downstream(misreplayed)
        return outdated.difference(ledger.settled)

    def reads(self, block: Block) -> list[BlockVariable]:
        """Return all the versions that a block reads."""
        return [*block.get_dependencies(), *self.hidden[block]]

    def downstream(self, variables: Collection[BlockVariable]) -> set[BlockVariable]:
        """Return all that is computed from these."""
        found: set[BlockVariable] = set()
        for block in self.blocks if variables else ():
            if any(v in found or v in variables for v in self.reads(block)):
                found.update(block.get_outputs())
        return found

    def upstream(self, variable: BlockVariable) -> set[BlockVariable]:
        """Return a variable, and all that it is computed from."""
        found = {variable}
        for block in reversed(self.blocks):
            if not found.isdisjoint(block.get_outputs()):
                found.update(self.reads(block))
        return found

    def input_value(self, variable: BlockVariable) -> Value:
        """Return what an input held. A checkpoint schedule moves that into a time step."""
        moved = variable.checkpoint is None and self._in_steps.get(variable) is not None
        if moved:
            return variable.output._ad_restore_at_checkpoint(self._in_steps[variable])
        return variable.saved_output

    def site(self, block: Block) -> str:
        """Return the words that place a block in the user's code, if that is known."""
        return f" at {self.notes[block].site}" if block in self.notes else ""

    def keyword(self, block: Block, name: str) -> Any:
        """Return a keyword of the user's call that stock forgets, or None."""
        return self.notes[block].keywords.get(name) if block in self.notes else None

    def subset(self, block: Block) -> op2.Subset | None:
        """Return the nodes to which an assignment was confined."""
        return self.keyword(block, "subset")

    def data(self, block: Block) -> list[list[Value]]:
        """Return, for each Dirichlet condition of a block, the values that it may have had."""
        if block in self.notes:
            return [[data] for data in self.notes[block].data]
        return [possible_data(condition) for condition in conditions_of(block)]

    def _scanned(self, expression: Ufl) -> tuple[Ufl, list[Terminal], set[float]]:
        if id(expression) not in self._ufl:
            numbers = {abs(x.value()) for x in extract_type(expression, ufl.classes.FloatValue)}
            self._ufl[id(expression)] = expression, terminals(expression), numbers
        return self._ufl[id(expression)]

    def terminals(self, block: Block) -> list[Value]:
        """Return the Functions, Constants and taped numbers in a block's UFL and boundary data."""
        found = [t for expression in expressions(block) for t in self._scanned(expression)[1]]
        found += [t for own in self.data(block) for data in own for t in data_terminals(data)]
        return list({id(t): t for t in found}.values())

    def numbers(self, block: Block) -> set[float]:
        """Return the magnitudes of the literal numbers in a block's UFL and boundary data."""
        data = [x for own in self.data(block) for x in own if not isinstance(x, AdjFloat)]
        return set().union(*(self._scanned(x)[2] for x in (*expressions(block), *data)))


def changed_constant(constant: fd.Constant) -> TapeError:
    return TapeError(
        f"{name_of(constant)} was changed after a form used it, and the tape does not hold the "
        "value that it had. Assign to it before each use, while annotating, or use a Function in "
        f"the Real space. {FROM_FUNCTION}"
    )


def changed_condition(condition: fd.DirichletBC) -> TapeError:
    return TapeError(
        f"{name_of(condition)} was changed by set_value or homogenize, and the tape does not show "
        f"which value each solve had. Make one condition for each value. {FROM_FUNCTION}"
    )

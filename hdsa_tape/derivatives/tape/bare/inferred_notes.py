"""The notes that a RecordingTape would have made, as far as the order of the blocks shows them."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import firedrake as fd
from pyadjoint import AdjFloat, Block, Tape
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Mesh, Value
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.tape.aliasing import is_component, shares_memory
from hdsa_tape.derivatives.tape.bare.first_values import possible_values
from hdsa_tape.derivatives.tape.block_notes import BlockNotes
from hdsa_tape.derivatives.tape.checkpoints import saves_memory
from hdsa_tape.derivatives.tape.contents import (
    as_data,
    conditions_of,
    is_homogenized,
    whole_of,
)
from hdsa_tape.derivatives.tape.scanner import Scanner
from hdsa_tape.derivatives.tape.versions import Latest, outputs_of, with_latest
from hdsa_tape.linalg.space import Array


def infer_notes(
    tape: Tape, inputs: Collection[BlockVariable], scanner: Scanner
) -> dict[Block, BlockNotes]:
    """Return the notes by block. No site and no keyword of a call can be inferred."""
    blocks = list(tape.get_blocks())
    unused = outputs_of(blocks)
    positions: dict[BlockVariable, Array] = {}
    assigned = {id(variable.output) for variable in unused}
    firsts: dict[int, tuple[BlockVariable, list[list[Array]]]] = {}
    notes = {}
    for block, latest in with_latest(blocks, inputs):
        data = [_possible_data(condition) for condition in conditions_of(block)]
        unrecorded = _unrecorded(block, scanner.terminals(block, data))
        hidden = _hidden(unrecorded, latest)
        early = [t for t in unrecorded if id(t) in assigned and id(t) not in latest]
        for owner in early:
            if id(owner) not in firsts:
                firsts[id(owner)] = BlockVariable(owner), possible_values(owner, blocks)
        guesses = dict(firsts[id(owner)] for owner in early)
        notes[block] = BlockNotes(
            hidden=[*hidden, *guesses],
            guesses=guesses,
            unwatched=[variable for variable in hidden if _is_last_of_constant(variable)],
            unsaved=_unsaved(block, latest, unused),
            data=data,
            coordinates=_coordinates(scanner.meshes(block), latest, positions),
        )
        unused.difference_update(block.get_dependencies())
    return notes


def is_scheduled(tape: Tape) -> bool:
    """Whether the script has asked for a checkpoint schedule that saves memory."""
    manager = tape._checkpoint_manager
    return bool(manager and saves_memory(manager._schedule))


def _possible_data(condition: fd.DirichletBC) -> list[Value]:
    """Return the values that a condition is known to have had, the present one last."""
    given = [*condition._ad_args[1:2], condition._original_arg]
    if is_homogenized(condition):
        given.append(0)
    return [as_data(x) for x in {id(x): x for x in given}.values()]


def _unrecorded(block: Block, terminals: Sequence[Value]) -> list[Value]:
    """Return the terminals that a block reads without recording them."""
    recorded = {id(variable.output) for variable in block.get_dependencies()}
    # A part of a mixed Function gets a new version at each recorded use, and at no other.
    found = (whole_of(t) for t in terminals if id(t) not in recorded)
    return list({id(t): t for t in found if id(t) not in recorded}.values())


def _hidden(unrecorded: Sequence[Value], latest: Latest) -> list[BlockVariable]:
    """Take each terminal that a block does not record to have been at its latest version."""
    numbers = [t.block_variable for t in unrecorded if isinstance(t, AdjFloat)]
    objects = [t for t in unrecorded if not isinstance(t, AdjFloat)]
    return numbers + [latest[id(t)] for t in objects if id(t) in latest]


def _is_last_of_constant(variable: BlockVariable) -> bool:
    return isinstance(variable.output, fd.Constant) and variable.output.block_variable is variable


def _unsaved(
    block: Block, latest: Latest, unused: Collection[BlockVariable]
) -> list[BlockVariable]:
    """A vector is saved only when it is used, so a write to one of its components may be first."""
    target = next((output.output for output in block.get_outputs()), None)
    if not is_component(target):
        return []
    return [v for v in latest.values() if v in unused and shares_memory(v.output, target)]


def _coordinates(
    meshes: Sequence[Mesh], latest: Latest, positions: dict[BlockVariable, Array]
) -> dict[Mesh, Array]:
    """Return where the meshes lay, from their checkpoints. `positions` keeps one array for each."""
    found = {}
    for mesh in meshes:
        version = latest.get(id(mesh))
        if version is not None and isinstance(version.checkpoint, fd.Function):
            if version not in positions:
                positions[version] = to_arrays(version.checkpoint)[0]
            found[mesh] = positions[version]
    return found

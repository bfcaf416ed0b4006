"""Look for an assignment on a subset, on a tape whose run an optimiser has overwritten.

Stock pyadjoint records it as an assignment to the whole, and replays it so. What is left to show it
are the last values of the user's Functions, and the values that it seems to have thrown away.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.pointwise import Pointwise, preimage
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.field_gaps import ROUNDING, allowance, gaps
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array

Survivors = Mapping[BlockVariable, list[Array]]
"""The versions whose values in the user's run are still in their objects, with those values."""


def implied_inputs(
    reading: TapeReading, survivors: Survivors, known: Mapping[Variable, Array]
) -> dict[Variable, Array]:
    """Return what the inputs that are not `known` were, if their assignments were to the whole."""
    reader = reading.reader
    unknown = reading.leaves().keys() - known.keys()
    point = reading.point(known)
    implied: dict[Variable, Array] = {}
    for version, values in survivors.items():
        for y, value in zip(reader.values[version], values, strict=True):
            node = reader.producers.get(y)
            if y in unknown:
                implied.setdefault(y, value)
            if not isinstance(node, Pointwise):
                continue
            missing = [x for x in node.inputs if x not in point]
            if len(missing) != 1 or missing[0] not in unknown or missing[0].layout is not y.layout:
                continue
            trial = point.scratch()
            trial.values[missing[0]] = preimage(node, point, missing[0], value)
            if _agree(y, node.evaluate(trial)[0], value):
                implied.setdefault(missing[0], trial[missing[0]])
    return implied


def compare_copies(
    reading: TapeReading, survivors: Survivors, known: Mapping[Variable, Array]
) -> None:
    """Refuse a copy that did not end as what it was copied from."""
    reader = reading.reader
    for version, values in survivors.items():
        for x, value in zip(reader.values[version], values, strict=True):
            if x in known and not _agree(x, known[x], value):
                raise _refusal(version)


def refuse_discarded(reading: TapeReading, survivors: Survivors) -> None:
    """Refuse an assignment that seems to replace values which nothing has read."""
    reader = reading.reader
    history = reader.history
    behind = history.upstream(*(x.block_variable for x in reading.scalars.values()))
    next_writers = {before: block for block, before in history.previous.items()}
    for block in history.blocks:
        if not isinstance(block, FunctionAssignBlock):
            continue
        (output,) = block.get_outputs()
        before = history.previous[block]
        if output not in behind or before not in history.produced or before in history.needed:
            continue
        if _repeats(block, history.order.makers[before]):
            continue
        if output in next_writers and _starts_a_loop(history, block, next_writers[output]):
            continue
        if sources_of(reader.values.get(before, ())):
            raise _refusal(output)
        if output in survivors and _partly_kept(reading, before, survivors[output]):
            raise _refusal(output)


def _repeats(block: Block, other: Block) -> bool:
    """Whether two blocks are one line of a loop, as that which keeps a state for its output."""
    if not isinstance(other, FunctionAssignBlock):
        return False
    owners = [[id(v.output) for v in b.get_dependencies()] for b in (block, other)]
    return owners[0] == owners[1] and str(block.expr) == str(other.expr)


def _starts_a_loop(history: History, block: Block, later: Block) -> bool:
    """Whether a block is the first pass of a loop's line, and so may replace an unused first state.

    The last pass leaves its values in the Function, and those show a subset.
    """
    if _repeats(block, later):
        return True
    return _copies_a_solution(history, block) and _copies_a_solution(history, later)


def _copies_a_solution(history: History, block: Block) -> bool:
    if not isinstance(block, FunctionAssignBlock) or block.expr is not None:
        return False
    maker = history.order.makers.get(block.get_dependencies()[0])
    return maker is not None and unknown_of(maker) is not None


def _partly_kept(reading: TapeReading, before: BlockVariable, last: list[Array]) -> bool:
    """Whether a Function ended with the fixed values of an earlier version on only some nodes."""
    reader = reading.reader
    if before.checkpoint is None:
        return False
    old = to_arrays(before.saved_output)
    if len(old) != len(last):
        return False
    same = np.concatenate([x == y for x, y in zip(old, last, strict=True)])
    comm = reader.layouts.comm
    return any(comm.allgather(same.any())) and not all(comm.allgather(same.all()))


def _agree(x: Variable, a: Array, b: Array) -> bool:
    return bool((gaps([x], [a], [b]) <= allowance([x], [b], ROUNDING)).all())


def _refusal(version: BlockVariable) -> TapeError:
    return blame(
        f"{name_of(version.output)} seems to have been assigned on a subset, or changed off the "
        "tape, and an optimiser has overwritten the run that would show it."
    )

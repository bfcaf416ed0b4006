"""Find the first step at which a second run of the model diverges from what the tape predicts."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Collection, Iterable

import numpy as np
from firedrake.adjoint_utils.blocks import FunctionAssignBlock
from pyadjoint import AdjFloat, Block
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Comm
from hdsa_tape.derivatives.equations.arrays import is_numeric, to_arrays
from hdsa_tape.derivatives.equations.slots import literals
from hdsa_tape.derivatives.tape.contents import expressions, is_floating
from hdsa_tape.derivatives.tape.lost_values import LostValues
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.overwrite import OverwriteBlock
from hdsa_tape.derivatives.tape.recording import RecordingTape
from hdsa_tape.linalg.space import Array

_STAY_ON = "Pass nothing that depends on z or θ through float(), .dat.data or stop_annotating()."


def _steps(tape: RecordingTape) -> list[Block]:
    """Writes that changed nothing in one run are blocks in the other only."""
    return [block for block in tape.get_blocks() if not isinstance(block, OverwriteBlock)]


def _operation(block: Block) -> object:
    return block._operator.expr if isinstance(block, AdjFloatExprBlock) else type(block)


def _reads(tape: RecordingTape, block: Block) -> list[BlockVariable]:
    return [*block.get_dependencies(), *tape.notes[block].hidden]


def _numbers(tape: RecordingTape, block: Block) -> set[float]:
    data = [x for (x,) in tape.notes[block].data if not isinstance(x, AdjFloat)]
    found = [*expressions(block), *data]
    if isinstance(block, FunctionAssignBlock) and block.expr is not None:
        found.append(block.expr)
    return {x.value() for x in literals(*found)}


def first_divergence(
    first: RecordingTape,
    second: RecordingTape,
    origins: LostValues,
    predicted: Callable[[BlockVariable], list[Array] | None],
    relevant: Collection[BlockVariable],
    comm: Comm,
    share: float,
) -> str | None:
    """Describe the first `relevant` value that is off by more than a share of its change.

    `predicted` gives what the graph makes of a version on the first tape: None if it is fixed, and
    no arrays if the graph does without it. `origins` are those of the second run.
    """

    def diverges(a: BlockVariable, b: BlockVariable) -> bool:
        if not (is_numeric(a.output) and is_numeric(b.output)):
            return False
        before = to_arrays(a.saved_output)
        after = to_arrays(b.saved_output)
        ours = predicted(a)
        if ours is None:
            ours = before
        if [len(x) for x in after] != [len(x) for x in ours] or len(before) != len(ours):
            return False

        def largest(arrays: Iterable[Array]) -> Array:
            return np.max(comm.allgather([np.abs(x).max(initial=0.0) for x in arrays]), axis=0)

        gap = largest(x - y for x, y in zip(ours, after, strict=True))
        change = largest(x - y for x, y in zip(before, after, strict=True))
        return bool((gap > share * change + 1e-11 * largest(after)).any())

    positions = {block: i for i, block in enumerate(second.get_blocks())}
    remaining = deque(_steps(second))
    for ours in _steps(first):
        if not remaining:
            break
        theirs = remaining[0]
        site = first.notes[ours].site
        other = second.notes[theirs].site
        if site != other or _operation(ours) != _operation(theirs):
            # Firedrake tapes what it caches, as the nodes of a grid transfer, in one run only.
            if all(predicted(y) is None and y not in relevant for y in ours.get_outputs()):
                continue
            elsewhere = f", where the other comes to {other}" if site != other else ""
            return f"They take different paths at {site}{elsewhere}."
        remaining.popleft()
        if not any(output in relevant for output in ours.get_outputs()):
            continue
        for a, b in zip(_reads(first, ours), _reads(second, theirs), strict=False):
            if diverges(a, b) and not is_floating(a.output):
                name = "a number" if isinstance(a.output, float) else name_of(a.output)
                origin = origins.of_value(b.output, positions[theirs]) or _STAY_ON
                return f"They part at {site}, where {name} was computed off the tape. {origin}"
        lost = _numbers(first, ours) - _numbers(second, theirs)
        new = _numbers(second, theirs) - _numbers(first, ours)
        if lost or new:
            # None is lost if UFL dropped it, as a factor of 1, or if an exponent has its value too.
            number = f"{min(lost, key=abs):.6g}" if lost else "a varying value"
            text = (
                f"They part at {site}, where {number} is a plain number. A number "
                "inside UFL leaves the tape: wrap it, as in Constant(x), or pass a Constant."
            )
            if not new or any(map(origins.is_taped, new)):
                return text
            return f"{text} {origins.of_number(min(new, key=abs), positions[theirs]) or ''}".strip()
        if any(map(diverges, ours.get_outputs(), theirs.get_outputs())):
            return f"They part at {site}, which does something that the tape does not record."
    return None

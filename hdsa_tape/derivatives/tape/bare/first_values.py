"""Guess what an object held when a block read it unrecorded, before its first assignment.

That is the clock of a loop that advances it after each step, or a state that starts at rest. The
tape holds no such value, but the results of the run show whether a guess is right.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pyadjoint import Block

from hdsa_tape.aliases import Terminal
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_real, to_arrays
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.checks.field_gaps import is_blind
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.linalg.space import Array


def possible_values(owner: Terminal, blocks: Sequence[Block]) -> list[list[Array]]:
    """Return zero and the present value. For a clock, add a step before its first, and that one."""
    present = to_arrays(owner)
    is_field = isinstance(owner, FUNCTIONS) and not all(map(is_real, owner.function_space()))
    if is_field or len(present) > 1:
        return [[np.zeros_like(x) for x in present], present]
    times = _assigned_numbers(owner, blocks)
    numbers = [0.0]
    if len(times) > 1:
        numbers.append(2 * times[0] - times[1])
    numbers += [*times[:1], float(present[0][0])]
    return [[np.array([number])] for number in dict.fromkeys(numbers)]


def _assigned_numbers(owner: Terminal, blocks: Sequence[Block]) -> list[float]:
    writers = (b for b in blocks if any(v.output is owner for v in b.get_outputs()))
    given = (v.output for block in writers for v in block.get_dependencies())
    return [float(x) for x in given if isinstance(x, float)]


def cause(owner: Terminal, block: Block) -> str:
    """Say what is lost of an object that this block read, and what to do."""
    unknown = unknown_of(block)
    place = "" if unknown is None else f"in the solve for {name_of(unknown)}: "
    return (
        f"{place}{name_of(owner)} was changed after a form used it, and the tape does not show the "
        "value that it had then. Assign to it before its first use, while annotating."
    )


def require_felt(
    reading: TapeReading, probe: Probe, start: Mapping[Variable, Array] | None
) -> None:
    """Refuse a guess that matters, and that the run cannot confirm.

    That is one which multiplies an input that starts at zero. One that multiplies a fixed zero, as
    the later stages of a Runge–Kutta step do, matters nowhere.
    """
    reader = reading.reader
    history = reader.history
    if not history.guesses:
        return
    used = {x for node in reading.nodes for x in node.inputs}
    made = (y for node in reading.nodes for y in node.outputs)
    shown = [*reading.outputs.values(), *(y for y in made if y in reader.first_run)]
    point = reading.run(start or reading.leaves())
    for version in history.guesses:
        guessed = [x for x in reader.values.get(version, ()) if x in used]
        if not guessed or not is_blind(reading.nodes, shown, point, guessed):
            continue
        if probe.moved is None or not is_blind(reading.nodes, shown, probe.moved, guessed):
            block = next(b for b in history.blocks if version in history.hidden[b])
            raise blame(cause(version.output, block))

"""Guess what an object held when a block read it unrecorded, before its first assignment.

That is the clock of a loop that advances it after each step, or a state that starts at rest. The
tape holds no such value, but the results of the run show whether a guess is right.

A guess is kept only if it gives the recorded run and the others do not. So a value that the run
hides, as `w *= z` does where z starts at zero, is refused.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Terminal
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_real, to_arrays
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.checks.probe import Probe
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.field_gaps import ROUNDING, allowance, gaps, shaken
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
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
    """Refuse a lost value if another gives the same run, and yet another model.

    That is so where it multiplies an input that starts at zero. One that multiplies a fixed zero,
    as the later stages of a Runge–Kutta step do, matters nowhere.
    """
    reader = reading.reader
    history = reader.history
    lost = [*history.guesses, *history.saved_late]
    if not lost:
        return
    used = {x for node in reading.nodes for x in node.inputs}
    shown = {*reading.outputs.values(), *reader.first_run}
    point = reading.run(start or reading.leaves())
    for version in lost:
        variables = reader.values.get(version, ())
        if used.isdisjoint(variables) or sources_of(variables):
            continue
        for rival in _rivals(variables, point, history.guesses.get(version, ())):
            if _shows(reading.nodes, shown, point, rival):
                continue
            if probe.moved is None or _shows(reading.nodes, shown, probe.moved, rival):
                raise _refusal(history, version)


def _rivals(
    variables: Sequence[Variable], point: Point, possible: Sequence[list[Array]]
) -> Iterator[dict[Variable, Array]]:
    """Yield other values that a version may have had.

    A gradient hides a level, a product hides what it has made zero, and a season hides the year.
    """
    yield {x: shaken(x, point[x], 0.1) for x in variables}
    steps = {x: 0.1 * (x.layout.norm(point[x]) or 1.0) for x in variables}
    yield {x: point[x] + steps[x] for x in variables}
    for other in ([point[x] + steps[x] * (point[x] == 0) for x in variables], *possible):
        if gaps(variables, other, [point[x] for x in variables]).any():
            yield dict(zip(variables, other, strict=True))


def _shows(
    nodes: Sequence[Node], shown: Set[Variable], point: Point, constants: Mapping[Variable, Array]
) -> bool:
    """Whether other values of some constants change one that is `shown`. The first ends the run."""
    trial = point.with_constants(constants)
    reached = set(constants)
    for node in nodes:
        if reached.isdisjoint(node.inputs):
            continue
        reached.update(node.outputs)
        try:
            run([node], trial)
        except SolveError:
            return True
        outputs = [y for y in node.outputs if y in shown]
        if not outputs:
            continue
        before = [point[y] for y in outputs]
        gap = gaps(outputs, before, [trial[y] for y in outputs])
        if not (gap <= allowance(outputs, before, ROUNDING)).all():
            return True
    return False


def _refusal(history: History, version: BlockVariable) -> TapeError:
    if version in history.guesses:
        block = next(b for b in history.blocks if version in history.hidden[b])
        return blame(cause(version.output, block))
    return TapeError(
        f"{name_of(version.output)} was updated in place before the tape had saved it, and the "
        "run does not show what it held, as that was multiplied by zero. Write the result to "
        "another Function."
    )

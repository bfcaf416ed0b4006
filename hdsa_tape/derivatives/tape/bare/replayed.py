"""Check a tape whose checkpoints a replay by stock pyadjoint has overwritten, perhaps wrongly.

An optimiser overwrites the controls too. So the inputs of the user's run are guessed, and a guess
stands if it gives that run's scalars. If none does, the equations are checked on what is left.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, to_arrays
from hdsa_tape.derivatives.equations.assembly import Assembly
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.variable import CONTROL, sources_of
from hdsa_tape.derivatives.tape.bare import subsets
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.borrowing import overwritten_by_adjoints
from hdsa_tape.derivatives.tape.checks.causes import keeps_old_jacobian
from hdsa_tape.derivatives.tape.checks.original_run import (
    Leaves,
    Outcome,
    are_equal,
    from_ledger,
    in_objects,
    refuse,
    refuse_doubts,
    reproduces,
)
from hdsa_tape.derivatives.tape.checks.recorded_run import MismatchError, check_equations
from hdsa_tape.derivatives.tape.contents import is_floating
from hdsa_tape.derivatives.tape.field_gaps import is_blind, shaken
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.notes import Note

_UNSEEN = Note(
    "An optimiser has overwritten the run that was taped, and its controls, so the tape could not "
    "be compared with that run. An assignment on a subset or a write to .dat.data may have gone "
    "unseen. Make the InverseProblem before optimising, or use InverseProblem.from_function.",
    warns=True,
)


def verify(reading: TapeReading) -> Outcome:
    """Raise TapeError unless the graph is the user's model, as far as the tape can still show."""
    start = _find_start(reading)
    if start is not None:
        for name in list(reading.scalars)[1:]:
            # A forecast may have been taped in a later run, at the estimate.
            if not any(reproduces(reading, x, name) for x in (start, reading.leaves())):
                refuse(reading, name)
        _refuse_unfelt(reading, start)
        return Outcome(start)
    refuse_doubts(reading)
    _check_survivors(reading)
    outcome = _check_replay(reading)
    if reading.scalars["J"].block_variable not in reading.reader.history.ledger.checked:
        outcome.remarks.append(_UNSEEN)
    return outcome


def _find_start(reading: TapeReading) -> Leaves | None:
    """Return inputs that give the user's J. Refuse if the user's inputs are known, and do not."""
    if _other_inputs_have_moved(reading):
        return None
    for start, certain in _possible_starts(reading):
        if reproduces(reading, start, "J"):
            return start
        if certain or _identifies(reading, start):
            refuse(reading, "the J")
    return None


def _other_inputs_have_moved(reading: TapeReading) -> bool:
    """Whether another problem's control, which is fixed here, is not what it was in the run."""
    reader = reading.reader
    history = reader.history
    others = {v: then for v, then in history.ledger.original.items() if v not in reader.leaves}
    return any(
        differs(to_arrays(history.input_value(variable)), then, reader.layouts.comm)
        for variable, then in others.items()
    )


def _possible_starts(reading: TapeReading) -> Iterator[tuple[Leaves, bool]]:
    """Yield what the inputs may have been, and whether that is certain."""
    reader = reading.reader
    first = from_ledger(reading, in_objects(reading))
    certain = all(
        leaf in reader.history.ledger.original
        or isinstance(leaf.output, float)
        or (not sources_of(variables) & CONTROL and leaf.output.block_variable is leaf)
        for leaf, variables in reader.leaves.items()
    )
    yield first, certain
    controls = [x for x in first if x.sources & CONTROL]
    as_made = {x: reader.starts.get(x, np.zeros(x.layout.local_size)) for x in controls}
    for guess in (first | as_made, reading.leaves()):
        if not are_equal(reading, guess, first):
            yield guess, False


def _identifies(reading: TapeReading, leaves: Leaves) -> bool:
    """Whether R shows that these were the controls of the user's run."""
    if "R" not in reading.scalars:
        moved = not are_equal(reading, leaves, reading.leaves())
        members = reading.reader.leaves
        at_risk = overwritten_by_adjoints(reading.reader.history.blocks)
        safe = all(v.output.block_variable is v and id(v.output) not in at_risk for v in members)
        return moved and safe and are_equal(reading, leaves, in_objects(reading))
    # A seminorm is zero at every uniform start.
    shifted = {x: value + (x.layout.norm(value) or 1.0) for x, value in leaves.items()}
    telling = float(reading.scalars["R"]) != 0 or _is_positive(reading, shifted)
    return telling and reproduces(reading, leaves, "R")


def _is_positive(reading: TapeReading, leaves: Leaves) -> bool:
    """Whether R is more than rounding here, beside its value at rough inputs."""
    R = reading.outputs["R"]
    nodes = ancestry(reading.nodes, [R], hints=True)
    rough = {x: shaken(x, value, 1e-2) for x, value in leaves.items()}
    try:
        at_uniform = reading.run(leaves, nodes)[R][0]
        at_rough = reading.run(rough, nodes)[R][0]
    except SolveError:
        return False
    return bool(at_uniform > 1e-8 * at_rough)


def _refuse_unfelt(reading: TapeReading, start: Leaves) -> None:
    """That the scalars come out again says nothing of a changed input that they did not feel."""
    outputs = list(reading.outputs.values())
    changed = {
        culprit: variables
        for block in reading.blocks()
        for culprit, variables in reading.audit.doubts[block].items()
        if variables and not any(v.output is culprit for v in reading.reader.first_used(block))
    }
    if not changed:
        return
    check_equations(reading, start, {})
    point = reading.run(start)
    for culprit, variables in changed.items():
        if is_blind(reading.nodes, outputs, point, variables):
            raise blame(culprit)


def _without_controls(leaves: Leaves) -> Leaves:
    return {x: value for x, value in leaves.items() if not x.sources & CONTROL}


def _check_replay(reading: TapeReading) -> Outcome:
    """Check each equation on the replayed values."""
    # An optimiser may leave the controls at another point than the one that it replayed last.
    for leaves in (reading.leaves(), _without_controls(reading.leaves())):
        try:
            return Outcome(None, check_equations(reading, leaves, reading.reader.recorded))
        except MismatchError as error:
            faulty = error.node
            if keeps_old_jacobian(reading, faulty):
                raise
    text = (
        f"Stock pyadjoint replays {faulty.label} wrongly, so an optimiser that used this tape "
        "minimised another function than your J. Use invert(problem)."
    )
    return Outcome(None, remarks=[Note(text, warns=True)])


def _survivors(reading: TapeReading) -> subsets.Survivors:
    """Return the results that a replay leaves alone: scalars, and each Function's last values."""
    reader = reading.reader
    at_risk = overwritten_by_adjoints(reader.history.blocks)
    survivors = {}
    for version, variables in reader.values.items():
        owner = version.output
        kept = isinstance(owner, FUNCTIONS) and id(owner) not in at_risk and not is_floating(owner)
        last = isinstance(owner, float) or (kept and owner.block_variable is version)
        if version not in reader.history.produced or version in reader.leaves:
            continue
        if last and len(variables) == len(to_arrays(owner)):
            survivors[version] = to_arrays(owner)
    return survivors


def _check_survivors(reading: TapeReading) -> None:
    """Check the equations between the scalars and the last values of the user's Functions."""
    versions = _survivors(reading)
    leaves = _without_controls(in_objects(reading))
    pairs = [
        (x, value)
        for version, values in versions.items()
        for x, value in zip(reading.reader.values[version], values, strict=True)
        if x in reading.reader.producers
    ]
    # A Function and its copy are one variable, and the misfit may have read either.
    for survivors in (dict(reversed(pairs)), dict(pairs)):
        if _gives_the_misfit(reading, leaves, survivors):
            leaves |= subsets.implied_inputs(reading, versions, leaves | survivors)
            subsets.compare_copies(reading, versions, leaves | survivors)
            check_equations(reading, leaves, survivors)
            subsets.refuse_discarded(reading, versions)
            return
    subsets.refuse_discarded(reading, {})


def _gives_the_misfit(reading: TapeReading, leaves: Leaves, survivors: Leaves) -> bool:
    """Whether the survivors are still from the user's run, and not from a later one."""
    known = leaves | survivors
    last_steps = [
        node
        for node in reading.nodes
        if isinstance(node, Assembly)
        and not node.outputs[0].layout.is_field
        and node.sources & CONTROL
        and all(x.value is not None or x in known for x in node.inputs)
    ]
    try:
        check_equations(replace(reading, nodes=last_steps), known, survivors)
    except TapeError:
        return False
    return bool(last_steps)

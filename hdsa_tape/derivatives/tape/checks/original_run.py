"""Find the inputs of the user's run, and check that the graph gives that run's results.

`invert` and `Control.update` overwrite checkpoints. What is always left of the run is its scalars:
an AdjFloat keeps the value that it was made with.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np

from hdsa_tape.agreement import agreement
from hdsa_tape.derivatives.equations.arrays import differs, to_arrays
from hdsa_tape.derivatives.equations.solve import Solve, run_as_user
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blame import UNTAPED, blame
from hdsa_tape.derivatives.tape.checks.recorded_run import Solvers, check_equations
from hdsa_tape.derivatives.tape.field_gaps import rounding
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note

Leaves = dict[Variable, Array]
"""Values of the controls and parameters."""


@dataclass
class Outcome:
    """The inputs of the user's run, if they are known, and what else the checks have found."""

    start: Leaves | None
    solvers: Solvers = field(default_factory=Solvers)
    remarks: list[Note] = field(default_factory=list)
    updated: bool = False
    """The inputs on the tape are not those that its checkpoints follow from."""


def verify(reading: TapeReading) -> Outcome:
    """Raise TapeError unless the graph is the user's model, on a tape that nothing has replayed."""
    history = reading.reader.history
    taped = reading.leaves()
    present = in_objects(reading)
    is_unmoved = are_equal(reading, taped, present)
    # Where a mismatch chooses between guesses at the run, it must be known at once.
    patient = is_unmoved and not history.guesses and not history.updated
    try:
        solvers = check_equations(reading, taped, reading.reader.recorded, patient=patient)
        outcome = Outcome(taped, solvers)
    except TapeError:
        # Control.update moves a control, and leaves the other checkpoints where they were.
        if is_unmoved:
            raise
        solvers = check_equations(reading, present, reading.reader.recorded)
        outcome = Outcome(present, solvers, updated=True)
    outcome.start = from_ledger(reading, outcome.start or taped)
    for name, scalar in reading.scalars.items():
        variable = scalar.block_variable
        if variable not in history.outdated or variable in history.ledger.checked:
            continue
        if not any(reproduces(reading, x, name) for x in (outcome.start, taped, present)):
            refuse(reading, name)
    return outcome


def in_objects(reading: TapeReading) -> Leaves:
    """Return the values that the user's objects hold now, whatever the tape says."""
    found = Leaves()
    for leaf, variables in reading.reader.leaves.items():
        found.update(zip(variables, to_arrays(leaf.output), strict=True))
    return found


def from_ledger(reading: TapeReading, others: Leaves) -> Leaves:
    """Return the values that an earlier problem noted, and `others` for the rest."""
    original = reading.reader.history.ledger.original
    found = dict(others)
    for leaf, variables in reading.reader.leaves.items():
        if leaf in original:
            found.update(zip(variables, original[leaf], strict=True))
    return found


def are_equal(reading: TapeReading, a: Leaves, b: Leaves) -> bool:
    return not differs(list(a.values()), [b[x] for x in a], reading.reader.layouts.comm)


def reproduces(reading: TapeReading, leaves: Leaves, name: str) -> bool:
    """Whether the graph gives this scalar of the user's run, to the accuracy of its solvers."""
    y = reading.outputs[name]
    nodes = ancestry(reading.nodes, [y], hints=True)
    original = float(reading.scalars[name])
    if not np.isfinite(original):
        return False
    solves = [node for node in nodes if isinstance(node, Solve)]
    try:
        point = reading.run(leaves, nodes)
        test = agreement(point[y], original, _accuracy(solves))
        if test.holds:
            return True
        as_user = reading.point(leaves)
        run_as_user(nodes, as_user)
    except SolveError:
        return False
    solver_error = np.abs(as_user[y] - point[y])
    return test.allowing(10 * solver_error + rounding(nodes, [y], point)).holds


def _accuracy(solves: Sequence[Solve]) -> float:
    """Return the relative error that the least accurate of these solves may leave in a scalar."""
    if any(node.guessed for node in solves):
        return 1e-3
    if not all(node.is_exact for node in solves):
        return 1e-5
    return 1e-8 if solves else 1e-9


def refuse_doubts(reading: TapeReading) -> None:
    """Blame the first object that is known to have been changed, if there is one."""
    culprits = [culprit for block in reading.blocks() for culprit in reading.audit.doubts[block]]
    if culprits:
        raise blame(culprits[0])


def refuse(reading: TapeReading, name: str) -> NoReturn:
    """Refuse a tape that does not reproduce this scalar."""
    refuse_doubts(reading)
    raise TapeError(
        f"the tape does not reproduce {name} of the run that it recorded. {UNTAPED}"
        f"{reading.audit.suspects(reading.blocks())} To see which block is at fault, make the "
        "InverseProblem before anything replays the tape."
    )

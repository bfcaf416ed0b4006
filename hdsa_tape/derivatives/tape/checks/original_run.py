"""Find the inputs of the user's own run, and check that the graph gives that run's results.

A replay overwrites the checkpoints, perhaps wrongly, and an optimiser overwrites the controls. What
is always left of the run is its scalars: an AdjFloat keeps the value that it was made with.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from firedrake.adjoint_utils.blocks import NonlinearVariationalSolveBlock

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, to_arrays
from hdsa_tape.derivatives.equations.assembly import Assembly
from hdsa_tape.derivatives.equations.solve import Solve, run_as_user
from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable, sources_of
from hdsa_tape.derivatives.tape.borrowing import overwritten_by_adjoints
from hdsa_tape.derivatives.tape.checks.agreement import is_blind, rounding, shaken
from hdsa_tape.derivatives.tape.checks.recorded_run import (
    UNTAPED,
    MismatchError,
    Solvers,
    blame,
    check_equations,
    suspects,
)
from hdsa_tape.derivatives.tape.contents import is_floating
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Remark

Leaves = dict[Variable, Array]

_UNSEEN = Remark(
    "An optimiser has overwritten the run that was taped, and its controls, so the tape could not "
    "be compared with that run. Make the InverseProblem before optimising, or use "
    "InverseProblem.from_function.",
    warns=True,
)


@dataclass
class Outcome:
    """The inputs of the user's run, if they are known, and what else the checks have found."""

    start: Leaves | None
    solvers: Solvers = field(default_factory=Solvers)
    remarks: list[Remark] = field(default_factory=list)
    updated: bool = False
    """The inputs on the tape are not those that its checkpoints follow from."""


def verify(reading: TapeReading) -> Outcome:
    """Raise TapeError unless the graph is the user's model, as far as the tape can show."""
    if reading.reader.history.replayed:
        return _replayed(reading)
    history = reading.reader.history
    taped = reading.leaves()
    live = _live(reading)
    try:
        outcome = Outcome(taped, check_equations(reading, taped, reading.reader.recorded))
    except TapeError:
        # Control.update moves a control, and leaves the other checkpoints where they were.
        if _same(reading, taped, live):
            raise
        outcome = Outcome(
            live, check_equations(reading, live, reading.reader.recorded), updated=True
        )
    outcome.start = _noted(reading, outcome.start or taped)
    for name, scalar in reading.scalars.items():
        variable = scalar.block_variable
        if variable not in history.outdated or variable in history.ledger.checked:
            continue
        if not any(_reproduces(reading, x, [name]) for x in (outcome.start, taped, live)):
            _refuse(reading, name)
    return outcome


def _live(reading: TapeReading) -> Leaves:
    members = reading.reader.leaves.items()
    return {x: a for v, own in members for x, a in zip(own, to_arrays(v.output), strict=True)}


def _noted(reading: TapeReading, others: Leaves) -> Leaves:
    """Return the values that an earlier problem noted, and `others` for the rest."""
    original = reading.reader.history.ledger.original
    found = dict(others)
    for variable, own in reading.reader.leaves.items():
        if variable in original:
            found.update(zip(own, original[variable], strict=True))
    return found


def _same(reading: TapeReading, a: Leaves, b: Leaves) -> bool:
    return not differs(list(a.values()), [b[x] for x in a], reading.reader.layouts.comm)


def _reproduces(reading: TapeReading, leaves: Leaves, names: Sequence[str]) -> bool:
    """Whether the graph gives these scalars of the user's run, to the accuracy of its solvers."""
    outputs = [reading.outputs[name] for name in names]
    nodes = ancestry(reading.nodes, outputs, hints=True)
    original = np.array([float(reading.scalars[name]) for name in names])
    solves = [node for node in nodes if isinstance(node, Solve)]
    share = max((1e-3 if n.guessed else 1e-8 if n.is_exact else 1e-5 for n in solves), default=1e-9)
    try:
        point = reading.run(leaves, nodes)
        found = np.concatenate([point[y] for y in outputs])
        error = np.abs(found - original) - share * np.abs(original)
        if (error <= 0).all():
            return True
        theirs = reading.point(leaves)
        run_as_user(nodes, theirs)
    except SolveError:
        return False
    blur = 10 * np.abs(np.concatenate([theirs[y] for y in outputs]) - found)
    return bool((error <= blur + rounding(nodes, outputs, point)).all())


def _refuse_doubts(reading: TapeReading) -> None:
    for block in dict.fromkeys(reading.reader.origins[node] for node in reading.nodes):
        for culprit in reading.doubts[block]:
            raise blame(culprit)


def _refuse_unfelt(reading: TapeReading, start: Leaves) -> None:
    """That the scalars come out again says nothing of a changed input that they did not feel."""
    reader = reading.reader
    outputs = list(reading.outputs.values())
    changed = {
        culprit: variables
        for block in dict.fromkeys(reader.origins[node] for node in reading.nodes)
        for culprit, variables in reading.doubts[block].items()
        if variables and not any(v.output is culprit for v in reader.first_used(block))
    }
    if not changed:
        return
    check_equations(reading, start, {})
    point = reading.run(start)
    for culprit, variables in changed.items():
        if is_blind(reading.nodes, outputs, point, variables):
            raise blame(culprit)


def _refuse(reading: TapeReading, name: str) -> NoReturn:
    _refuse_doubts(reading)
    reader = reading.reader
    raise TapeError(
        f"the tape does not reproduce {name} of the run that it recorded. {UNTAPED}"
        f"{suspects(reader, [reader.origins[node] for node in reading.nodes])} To see which block "
        "is at fault, make the InverseProblem before anything replays the tape."
    )


def _starts(reading: TapeReading) -> Iterator[tuple[Leaves, bool]]:
    """Yield what the inputs may have been, and whether that is certain."""
    reader = reading.reader
    live = _live(reading)
    history = reader.history
    controls = [x for x in live if x.sources & CONTROL]
    kept = (
        v in history.ledger.original
        or isinstance(v.output, float)
        or (not sources_of(own) & CONTROL and v.output.block_variable is v)
        for v, own in reader.leaves.items()
    )
    yield (first := _noted(reading, live)), all(kept)
    made = {x: reader.starts.get(x, np.zeros(x.layout.local_size)) for x in live}
    for guess in (first | {x: made[x] for x in controls}, reading.leaves()):
        if not _same(reading, guess, first):
            yield guess, False


def _identifies(reading: TapeReading, leaves: Leaves) -> bool:
    """Whether R shows that these were the controls of the user's run."""
    if "R" not in reading.scalars:
        moved = not _same(reading, leaves, reading.leaves())
        members = reading.reader.leaves
        at_risk = overwritten_by_adjoints(reading.reader.history.blocks)
        safe = all(v.output.block_variable is v and id(v.output) not in at_risk for v in members)
        return moved and safe and _same(reading, leaves, _live(reading))
    # A seminorm is zero at every uniform start.
    shifted = {x: value + (x.layout.norm(value) or 1.0) for x, value in leaves.items()}
    telling = float(reading.scalars["R"]) != 0 or _is_positive(reading, shifted)
    return telling and _reproduces(reading, leaves, ["R"])


def _is_positive(reading: TapeReading, leaves: Leaves) -> bool:
    R = reading.outputs["R"]
    nodes = ancestry(reading.nodes, [R], hints=True)
    rough = {x: shaken(x, value, 1e-2) for x, value in leaves.items()}
    try:
        uniform, other = (reading.run(values, nodes)[R][0] for values in (leaves, rough))
    except SolveError:
        return False
    return bool(uniform > 1e-8 * other)


def _replayed(reading: TapeReading) -> Outcome:
    history = reading.reader.history
    names = list(reading.scalars)
    ledger = history.ledger
    inputs = reading.reader.leaves
    # Another problem's control, which is fixed here, is not what it was in that run.
    others = [v for v in ledger.original if v not in inputs]
    comm = reading.reader.layouts.comm
    if not any(
        differs(to_arrays(history.input_value(v)), ledger.original[v], comm) for v in others
    ):
        for start, certain in _starts(reading):
            if _reproduces(reading, start, ["J"]):
                for name in names[1:]:
                    # A forecast may have been taped in a later run, at the estimate.
                    if not any(_reproduces(reading, x, [name]) for x in (start, reading.leaves())):
                        _refuse(reading, name)
                _refuse_unfelt(reading, start)
                return Outcome(start)
            if certain or _identifies(reading, start):
                _refuse(reading, "the J")
    _refuse_doubts(reading)
    _check_survivors(reading)
    outcome = _check_replay(reading)
    if reading.scalars["J"].block_variable not in ledger.checked:
        outcome.remarks.append(_UNSEEN)
    return outcome


def _check_replay(reading: TapeReading) -> Outcome:
    """Check each equation on the replayed values."""
    reader = reading.reader
    # An optimiser may leave the controls at another point than the one that it replayed last.
    for leaves in (
        reading.leaves(),
        {x: v for x, v in reading.leaves().items() if not x.sources & CONTROL},
    ):
        try:
            return Outcome(None, check_equations(reading, leaves, reader.recorded))
        except MismatchError as error:
            fault = error
            block = reader.origins[error.node]
            if isinstance(block, NonlinearVariationalSolveBlock) and _keeps_old_jacobian(
                reading, error.node
            ):
                raise
    return Outcome(
        None,
        remarks=[
            Remark(
                f"Stock pyadjoint replays {fault.node.label} wrongly, so an optimiser that used "
                "this tape minimised another function than your J. Use invert(problem).",
                warns=True,
            )
        ],
    )


def _keeps_old_jacobian(reading: TapeReading, node: Node) -> bool:
    """Whether a solver with a constant Jacobian has met two different ones."""
    origins = reading.reader.origins
    solvers = origins[node]._ad_solvers
    if not solvers["forward_nlvs"]._problem._constant_jacobian:
        return False
    solves = (n for n in reading.nodes if isinstance(origins[n], NonlinearVariationalSolveBlock))
    own = (n.inverse.key for n in solves if n.inverse and origins[n]._ad_solvers is solvers)
    return len(set(own)) > 1


def _check_survivors(reading: TapeReading) -> None:
    """Check the equations between the scalars and the last values of the user's Functions.

    Those are still the run's own if the misfit that was assembled from them comes out again.
    """
    reader = reading.reader
    survivors = Leaves()
    at_risk = overwritten_by_adjoints(reader.history.blocks)
    for variable, own in reader.values.items():
        owner = variable.output
        kept = isinstance(owner, FUNCTIONS) and id(owner) not in at_risk and not is_floating(owner)
        last = isinstance(owner, float) or (kept and owner.block_variable is variable)
        if last and variable in reader.history.produced and len(own) == len(to_arrays(owner)):
            for x, value in zip(own, to_arrays(owner), strict=True):
                if x in reader.producers:
                    survivors.setdefault(x, value)
    leaves = {x: value for x, value in _live(reading).items() if not x.sources & CONTROL}
    known = {**leaves, **survivors}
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
        return  # the user has run the model again since
    if last_steps:
        check_equations(reading, leaves, survivors)

"""Check each equation on the values that a run left on the tape, and name the cause of a fault."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.checks.causes import cause_of_mismatch
from hdsa_tape.derivatives.tape.field_gaps import (
    ROUNDING,
    allowance,
    gaps,
    is_blind,
    relative,
    rounding,
)
from hdsa_tape.derivatives.tape.not_finite import refuse_not_finite
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note

_ITERATIVE = 1e-5
_UNKNOWN_SOLVER = 1e-3
LOOSE = 1e-2
"""The relative error of a solver from which on its effect on the results is measured."""


class MismatchError(TapeError):
    """A node does not give what the tape recorded."""

    def __init__(self, message: str, node: Node) -> None:
        super().__init__(message)
        self.node = node


@dataclass
class Solvers:
    """How inexact the user's solvers were: the largest relative error, and where.

    Attributes
    ----------
    unexplained
        By field, gaps in the recorded run that pass only if the solver's own error is as large.
    """

    error: float = 0.0
    node: Node | None = None
    remarks: list[Note] = field(default_factory=list)
    unexplained: dict[Solve, Array] = field(default_factory=dict)

    def note(self, node: Node, error: float) -> None:
        if error > self.error:
            self.error = error
            self.node = node


def _solver_explains(node: Solve, point: Point, recorded: Mapping[Variable, Array]) -> Array:
    """Return, by field, the distance from our solution that the user's solver accounts for."""
    ours = [point[y] for y in node.outputs]
    guess = [recorded.get(x, start) for x, start in zip(node.guess, node.start(point), strict=True)]
    try:
        theirs = node.as_the_user_did(point, guess)
    except SolveError:
        return np.zeros(len(ours))
    return 10 * gaps(node.outputs, theirs, ours)


def _check_node(
    node: Node, point: Point, reading: TapeReading, recorded: Mapping[Variable, Array], share: float
) -> float:
    """Return how far the recorded outputs are from ours, if a solver or rounding explains it."""
    reader = reading.reader
    outputs = node.outputs
    block = reader.origins[node]
    doubts = reading.audit.doubts[block]
    taped = [recorded[y] for y in outputs]
    gap = gaps(outputs, [point[y] for y in outputs], taped)
    if isinstance(node, Solve) and not doubts and (node.guessed or not node.is_exact):
        share = _UNKNOWN_SOLVER if node.guessed else _ITERATIVE
    allowed = allowance(outputs, taped, max(share, _ITERATIVE * node.is_foreign))
    if not (gap <= allowed).all():
        allowed += rounding([node], outputs, point)
    if not (gap <= allowed).all() and isinstance(node, Solve):
        allowed += _solver_explains(node, point, recorded)
    if (gap <= allowed).all():
        return relative(outputs, gap, taped)
    refuse_not_finite(block, reader.history.blocks, reader.history.notes)
    if doubts:
        raise blame(next(iter(doubts)))
    wrong = [abs(point[y] - x) > most for y, x, most in zip(outputs, taped, allowed, strict=True)]
    label = node.label
    read = [v.output for v in block.get_dependencies() if isinstance(v.output, FUNCTIONS)]
    if read and not isinstance(node, Solve) and reader.history.notes[block].site is None:
        label += f" of {' and '.join(map(name_of, read[:3]))}"
    raise MismatchError(
        f"the recorded result of {label} does not satisfy its equation (off by "
        f"{relative(outputs, gap, taped):.1e}). {cause_of_mismatch(reading, node, wrong)}",
        node,
    )


def _passes_by_correction(
    node: Solve,
    point: Point,
    reading: TapeReading,
    taped: list[Array],
    solvers: Solvers,
    patient: bool,
) -> bool:
    """Whether the recorded outputs are as near to ours as `_check_node` asks."""
    if reading.audit.doubts[reading.reader.origins[node]]:
        return False
    ours = reading.corrections.corrected(node, point, taped)
    if ours is None:
        return False
    gap = gaps(node.outputs, ours, taped)
    error = relative(node.outputs, gap, taped)
    excess = gap - allowance(node.outputs, taped, _UNKNOWN_SOLVER if node.guessed else _ITERATIVE)
    if not (excess <= 0).all():
        if not (patient and error <= LOOSE):
            return False
        solvers.unexplained[node] = excess
    solvers.note(node, error)
    return True


def _check_blind(node: Node, point: Point, reading: TapeReading) -> None:
    """A change leaves no trace where it multiplies zero, as with an initial guess of zero."""
    block = reading.reader.origins[node]
    for culprit, variables in reading.audit.doubts[block].items():
        used = [x for x in variables if x in node.inputs]
        if not used or any(v.output is culprit for v in reading.reader.first_used(block)):
            continue
        if is_blind([node], node.outputs, point, used):
            raise blame(culprit)


def check_equations(
    reading: TapeReading,
    leaves: Mapping[Variable, Array],
    recorded: Mapping[Variable, Array],
    *,
    patient: bool = False,
) -> Solvers:
    """Evaluate each node on the recorded inputs, and compare with the recorded outputs.

    A node is passed over if one of its inputs is neither given nor recorded nor computed.
    If `patient`, a gap that an iterative solver may explain is left to `explain_gaps`.
    """
    point = reading.point(leaves, reading.point(recorded))
    solvers = Solvers()
    inexact: set[Variable] = set()
    for node in reading.nodes:
        known = all(y in recorded for y in node.outputs)
        due = all(x in point for x in (*node.inputs, *node.hints))
        if due and known and reading.corrections.suits(node):
            taped = [recorded[y] for y in node.outputs]
            due = not _passes_by_correction(node, point, reading, taped, solvers, patient)
        if due:
            try:
                run([node], point)
            except SolveError as error:
                raise TapeError(f"at the taped values, {error}") from error
            _check_blind(node, point, reading)
            blurred = not inexact.isdisjoint(node.inputs)
            if known:
                share = _UNKNOWN_SOLVER if blurred else ROUNDING
                error_there = _check_node(node, point, reading, recorded, share)
                if isinstance(node, Solve) or node.is_foreign:
                    solvers.note(node, error_there)
            elif blurred or (isinstance(node, Solve) and not node.is_exact):
                inexact.update(node.outputs)
        if known:
            point.values.update({y: recorded[y] for y in node.outputs})
    return solvers


def explain_gaps(reading: TapeReading, solvers: Solvers, as_user: Point | None) -> None:
    """Settle the unexplained gaps by a run with the user's solvers that has been made anyway."""
    for node, excess in solvers.unexplained.items():
        error = None
        if as_user is not None and reading.corrections.suits(node):
            error = reading.corrections.solver_error(node, as_user)
        if error is None or not (excess <= 10 * error).all():
            check_equations(reading, reading.leaves(), reading.reader.recorded)
            return

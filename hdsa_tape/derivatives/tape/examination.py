"""The checks of a graph that need a point other than the recorded one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hdsa_tape.derivatives.equations.solve import warm_starts
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.tape.bare.applied_conditions import check_applied
from hdsa_tape.derivatives.tape.bare.first_values import require_felt
from hdsa_tape.derivatives.tape.checks.accuracy_of_solvers import (
    check_end_to_end,
    check_loosest,
    check_truncated,
)
from hdsa_tape.derivatives.tape.checks.fill_values import filled_inputs
from hdsa_tape.derivatives.tape.checks.original_run import Outcome
from hdsa_tape.derivatives.tape.checks.probe import Move, Probe, random_move
from hdsa_tape.derivatives.tape.checks.recorded_run import explain_gaps
from hdsa_tape.derivatives.tape.checks.self_test import run_self_tests
from hdsa_tape.derivatives.tape.checks.singular_solves import (
    check_open_solves,
    open_singular_solves,
)
from hdsa_tape.derivatives.tape.evaluation import Scalars, WholeRuns
from hdsa_tape.derivatives.tape.inputs import Input
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.derivatives.tape.translation import verify
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note


@dataclass(frozen=True)
class Estimates:
    """The scalars to a few digits before and after the move, and by the user's solvers after it."""

    nominal: Scalars
    moved: Scalars
    as_user: Scalars


@dataclass(frozen=True)
class Examination:
    """What the checks have found.

    Attributes
    ----------
    move
        A small random move of z and of θ.
    remarks
        On how far to trust the model.
    unsized
        The inputs for which that move may be far too small, as the tape cannot tell their size.
    anchor
        The solutions of the nonlinear solves at the inputs that the tape was read with.
    estimates
        What a second run may be compared with, where whole solves would be dear.
    """

    move: Move
    remarks: Sequence[Note]
    unsized: Sequence[Input] = ()
    anchor: Point | None = None
    estimates: Estimates | None = None


def examine(
    problem: TapedProblem, reading: TapeReading, outcome: Outcome, runs: WholeRuns, z: Array
) -> Examination:
    """Test the graph near the taped controls z, and raise TapeError if it fails."""
    is_estimated = any(map(reading.corrections.suits, reading.nodes))
    try:
        return _examine(problem, reading, outcome, runs, z)
    except TapeError:
        if not open_singular_solves(reading) and not is_estimated:
            raise
    finally:
        reading.corrections.abandon()  # a refusal rests on whole solves
    return _examine(problem, reading, verify(runs.graph, reading), runs, z)


def _examine(
    problem: TapedProblem, reading: TapeReading, outcome: Outcome, runs: WholeRuns, z: Array
) -> Examination:
    behind_J = ancestry(reading.nodes, [reading.outputs["J"]], hints=True)
    remarks = [*outcome.remarks, *filled_inputs(reading.reader, behind_J)]
    if runs.graph.unsupported is not None:
        move = (random_move(problem.controls, 1), random_move(problem.parameters, 2))
        return Examination(move, remarks)

    probe = Probe(reading, problem.controls, problem.parameters)
    is_opened = probe.seems_singular and open_singular_solves(reading)
    is_abandoned = probe.is_estimated and not any(map(reading.corrections.suits, reading.nodes))
    if is_opened or is_abandoned:
        return _examine(problem, reading, verify(runs.graph, reading), runs, z)
    explain_gaps(reading, outcome.solvers, probe.as_user)
    move = (probe.dz, probe.dtheta)
    anchor = reading.point(warm_starts(runs.graph.all_nodes, probe.nominal))
    estimates = None
    if not probe.is_estimated:
        runs.remember(z, 0 * probe.dtheta, probe.nominal)
        if probe.moved is not None:
            runs.remember(z + probe.dz, probe.dtheta, probe.moved)
    elif probe.moved is not None and probe.as_user is not None:
        estimates = Estimates(*map(runs.scalars_in, (probe.nominal, probe.moved, probe.as_user)))

    check_open_solves(reading, probe)
    check_applied(reading, probe, outcome.start)
    if problem.function is None:  # else a second run shows whether a lost value is right
        require_felt(reading, probe, outcome.start)
    run_self_tests(reading, probe, outcome.solvers)
    check_loosest(runs, z, move, outcome.solvers)
    check_truncated(runs, z, move)
    check_end_to_end(reading, probe, outcome)
    remarks += outcome.solvers.remarks
    return Examination(move, remarks, probe.unsized, anchor, estimates)

"""Check that what the user's solvers leave undone does not matter to the results.

A solver is refused if its error is over 1% of what a small move of z and θ does to J.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.agreement import agreement
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.tape.blame import UNTAPED
from hdsa_tape.derivatives.tape.checks.causes import ONE_CYCLE
from hdsa_tape.derivatives.tape.checks.original_run import Outcome
from hdsa_tape.derivatives.tape.checks.probe import Move, Probe
from hdsa_tape.derivatives.tape.checks.recorded_run import LOOSE, Solvers
from hdsa_tape.derivatives.tape.evaluation import Scalars, WholeRuns
from hdsa_tape.derivatives.tape.field_gaps import rounding
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array


def check_end_to_end(reading: TapeReading, probe: Probe, outcome: Outcome) -> None:
    """Compare the recorded scalars with a whole run of the graph, and so catch what adds up."""
    recorded = reading.reader.first_run
    if probe.moved is None or outcome.updated:
        return
    ours = reading.values(probe.nominal)
    changes = np.abs(reading.values(probe.moved) - ours)
    for (name, y), value, change in zip(reading.outputs.items(), ours, changes, strict=True):
        if y not in recorded:
            continue
        (taped,) = recorded[y]
        nodes = ancestry(reading.nodes, [y], hints=True)
        share = 1e-7 + 1e4 * outcome.solvers.error
        if any(isinstance(node, Solve) and node.outputs[0] not in recorded for node in nodes):
            share += 1e-3  # the error of such a solve has not been measured
        test = agreement(value, taped, share, max(abs(taped), change))
        if test.fails and test.allowing(rounding(nodes, [y], probe.nominal)).fails:
            blocks = [reading.reader.origins[node] for node in nodes]
            raise TapeError(
                f"the tape gives {value:.8g} for {name}, which was {taped:.8g} in the run that it "
                f"recorded. {UNTAPED}{reading.audit.suspects(blocks)}"
            )


def check_loosest(runs: WholeRuns, z: Array, move: Move, solvers: Solvers) -> None:
    """Refuse the user's least accurate solver if it is far off, and if that matters."""
    if solvers.node is not None and solvers.error > LOOSE:
        _check_solver(runs, z, move, solvers.node, LOOSE)


def check_truncated(runs: WholeRuns, z: Array, move: Move) -> None:
    """Refuse a Newton solver with a fixed number of steps, unless those suffice near z."""
    truncated = [n for n in runs.graph.all_nodes if isinstance(n, Solve) and n.is_truncated]
    if truncated and runs.graph.unsupported is None:
        _check_solver(runs, z, move, truncated[0], 1e-5)


def _check_solver(runs: WholeRuns, z: Array, move: Move, culprit: Node, share: float) -> None:
    """Refuse a solver whose error is more than a share of what a small move of the inputs does.

    An error is judged by its effect, as a tiny increment may be wholly wrong and still not matter.
    """
    dz, dtheta = move
    try:
        here = _as_array(runs.scalars(z, 0 * dtheta))
        ours = _as_array(runs.scalars(z + dz, dtheta))
        theirs = _as_array(runs.scalars(z + dz, dtheta, as_user=True))
    except SolveError:
        return
    change = np.abs(ours - here)
    last_digits = 1e-12 * np.abs(ours)
    test = agreement(ours, theirs, share, change).allowing(last_digits)
    if test.fails:
        error = test.gap - last_digits
        worst = np.max(error / np.maximum(np.abs(ours), change).clip(1e-300))
        remedy = "Tighten its tolerances."
        if isinstance(culprit, Solve) and culprit.only_preconditions:
            remedy = ONE_CYCLE
        raise TapeError(
            f"{culprit.label} stops so far from the solution of its equation that J or a quantity "
            f"is off by {worst:.1e} of itself. {remedy}"
        )


def _as_array(scalars: Scalars) -> Array:
    return np.array(list(scalars.values()))

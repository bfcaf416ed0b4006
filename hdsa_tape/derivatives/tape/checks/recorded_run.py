"""Check that the graph computes what the user's run computed, and name the cause if not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block

from hdsa_tape.aliases import Terminal
from hdsa_tape.derivatives.equations.arrays import differs, to_arrays
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.memory_budget import Allowance
from hdsa_tape.derivatives.graph.node import Node, ancestry, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.derivatives.tape.history import USE_REAL, changed_constant
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.reading import Reading
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array

_ROUNDING, _SOLVER, _LOOSE_SOLVER, _UNUSABLE_SOLVER = 1e-9, 1e-7, 1e-5, 1e-2
_UNTAPED = (
    "Something in it was done off the tape: bc.apply, writing to .dat.data, an assignment on a "
    "subset or under stop_annotating(), bcs= or form_compiler_parameters= in assemble or project "
    "(write dx(degree=...) instead), or constant_jacobian with a Jacobian that changes."
)


def _blame(culprit: Terminal) -> TapeError:
    if isinstance(culprit, fd.Constant):
        return changed_constant(culprit)
    return TapeError(
        f"{name_of(culprit)} was changed without the tape's knowledge, so the tape holds an old "
        "value. Change it with .assign or .interpolate while annotating, not through .dat.data."
    )


def _distance(node: Node, a: Sequence[Array], b: Sequence[Array]) -> float:
    """Return the largest difference relative to the largest entry."""
    rows = [(y.layout, x, z) for y, x, z in zip(node.outputs, a, b, strict=True)]
    size = np.max([layout.norm(v) for layout, x, z in rows for v in (x, z)])
    return float(np.max([layout.norm(x - z) for layout, x, z in rows]) / size) if size else 0.0


def _shaken(variable: Variable, value: Array, amount: float) -> Array:
    noise = np.cos(1.0 + np.arange(len(value)) ** 2)
    return value + amount * (variable.layout.norm(value) or 1.0) * noise


def _response(node: Node, point: Point, shaken: Sequence[Variable], amount: float) -> float:
    """Return how far a node's outputs move when some of its inputs do."""
    trial = Point(0, None, Allowance(0))
    trial.values.update({x: point[x] for x in (*node.inputs, *node.hints)})
    trial.values.update({x: _shaken(x, point[x], amount) for x in shaken})
    try:
        run([node], trial)
    except SolveError:
        return np.inf
    return _distance(node, *([at[y] for y in node.outputs] for at in (point, trial)))


def _check_solve(node: Solve, point: Point, reader: Reader, error: float, doubted: bool) -> bool:
    """Whether the user's solver accounts for the distance between the two solutions."""
    if error <= _SOLVER or (not doubted and error <= (1e-3 if node.guessed else _LOOSE_SOLVER)):
        return True
    recorded = [reader.recorded[y] for y in node.outputs]
    try:
        guess = [reader.recorded[x] if x in reader.recorded else point[x] for x in node.guess]
        theirs = node.as_the_user_did(point, guess)
    except (SolveError, KeyError):
        return False
    if not _distance(node, theirs, recorded) <= error / 100:
        return False
    if error > _UNUSABLE_SOLVER:
        raise TapeError(
            f"{node.label} stopped {error:.0%} away from the solution of its equation. Tighten "
            "its tolerances; if the matrix is singular, pass its nullspace."
        )
    return True


def _check_node(node: Node, point: Point, reading: Reading, inexact: bool) -> None:
    reader = reading.reader
    doubts = reading.doubts[reader.origins[node]]
    recorded = [reader.recorded[y] for y in node.outputs]
    error = _distance(node, [point[y] for y in node.outputs], recorded)
    if isinstance(node, Solve):
        agrees = _check_solve(node, point, reader, error, bool(doubts))
    else:
        tolerance = _LOOSE_SOLVER if inexact or node.is_foreign else _ROUNDING
        # Where terms cancel, rounding is large beside the result.
        agrees = error <= tolerance or error <= _response(node, point, node.inputs, 1e-12)
    if agrees:
        return
    for culprit in doubts:
        raise _blame(culprit)
    raise TapeError(
        f"the recorded result of {node.label} does not satisfy its equation (off by {error:.1e}). "
        f"{_UNTAPED}{_suspects(reader, [reader.origins[node]])}"
    )


def _suspects(reader: Reader, blocks: Sequence[Block]) -> str:
    """Name what can have changed in these blocks without leaving any trace."""
    history = reader.history
    found = dict.fromkeys(t for block in blocks for t in history.terminals(block))
    constants = [name_of(t) for t in found if isinstance(t, fd.Constant)]
    updated = [name_of(v.output) for v in history.overwritten - history.produced]
    text = f" Or {' or '.join(constants[:8])} was changed. {USE_REAL}" if constants else ""
    if updated:
        text += f" Or {min(updated)} was updated in place before it was saved; assign to it first."
    return text


def _check_run(reading: Reading, leaves: Mapping[Variable, Array]) -> None:
    """Evaluate each node on the recorded inputs, and compare with the recorded outputs."""
    reader = reading.reader
    point = reading.point(leaves)
    inexact: set[Variable] = set()
    for node in reading.nodes:
        try:
            run([node], point)
        except SolveError as error:
            raise TapeError(f"at the taped values, {error}") from error
        for culprit, variables in reading.doubts[reader.origins[node]].items():
            # A change leaves no trace where it multiplies zero, as with an initial guess of zero.
            used = [x for x in variables if x in node.inputs]
            first = any(v.output is culprit for v in reader.first_used(reader.origins[node]))
            if used and not first and _response(node, point, used, 0.1) <= _ROUNDING:
                raise _blame(culprit)
        if all(y in reader.recorded for y in node.outputs):
            _check_node(node, point, reading, not inexact.isdisjoint(node.inputs))
            point.values.update({y: reader.recorded[y] for y in node.outputs})
        elif isinstance(node, Solve) or not inexact.isdisjoint(node.inputs):
            inexact.update(node.outputs)


def _reproduces(
    reading: Reading, leaves: Mapping[Variable, Array], scalars: Mapping[str, AdjFloat]
) -> bool:
    """Whether the graph gives the scalars of the user's own run, which a replay does not touch."""
    outputs = [reading.outputs[name] for name in scalars]
    nodes = ancestry(reading.nodes, outputs, hints=True)

    def evaluate(values: Mapping[Variable, Array]) -> Array:
        point = reading.point(values)
        run(nodes, point)
        return np.concatenate([point[y] for y in outputs])

    exact = all(node.is_exact for node in nodes if isinstance(node, Solve))
    original = np.array([float(scalar) for scalar in scalars.values()])
    try:
        found = evaluate(leaves)
        error = np.abs(found - original) - (1e-6 if exact else 1e-3) * np.abs(original)
        if (error <= 0).all():
            return True
        noise = evaluate({x: _shaken(x, value, 1e-7) for x, value in leaves.items()}) - found
    except SolveError:
        return False
    return bool((error <= np.abs(noise)).all())


def verify(reading: Reading) -> None:
    """Raise TapeError unless the graph is the user's model."""
    reader = reading.reader
    members = reader.leaves
    taped = {x: reader.recorded[x] for own in members.values() for x in own}
    live = {
        x: a for v, own in members.items() for x, a in zip(own, to_arrays(v.output), strict=True)
    }
    moved = differs(list(taped.values()), [live[x] for x in taped], reader.layouts.comm)
    if not reader.history.replayed:
        try:
            _check_run(reading, taped)
        except TapeError:
            # Control.update moves a control, and leaves the other checkpoints where they were.
            if not moved:
                raise
            _check_run(reading, live)
        return

    # A replay has overwritten the checkpoints, perhaps wrongly. What is left of the user's run is
    # the scalars, and the inputs unless they have been assigned to since.
    if _reproduces(reading, live, reading.scalars):
        return
    for doubts in reading.doubts.values():
        for culprit in doubts:
            raise _blame(culprit)
    assigned = any(variable.output.block_variable is not variable for variable in members)
    if "R" in reading.scalars:
        assigned = assigned or not _reproduces(reading, live, {"R": reading.scalars["R"]})
    elif not moved:
        assigned = assigned or any(not isinstance(v.output, float) for v in members)
    if not assigned:
        raise TapeError(
            f"the tape does not reproduce the J of the run that it recorded. {_UNTAPED}"
            f"{_suspects(reader, [reader.origins[node] for node in reading.nodes])} To see "
            "which block is at fault, make the InverseProblem before anything replays the tape."
        )

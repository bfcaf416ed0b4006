"""Run the user's model again, untaped, with z and θ moved, and compare its change with the tape's.

A tape cannot show a dependency that it has lost, but the model itself can. A mismatch is judged
against the change of each scalar, and against the error that the user's own solvers leave.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np

from hdsa_tape.agreement import Agreement, agreement
from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.tape.checks.divergence import first_divergence
from hdsa_tape.derivatives.tape.checks.probe import Move
from hdsa_tape.derivatives.tape.escapes import Escapes
from hdsa_tape.derivatives.tape.evaluation import Scalars, WholeRuns
from hdsa_tape.derivatives.tape.inputs import Input
from hdsa_tape.derivatives.tape.lost_values import LostValues
from hdsa_tape.derivatives.tape.model_function import ModelFunction
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.lone_failure import require_shared
from hdsa_tape.notes import Note

Evaluate = Callable[[Array, Array, Point | None], Scalars]
"""An engine's run at z and θ. Its nonlinear solves may start from the solutions in the point."""
Forward = Callable[[Array, Array], Scalars]
"""The user's run at z and θ."""

_SHARP = 1e-8
_INEXACT = 1e-6
_BLUNT = 1e-2
_LONGER = 30
UNCONFIRMED = Note(
    "No second run confirmed this tape, so a value that left it, as by float() or .dat.data, may "
    "have gone unnoticed. InverseProblem.from_function makes that run."
)


@dataclass(frozen=True)
class Comparison:
    """The worst scalar of a second run. `mismatch` and `allowed` are shares of its change."""

    name: str
    mismatch: float
    allowed: float
    dz: Array
    dtheta: Array

    @property
    def holds(self) -> bool:
        return self.mismatch <= self.allowed


def compare(
    program: Program,
    evaluate: Evaluate,
    forward: Forward,
    z: Array,
    move: Move,
    near: Point | None = None,
    here: Scalars | None = None,
) -> Comparison:
    """Compare the user's `forward` with our `evaluate` after a move from z.

    For each scalar f, the test is |f_user − f| ≤ 1e-8 |Δf| + noise, where Δf is its change.
    The move is shortened while either cannot be solved. If that does not help, raise SolveError.
    `here` are our scalars at z, if they are known.
    """
    dz, dtheta = move
    here = here or evaluate(z, 0 * dtheta, near)
    for tries_left in (3, 2, 1, 0):
        try:
            ours = evaluate(z + dz, dtheta, near)
            theirs = forward(z + dz, dtheta)
            if not np.isfinite([ours["J"], theirs["J"]]).all():
                raise SolveError("J is not finite")
            break
        except (SolveError, fd.ConvergenceError) as error:
            if not tries_left:
                raise SolveError(" ".join(str(error).split())) from error
            dz = dz / 10
            dtheta = dtheta / 10
    allowing = partial(_with_solvers, program.runs, near=near)
    return _judged(z, (dz, dtheta), here, ours, theirs, allowing)


def _judged(
    z: Array,
    move: Move,
    here: Scalars,
    ours: Scalars,
    theirs: Scalars,
    with_solvers: Callable[[_Moved, Agreement], Agreement],
) -> Comparison:
    dz, dtheta = move
    names = [name for name in ours if name in theirs and np.isfinite(ours[name])]
    before = _pick(here, names)
    after = _pick(ours, names)
    user = _pick(theirs, names)
    change = np.maximum(np.abs(after - before), np.abs(user - before))
    if "R" in names:  # at an estimate, the changes of M and of R cancel
        change[0] = max(change[0], change[names.index("R")])
    test = agreement(after, user, _SHARP, change).allowing(1e-13 * np.abs(after))
    if not test.holds:
        moved = _Moved(z + dz, dtheta, names, after, user, change)
        test = with_solvers(moved, test)
    worst = int(np.argmax(np.nan_to_num(test.gap, nan=np.inf) / test.allowed.clip(1e-300)))
    gap = test.gap[worst]
    allowed = test.allowed[worst]
    scale = float(change[worst]) or float(allowed) or 1.0
    return Comparison(names[worst], gap / scale, allowed / scale, dz, dtheta)


def _pick(scalars: Scalars, names: Sequence[str]) -> Array:
    return np.array([scalars[name] for name in names])


@dataclass(frozen=True)
class _Moved:
    """The named scalars after a move to (z, θ): ours, the user's, and how far they have changed."""

    z: Array
    theta: Array
    names: Sequence[str]
    ours: Array
    user: Array
    change: Array


def _with_solvers(
    runs: WholeRuns,
    moved: _Moved,
    test: Agreement,
    near: Point | None = None,
    as_user: Scalars | None = None,
) -> Agreement:
    """Return a test that allows for the errors of the user's solvers.

    `as_user` is the graph's run with those solvers, if ours is only a correction of that.
    """
    graph = runs.graph
    if graph.unsupported or any(node.is_foreign for node in graph.all_nodes):
        test = test.allowing(100 * _INEXACT * moved.change)
    if graph.unsupported:
        return test
    with suppress(SolveError):
        scalars = as_user or runs.scalars(moved.z, moved.theta, near, as_user=True)
        imitated = _pick(scalars, moved.names)
        # With the user's solvers, the graph usually gives the user's numbers to rounding.
        imitation = Agreement(np.abs(moved.user - imitated), test.allowed)
        if imitation.holds:
            return imitation
        test = test.allowing(10 * np.abs(imitated - moved.ours))
        if as_user is None:
            last_bits = moved.z * (1 + 1e-15 * ripple(len(moved.z)))
            shaken = _pick(runs.scalars(last_bits, moved.theta, near), moved.names)
            test = test.allowing(100 * np.abs(shaken - moved.ours))
    solves = [node for node in graph.all_nodes if isinstance(node, Solve)]
    if any(node.guessed for node in solves):
        return test.allowing(1e-4 * np.abs(moved.ours))
    if all(node.is_exact for node in solves):
        return test
    return test.allowing(_INEXACT * moved.change)


class SecondRun:
    """The second runs of a problem that was given as a function.

    If the engine `runs_graph`, what the graph has given already need not be evaluated again.
    """

    def __init__(
        self, program: Program, function: ModelFunction, evaluate: Evaluate, *, runs_graph: bool
    ) -> None:
        self._runs_graph = runs_graph
        self._program = program
        self._function = function
        self._evaluate = evaluate
        self._start = program.evaluator.current()
        self._generation = program.evaluator.generation
        try:
            found = self._by_estimates()
            self.first = found or self._compare(self._start, program.examination.move)
        except SolveError as error:
            raise TapeError(f"with z and θ moved a little, the model fails: {error}") from error
        if not self.first.holds and not self.first.mismatch <= (function.tolerance or 0.0):
            raise self._refusal(self._start, self.first, "")
        if function.tolerance:
            return
        if (hidden := self._under_the_noise()) is not None:
            raise self._refusal(self._start, hidden, "")
        for member in program.examination.unsized:
            with np.errstate(all="ignore"):
                found = self._alone(member)
            if found:
                raise self._refusal(self._start, found, "")

    def _by_estimates(self) -> Comparison | None:
        """Return the first comparison, if it holds without a whole solve of our own."""
        examination = self._program.examination
        known = examination.estimates
        if known is None or not self._runs_graph:
            return None
        z = self._start
        dz, dtheta = examination.move
        try:
            theirs = self._forward(z + dz, dtheta)
        except (SolveError, fd.ConvergenceError):
            return None
        allowing = partial(_with_solvers, self._program.runs, as_user=known.as_user)
        found = _judged(z, examination.move, known.nominal, known.moved, theirs, allowing)
        return found if found.holds else None

    def _under_the_noise(self) -> Comparison | None:
        """Return a longer move that shows a small loss, where noise has excused the first one.

        Rounding does not grow with the move, and a lost dependence does. A large mismatch so far
        from the start says nothing: the model may take another branch there.
        """
        first = self.first
        if first.mismatch <= _INEXACT or first.allowed <= 100 * _INEXACT:
            return None
        with suppress(SolveError), np.errstate(all="ignore"):
            found = self._compare(self._start, (_LONGER * first.dz, _LONGER * first.dtheta))
            if 10 * found.allowed < found.mismatch < _BLUNT:
                return found
        return None

    def _alone(self, member: Input) -> Comparison | None:
        """Return a move of this input, of any size, that the model's J feels and ours does not."""
        program = self._program
        z = self._start
        dz, dtheta = (move.copy() for move in program.examination.move)

        def put(moved: Input, size: float) -> None:
            if moved in program.controls.members:
                dz[program.controls.space.rows[moved.name]] = size
            else:
                dtheta[program.parameters.space.rows[moved.name]] = size

        for other in program.examination.unsized:
            put(other, 0.0)
        J = np.nan
        for size in (0.0, 1e24, 1e12, 1.0):
            put(member, size)
            with suppress(SolveError, fd.ConvergenceError, ArithmeticError):
                ours = self._evaluate(z + dz, dtheta, None)["J"]
                if not size:
                    J = ours
                elif agreement(ours, J, _SHARP).holds:
                    test = agreement(self._forward(z + dz, dtheta)["J"], J, _BLUNT)
                    if np.isfinite(test.gap):
                        return Comparison("J", 1.0, _BLUNT, dz, dtheta) if test.fails else None
        return None

    def _forward(self, z: Array, theta: Array) -> Scalars:
        return self._function.values(self._program.evaluator.inputs_at(z, theta))

    def _compare(self, z: Array, move: Move, near: Point | None = None) -> Comparison:
        return compare(self._program, self._evaluate, self._forward, z, move, near)

    def remark(self, z: Array, near: Point) -> Note:
        """Confirm the tape near z, where a branch or a clipping may act for the first time."""
        program = self._program
        found = self.first
        new_theta = program.evaluator.generation != self._generation
        if new_theta or differs([z], [self._start], program.problem.comm):
            try:
                found = self._at_estimate(z, near)
            except TapeError:
                raise
            except Exception as error:  # the user's code, long after it was handed over
                require_shared(error)
                cause = " ".join(str(error).split()).rstrip(".")
                text = "A second run confirmed the tape at the start, but not at this estimate"
                return Note(f"{text}, as the model could not be run again: {cause}.", warns=True)
        if found.holds and not self.first.holds:
            found = self.first
        return _remark(found, self._function.tolerance)

    def _at_estimate(self, z: Array, near: Point) -> Comparison:
        program = self._program
        move = program.examination.move
        here = None
        if self._runs_graph:
            program.evaluator.extend(near, program.graph.all_nodes)
            here = program.runs.scalars_in(near)
        found = compare(program, self._evaluate, self._forward, z, move, near, here)
        if not found.holds:  # a warm start may have found another solution
            found = self._compare(z, move)
        if found.holds or self._function.tolerance:
            return found
        if self._is_repeatable():
            raise self._refusal(z, found, " near this estimate")
        raise SolveError("it no longer gives what it gave when it was taped")

    def _is_repeatable(self) -> bool:
        """Whether the model gives the J of its first run again."""
        again = self._function.values(self._program.values.original)["J"]
        return agreement(again, float(self._function.first.scalars["J"]), 1e-9).holds

    def _refusal(self, z: Array, found: Comparison, where: str) -> TapeError:
        text = (
            f"the tape is not the model{where}: in a second run with z and θ moved, {found.name} "
            f"differs from the tape's by {found.mismatch:.1e} of its change."
        )
        place = self._first_divergence(z, found)
        if not self._is_repeatable():
            return TapeError(
                f"{text} The model gives another J for the same inputs: it draws random numbers, "
                f"or keeps a state from one call to the next. {place or ''}".strip()
            )
        lost = " and ".join(self._lost(z, found))
        cause = f"The tape has lost a dependence on {lost}." if lost else None
        advice = f"To accept the mismatch, pass tolerance={2 * found.mismatch:.1g}."
        return TapeError(" ".join(filter(None, [text, place, cause, advice])))

    def _first_divergence(self, z: Array, found: Comparison) -> str | None:
        """Tape the model after the move, and say where it first diverges from the graph."""
        program = self._program
        if program.graph.unsupported:
            return None
        point = program.runs.point(z + found.dz, found.dtheta, as_user=True)
        escapes = Escapes()
        inputs = program.evaluator.inputs_at(z + found.dz, found.dtheta)
        second = self._function.tape(inputs, escapes)
        place = first_divergence(
            self._function.first.tape,
            second.tape,
            LostValues(escapes),
            predicted=partial(program.values.predicted, point),
            relevant=program.problem.upstream(found.name),
            comm=program.problem.comm,
            share=min(1e-2 * found.mismatch, 1e-4),
        )
        return program.problem.comm.bcast(place)  # each rank has watched its own values

    def _lost(self, z: Array, found: Comparison) -> Iterator[str]:
        """Yield the inputs whose move alone shows a mismatch."""
        program = self._program
        for kind, inputs in (("control", program.controls), ("parameter", program.parameters)):
            for name, rows in list(inputs.space.rows.items())[:12]:
                dz = 0 * found.dz
                dtheta = 0 * found.dtheta
                if inputs is program.controls:
                    dz[rows] = found.dz[rows]
                else:
                    dtheta[rows] = found.dtheta[rows]
                with suppress(SolveError):
                    if not self._compare(z, (dz, dtheta)).holds:
                        yield f"the {kind} {name!r}"


def _remark(found: Comparison, tolerance: float | None) -> Note:
    if not found.holds:
        return Note(
            f"A second run of the model does not agree with the tape: {found.name} differs by "
            f"{found.mismatch:.1e} of its change, under tolerance={tolerance:g}. The indices leave "
            "out whatever the tape has lost, and may be off by that much or more.",
            warns=True,
        )
    text = "A second, untaped run of the model, with z and θ moved, confirms the tape"
    if found.allowed > _BLUNT and found.mismatch > _SHARP:
        return Note(
            f"{text} only to {found.allowed:.0e} of the change: the solvers are loose.", True
        )
    return Note(f"{text} to {max(found.allowed, _SHARP):.0e} of the change.")

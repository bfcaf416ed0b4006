"""Run the user's model again, untaped, with z and θ moved, and compare its change with the tape's.

A tape cannot show a dependency that it has lost, but the model itself can. A mismatch is judged
against the change of each scalar, and against the error that the user's own solvers leave.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.tape.inputs import Input
from hdsa_tape.derivatives.tape.model_function import ModelFunction
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.notes import Note

Scalars = dict[str, float]
Evaluate = Callable[[Array, Array], Scalars]
"""From z and θ to J, R and the quantities."""

_SHARP = 1e-8
_INEXACT = 1e-6
_BLUNT = 1e-2
_REMEDY = (
    "Keep such values on the tape: no float(), .dat.data or stop_annotating() on what depends on z "
    "or θ. To accept the mismatch, pass tolerance="
)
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
    program: Program, evaluate: Evaluate, forward: Evaluate, z: Array, dz: Array, dtheta: Array
) -> Comparison:
    """Compare the user's `forward` with our `evaluate` after a move from z.

    The move is shortened while either cannot be solved. If that does not help, raise SolveError.
    """
    here = evaluate(z, 0 * dtheta)
    for tries_left in (3, 2, 1, 0):
        try:
            ours = evaluate(z + dz, dtheta)
            theirs = forward(z + dz, dtheta)
            if not np.isfinite([ours["J"], theirs["J"]]).all():
                raise SolveError("J is not finite")
            break
        except (SolveError, fd.ConvergenceError) as error:
            if not tries_left:
                raise SolveError(" ".join(str(error).split())) from error
            dz = dz / 10
            dtheta = dtheta / 10
    names = [name for name in ours if name in theirs and np.isfinite(ours[name])]
    before, after, user = (np.array([at[name] for name in names]) for at in (here, ours, theirs))
    change = np.maximum(np.abs(after - before), np.abs(user - before))
    if "R" in names:  # at an estimate, the changes of M and of R cancel
        change[0] = max(change[0], change[names.index("R")])
    gap = np.abs(user - after)
    allowed = _SHARP * change + 1e-13 * np.abs(after)
    if not (gap <= allowed).all():
        gap, allowed = _with_solvers(program, names, z + dz, dtheta, after, user, change, allowed)
    worst = int(np.argmax(np.nan_to_num(gap, nan=np.inf) / allowed.clip(1e-300)))
    scale = float(change[worst]) or float(allowed[worst]) or 1.0
    return Comparison(names[worst], gap[worst] / scale, allowed[worst] / scale, dz, dtheta)


def _with_solvers(
    program: Program,
    names: Sequence[str],
    z: Array,
    theta: Array,
    ours: Array,
    user: Array,
    change: Array,
    allowed: Array,
) -> tuple[Array, Array]:
    """Return the gaps and what is allowed for them, given the errors of the user's solvers."""
    gap = np.abs(user - ours)
    solves = [n for n in program.all_nodes if isinstance(n, Solve)]
    if program.unsupported or any(node.is_foreign for node in program.all_nodes):
        allowed = allowed + 100 * _INEXACT * change
    if program.unsupported:
        return gap, allowed
    with suppress(SolveError):
        imitated, shaken = (
            np.array([at[name] for name in names])
            for at in (
                program.scalars_at(z, theta, as_user=True),
                program.scalars_at(z * (1 + 1e-15 * ripple(len(z))), theta),
            )
        )
        # With the user's own solvers, the graph usually gives the user's numbers to rounding.
        if (np.abs(user - imitated) <= allowed).all():
            return np.abs(user - imitated), allowed
        allowed = allowed + 10 * np.abs(imitated - ours) + 100 * np.abs(shaken - ours)
    if any(node.guessed for node in solves):
        return gap, allowed + 1e-4 * np.abs(ours)
    return gap, allowed + _INEXACT * change * (not all(node.is_exact for node in solves))


class SecondRun:
    """The second runs of a problem that was given as a function."""

    def __init__(self, program: Program, function: ModelFunction, evaluate: Evaluate) -> None:
        self._program = program
        self._function = function
        self._evaluate = evaluate
        self._start = program.current()
        self._generation = program.generation
        try:
            self.first = self._compare(self._start)
        except SolveError as error:
            raise TapeError(f"with z and θ moved a little, the model fails: {error}") from error
        if not self.first.holds and not self.first.mismatch <= (function.tolerance or 0.0):
            raise self._refusal(self._start, self.first, "")
        for member in () if function.tolerance else program.unsized:
            with np.errstate(all="ignore"):
                found = self._alone(member)
            if found:
                raise self._refusal(self._start, found, "")

    def _alone(self, member: Input) -> Comparison | None:
        """Return a move of this input, of any size, that the model's J feels and ours does not."""
        program = self._program
        z = self._start
        dz, dtheta = (move.copy() for move in program.move)

        def put(moved: Input, size: float) -> None:
            is_control = moved in program.controls.members
            inputs, own = (program.controls, dz) if is_control else (program.parameters, dtheta)
            own[inputs.space.rows[moved.name]] = size

        for other in program.unsized:
            put(other, 0.0)
        J = np.nan
        for size in (0.0, 1e24, 1e12, 1.0):
            put(member, size)
            with suppress(SolveError, fd.ConvergenceError, ArithmeticError):
                ours = self._evaluate(z + dz, dtheta)["J"]
                if not size:
                    J = ours
                elif abs(ours - J) <= _SHARP * abs(J):
                    change = abs(self._forward(z + dz, dtheta)["J"] - J)
                    if np.isfinite(change):
                        lost = change > _BLUNT * abs(J)
                        return Comparison("J", 1.0, _BLUNT, dz, dtheta) if lost else None
        return None

    def _forward(self, z: Array, theta: Array) -> Scalars:
        return self._function.values(self._program.inputs_at(z, theta))

    def _compare(self, z: Array) -> Comparison:
        return compare(self._program, self._evaluate, self._forward, z, *self._program.move)

    def remark(self, z: Array, near: Point) -> Note:
        """Confirm the tape near z, where a branch or a clipping may act for the first time."""
        program = self._program
        found = self.first
        if program.generation != self._generation or differs([z], [self._start], program.comm):
            try:
                with program.starting_from(near):
                    found = self._compare(z)
                if not found.holds:  # a warm start may have found another solution
                    found = self._compare(z)
                if not found.holds and not self._function.tolerance:
                    if self._is_repeatable():
                        raise self._refusal(z, found, " near this estimate")
                    raise SolveError("it no longer gives what it gave when it was taped")
            except TapeError:
                raise
            except Exception as error:  # the user's code, long after it was handed over
                cause = " ".join(str(error).split()).rstrip(".")
                text = "A second run confirmed the tape at the start, but not at this estimate"
                return Note(f"{text}, as the model could not be run again: {cause}.", warns=True)
        return _remark(
            found if self.first.holds or not found.holds else self.first, self._function.tolerance
        )

    def _is_repeatable(self) -> bool:
        """Whether the model gives the J of its first run again."""
        first = self._function.first
        original = {
            c.block_variable: self._program.original[c.block_variable] for c in first.inputs
        }
        again = self._function.values(original)["J"]
        J = float(first.scalars["J"])
        return abs(again - J) <= 1e-9 * abs(J)

    def _refusal(self, z: Array, found: Comparison, where: str) -> TapeError:
        text = (
            f"the tape is not the model{where}: in a second run with z and θ moved, {found.name} "
            f"differs from the tape's by {found.mismatch:.1e} of its change."
        )
        place = self._program.parting(
            self._function, z + found.dz, found.dtheta, found.name, found.mismatch
        )
        if not self._is_repeatable():
            return TapeError(
                f"{text} The model gives another J for the same inputs: it draws random numbers, "
                f"or keeps a state from one call to the next. {place or ''}".strip()
            )
        lost = " and ".join(self._lost(z, found))
        cause = f"The tape has lost a dependence on {lost}." if lost else None
        advice = f"{_REMEDY}{2 * found.mismatch:.1g}."
        return TapeError(" ".join(filter(None, [text, place, cause, advice])))

    def _lost(self, z: Array, found: Comparison) -> Iterator[str]:
        """Yield the inputs whose move alone shows a mismatch."""
        program = self._program
        for kind, inputs in (("control", program.controls), ("parameter", program.parameters)):
            for name, rows in list(inputs.space.rows.items())[:12]:
                dz = 0 * found.dz
                dtheta = 0 * found.dtheta
                own, whole = (dz, found.dz) if kind == "control" else (dtheta, found.dtheta)
                own[rows] = whole[rows]
                with suppress(SolveError):
                    if not compare(program, self._evaluate, self._forward, z, dz, dtheta).holds:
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

"""A user's model as a function of z and θ, which can be run again and leaves no trace."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import firedrake.adjoint
from mpi4py import MPI
from pyadjoint import (
    AdjFloat,
    Control,
    ReducedFunctional,
    continue_annotation,
    set_working_tape,
    stop_annotating,
)
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Comm, Terminal, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, fill, restore, to_arrays
from hdsa_tape.derivatives.graph.memory_budget import MemoryBudget
from hdsa_tape.derivatives.tape import untapeable
from hdsa_tape.derivatives.tape.escapes import Escapes
from hdsa_tape.derivatives.tape.lost_values import LostValues
from hdsa_tape.derivatives.tape.not_finite import refuse_not_finite
from hdsa_tape.derivatives.tape.recording import RecordingTape
from hdsa_tape.errors import HDSAError, InputError, TapeError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.lone_failure import require_shared
from hdsa_tape.objective.series import constants, flattened, require_finite, require_unconverted
from hdsa_tape.user_code import call_user

Values = Mapping[BlockVariable, Sequence[Array]]

_RETURNS = "The model must return M, R or M, R, {name: quantity}; R may be None."


class _PlainNumberError(TapeError):
    """The model has returned a number that its tape does not hold."""

    def __init__(self, name: str, value: float) -> None:
        super().__init__(f"{name} is a plain number, so it is not on the tape.")
        self.value = value


def _accepted(what: str, given: object) -> Value:
    if isinstance(given, (*FUNCTIONS, fd.Constant)):
        return given
    if isinstance(given, Real) and not isinstance(given, bool) and math.isfinite(given):
        return AdjFloat(float(given))
    kind = repr(given) if isinstance(given, Real) else f"a {type(given).__name__}"
    raise InputError(f"{what} must be a Function, a Constant or a finite number, not {kind}")


def _scalars(returned: Any, taping: bool, members: int) -> dict[str, Value]:
    """Return J, R and the quantities, by the names that a Program gives them."""
    parts: Sequence[Any] = returned if isinstance(returned, (tuple, list)) else (returned, None)
    if len(parts) not in (2, 3) or (len(parts) == 3 and not isinstance(parts[2], Mapping)):
        raise InputError(f"the model returned {len(parts)} values. {_RETURNS}")
    M = parts[0]
    R = parts[1]
    quantities = parts[2] if len(parts) == 3 else {}
    if not all(isinstance(name, str) and name for name in quantities):
        raise InputError(f"the keys of the model's quantities must be names. {_RETURNS}")
    absent = R is None or (
        isinstance(R, Real) and not isinstance(R, AdjFloat) and R == 0 and taping
    )
    named = {"M": M} | ({} if absent else {"R": R})
    catalogue, scalars = flattened(quantities)
    if taping:
        require_unconverted(quantities)
        require_finite(catalogue, scalars)
    plain = constants(catalogue, scalars, lambda Q: isinstance(Q, AdjFloat)) if taping else {}
    named |= {quantity_label(key): Q for key, Q in scalars.items() if key not in plain}
    for name, value in named.items():
        if not isinstance(value, Real):
            raise InputError(f"{name} is a {type(value).__name__}, not a number. {_RETURNS}")
        if taping and not isinstance(value, AdjFloat):
            raise _PlainNumberError(name, float(value))
    if taping:
        continue_annotation()  # the model may have paused it
    del named["M"]
    if members > 1 and not absent:
        R = named["R"] = R / members
    # Copies, as the model may fill the same lists again in its next run.
    kept = {name: copy(Q) if name in catalogue.series else Q for name, Q in quantities.items()}
    return {"J": M if absent else M + R, **named, "quantities": kept}


def _comm_of(values: Iterable[Value]) -> Comm | None:
    return next((x.comm for x in values if isinstance(x, FUNCTIONS)), None)


def quantity_label(name: str) -> str:
    return f"the quantity {name!r}"


@dataclass(frozen=True)
class Run:
    """A run: its tape, its scalars by label, its quantities, and the Control of each input."""

    tape: RecordingTape
    scalars: dict[str, AdjFloat]
    quantities: dict[str, Any]
    inputs: list[Control]

    def constants(self) -> dict[str, float]:
        """Return the numbers that series start with, and that the tape does not hold."""
        catalogue, scalars = flattened(self.quantities)
        if not catalogue.series:
            return {}
        taped = {output for block in self.tape.get_blocks() for output in block.get_outputs()}
        taped |= {control.block_variable for control in self.inputs}
        return constants(catalogue, scalars, lambda Q: getattr(Q, "block_variable", None) in taped)


class ModelFunction:
    """`model(z, theta)`, taped once at the values that its inputs have.

    Attributes
    ----------
    first
        That run. Its inputs are the controls, and then the parameters.
    constants
        The plain numbers that its series start with. Every later run must repeat them.
    tolerance
        The mismatch of a second run that the user accepts, or None.

    The `members` of an ensemble each take their share of R, so that their sum holds it once.
    """

    def __init__(
        self,
        model: Callable[..., object],
        controls: object,
        parameters: Mapping[str, object],
        tolerance: float | None,
        memory_budget: float | str | None,
        members: int,
    ) -> None:
        if not callable(model):
            raise InputError(
                f"the model must be a function of z and theta, not a {type(model).__name__}"
            )
        self._model = model
        self._names = list(parameters)
        self.tolerance = tolerance
        self._room = MemoryBudget(MPI.COMM_SELF, memory_budget).for_tape
        self._members = members
        self._container: Any = type(controls) if type(controls) in (list, tuple) else None
        several = list(controls) if isinstance(controls, (list, tuple)) else [controls]
        if not several:
            raise InputError("the list of controls is empty")
        self.count = len(several)
        self._owners = [_accepted("a control", z) for z in several]
        self._owners += [_accepted(f"the parameter {name!r}", x) for name, x in parameters.items()]
        self._comm = _comm_of(self._owners)
        self._state: list[tuple[Terminal, list[Array]]] = []
        self._solvers: list[fd.NonlinearVariationalSolver] = []
        self.first = self._first_run()
        self.first.tape.function = self
        self._catalogue, _ = flattened(self.first.quantities)
        self.constants = self.first.constants()

    def _first_run(self) -> Run:
        try:
            return self._run(self._owners, taping=True)
        except _PlainNumberError as error:
            raise TapeError(f"{error} {self._origin_of(error.value)}") from None
        except (HDSAError, fd.ConvergenceError, ArithmeticError):
            raise  # the last is the model's own too, though untaped it may give infinity
        except Exception as error:
            if not untapeable.may_come_from_taping(error):
                raise
            failure = error
        raise self._whose_fault(failure)

    def _whose_fault(self, error: Exception) -> Exception:
        """Return the user's own error if the same line fails untaped, and else a refusal."""
        try:
            self._run(self._owners, taping=False)
        except Exception as again:
            require_shared(again)
            if untapeable.place_of(again) == untapeable.place_of(error):
                return again
        finally:
            for owner, arrays in self._state:
                restore(owner, arrays)
        refusal = untapeable.refusal(error)
        refusal.__cause__ = error
        return refusal

    def _origin_of(self, value: float) -> str:
        """Tape the model again, to see how it came to return a plain number."""
        escapes = Escapes()
        with suppress(_PlainNumberError):
            self._run(self._owners, taping=True, escapes=escapes)
        origin = LostValues(escapes).of_number(value, len(escapes.tape.get_blocks()))
        return origin or "Compute it from z and θ with assemble and arithmetic."

    def values(self, values: Values) -> dict[str, float]:
        """Run the model untaped, with these values for the inputs' versions on the first tape."""
        return {name: float(x) for name, x in self._again(values, False).scalars.items()}

    def tape(self, values: Values, escapes: Escapes) -> Run:
        """Tape the model at other values, and note what it does beside the tape."""
        return self._again(values, True, escapes)

    @interrupts_held()
    def _again(self, values: Values, taping: bool, escapes: Escapes | None = None) -> Run:
        mutable = [x for x in self._owners if not isinstance(x, float)]
        now = [(x, to_arrays(x)) for x in (*mutable, *(x for x, _ in self._state))]
        try:
            for owner, arrays in self._state:
                fill(owner, arrays)
            owners = []
            for control in self.first.inputs:
                x = control.control
                new = values[control.block_variable]
                owners.append(AdjFloat(new[0][0]) if isinstance(x, float) else fill(x, new))
            run = self._run(owners, taping=taping, escapes=escapes)
        finally:
            for owner, arrays in now:
                restore(owner, arrays)
        self._require_same_series(run)
        return run

    def _require_same_series(self, run: Run) -> None:
        """Refuse other times than in the first run, and a constant that is none."""
        catalogue, scalars = flattened(run.quantities)
        self._catalogue.require_times(catalogue, "in another run of the model")
        for key, before in self.constants.items():
            now = float(scalars.get(key, before))
            if not math.isclose(now, before, rel_tol=1e-9):
                raise TapeError(
                    f"{quantity_label(key)} is not on the tape, but it is no constant: it is "
                    f"{before:.9g} in one run and {now:.9g} in another. Compute it from z and θ "
                    "with assemble and arithmetic, and do not convert it with float()."
                )

    def _run(self, owners: Sequence[Value], *, taping: bool, escapes: Escapes | None = None) -> Run:
        tape = RecordingTape(self._room)
        try:
            run = self._record(tape, owners, taping, escapes)
        except BaseException as error:
            self._put_back(tape, owners, ended=False)
            if isinstance(error, Exception):
                require_shared(error)
            raise
        self._comm = self._comm or _comm_of(owner for owner, *_ in tape.before.values())
        self._put_back(tape, owners, ended=True)
        return run

    def _record(
        self, tape: RecordingTape, owners: Sequence[Value], taping: bool, escapes: Escapes | None
    ) -> Run:
        try:
            with set_working_tape(tape), stop_annotating():
                for owner in {id(x): x for x in owners}.values():
                    tape.declare(owner)
                inputs = [Control(owner) for owner in owners]
                z = owners[: self.count]
                theta = dict(zip(self._names, owners[self.count :], strict=True))
                self._forget_jacobians()
                if taping:
                    continue_annotation()
                given = self._container(z) if self._container else z[0]
                model = self._model
                if escapes is not None:  # from inside `call_user`, whose own calls are no steps
                    model = escapes.watching(tape, owners)(model)
                returned = call_user(self._comm, model, given, theta)
                scalars = _scalars(returned, taping, self._members)
        except fd.ConvergenceError as error:
            require_shared(error)
            if escapes is None and tape.get_blocks():  # the first run, whose last step has failed
                refuse_not_finite(tape.get_blocks()[-1], tape.get_blocks(), tape.notes)
            raise
        return Run(tape, scalars, dict(scalars.pop("quantities")), inputs)

    def _put_back(self, tape: RecordingTape, owners: Sequence[Value], *, ended: bool) -> None:
        """Restore what a run changed. A later run must start from the same state, so note that.

        A run that has not `ended` may have failed on this rank alone, so the others are not asked
        what changed. All is restored then, as the ranks must agree on which halos are stale.
        """
        changed = []
        for owner, arrays, version in tape.before.values():
            comm = owner.comm if ended and isinstance(owner, FUNCTIONS) else MPI.COMM_SELF
            moved = differs(arrays, to_arrays(owner, copy=False), comm)
            if moved:
                changed.append((owner, arrays))
            if moved or not ended:
                restore(owner, arrays)
            if moved or not ended or any(owner is x for x in owners):
                owner.block_variable = version
        tape.close()
        self._state = self._state or changed
        self._solvers = self._solvers or tape.solvers
        self._forget_jacobians()

    def _forget_jacobians(self) -> None:
        for solver in self._solvers:
            solver._ctx._jacobian_assembled = False


def function_of(functional: ReducedFunctional, inputs: Set[BlockVariable]) -> ModelFunction | None:
    """Return the model that made a functional's J from just these inputs, if there is one."""
    function = functional.tape.function if isinstance(functional.tape, RecordingTape) else None
    if (
        not isinstance(function, ModelFunction)
        or function.first.scalars["J"] is not functional.functional
    ):
        return None
    return function if {c.block_variable for c in function.first.inputs} == inputs else None

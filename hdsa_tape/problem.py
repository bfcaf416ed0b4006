"""What a user hands over: a taped objective, its regularisation, and the parameters θ."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, Control, no_annotations

from hdsa_tape.errors import InputError
from hdsa_tape.model import Model
from hdsa_tape.tape import choice
from hdsa_tape.tape.engine import Engine
from hdsa_tape.tape.ensemble import SharedEngine
from hdsa_tape.tape.functional import plain_functional
from hdsa_tape.tape.memory import IMPOSED
from hdsa_tape.tape.program import Program

if TYPE_CHECKING:
    from hdsa_tape.observations.table import Observations


class Parameter:
    """An uncertain input that is held fixed while z is estimated.

    Parameters
    ----------
    control
        The `Control` of a Function or AdjFloat p on the tape.
    basis
        Modes φᵢ, so that the input is p + Σ θᵢ φᵢ with one index a mode. Each is a Function, a UFL
        expression or a number. Without a basis there is one index a degree of freedom.
    locations
        Where each mode lives, of shape (modes, dimension), for maps of the indices.
    """

    def __init__(
        self,
        control: Control,
        basis: Iterable[Any] | None = None,
        *,
        locations: ArrayLike | None = None,
    ) -> None:
        if not isinstance(control, Control):
            raise InputError(f"a parameter needs Control(x), not a bare {type(control).__name__}")
        if basis is not None and (hasattr(basis, "ufl_shape") or not isinstance(basis, Iterable)):
            raise InputError("a basis is a list of modes; put a single one in brackets")
        self.control = control
        self.basis = None if basis is None else tuple(basis)
        if self.basis == ():
            raise InputError("a basis needs at least one mode")
        self.locations = None if locations is None else _points(locations)


def _points(locations: ArrayLike) -> Any:
    try:
        points = np.array(locations, dtype=float)
    except (TypeError, ValueError):
        points = np.zeros(())
    if points.ndim not in (1, 2) or not points.size or not np.isfinite(points).all():
        raise InputError("locations must be finite numbers, of shape (modes, dimension)")
    return points.reshape(len(points), -1)


def _named(what: str, given: Any) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise InputError(f"{what} must be a dictionary whose keys are names")
    return dict(given)


def _parameters(given: Any) -> dict[str, Parameter]:
    parameters = _named("parameters", given)
    for name, value in parameters.items():
        if not isinstance(value, (Parameter, Control)):
            raise InputError(
                f"the parameter {name!r} must be Control(x) or Parameter(Control(x), ...), "
                f"not a bare {type(value).__name__}"
            )
    return {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in parameters.items()}


def _require_taped(what: str, scalar: Any) -> None:
    if not isinstance(scalar, AdjFloat):
        raise InputError(
            f"{what} must be a taped scalar, such as assemble returns while annotating, "
            f"not a {type(scalar).__name__}"
        )


class InverseProblem:
    """The problem of minimising J(z, θ) = M(z, θ) + R(z, θ) over z, as a tape recorded it.

    The tape is read and checked here; one that cannot give a right answer raises an HDSAError.

    Parameters
    ----------
    functional
        The ReducedFunctional of J. Its controls are z.
    regularization
        The taped scalar R that was added into J, or None.
    parameters
        θ by name: a `Control` or a `Parameter` of anything else on the tape.
    quantities
        Taped scalars of interest, by name, to be forecast.
    observations
        The point data that J holds, to be stored with results.
    data
        By quantity, the taped Functions or AdjFloats that hold the data, for their influence.
    deviations
        By name, the standard deviations of θ that an uncertainty budget takes by default.
    memory_budget
        The most that the frozen tape may take on a rank, in bytes or as "2GB". The default is half
        of the free memory.

    Attributes
    ----------
    comm
        The communicator of the mesh.
    """

    def __init__(
        self,
        functional: Any,
        regularization: AdjFloat | None = None,
        parameters: Mapping[str, Control | Parameter] | None = None,
        *,
        quantities: Mapping[str, AdjFloat] | None = None,
        observations: Observations | None = None,
        data: Mapping[str, Any] | None = None,
        deviations: Mapping[str, ArrayLike] | None = None,
        memory_budget: float | str | None = None,
    ) -> None:
        self.functional = plain_functional(functional)
        self.regularization = regularization
        if regularization is not None:
            _require_taped("the regularization", regularization)
        self.parameters = _parameters(parameters)
        self.quantities = _named("quantities", quantities)
        self.observations = observations
        self.data = _named("data", data)
        self.deviations = _named("deviations", deviations)
        for name in self.deviations.keys() - self.parameters.keys():
            raise InputError(f"deviations names {name!r}, which is not a parameter")
        self.memory_budget = IMPOSED.get() or memory_budget
        self._programs: dict[Any, tuple[Any, Program, dict[str, Engine]]] = {}
        self.comm = self._engine("auto").program.comm

    def __repr__(self) -> str:
        return f"InverseProblem(parameters={list(self.parameters)})"

    def _program(
        self, parameters: Any = None, quantities: Any = None
    ) -> tuple[Program, dict[str, Engine]]:
        """Return the tape as read for these parameters and quantities, and its engines so far."""
        own = parameters is None and quantities is None
        theta = self.parameters if parameters is None else _parameters(parameters)
        named = self.quantities if quantities is None else _named("quantities", quantities)
        for name, quantity in named.items():
            _require_taped(f"the quantity {name!r}", quantity)
        given = [*(self.parameters if parameters is None else parameters).items(), *named.items()]
        key = (self.memory_budget, [(name, id(value)) for name, value in given])
        # One variant is kept beside the problem's own, with what the ids in its key stand for.
        known = self._programs.get(own)
        if known is None or known[0][0] != key or not known[1].is_current():
            self._programs.pop(own, None)
            program = Program(
                self.functional, self.regularization, theta, named, self.memory_budget
            )
            known = self._programs[own] = ((key, given), program, {})
        return known[1], known[2]

    @no_annotations
    def _engine(self, name: str, parameters: Any = None, quantities: Any = None) -> Engine:
        program, engines = self._program(parameters, quantities)
        name = choice.resolve(program, name)
        if name not in engines:
            engines[name] = choice.start(program, name)
        return engines[name]

    def _model(
        self,
        engine: str = "auto",
        *,
        ensemble: Any = None,
        parameters: Any = None,
        quantities: Any = None,
    ) -> Model:
        """Return the model, with other parameters or quantities than its own if they are given."""
        chosen = self._engine(engine, parameters, quantities)
        chosen.current()
        return cast(Model, chosen if ensemble is None else SharedEngine(chosen, ensemble))

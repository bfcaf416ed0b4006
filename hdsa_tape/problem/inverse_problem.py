"""What a user hands over: a taped objective, its regularisation, and the parameters θ."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike
from pyadjoint import AdjFloat, Control, ReducedFunctional

from hdsa_tape.aliases import Comm, Value
from hdsa_tape.derivatives.graph.memory_budget import IMPOSED
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.reduced_functional import plain_functional
from hdsa_tape.errors import InputError
from hdsa_tape.model import Model
from hdsa_tape.observations.table import Observations
from hdsa_tape.problem.internals import Internals
from hdsa_tape.problem.parameter import Parameter


def _named(what: str, given: object) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(key, str) and key for key in given):
        raise InputError(f"{what} must be a dictionary whose keys are names")
    return dict(given)


def _parameters(given: object) -> dict[str, Parameter]:
    parameters = _named("parameters", given)
    for name, value in parameters.items():
        if not isinstance(value, (Parameter, Control)):
            raise InputError(
                f"the parameter {name!r} must be Control(x) or Parameter(Control(x), ...), "
                f"not a bare {type(value).__name__}"
            )
    return {name: p if isinstance(p, Parameter) else Parameter(p) for name, p in parameters.items()}


def _require_taped(what: str, scalar: object) -> None:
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
        functional: ReducedFunctional,
        regularization: AdjFloat | None = None,
        parameters: Mapping[str, Control | Parameter] | None = None,
        *,
        quantities: Mapping[str, AdjFloat] | None = None,
        observations: Observations | None = None,
        data: Mapping[str, Value] | None = None,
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
        self._internals = Internals()
        self.comm: Comm = model_of(self).controls.comm

    def __repr__(self) -> str:
        return f"InverseProblem(parameters={list(self.parameters)})"


def internals(problem: InverseProblem) -> Internals:
    """Return what the layers above keep with a problem, or refuse anything else than one."""
    if not isinstance(problem, InverseProblem):
        raise InputError(
            f"Expected an InverseProblem, not a {type(problem).__name__}. Wrap your functional: "
            "InverseProblem(Jhat, regularization=R, parameters={...})."
        )
    return problem._internals


def program_of(
    problem: InverseProblem,
    parameters: Mapping[str, Control | Parameter] | None = None,
    quantities: Mapping[str, AdjFloat] | None = None,
) -> Program:
    """Return the tape as read for the problem, or for other parameters or quantities."""
    kept, own = internals(problem), parameters is None and quantities is None
    given = problem.parameters if parameters is None else parameters
    theta = _parameters(given)
    named = problem.quantities if quantities is None else _named("quantities", quantities)
    for name, quantity in named.items():
        _require_taped(f"the quantity {name!r}", quantity)
    budget = problem.memory_budget
    read = partial(Program, problem.functional, problem.regularization, theta, named, budget)
    return kept.program(own, budget, [*given.items(), *named.items()], read)


def model_of(
    problem: InverseProblem,
    engine: str = "auto",
    *,
    ensemble: fd.Ensemble | None = None,
    parameters: Mapping[str, Control | Parameter] | None = None,
    quantities: Mapping[str, AdjFloat] | None = None,
) -> Model:
    """Return the model, with other parameters or quantities than its own if they are given."""
    read = partial(program_of, problem, parameters, quantities)
    return internals(problem).model(read, engine, ensemble)

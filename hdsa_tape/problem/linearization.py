"""`linearize`: the derivatives of a problem at one point, for users' own algorithms."""

from __future__ import annotations

from numpy.typing import ArrayLike

from hdsa_tape.errors import InputError
from hdsa_tape.problem.derivatives import Derivatives
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of


def linearize(
    problem: InverseProblem, z: ArrayLike | None = None, *, engine: str = "auto"
) -> Derivatives:
    """Run the model at the coefficients z, by default the controls' current values.

    The tape is left as it was. `engine` is "auto", "frozen" or "replay".
    """
    if not isinstance(problem, InverseProblem):
        raise InputError(f"linearize needs an InverseProblem, not a {type(problem).__name__}")
    model = model_of(problem, engine)
    at = model.current() if z is None else model.controls.from_rows(z, "z", axes=(1,))
    return Derivatives(model.at(at), model)

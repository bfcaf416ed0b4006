"""`linearize`: the derivatives of a problem at one point, for users' own algorithms."""

from __future__ import annotations

from numpy.typing import ArrayLike

from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.problem.derivatives import Derivatives
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of


@interrupts_held()
def linearize(
    problem: InverseProblem, z: ArrayLike | None = None, *, engine: str = "auto"
) -> Derivatives:
    """Run the model at the coefficients z, by default the controls' current values.

    The tape is left as it was. `engine` is "auto", "frozen" or "replay".
    """
    model = model_of(problem, engine)
    at = model.current()
    if z is not None:  # a search of the user's may come with NaN, and expects a SolveError
        at = model.controls.from_rows(z, "z", axes=(1,), finite=False)
    return Derivatives(model.at(at), model)

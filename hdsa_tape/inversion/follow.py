"""The one way to invert, and to invert again: from a guess to a minimiser of the user's own J."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hdsa_tape.aliases import Record
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.records import Inversion
from hdsa_tape.inversion.search import Search
from hdsa_tape.inversion.trust_region import trust_region
from hdsa_tape.inversion.user_optimizer import by_user_optimizer
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Objective, Run


class NoMinimizerError(AnalysisError):
    """No minimiser was found where a prediction pointed, for a `cause`."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"No minimiser was found: {cause}.")
        self.cause = cause


class ColdStartError(SolveError):
    """The model could be solved at a guess from a run nearby, but not from the user's own start."""


@dataclass(frozen=True)
class Guess:
    """Where a search starts. Its nonlinear solves start from the run `near`, or else cold."""

    z: Array
    theta: Array | None = None
    near: Run = None


@dataclass(frozen=True)
class Arrival:
    """The outcome of the last search, and the objective at its end."""

    inversion: Inversion
    point: Linearization
    by_user: bool = False

    def require_converged(self) -> Linearization:
        """Return the point, if it is a minimiser."""
        if not self.inversion.converged:
            norm = self.inversion.gradient_norm
            subject = "your optimizer" if self.by_user else "the inversion"
            raise NoMinimizerError(f"{subject} does not converge (‖g‖₂ = {norm:.1e})")
        return self.point


def follow(
    objective: Objective,
    guess: Guess,
    searches: Sequence[Search],
    *,
    resume: tuple[Guess, Record] | None = None,
) -> Arrival:
    """Minimise J(·, θ) from a guess. The user's tape is not touched.

    Each run of the model starts its nonlinear solves from the iterate's solutions. An equation
    with several solutions may then end on another than the user's solver finds, so the end is
    confirmed from the user's own start. If that fails, all is done again with cold starts.

    Parameters
    ----------
    searches
        Each goes on from the end of the one before, until one converges. So a short one with a
        preconditioner from nearby can come before a safe one.
    resume
        An iterate that an earlier search from this guess reached, with the memory of its State.
    """
    start, memory = resume or (guess, None)
    try:
        arrival = _search(objective, start, searches, memory)
    except NoMinimizerError:  # a callback has given up on iterates that were never confirmed
        if start.near is None:
            raise
        return follow(objective, Guess(guess.z, guess.theta), searches)
    if objective.confirm(arrival.point):
        return arrival
    del arrival  # its memory is needed
    try:
        arrival = _search(objective, Guess(guess.z, guess.theta), searches, None)
    except SolveError as error:
        raise ColdStartError(str(error)) from error
    objective.confirm(arrival.point)  # so that the model keeps this point, and not a rejected one
    return arrival


def _search(
    objective: Objective, guess: Guess, searches: Sequence[Search], memory: Record | None
) -> Arrival:
    search, *others = searches
    method = trust_region if search.optimizer is None else by_user_optimizer
    inversion, point = method(objective, guess.z, guess.theta, guess.near, search, memory)
    if inversion.converged or not others:
        return Arrival(inversion, point, by_user=search.optimizer is not None)
    near = None if guess.near is None else point.run
    return _search(objective, Guess(point.z, guess.theta, near), others, None)

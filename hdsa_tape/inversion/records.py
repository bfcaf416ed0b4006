"""What the optimiser hands back: its state after each iteration, and its outcome."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization

History = list[Record]


def history_entry(
    point: Linearization, gradient_norm: float, step: float, radius: float, accepted: bool, cg: int
) -> Record:
    """Return one iteration of `Inversion.history`."""
    return {
        "objective": float(point.objective),
        "gradient_norm": gradient_norm,
        "step": step,
        "radius": radius,
        "accepted": accepted,
        "cg": cg,
    }


def fresh_memory(radius: float | None) -> Record:
    """Return the entries of the optimiser's memory that LocalModel reads and writes."""
    return {
        "radius": radius,
        "hessian_actions": 0,
        "counted": 0,  # the actions at this iterate that the total holds already
        "radii": [],  # those asked for at this iterate
        "first_slope": None,
        "scale": None,
        "quadratic": True,  # whether R has been near enough to it for H_R to be the norm
        "adaptive": False,  # whether each step chooses between Newton's model and the convex one
        "convex": False,  # whether the model is Gauss–Newton's; or, without that, has |H| for H
        "stride": None,  # of its size: the most that one of a few unknowns may move in a step
        "factored": None,  # see Factored
        "factors": 0,
        "shift": 0.0,  # μ of the latest step from a factor
        "soft": False,  # whether the latest whole Hessian was close to singular
        "nullity": None,  # the least that a whole Hessian has had
    }


@dataclass(frozen=True)
class State:
    """All that the optimiser needs to go on as if it had not stopped.

    Attributes
    ----------
    z
        This rank's coefficients of the iterate.
    memory
        Plain data that survives a round trip through JSON, the same on every rank.
    """

    z: Array
    memory: Record

    @property
    def history(self) -> History:
        """The iterations so far, as in `Inversion.history`."""
        return self.memory["history"]

    @property
    def iteration(self) -> int:
        """The number of iterations done."""
        return len(self.history) - 1


@dataclass(frozen=True, eq=False)
class Inversion:
    """The outcome of `invert`.

    Attributes
    ----------
    estimate
        A copy of the estimate: a Function or a float, or a list of them for several controls.
    objective, gradient_norm
        J and ‖g‖₂ at the estimate; g leaves out the entries that a bound holds.
    converged
        Whether ‖g‖₂ reached the tolerance, or the least value that rounding allows, at a place
        where J has not merely become flat.
    message
        Why the optimiser stopped, in a sentence.
    history
        One dictionary an iteration, from iteration 0: the `objective` and `gradient_norm` after
        it, the Euclidean length of its trial `step`, whether that was `accepted`, the `radius`
        that bounded it, and the number of `cg` iterations (Hessian actions) that it took.
    hessian_actions, model_runs, seconds
        The cost.
    """

    estimate: Estimate = field(repr=False)
    objective: float
    gradient_norm: float
    converged: bool
    message: str
    history: History = field(repr=False)
    hessian_actions: int
    seconds: float
    z: Array = field(repr=False)
    model_runs: int = 0

    @property
    def iterations(self) -> int:
        """The number of iterations, rejected steps included."""
        return len(self.history) - 1

    def __str__(self) -> str:
        return f"{self.message} J = {self.objective:.8g}, {self.hessian_actions} Hessian actions."

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

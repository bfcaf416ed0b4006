"""What one search for a minimiser is given."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

from hdsa_tape.inversion.records import State
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import Bounds

if TYPE_CHECKING:
    from hdsa_tape.problem.minimization import Optimizer

MAX_ITERATIONS = 1000


@dataclass(frozen=True, kw_only=True)
class Search:
    """The options of `invert`, and the hints that a search near a known minimiser has.

    Attributes
    ----------
    bounds
        Keep within these, from a start clipped to them. ‖g‖ then leaves out the active set.
    optimizer
        The user's, which takes the place of the trust region and of the hints.
    has_gauss_newton
        Whether the objective's points offer `gauss_newton`.
    preconditioner
        A positive definite V ↦ N⁻¹V to use in place of H_R⁻¹; N then measures the trust region.
    residual
        With a `preconditioner` that is near H⁻¹, solve each step until its residual in that norm
        is below this. A share of the gradient may be too much, where H has changed in its stiff
        directions.
    radius
        The first radius. Near the minimiser, a large one lets the first step be Newton's.
    needs_factor
        Take the steps from a sparse factor at once, as nothing cheaper will do.
    starts_near
        The start may be good enough as it is, but may also lie up the wall of a narrow valley. So
        the first step may be negligible already, and is that of Gauss–Newton; and a step that
        climbs the wall is corrected, by the `preconditioner`.
    is_negligible
        Says of a whole step that the caller would not notice it. The search has then converged.
    """

    bounds: Bounds | None = None
    optimizer: Optimizer | None = None
    max_iterations: int = MAX_ITERATIONS
    tolerance: float = 1e-8
    norm: str = "regularization"
    has_gauss_newton: bool = False
    preconditioner: Operator | None = None
    residual: float | None = None
    radius: float | None = None
    needs_factor: bool = False
    starts_near: bool = False
    is_negligible: Callable[[Array], bool] | None = None
    callback: Callable[[State], object] | None = None

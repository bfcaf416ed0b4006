"""What a user's own optimiser is given."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.problem.derivatives import Derivatives


class Minimization:
    """One function to minimise: J itself, or what a decision has made of it.

    An optimiser is a function of this, which returns the minimiser as an array like `start`. Arrays
    hold this rank's coefficients, so on several ranks it must sum its products over `comm`.

    Attributes
    ----------
    start
        The first guess, which lies within the bounds.
    lower, upper
        The bounds on each coefficient, which are ∓∞ where there is none.
    tolerance, max_iterations
        What is asked for, as of `invert`.
    comm
        The ranks that the coefficients are spread over.

    Notes
    -----
    The coefficients come as they are: scale them if the controls have very different sizes. Where
    the model cannot be solved, `at` raises SolveError; catch that to take a shorter step. Whether
    the optimiser has converged is judged by what one more Newton step would gain.
    """

    def __init__(
        self,
        evaluate: Callable[[Array], Linearization],
        objective: Objective,
        start: Array,
        bounds: Bounds | None,
        tolerance: float,
        max_iterations: int,
    ) -> None:
        self._evaluate = evaluate
        self._objective = objective
        self.start = start.copy()
        self.lower = np.full(len(start), -np.inf) if bounds is None else bounds.lower.copy()
        self.upper = np.full(len(start), np.inf) if bounds is None else bounds.upper.copy()
        self.tolerance = tolerance
        self.max_iterations = max_iterations
        self.comm = objective.controls.comm

    def at(self, z: ArrayLike) -> Derivatives:
        """Return the `objective`, the `gradient` and `hessian(v)` at z, or raise SolveError.

        The latest and the best point cost no run of the model.
        """
        rows = self._objective.controls.from_rows(z, "z", axes=(1,), finite=False)
        return Derivatives(self._evaluate(rows), self._objective)


Optimizer: TypeAlias = Callable[[Minimization], ArrayLike]

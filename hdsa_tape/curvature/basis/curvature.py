"""The Curvature of an analysis. Its basis starts as a copy of the eigensolver's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis import growth
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.informed import BasisInformed
from hdsa_tape.curvature.basis.inverse import BasisInverse, Successor, factors_of
from hdsa_tape.curvature.basis.low_rank import LowRankInverse
from hdsa_tape.curvature.protocol import (
    Curvature,
    ExactInverse,
    Factors,
    Informed,
)
from hdsa_tape.errors import AnalysisError, InputError
from hdsa_tape.linalg.lanczos import block_lanczos, count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization


class BasisCurvature(BasisInverse, Curvature):
    """See `Curvature`. The result keeps `rank` pairs, which are those from `lambda_min` up.

    `successor_at` gives what may take over from the basis, for the posterior at a point.
    """

    def __init__(
        self,
        pairs: Eigenpairs,
        lambda_min: float,
        rank: int,
        successor_at: Callable[[Linearization], Successor | None] = lambda point: None,
    ) -> None:
        successor = partial(successor_at, pairs.point)
        pencil = partial(_copy, pairs.pencil)
        super().__init__(pairs.objective, pairs.point, pencil, pairs.limit, successor)
        self._successor_at = successor_at
        self._pairs = pairs
        self._lambda_min = lambda_min
        self._rank = rank

    def informed(self, lambda_min: float | None = None) -> Informed:
        pairs = self._pairs
        if not pairs.pencil.regularized:
            raise InputError(
                "Without a regularisation there is no informed subspace to project on."
            )
        if lambda_min is None:
            return BasisInformed(self, pairs, self._lambda_min, self._rank)
        lambda_min = validation.positive("lambda_min", lambda_min)
        if lambda_min < pairs.floor:
            raise InputError(
                f"This result holds the eigenpairs down to {pairs.floor:g}, so lambda_min must be "
                f"at least that, not {lambda_min:g}. Analyse again for a lower one."
            )
        return BasisInformed(self, pairs, lambda_min, count_above(pairs.ritz.values, lambda_min))

    @property
    def is_complete(self) -> bool:
        return self._pairs.pencil.basis.complete or not self._pairs.pencil.regularized

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        pairs = self._pairs
        is_known = pairs.holds_derivative and other is None
        if not (is_known or pairs.pencil.basis.complete):
            return super().factors(other)
        if np.any(pairs.ritz.values <= -1):
            raise AnalysisError(growth.NOT_DEFINITE)
        return factors_of(pairs.pencil, pairs.ritz, other)

    @cached_property
    def _approximate_inverse(self) -> LowRankInverse:
        ritz = self._pairs.ritz
        return LowRankInverse.of_leading(self._pairs.pencil, ritz, int(np.sum(ritz.values > 0)))

    def precondition(self, loads: Array) -> Array:
        return self._approximate_inverse(loads)

    def concave(self, depth: float) -> tuple[Array, Array]:
        pencil = self._pairs.pencil
        ritz = self._pairs.ritz
        if not self.is_complete:
            pencil = build_pencil(self._objective, self.point, pencil.update)
            ritz, converged = block_lanczos(
                pencil, [depth], tolerance=1e-8, width=8, limit=self._limit, seed=0, side=-1
            )
            if not converged:
                raise AnalysisError(
                    f"The negative eigenvalues did not converge in {self._limit} actions. "
                    "Analyse with a larger max_actions."
                )
        count = count_above(-ritz.values, depth)
        duals = pencil.apply_regularization(ritz.coefficients[:, ::-1][:, :count])
        return ritz.values[::-1][:count], duals

    def at(self, point: Linearization) -> ExactInverse:
        pencil = build_pencil(self._objective, point, np.zeros_like(point.z))
        pencil.basis.extend(self._pairs.vectors)
        successor = partial(self._successor_at, point)
        return BasisInverse(self._objective, point, lambda: pencil, self._limit, successor)


def _copy(pencil: Pencil) -> Pencil:
    """Return a pencil that can grow without changing this one."""
    if pencil.basis.complete:
        return pencil
    return replace(pencil, basis=pencil.basis.copy())

"""The Curvature of a steady model, from one sparse factor. Its cost does not hang on the rank."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.curvature.basis.inverse import BasisInverse
from hdsa_tape.curvature.factor import projection
from hdsa_tape.curvature.factor.concave import concave_pairs
from hdsa_tape.curvature.factor.gaussian import FEW_UNKNOWNS, whole_gaussian
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.informed_gaussian import InformedGaussian
from hdsa_tape.curvature.factor.inverse import FactorInverse
from hdsa_tape.curvature.factor.reweighting import FactorReweighting
from hdsa_tape.curvature.protocol import (
    Count,
    ExactInverse,
    Gaussian,
    Informed,
    Projected,
    RecurrentCurvature,
    Reweighting,
)
from hdsa_tape.curvature.recurrent.informed import RecurrentInformed
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Objective

_LIMIT = 2400
_SOLVES = 25  # that the projection of a column typically takes


def factor_curvature(
    objective: Objective,
    point: Linearization,
    update: Array,
    lambda_min: float,
    limit: int | None = None,
) -> FactorCurvature | None:
    """Return the curvature at a point as analysed, or None if no factor can give it.

    That is so if the point has no optimality system or no regularisation, if the factor fails its
    test, and if H_M + H_R is not positive definite or H_R defines no informed subspace. `limit`
    bounds any basis that a later question needs, as the one in θ of a joint Hessian.
    """
    try:
        hessian = FactoredHessian.of(objective, point, limit or _LIMIT)
    except AnalysisError:
        return None
    if hessian is None:
        return None
    return FactorCurvature(hessian.with_update(update), lambda_min)


class FactorCurvature(FactorInverse, RecurrentCurvature):
    """See `RecurrentCurvature`."""

    method = "factor"
    is_definite = True
    vectors = 0

    def __init__(self, hessian: FactoredHessian, lambda_min: float) -> None:
        super().__init__(hessian)
        self.solve_error = hessian.factor.error
        self.projection_cost = _SOLVES * hessian.system.cost.solve
        self._lambda_min = lambda_min
        self._counts: dict[float, Count] = {}

    @cached_property
    def smallest_eigenvalue(self) -> float:  # type: ignore[override]
        return self._hessian.smallest_eigenvalue()

    @property
    def is_complete(self) -> bool:
        return True

    def count(self, threshold: float) -> Count:
        if threshold not in self._counts:
            self._counts[threshold] = self._hessian.count(threshold)
        return self._counts[threshold]

    def adopt(self, rank: Count) -> None:
        """Take this for the `count` at λ_min, which an earlier analysis found."""
        self._counts[self._lambda_min] = rank

    def solve_projected(
        self, loads: Array, thresholds: Sequence[float], norm: Callable[[Array], Array]
    ) -> Projected:
        return projection.solve_projected(self._hessian, loads, thresholds, norm)

    def with_update(self, update: Array) -> FactorCurvature:
        return FactorCurvature(self._hessian.with_update(update), self._lambda_min)

    def informed(self, lambda_min: float | None = None) -> Informed:
        threshold = self._lambda_min
        if lambda_min is not None:
            threshold = validation.positive("lambda_min", lambda_min)
        gaussian = partial(self._informed_gaussian, threshold)
        return RecurrentInformed(self, self._hessian.update, threshold, gaussian)

    def _informed_gaussian(self, lambda_min: float) -> Gaussian:
        plain = self._hessian.without_update()
        if plain.dimension <= FEW_UNKNOWNS:
            return whole_gaussian(self.without_update(), plain, lambda_min)
        return InformedGaussian(self.gaussian(), plain, lambda_min)

    def reweighting(self, *, determinant: bool) -> Reweighting:
        ranks = {self._lambda_min: self.count(self._lambda_min).value}
        return FactorReweighting(self._hessian.without_update(), ranks, determinant=determinant)

    def precondition(self, loads: Array) -> Array:
        return self._hessian.solve_roughly(loads)

    def concave(self, depth: float) -> tuple[Array, Array]:
        if depth >= 1 or not self._hessian.count_below(-depth):
            return np.zeros(0), np.zeros((self.controls.local_size, 0))
        return concave_pairs(self, self._hessian.prior, depth)

    def at(self, point: Linearization) -> ExactInverse:
        objective = self._hessian.objective
        limit = self._hessian.limit
        hessian = FactoredHessian.of(objective, point, limit)
        if hessian is not None:
            return FactorInverse(hessian)
        pencil = build_pencil(objective, point, np.zeros_like(point.z))
        return BasisInverse(objective, point, lambda: pencil, limit)

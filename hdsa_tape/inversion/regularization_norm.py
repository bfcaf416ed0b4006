"""The norm of the trust region at an iterate: that of H_R wherever H_R gives one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import Metric
from hdsa_tape.linalg.semidefinite import Semidefinite, factorize
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.objective.unused import pin_unused


class RegularizationNorm:
    """Gives N = H_R, completed by the misfit's curvature on its null space.

    The answer depends on the iterate alone, so a resumed run repeats an unbroken one. A quadratic
    R is factorised once.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._probe = space.random(1, seed=0)
        self._image: Array | None = None
        self._apply: Operator = np.copy
        self._factors: Semidefinite | None = None

    def __call__(self, point: Linearization) -> tuple[Metric | None, int]:
        """Return N, or None if H_R is absent or unfit, and the Hessian actions taken."""
        factors = self._factorize(point)
        if factors is None or factors.null.shape[1] == self._space.size:
            return None, 0
        metric = Metric(self._apply, factors.solve)
        if not factors.null.shape[1]:
            return metric, 0
        return self._completed(point, metric, factors.null), factors.null.shape[1]

    def most_gain(self, point: Linearization) -> float | None:
        """Return ½ gᵀH_R⁻¹g, which bounds what a Newton step gains, if H_R is definite."""
        factors = self._factorize(point)
        g = point.gradient
        if factors is None or factors.null.shape[1]:
            return None
        return abs(float(self._space.inner(g, factors.solve(g[:, None])[:, 0]))) / 2

    def _factorize(self, point: Linearization) -> Semidefinite | None:
        if point.regularization is None:
            return None
        image = point.regularization.apply(self._probe)
        operator = point.regularization
        if self._space.sum(int(not image.all())):
            operator = (
                pin_unused(self._space, point, lambda: point.misfit_hessian(self._probe))
                or operator
            )
            image = operator.apply(self._probe)
        self._apply = operator.apply
        if self._image is None or self._space.sum(int(not np.array_equal(image, self._image))):
            self._image = image
            self._factors = None
            # The minimiser can do without H_R; the analysis will say what is wrong with it.
            with suppress(AnalysisError):
                self._factors = factorize(self._space, operator.apply, operator.factorize)
        return self._factors

    def _completed(self, point: Linearization, metric: Metric, null: Array) -> Metric:
        space = self._space
        solve = metric.solve
        null = null @ np.linalg.inv(np.linalg.cholesky(space.inner(null, space.mass(null)))).T
        dual = space.mass(null)
        curvature = space.inner(null, point.misfit_hessian(null))
        values, rotation = np.linalg.eigh((curvature + curvature.T) / 2)
        # Where the misfit is flat or bends over, its slope bounds the step instead; and a direction
        # that J ignores must not get so small a norm that rounding moves the iterate along it.
        slope = rotation.T @ space.inner(null, point.gradient)
        size = abs(point.objective) or 1.0
        spread = float(space.inner(point.z, space.mass(point.z[:, None])[:, 0])) or 1.0
        values = np.abs(values) + slope**2 / (2 * size) + 1e-8 * size / spread
        inverse = (rotation / values) @ rotation.T

        def solve_completed(block: Array) -> Array:
            along = space.inner(null, block)
            rest = solve(block - dual @ along)
            return rest + null @ (inverse @ along - space.inner(dual, rest))

        def apply_completed(block: Array) -> Array:
            along = rotation.T @ space.inner(dual, block)
            return metric.apply(block) + dual @ (rotation * values) @ along

        return Metric(apply_completed, solve_completed)

"""The Laplace posterior N(z*, Γ), with Γ = (H_M + H_R)⁻¹. No update is a part of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import IndefiniteError, column_inner
from hdsa_tape.linalg.diagonal import Variance, variance_of, variance_of_factor
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array


def _without_update(pencil: Pencil) -> Pencil:
    return replace(pencil, update=np.zeros_like(pencil.update))


class Posterior:
    """Γ = H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ, over the informed eigenpairs or over all of them.

    Attributes
    ----------
    exact
        Whether it holds all eigenpairs.
    eigenvalues
        Those that it holds.
    """

    def __init__(self, derivative: Derivative, exact: bool) -> None:
        live = derivative.live
        self._derivative, self.exact = derivative, exact
        self._pencil = _without_update(derivative.pencil if exact else live.pencil)
        if exact:
            hessian_inverse.exhaust(self._pencil, live.limit)
        try:
            ritz = self._pencil.rayleigh_ritz()
        except (IndefiniteError, np.linalg.LinAlgError):
            raise AnalysisError(hessian_inverse.NOT_DEFINITE) from None
        if exact and ritz.values[-1] <= -1:
            raise AnalysisError(hessian_inverse.NOT_DEFINITE)
        rank = len(ritz.values) if exact else count_above(ritz.values, derivative.result.lambda_min)
        self.eigenvalues = ritz.values[:rank]
        # The derivative's basis may go on growing, and this one must not.
        pencil = hessian_inverse.private(self._pencil) if exact else self._pencil
        self._covariance = hessian_inverse.LowRankInverse.of_leading(pencil, ritz, rank)

    def of_quantities(self, gradients: Array) -> Array:
        """Return ∇_z Qᵀ Γ ∇_z Q for each column; with the exact Γ if the solves are whole."""
        derivative, space = self._derivative, self._pencil.basis.space
        if derivative.projects_solves or self.exact:
            return column_inner(space, gradients, self._covariance(gradients))
        pencil = _without_update(derivative.pencil)
        coefficients = hessian_inverse.solve(pencil, gradients, derivative.live.limit)
        return column_inner(space, gradients, pencil.basis.vectors @ coefficients)

    def of_estimate(self) -> Variance:
        """Return the variance of the estimate."""
        covariance, weight = self._covariance, self._derivative.live.weight
        basis, space = covariance.basis, covariance.basis.space
        known = variance_of_factor(space, basis.vectors @ covariance.factor, weight)
        if basis.complete:
            return known
        rest = variance_of(space, covariance.rest, weight)
        pointwise = (known.pointwise + rest.pointwise).clip(0)
        error = rest.error * space.norm(rest.pointwise) / space.norm(pointwise)
        return Variance(pointwise, known.total + rest.total, error)

    def information_gain(self, scale: float) -> float | None:
        """Return ½ Σ [log(1 + λ) − λ/(1 + λ)] + ½ ‖z* − z_prior‖²_{H_R}, for J divided by `scale`.

        z_prior minimises R's quadratic model, so the last term is ½ ∇Rᵀ H_R⁻¹ ∇R. A prior that
        leaves a direction free gives no finite gain, and None.
        """
        basis, values = self._pencil.basis, self.eigenvalues
        if self._pencil.nullity or not self._pencil.regularized or not scale:
            return None
        slope = self._derivative.live.point.regularization_gradient[:, None]
        distance = basis.space.inner(slope, basis.metric.solve(slope)).item()
        return float(np.sum(np.log1p(values) - values / (1 + values)) + distance / scale) / 2

    @property
    def fitted(self) -> float:
        """The number of unknowns that the data fix: Σ λ/(1 + λ), or all without regularisation."""
        if not self._pencil.regularized:
            return self._pencil.basis.space.size
        values = self.eigenvalues.clip(0)
        return float(np.sum(values / (1 + values)))

"""The Laplace posterior N(z*, Γ), with Γ = (H_M + H_R)⁻¹. No update is a part of it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdsa_tape.analysis import hessian_inverse
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import IndefiniteError, column_inner
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, Operator, Space

FEW = 5000
"""The most unknowns for which the variance takes one solve with H_R each, and no sampling."""

_WIDTH = 200


@dataclass(frozen=True)
class Variance:
    """diag(Γ), tr(W_z Γ), and the relative sampling error of a typical entry of the first."""

    pointwise: Array
    total: float
    error: float = 0.0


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
        known = _of_factor(space, basis.vectors @ covariance.factor, weight)
        if basis.complete:
            return known
        method = _by_columns if space.size <= FEW else _by_probes
        rest = method(space, covariance.rest, weight)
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


def _of_factor(space: Space, factor: Array, weight: Operator) -> Variance:
    total = column_inner(space, factor, weight(factor)).sum()
    return Variance(np.sum(factor**2, axis=1), float(total))


def _by_columns(space: Space, operator: Operator, weight: Operator) -> Variance:
    pointwise, total = np.zeros(space.local_size), 0.0
    for start in range(0, space.size, _WIDTH):
        units = np.eye(space.local_size, min(_WIDTH, space.size - start), space.offset - start)
        columns = operator(units)
        pointwise += np.sum(units * columns, axis=1)
        total += float(np.sum(units * weight(columns)))
    return Variance(pointwise, space.sum(total))


def _by_probes(space: Space, operator: Operator, weight: Operator) -> Variance:
    """Take the smooth part exactly, by Nyström's method, and probe the rest with random signs."""
    sketch = operator(space.random(_WIDTH, seed=0))
    image = operator(sketch)
    core = space.inner(sketch, image)
    values, rotation = np.linalg.eigh((core + core.T) / 2)
    kept = values > 1e-12 * values[-1]
    factor = image @ (rotation[:, kept] / np.sqrt(values[kept]))
    smooth = _of_factor(space, factor, weight)
    signs = np.sign(space.random(2 * _WIDTH, seed=1))
    rest = operator(signs) - factor @ space.inner(factor, signs)
    pointwise = smooth.pointwise + np.mean(signs * rest, axis=1)
    total = smooth.total + float(column_inner(space, signs, weight(rest)).mean())
    error = space.norm(np.std(signs * rest, axis=1)) / np.sqrt(signs.shape[1])
    return Variance(pointwise, total, float(error / (space.norm(pointwise) or 1.0)))

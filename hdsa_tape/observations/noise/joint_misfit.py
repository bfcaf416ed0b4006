"""The misfit of some readings whose errors belong together, with its two derivatives.

    M(y − d) = min over b of  Σ ρ(rᵢ) + ½ |B b|²,   r = W (y − d)/σ − A b,

with the matrices of a `Dependence`. For the normal loss that is ½ (y − d)ᵀ Σ⁻¹ (y − d). Any other
acts on what the correlated part b leaves, so that one outlier is not spread over its neighbours.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.correlated_part import least_under_loss
from hdsa_tape.observations.noise.dependence import Dependence, Matrix
from hdsa_tape.observations.noise.losses import NORMAL, Loss

_LINEAR = 1e-3  # below this residual, ρ(r) − ρ(0) has too few digits for the curvature of its root


@dataclass(frozen=True, eq=False)
class JointMisfit:
    """M over the `rows` of a table. `losses` has each loss with its positions among those."""

    rows: Indices
    deviations: Array
    dependence: Dependence
    losses: Sequence[tuple[Loss, Indices]]

    @property
    def kind(self) -> Hashable:
        return type(self.dependence), *(loss for loss, _ in self.losses)

    @property
    def is_quadratic(self) -> bool:
        return all(loss is NORMAL for loss, _ in self.losses)

    @property
    def has_kink(self) -> bool:
        return any(loss.has_kink for loss, _ in self.losses)

    @property
    def coupled(self) -> int:
        """The size of W, if that is dense."""
        return 0 if sparse.issparse(self.dependence.whitening) else len(self.rows)

    @property
    def hidden(self) -> int:
        """The size of b."""
        return int(self.dependence.spread.shape[1])

    def at(self, residuals: Array) -> MisfitPoint:
        """Return M and its derivatives at y − d, or raise SolveError."""
        white = self.dependence.whitening @ (residuals / self.deviations)
        b = self._correlated_part(white)
        r = white - self.dependence.spread @ b
        value = self.loss(0, r).sum() + np.sum((self.dependence.root @ b) ** 2) / 2
        return MisfitPoint(self, r, float(value))

    def loss(self, order: int, r: Array) -> Array:
        """Return ρ, ρ′ or ρ″ at each r."""
        found = np.empty(len(r))
        with np.errstate(all="ignore"):
            for loss, where in self.losses:
                found[where] = (loss.value, loss.slope, loss.curvature)[order](r[where])
        return found

    @cached_property
    def expected_curvature(self) -> MisfitCurvature:
        """∂²M/∂y² with each ρ″ at its mean."""
        weights = np.empty(len(self.rows))
        for loss, where in self.losses:
            weights[where] = loss.expected_curvature
        return MisfitCurvature(self, weights)

    def draw(self, random: np.random.Generator, normal: bool) -> Array:
        """Return errors with the density exp(−M), or normal ones of the expected curvature."""
        r = random.standard_normal(len(self.rows))
        for loss, where in self.losses:
            if normal:
                r[where] /= np.sqrt(loss.expected_curvature)
            elif loss is not NORMAL:
                r[where] = loss.quantile(ndtr(r[where]))
        return self.deviations * self.dependence.errors(r, random.standard_normal(self.hidden))

    def with_noise(self, random: np.random.Generator, size: float) -> JointMisfit:
        """Return M with fresh noise in its data, at `size` times the stated one."""
        white = size * random.standard_normal(len(self.rows))
        correlated = size * random.standard_normal(self.hidden)
        in_shift = white if self.is_quadratic else 0 * white  # the solve for b sees only a shift
        shift = self.deviations * self.dependence.errors(in_shift, correlated)
        white = white - in_shift
        return _NoisyMisfit(self.rows, self.deviations, self.dependence, self.losses, white, shift)

    def _correlated_part(self, white: Array) -> Array:
        if not self.hidden or not np.isfinite(white).all():
            return np.zeros(self.hidden)
        dependence = self.dependence
        b: Array = dependence.unit_factor.solve(dependence.spread.T @ white)
        return b if self.is_quadratic else least_under_loss(dependence, self.loss, white, b)


@dataclass(frozen=True, eq=False)
class _NoisyMisfit(JointMisfit):
    """With ρ(r) = ρ(0) + ½ t(r)², the noise η makes that ½ (t − η)². b's own noise is a `shift`.

    For the normal loss t = r. For another, noise added to r would change the curvature, and a fixed
    slope could outweigh the bounded ρ′.
    """

    white: Array
    shift: Array

    def at(self, residuals: Array) -> MisfitPoint:
        return super().at(residuals - self.shift)

    def loss(self, order: int, r: Array) -> Array:
        plain = super().loss
        zero = np.zeros_like(r)
        is_small = np.abs(r) < _LINEAR
        at_zero = np.sqrt(plain(2, zero).clip(0))
        with np.errstate(all="ignore"):
            t = np.sign(r) * np.sqrt(2 * (plain(0, r) - plain(0, zero)).clip(0))
            is_small |= t == 0
            t = np.where(is_small, at_zero * r, t)
            slope = np.where(is_small, at_zero, plain(1, r) / t)
            bend = np.where(is_small, 0.0, (plain(2, r) - slope**2) / t)
        return plain(order, r) - self.white * (t, slope, bend)[order]


@dataclass(frozen=True, eq=False)
class MisfitPoint:
    """M at some residuals, of which r is `left`."""

    misfit: JointMisfit
    left: Array
    value: float

    @cached_property
    def slope(self) -> Array:
        """∂M/∂y. It has no term through b, in which M is stationary."""
        misfit = self.misfit
        return misfit.dependence.whitening.T @ misfit.loss(1, self.left) / misfit.deviations

    def curvature(self, positive: bool = False) -> MisfitCurvature:
        """Return ∂²M/∂y². With `positive`, a negative ρ″ counts as 0, as Gauss–Newton needs."""
        if positive and (self._true.weights < 0).any():
            return self._positive
        return self._true

    @cached_property
    def _true(self) -> MisfitCurvature:
        return MisfitCurvature(self.misfit, self.misfit.loss(2, self.left))

    @cached_property
    def _positive(self) -> MisfitCurvature:
        return MisfitCurvature(self.misfit, np.maximum(self._true.weights, 0.0))


@dataclass(frozen=True, eq=False)
class MisfitCurvature:
    """∂²M/∂y² = E − Cᵀ K⁻¹ C. With D = diag(`weights`) for ρ″, and V = W diag(σ)⁻¹,

    E = VᵀD V,   C = AᵀD V,   K = BᵀB + AᵀD A.
    """

    misfit: JointMisfit
    weights: Array

    @cached_property
    def _factor(self) -> Any:
        dependence = self.misfit.dependence
        return (
            dependence.unit_factor if self.misfit.is_quadratic else dependence.factor(self.weights)
        )

    @property
    def nbytes(self) -> int:
        """The memory that it takes, beside what all points share."""
        has_factor = self.misfit.hidden and not self.misfit.is_quadratic
        return int(self.weights.nbytes + (12 * self._factor.nnz if has_factor else 0))

    def __call__(self, block: Array) -> Array:
        """Apply it to the columns of a block."""
        dependence = self.misfit.dependence
        deviations = self.misfit.deviations[:, None]
        weights = self.weights[:, None]
        r = dependence.whitening @ (block / deviations)
        if self.misfit.hidden:
            r -= dependence.spread @ self._factor.solve(dependence.spread.T @ (weights * r))
        return dependence.whitening.T @ (weights * r) / deviations

    def blocks(self) -> tuple[Matrix, Matrix, Matrix]:
        """Return E, C and K."""
        dependence = self.misfit.dependence
        scaled = dependence.whitening @ sparse.diags_array(1 / self.misfit.deviations)
        weighted = sparse.diags_array(self.weights) @ scaled
        coupling = dependence.spread.T @ weighted
        return scaled.T @ weighted, coupling, dependence.stiffness(self.weights)

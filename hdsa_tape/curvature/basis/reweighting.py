"""The minimiser of M + ρR along the Ritz vectors of a basis.

With bⱼ = vⱼᵀ∇R, the estimate moves by δⱼ = (1 − ρ) bⱼ/(λⱼ + ρ) along each.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.curvature.basis import growth
from hdsa_tape.curvature.basis.low_rank import LowRankInverse
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import INFINITE, Pencil
from hdsa_tape.linalg.space import Array, Operator


@dataclass(frozen=True)
class SpectralModel:
    """See `WeightModel`. `values` are the λⱼ, with the negative ones as 0, and `loads` the bⱼ."""

    values: Array
    loads: Array

    @property
    def largest(self) -> float:
        return float(self.values[0])

    @property
    def largest_finite(self) -> float:
        return float(self.values[self.values < INFINITE / 10].max(initial=0))

    def rank(self, lambda_min: float) -> int:
        return count_above(self.values, lambda_min)

    def moves(self, rho: Array) -> Array:
        """Return δ, with a row for each ρ."""
        return (1 - rho[:, None]) * self.loads / (self.values + rho[:, None])

    def _gradients(self, rho: Array) -> Array:
        """Return b + δ, which is ∇R after the move."""
        return self.loads * (self.values + 1) / (self.values + rho[:, None])

    def misfit_change(self, rho: Array) -> Array:
        moves = self.moves(rho)
        return np.sum(moves * (self.values * moves / 2 - self.loads), axis=1)

    def penalty(self, rho: Array) -> Array:
        return np.sum(self._gradients(rho) ** 2, axis=1) / 2

    def slope(self, rho: Array) -> Array:
        squares = (rho[:, None] * self._gradients(rho)) ** 2
        return np.sum(squares / (self.values + rho[:, None]), axis=1)

    def log_determinant(self, rho: Array) -> Array:
        return np.sum(np.log1p(self.values / rho[:, None]), axis=1)


class BasisReweighting:
    """See `Reweighting`. The pencil has no update and grows, and `load` is ∇R."""

    determinant_error = 0.0

    def __init__(self, pencil: Pencil, load: Array, limit: int, *, determinant: bool) -> None:
        basis = pencil.basis
        self.is_rough = determinant and not growth.for_determinant(pencil, limit)
        # With H_R⁻¹∇R in the basis, the modes hold the way to any larger weight.
        basis.extend(basis.metric.solve(load[:, None]))
        solved = growth.for_loads(pencil, load[:, None], limit)[:, 0]
        ritz = pencil.rayleigh_ritz()
        loads = ritz.coefficients.T @ basis.space.inner(basis.vectors, load)
        self.tangent = -basis.vectors @ solved
        self.log_determinant = float(np.sum(np.log1p(ritz.values)))
        self.model = SpectralModel(ritz.values.clip(0), loads)
        self._basis = basis
        self._coefficients = ritz.coefficients

    def step(self, rho: float) -> Array:
        moves = self.model.moves(np.array([rho]))[0]
        return self._basis.vectors[:, : len(moves)] @ (self._coefficients @ moves)

    def preconditioner(self, rho: float) -> Operator:
        factor = self._coefficients / np.sqrt(self.model.values + rho)
        return LowRankInverse(self._basis, factor, 1 / rho)

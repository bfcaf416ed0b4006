"""An inverse that is chosen on a basis, and is that of H_R beyond it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.linalg.basis import Basis
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array


@dataclass(frozen=True)
class LowRankInverse:
    """Q F Fᵀ Qᵀ + γ (N⁻¹ − Q Qᵀ), for the `factor` F and γ = `beyond`."""

    basis: Basis
    factor: Array
    beyond: float = 1.0

    @classmethod
    def of_leading(cls, pencil: Pencil, ritz: Ritz, rank: int) -> LowRankInverse:
        """Return H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ for the leading pairs, free of cancellation."""
        weights = np.where(np.arange(len(ritz.weights)) < rank, ritz.weights, 1.0)
        beyond = 1.0 if pencil.regularized else float(weights.max())
        return cls(pencil.basis, ritz.coefficients * np.sqrt(weights), beyond)

    @property
    def vectors(self) -> Array:
        """Q as it was when this was made. The basis may go on growing."""
        return self.basis.vectors[:, : len(self.factor)]

    @property
    def complete(self) -> bool:
        """Whether nothing lies beyond Q."""
        return len(self.factor) >= self.basis.dimension

    def rest(self, block: Array) -> Array:
        """Apply the part beyond the basis."""
        if self.complete:
            return np.zeros_like(block)
        space = self.basis.space
        duals = self.basis.duals[:, : len(self.factor)]
        solved = self.basis.metric.solve(block - duals @ space.inner(self.vectors, block))
        return self.beyond * (solved - self.vectors @ space.inner(duals, solved))

    @cached_property
    def _inverse_factor(self) -> Array:
        return np.asarray(np.linalg.inv(self.factor))

    def invert(self, block: Array) -> Array:
        """Apply its inverse, N Q (F Fᵀ)⁻¹QᵀN + (N − N Q QᵀN)/γ."""
        duals = self.basis.duals[:, : len(self.factor)]
        along = self.basis.space.inner(duals, block)
        on_basis = duals @ (self._inverse_factor.T @ (self._inverse_factor @ along))
        if self.complete:
            return on_basis
        return on_basis + (self.basis.metric.apply(block) - duals @ along) / self.beyond

    def __call__(self, block: Array) -> Array:
        along: Array = self.factor.T @ self.basis.space.inner(self.vectors, block)
        return self.vectors @ (self.factor @ along) + self.rest(block)

"""What an eigensolver leaves: a pencil whose basis keeps every product, and its Ritz pairs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hdsa_tape.curvature.protocol import Factors
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Objective

_HUGE = 1e6  # from this λ on, H_M v/λ is a more accurate H_R v than the product itself


@dataclass(frozen=True, eq=False)
class Eigenpairs:
    """The leading `size` Ritz pairs (λⱼ, vⱼ) of a pencil. H_R includes the first-order update.

    Attributes
    ----------
    point
        The linearisation whose Hessian that is, on the entries that `pencil.free` marks.
    pencil, ritz
        The whole Krylov basis with its products, and all of its Ritz pairs. They never change.
    floor
        The threshold down to which the pairs have converged.
    holds_derivative
        Whether the basis holds all of H⁻¹B. All its pairs then count as leading.
    limit
        The most vectors that one question may add to a basis.
    """

    objective: Objective
    point: Linearization
    pencil: Pencil
    ritz: Ritz
    floor: float
    holds_derivative: bool
    limit: int

    @cached_property
    def size(self) -> int:
        if self.holds_derivative:
            return len(self.ritz.values)
        return count_above(self.ritz.values, self.floor)

    @cached_property
    def vectors(self) -> Array:
        """V, with VᵀH_R V = I."""
        return self.pencil.basis.combined(self.ritz.coefficients[:, : self.size])

    @cached_property
    def couplings(self) -> Array:
        """BᵀV, from the products in the basis."""
        return self.pencil.basis.couplings @ self.ritz.coefficients[:, : self.size]

    @cached_property
    def duals(self) -> Array:
        """H_R V; without regularisation, the mass matrix times V."""
        basis = self.pencil.basis
        coefficients = self.ritz.coefficients[:, : self.size]
        if not self.pencil.regularized:
            return basis.duals @ coefficients
        duals = self.pencil.apply_regularization(coefficients)
        huge = count_above(self.ritz.values[: self.size], _HUGE)
        duals[:, :huge] = basis.products @ coefficients[:, :huge] / self.ritz.values[:huge]
        return duals

    def derivative(self, count: int) -> Factors:
        """Return P D by its modes: the leading ones, and further ones if `count` is more."""
        if count <= self.size:
            return Factors(self.vectors, -self.couplings * self.ritz.weights[: self.size])
        basis = self.pencil.basis
        coefficients = self.ritz.coefficients[:, :count]
        weights = self.ritz.weights[:count]
        return Factors(basis.combined(coefficients), -basis.couplings @ coefficients * weights)

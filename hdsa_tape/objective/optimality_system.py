"""The Hessian of a steady model as one sparse matrix, which can be factorised.

For the equations F(y, z) = 0 and the Lagrangian L = J + μᵀF, the system

    [ L_yy  L_yz  F_yᵀ ] [dy]   [0]
    [ L_zy  L_zz  F_zᵀ ] [dz] = [b]     gives   dz = H⁻¹b.
    [ F_y   F_z   0    ] [dμ]   [0]

Here H = H_M + s H_R for a `weight` s, with no first-order update, on the entries that no bound
holds. Loads on the other entries are ignored, and the answers are zero there.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

from hdsa_tape.linalg.space import Array


class FactorCost(NamedTuple):
    """What a factor takes, from the sizes of the matrices. It is the same on every run and rank.

    `factorization` and `solve`, for one column of a block, are in Hessian actions. `action` is
    the floating-point work of one of those, and `nbytes` the factor's memory on all ranks.
    """

    factorization: float
    solve: float
    action: float
    nbytes: float


class HessianFactor(Protocol):
    """A factor of H that has been tested against the model's own Hessian action."""

    @property
    def error(self) -> float:
        """The relative error that `solve` showed in that test."""

    @property
    def is_exact(self) -> bool:
        """Whether it is H's own. If not it only preconditions `solve`, and has no determinant."""

    def solve(self, loads: Array, *, refine: bool = True) -> Array:
        """Return H⁻¹V. Without `refine` it may be good to 1e-6 only, at half the cost."""

    def log_determinant(self) -> float:
        """Return log |det H|."""

    def inverse_diagonal(self) -> Array | None:
        """Return diag(H⁻¹) by selected inversion, or None if that costs too much."""


class OptimalitySystem(Protocol):
    """The matrix at one point. It keeps its latest factor of weight 1.

    Of all the points of a model, only the one that was factorised last does so.
    """

    @property
    def cost(self) -> FactorCost: ...

    def factorize(self, weight: float = 1.0, *, rough: bool = False) -> HessianFactor:
        """Factorise H, or raise SolveError if it is singular or the factor fails its test.

        A `rough` one need solve only to 1e-4, which will do for its determinant and its diagonal.
        """

    def negative_count(self, weight: float = 1.0) -> int:
        """Return the number of negative eigenvalues of H, or raise SolveError.

        With s = −λ, that is the number of eigenvalues of H_M v = λ H_R v below λ.
        """

    def regularization_log_determinant(self) -> float:
        """Return log det H_R, which is −∞ if R leaves a direction free."""

    def regularization_factor(self) -> HessianFactor | None:
        """Return a factor of H_R alone, or None if R leaves a direction free."""

    def blended(self, other: Self, share: float) -> OptimalitySystem:
        """Return the system with a `share` of H_M replaced by that of another at the same point."""

    def weighted(self, weight: float) -> OptimalitySystem:
        """Return the system with H_R times `weight`. The two share their matrices and factors."""

    def shifted(self, shift: Array) -> OptimalitySystem:
        """Return the system with diag(shift) added to H_R."""

    def restricted(self, free: Array) -> OptimalitySystem:
        """Return the system on the entries where `free` is 1. The two share as well."""

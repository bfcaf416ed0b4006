"""H⁻¹ from the products that the analysis has made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import Basis, IndefiniteError, column_inner
from hdsa_tape.linalg.galerkin import galerkin_solve
from hdsa_tape.linalg.lanczos import random_block
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array

TOLERANCE = 1e-9
_WIDTH = 16
_NEGLIGIBLE = 1e-7  # an eigenvalue that changes H⁻¹ by no more than this share

NOT_DEFINITE = (
    "The Hessian of J is not positive definite at this estimate, so only what lies in the informed "
    "subspace has a meaning. Invert further, or pass projected=True."
)


@dataclass(frozen=True)
class LowRankInverse:
    """Q F Fᵀ Qᵀ + γ (N⁻¹ − Q Qᵀ): a chosen inverse on the basis Q, and that of H_R beyond it."""

    basis: Basis
    factor: Array
    beyond: float = 1.0

    @classmethod
    def of_leading(cls, pencil: Pencil, ritz: Ritz, rank: int) -> LowRankInverse:
        """Return H_R⁻¹ − V diag(λ/(1 + λ)) Vᵀ for the leading pairs, free of cancellation."""
        weights = np.where(np.arange(len(ritz.weights)) < rank, ritz.weights, 1.0)
        beyond = 1.0 if pencil.regularized else float(weights.max())
        return cls(pencil.basis, ritz.coefficients * np.sqrt(weights), beyond)

    def rest(self, block: Array) -> Array:
        """Apply the part beyond the basis."""
        basis, space = self.basis, self.basis.space
        if basis.complete:
            return np.zeros_like(block)
        solved = basis.metric.solve(block - basis.duals @ space.inner(basis.vectors, block))
        return self.beyond * (solved - basis.vectors @ space.inner(basis.duals, solved))

    def __call__(self, block: Array) -> Array:
        along = self.factor.T @ self.basis.space.inner(self.basis.vectors, block)
        return self.basis.vectors @ (self.factor @ along) + self.rest(block)


def private(pencil: Pencil) -> Pencil:
    """Return a pencil that can grow without changing the result's."""
    return pencil if pencil.basis.complete else replace(pencil, basis=pencil.basis.copy())


def solve(pencil: Pencil, block: Array, limit: int) -> Array:
    """Return Y with Q Y = H⁻¹ V, growing the pencil's basis Q by at most `limit` vectors."""
    try:
        coefficients, _, converged = galerkin_solve(
            pencil, block, tolerance=TOLERANCE, limit=pencil.basis.size + limit
        )
    except IndefiniteError:
        raise AnalysisError(NOT_DEFINITE) from None
    if not converged:
        raise AnalysisError(
            f"A solve with the Hessian did not converge in {limit} actions. Analyse with a larger "
            "max_actions, or pass projected=True."
        )
    return coefficients


def exhaust(pencil: Pencil, limit: int) -> None:
    """Grow the basis until H_M vanishes beyond it, so that H = H_R there."""
    basis, space = pencil.basis, pencil.basis.space
    limit += basis.size
    while not basis.complete:
        block, quiet = random_block(basis, _WIDTH, basis.size), 0
        # Random vectors miss what is left; the powers of N⁻¹H_M that follow them find it.
        for power in range(3):
            block, duals = basis.orthonormalize(block)
            if not block.shape[1]:
                if not power:
                    raise AnalysisError("The Hessian is too ill conditioned for its whole inverse.")
                break
            if basis.size >= limit:
                raise AnalysisError(
                    "The whole Hessian takes more actions than max_actions allows, as its spectrum "
                    "falls slowly. Analyse with a larger max_actions, or pass projected=True."
                )
            products = basis.append(block, duals)
            block = basis.metric.solve(products)
            quiet += column_inner(space, products, block).max() <= _NEGLIGIBLE**2
        if quiet == 3 and pencil.regularized:
            return

"""H⁻¹ from the products that the analysis has made."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import Basis, IndefiniteError, column_inner
from hdsa_tape.linalg.galerkin import galerkin_solve
from hdsa_tape.linalg.lanczos import random_block
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress, convergence

TOLERANCE = 1e-9
_WIDTH = 16
NEGLIGIBLE = 1e-7
"""An eigenvalue that changes H⁻¹ by no more than this share."""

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
        vectors = self.vectors
        duals = self.basis.duals[:, : len(self.factor)]
        solved = self.basis.metric.solve(block - duals @ space.inner(vectors, block))
        return self.beyond * (solved - vectors @ space.inner(duals, solved))

    def __call__(self, block: Array) -> Array:
        along = self.factor.T @ self.basis.space.inner(self.vectors, block)
        return self.vectors @ (self.factor @ along) + self.rest(block)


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
        raise IndefiniteError(NOT_DEFINITE) from None
    if not converged:
        raise AnalysisError(
            f"A solve with the Hessian did not converge in {limit} actions. Analyse with a larger "
            "max_actions, or pass projected=True."
        )
    return coefficients


def deepen(pencil: Pencil, tolerance: float, size: int, *, progress: bool = False) -> float:
    """Grow the basis until H_M beyond it is under `tolerance`, or until it has `size` vectors.

    Returns an estimate of the largest |λ| left out, which is the relative error of taking H_R for
    H beyond the basis. Without a regularisation that is infinite until the basis is complete.
    """
    basis = pencil.basis
    space = pencil.basis.space
    missed = np.inf
    inverse = _on_basis(pencil)
    with Progress("Smaller eigenvalues", enabled=progress) as bar:
        while not basis.complete and missed > tolerance and basis.size < size:
            # Half of the block samples what couples the basis to the rest. The other half is
            # random, and misses what is left; the powers of N⁻¹H_M that follow find it.
            start = basis.size
            mixture = np.random.default_rng(start).standard_normal((start, _WIDTH // 2))
            coupled = basis.metric.solve(basis.products @ (inverse.factor @ mixture))
            block = np.hstack([coupled, random_block(basis, _WIDTH // 2, start)])
            for _ in range(3):
                if added := basis.extend(block):
                    block = basis.metric.solve(basis.products[:, -added:])
            if basis.size == start:
                raise AnalysisError("The Hessian is too ill conditioned for its whole inverse.")
            inverse = _on_basis(pencil)
            products = basis.products[:, start:]
            if pencil.regularized:
                missed = np.sqrt(np.abs(column_inner(space, products, inverse(products))).max())
            bar.update(convergence(1e3, missed, tolerance), f"{basis.size} directions")
    return 0.0 if basis.complete else float(missed)


def _on_basis(pencil: Pencil) -> LowRankInverse:
    try:
        root = cholesky(pencil.hessian(), check_finite=False)
    except LinAlgError:
        raise IndefiniteError(NOT_DEFINITE) from None
    return LowRankInverse(pencil.basis, solve_triangular(root, np.eye(len(root))))


def exhaust(pencil: Pencil, limit: int) -> None:
    """Grow the basis until H_M vanishes beyond it, so that H = H_R there."""
    if deepen(pencil, NEGLIGIBLE, pencil.basis.size + limit) > NEGLIGIBLE:
        raise AnalysisError(
            "The whole Hessian takes more actions than max_actions allows, as its spectrum "
            "falls slowly. Analyse with a larger max_actions, or pass projected=True."
        )

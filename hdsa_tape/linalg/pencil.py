"""The generalised eigenproblem H_M v = λ (H_R + u uᵀ) v, projected on a basis.

The basis is orthonormal in N = H_R + Y Yᵀ, where Y = H_M Z fills the null space Z of H_R, if there
is one. The rank-one term u uᵀ enters the projected problem alone. So one basis that holds N⁻¹u
serves every multiple of u, and a singular H_R + u uᵀ is never inverted.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular

from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.basis import Basis
from hdsa_tape.linalg.space import Array

INFINITE = 1e16
"""Stands for the eigenvalue of a direction that H_R leaves free, so that files stay finite."""


@dataclass(frozen=True)
class Ritz:
    """Approximate eigenpairs (λⱼ, Q sⱼ), λ descending, with H⁻¹ ≈ Σⱼ weightⱼ vⱼ vⱼᵀ."""

    values: Array
    coefficients: Array
    weights: Array


@dataclass(frozen=True)
class Pencil:
    """The pair (H_M, H_R + u uᵀ) on a basis, which the eigensolvers make grow.

    Attributes
    ----------
    basis
        Its first `nullity` vectors are Z, with ZᵀH_M Z = I.
    update
        u.
    regularized
        If false, H_R = 0, N is the mass matrix, and the pair is (H_M + u uᵀ, N).
    free
        Under bounds, 1 on the free entries and 0 on those that a bound holds. The basis and the
        solves of its metric are zero on the held rows, so an H⁻¹ made of them is restricted too.
    """

    basis: Basis
    update: Array
    nullity: int = 0
    regularized: bool = True
    free: Array | None = None

    def _regularized_diagonal(self) -> Array:
        """Return the diagonal of QᵀH_R Q, which has no other entries."""
        return np.where(np.arange(self.basis.size) >= self.nullity, float(self.regularized), 0.0)

    def _projected_update(self) -> Array:
        return self.basis.space.inner(self.basis.vectors, self.update)

    def without_update(self) -> Pencil:
        """Return the pencil of H_M and H_R alone, on the same basis."""
        return replace(self, update=np.zeros_like(self.update))

    def fitted(self, eigenvalues: Array) -> float:
        """Return how many unknowns the data fix: Σ λ/(1 + λ), or all without regularisation."""
        if not self.regularized:
            return self.basis.dimension
        values = eigenvalues.clip(0)
        return float(np.sum(values / (1 + values)))

    def hessian(self) -> Array:
        """Return Qᵀ(H_M + H_R + u uᵀ) Q."""
        u = self._projected_update()
        return self.basis.matrix + np.diag(self._regularized_diagonal()) + np.outer(u, u)

    def apply_regularization(self, coefficients: Array) -> Array:
        """Return (H_R + u uᵀ) Q S."""
        product = self.basis.duals @ (self._regularized_diagonal()[:, None] * coefficients)
        return product + np.outer(self.update, self._projected_update() @ coefficients)

    def apply_updated(self, block: Array) -> Array:
        """Return (N + u uᵀ) V."""
        along = self.basis.space.inner(self.update, block)
        return self.basis.metric.apply(block) + np.outer(self.update, along)

    def solve_updated(self, block: Array) -> Array:
        """Return (N + u uᵀ)⁻¹ V, by the Sherman–Morrison formula."""
        space = self.basis.space
        u = self.update
        solved = self.basis.metric.solve(np.column_stack([block, u]))
        weights = space.inner(solved, u)
        return solved[:, :-1] - np.outer(solved[:, -1], weights[:-1] / (1 + weights[-1]))

    def rayleigh_ritz(self) -> Ritz:
        """Solve the projected eigenproblem.

        It is solved for μ = 1/(λ + σ), with σ just large enough to make that positive. Then the
        eigenvalues near the threshold keep their digits however large the first is, and an
        infinite one is an ordinary μ = 0.
        """
        u = self._projected_update()
        matrix = self.basis.matrix
        if not self.regularized:
            mu, vectors = _reciprocal_pairs(np.eye(len(u)), matrix + np.outer(u, u))
            mu = mu.clip(1e-150)
            return Ritz(1 / mu, vectors / np.sqrt(mu), mu)
        root = np.vstack([np.diag(self._regularized_diagonal()), u])
        regularization = np.diag(self._regularized_diagonal()) + np.outer(u, u)
        shift = 1.0
        while not positive_definite(matrix + shift / 2 * regularization):
            shift *= 8
            if shift > 1e100:
                raise IndefiniteError("The misfit is concave where the regularisation is flat.")
        mu, vectors = _reciprocal_pairs(root, matrix + shift * regularization)
        mu = mu.clip(1 / (INFINITE + shift))
        values = np.where(mu > 1 / (INFINITE + shift), 1 / mu - shift, INFINITE)
        weights = np.divide(1, 1 + values, out=np.zeros_like(mu), where=values != -1)
        return Ritz(values, vectors / np.sqrt(mu), weights)


def positive_definite(matrix: Array) -> bool:
    """Say whether a symmetric matrix has a Cholesky factor."""
    try:
        cholesky(matrix, check_finite=False)
    except LinAlgError:
        return False
    return True


def _reciprocal_pairs(root: Array, definite: Array) -> tuple[Array, Array]:
    """Solve FᵀF x = μ K x with xᵀK x = 1, for ascending μ of any size."""
    factor = cholesky(definite, lower=True, check_finite=False)
    image = solve_triangular(factor, root.T, lower=True, check_finite=False).T
    size = len(definite)
    mu = np.zeros(size)
    rotation = np.eye(size)
    # eigh resolves μ only relative to the largest, so the small ones are solved for again.
    while size:
        part = image @ rotation[:, :size] if size < len(mu) else image
        mu[:size], turn = eigh(part.T @ part, driver="evd", check_finite=False)
        rotation[:, :size] = rotation[:, :size] @ turn if size < len(mu) else turn
        size = int(np.count_nonzero(mu[: size - 1] < 1e-4 * mu[size - 1]))
    order = np.argsort(mu, kind="stable")
    return mu[order], solve_triangular(factor.T, rotation[:, order], check_finite=False)

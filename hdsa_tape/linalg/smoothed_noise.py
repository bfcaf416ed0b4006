"""The covariance of white noise that an elliptic solve has smoothed."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from hdsa_tape.aliases import Indices
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.factor import SymmetricSolver
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.square_root import MassRoot

_FACTOR_BYTES = 5e8
# Limits on n b and n b², for n unknowns and the bandwidth b: 0.5 GB, and about a minute.
_ENTRIES = 3e7
_WORK = 3e10
_DRAWS = 2000
_WIDTH = 16


class SmoothedNoise:
    """Σ = D A⁻¹ M A⁻¹ D, for a positive definite A and a mass matrix M on a mesh of `dimension`.

    D is the diagonal matrix of the `scales`, which may hold zeros, or else the identity.
    """

    def __init__(
        self, operator: Sparse, mass: Sparse, dimension: int, scales: Array | None = None
    ) -> None:
        self._scales = (np.ones(mass.rows.local_size) if scales is None else scales)[:, None]
        self._operator = operator
        self._mass = mass
        self._solve = SymmetricSolver(operator, dimension, _FACTOR_BYTES)

    @cached_property
    def _mass_root(self) -> MassRoot:
        return MassRoot(self._mass)

    def apply(self, block: Array) -> Array:
        """Return Σ V."""
        loads = np.ascontiguousarray(self._scales * block, dtype=float)
        return self._scales * self._solve(self._mass(self._solve(loads)))

    def root(self, block: Array, transpose: bool = False) -> Array:
        """Return L V or Lᵀ V, with L = D A⁻¹ M^½, so that L Lᵀ = Σ."""
        block = np.ascontiguousarray(block, dtype=float)
        if transpose:
            return self._mass_root(self._solve(self._scales * block), transpose=True)
        return self._scales * self._solve(self._mass_root(block))

    def unscaled_variance(self, rows: Indices) -> Array:
        """Return diag(A⁻¹ M A⁻¹) at a few of each rank's rows, at one solve for each."""
        comm = self._mass.comm
        starts = np.cumsum([0, *comm.allgather(len(rows))])
        columns = starts[comm.rank] + np.arange(len(rows))
        found = np.zeros(starts[-1])
        for first in range(0, starts[-1], _WIDTH):
            batch = np.arange(first, min(first + _WIDTH, starts[-1]))
            units = np.zeros((self._mass.rows.local_size, len(batch)))
            units[rows] = columns[:, None] == batch
            with digits.solved_to(digits.FEW):
                images = self._solve(units)
            found[batch] = np.sum(images * self._mass(images), axis=0)
        return cast(Array, comm.allreduce(found)[columns])

    @cached_property
    def variance(self) -> Variance:
        """diag(Σ) and its sum: exact if the mesh allows, else sampled."""
        rows = self._mass.rows
        comm = self._mass.comm
        if (whole := self._exact_variance()) is not None:
            own = whole[rows.offset : rows.offset + rows.local_size]
            return Variance(self._scales[:, 0] ** 2 * own, np.zeros(0))
        # Probing Σ itself would be far noisier, as each node is correlated with many.
        generator = np.random.default_rng([0, comm.rank])
        mean = np.zeros(rows.local_size)
        for _ in range(_DRAWS // _WIDTH):
            stop_if_interrupted()
            with digits.solved_to(digits.FEW):
                draws = self.root(generator.standard_normal((rows.local_size, _WIDTH)))
            mean += np.sum(draws**2, axis=1) / _DRAWS
        return Variance(mean, np.zeros(0), (2 / _DRAWS) ** 0.5)

    def _exact_variance(self) -> Array | None:
        """Return all of diag(Σ), unless a rank's own rows show that the mesh is too large."""
        rows = self._mass.rows
        comm = self._mass.comm
        own = self._mass.to_scipy()[:, rows.offset : rows.offset + rows.local_size]
        band = max(comm.allgather(_band(_banded(own)[0]) if rows.local_size else 0))
        if not _is_affordable(rows.size, band // 2):
            return None
        pieces = [comm.gather(matrix.to_scipy()) for matrix in (self._operator, self._mass)]
        whole = None
        if comm.rank == 0:
            whole = _exact_diagonal(*(sparse.vstack(own, format="csr") for own in pieces))
        return cast(Array | None, comm.bcast(whole))


def _banded(matrix: sparse.csr_array) -> tuple[sparse.csr_array, Indices]:
    """Return a matrix in an order that narrows its band, and that order."""
    matrix = matrix.copy()
    matrix.eliminate_zeros()
    order = reverse_cuthill_mckee(abs(matrix), symmetric_mode=True)
    return matrix[order][:, order], order


def _band(matrix: sparse.csr_array) -> int:
    rows, columns = matrix.nonzero()
    return max(int(np.abs(rows - columns).max()), 32)


def _is_affordable(size: int, band: int) -> bool:
    return size * band <= _ENTRIES and size * band**2 <= _WORK


def _exact_diagonal(operator: sparse.csr_array, mass: sparse.csr_array) -> Array | None:
    """Return diag(A⁻¹ M A⁻¹), or None if that takes too long.

    It is −d/dt diag (A + tM)⁻¹, which a tiny imaginary t gives without cancellation. In a banded
    order the matrix is block tridiagonal, and two sweeps give the diagonal blocks of its inverse.
    """
    step = 1e-30 * np.min(operator.diagonal() / mass.diagonal())
    matrix, order = _banded(sparse.csr_array(operator + 1j * step * mass))
    size = len(order)
    band = _band(matrix)
    if not _is_affordable(size, band):
        return None
    blocks = [slice(start, start + band) for start in range(0, size, band)]
    inverses: list[Array] = []
    for k, block in enumerate(blocks):
        schur = matrix[block, block].toarray()
        if k:
            lower = matrix[block, blocks[k - 1]]
            schur -= lower @ (lower @ inverses[-1]).T
        inverses.append(np.linalg.inv(schur))
    diagonal = np.empty(size)
    inverse = inverses.pop()
    for k in reversed(range(len(blocks))):
        diagonal[order[blocks[k]]] = -inverse.diagonal().imag / step
        if k:
            own = inverses.pop()
            through = matrix[blocks[k], blocks[k - 1]] @ own
            inverse = own + through.T @ inverse @ through
    return diagonal

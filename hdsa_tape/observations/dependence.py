"""How the errors of some readings depend on each other: not at all, in time, in space, or at will.

With e the errors over their σ, each kind has three matrices for which

    r = W e − A b   and   B b

are independent and standard. b is the correlated part, and is empty if W alone can do that.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular
from scipy.sparse.linalg import splu, spsolve_triangular

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.kriging import EXACT, Kriging, distances, matern, sparse_field

Matrix = Any
"""A SciPy sparse array, or a NumPy one."""

_SUSPECT = 4.0  # deviations, beyond which a reading no longer serves to judge its neighbours
_ROUNDS = 10


class Dependence:
    """Independent errors, and the base of the other kinds.

    Attributes
    ----------
    whitening, spread, root
        W, A and B. W and B are lower triangular.
    """

    def __init__(self, count: int) -> None:
        self.whitening: Matrix = sparse.eye_array(count, format="csr")
        self.spread = sparse.csr_array((count, 0))
        self.root = sparse.csr_array((0, 0))

    @cached_property
    def precision(self) -> sparse.csr_array:
        """BᵀB, that of b."""
        return sparse.csr_array(self.root.T @ self.root)

    def stiffness(self, weights: Array) -> sparse.csc_array:
        """Return K = BᵀB + Aᵀ diag(weights) A."""
        weighted = sparse.diags_array(weights) @ self.spread
        return sparse.csc_array(self.precision + self.spread.T @ weighted)

    def factor(self, weights: Array) -> Any:
        """Return SuperLU's factor of K, or None if K is not positive definite."""
        if (weights == 1).all():
            return self._unit_factor
        return _definite_factor(self.stiffness(weights))

    @cached_property
    def _unit_factor(self) -> Any:
        return _definite_factor(self.stiffness(np.ones(self.spread.shape[0])))

    def errors(self, independent: Array, white: Array) -> Array:
        """Return e, given r and B b."""
        if len(white):
            independent = independent + self.spread @ spsolve_triangular(self.root, white)
        if sparse.issparse(self.whitening):
            return spsolve_triangular(self.whitening, independent)
        return solve_triangular(self.whitening, independent, lower=True)

    def innovations(self, e: Array) -> Array:
        """Return each error less what those before it predict, over the deviation of that."""
        return self.whitening @ e

    def _against_others(self) -> Matrix:
        """Return the rows that do so with the errors on all sides."""
        return self.whitening

    def isolated(self, e: Array) -> Array:
        """Return each error less what the others predict, over the deviation of that.

        A gross error would make its neighbours stand out too. So the worst of each neighbourhood
        are replaced by their predictions, before the others are judged.
        """
        rows = sparse.csr_array(self._against_others())
        own = rows.diagonal()
        is_replaced = np.zeros(len(e), dtype=bool)
        change = np.zeros(len(e))
        for _ in range(_ROUNDS):
            size = np.abs(rows @ (e + change))
            worst_nearby = np.maximum.reduceat(size[rows.indices], rows.indptr[:-1])
            is_new = (size > _SUSPECT) & (size >= worst_nearby)
            if not is_new.any():
                break
            is_replaced |= is_new
            among = sparse.csc_array(rows[is_replaced][:, is_replaced])
            change[is_replaced] = -splu(among).solve(rows[is_replaced] @ e)
        return rows @ (e + change) - own * change


def _definite_factor(matrix: sparse.csc_array) -> Any:
    try:
        factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    is_symmetric = np.array_equal(factor.perm_r, factor.perm_c)
    return factor if is_symmetric and (factor.U.diagonal() > 0).all() else None


class InTime(Dependence):
    """Series in which a `share` of the variance has the correlation exp(−|Δt|).

    Each series must be in the order of its times, which are in units of the correlation's.
    """

    def __init__(self, series: Indices, times: Array, share: float) -> None:
        count = len(times)
        super().__init__(count)
        self._share = share
        self._order = np.argsort(series, kind="stable")
        follows = np.diff(series[self._order]) == 0
        later = self._order[1:][follows]
        earlier = self._order[:-1][follows]
        self._gaps = np.full(count, np.inf)
        self._gaps[later] = times[later] - times[earlier]
        memory = sparse.csr_array((np.exp(-self._gaps[later]), (later, earlier)), (count, count))
        scale = sparse.diags_array((-np.expm1(-2 * self._gaps)) ** -0.5)
        steps = sparse.csr_array(scale @ (self.whitening - memory))
        if share == 1:
            self.whitening = steps
        else:
            self.whitening = self.whitening / np.sqrt(1 - share)
            self.spread = np.sqrt(share) * self.whitening
            self.root = steps

    def innovations(self, e: Array) -> Array:
        """Kalman's filter. The first reading of a series remembers nothing."""
        share = self._share
        memories = np.exp(-self._gaps[self._order])
        found = []
        mean = 0.0
        variance = share
        for memory, error in zip(memories.tolist(), e[self._order].tolist(), strict=True):
            mean *= memory
            variance = share + memory**2 * (variance - share)
            total = variance + 1 - share
            found.append((error - mean) / total**0.5)
            mean += variance / total * (error - mean)
            variance *= (1 - share) / total
        return np.array(found)[np.argsort(self._order)]

    def _against_others(self) -> Matrix:
        # All series lie on one line, too far apart to be correlated.
        line = np.empty(len(self._order))
        line[self._order] = np.cumsum(np.minimum(self._gaps[self._order], 40.0))
        # In three dimensions the Matérn correlation is exp(−2 distance).
        return Kriging(line[:, None] / 2, 3, self._share).against_others()


class InSpace(Dependence):
    """One map, of whose variance a `share` is Matérn. `points` are in units of its length."""

    def __init__(self, points: Array, dimension: int, share: float) -> None:
        self._kriging = Kriging(points - points.mean(axis=0), dimension, share)
        spread, self.root, left = sparse_field(self._kriging.points, dimension, 1 / share - 1)
        self.whitening = sparse.diags_array((1 - share + share * left) ** -0.5, format="csr")
        self.spread = sparse.csr_array(np.sqrt(share) * self.whitening @ spread)

    @cached_property
    def _whole(self) -> Dense | None:
        points = self._kriging.points
        if len(points) > EXACT:
            return None
        correlation = self._kriging.share * matern(
            distances(points, points), self._kriging.dimension
        )
        np.fill_diagonal(correlation, 1.0)
        return Dense(correlation)

    @cached_property
    def _innovations(self) -> Matrix:
        if self._whole is not None:
            return self._whole.whitening
        order = np.random.default_rng(0).permutation(len(self._kriging.points))
        return self._kriging.whitening(order)[np.argsort(order)]

    def innovations(self, e: Array) -> Array:
        return self._innovations @ e

    def _against_others(self) -> Matrix:
        return self._whole._against_others() if self._whole else self._kriging.against_others()


class Dense(Dependence):
    """Errors with a given correlation matrix. W is the inverse of its Cholesky factor."""

    def __init__(self, correlation: Array) -> None:
        super().__init__(len(correlation))
        self._factor = np.linalg.cholesky(correlation)
        self.whitening = solve_triangular(self._factor, np.eye(len(correlation)), lower=True)

    def _against_others(self) -> Matrix:
        precision = cho_solve((self._factor, True), np.eye(len(self._factor)))
        rows = precision / np.sqrt(precision.diagonal())[:, None]
        return np.where(np.abs(rows) > 1e-12, rows, 0.0)


class Joined(Dependence):
    """Sparse kinds one after another, which are independent of each other."""

    def __init__(self, pieces: Sequence[Dependence]) -> None:
        self._pieces = pieces
        self._ends = np.cumsum([piece.spread.shape[0] for piece in pieces])[:-1]
        self.whitening = sparse.block_diag([piece.whitening for piece in pieces], format="csr")
        self.spread = sparse.block_diag([piece.spread for piece in pieces], format="csr")
        self.root = sparse.block_diag([piece.root for piece in pieces], format="csr")

    def innovations(self, e: Array) -> Array:
        pairs = zip(self._pieces, np.split(e, self._ends), strict=True)
        return np.concatenate([piece.innovations(part) for piece, part in pairs])

    def isolated(self, e: Array) -> Array:
        pairs = zip(self._pieces, np.split(e, self._ends), strict=True)
        return np.concatenate([piece.isolated(part) for piece, part in pairs])

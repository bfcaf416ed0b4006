"""How the errors of some readings depend on each other: not at all, in time, in space, or at will.

With e the errors over their σ, each kind has three matrices for which

    r = W e − A b   and   B b

are independent and standard. b is the correlated part, and is empty if W alone can do that.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_solve, solve_triangular
from scipy.sparse.linalg import LinearOperator, cg, splu, spsolve_triangular

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.observations.noise.kriging import EXACT, Kriging, distances, matern, sparse_field

Matrix = Any
"""A SciPy sparse array, or a NumPy one."""

_SUSPECT = 4.0  # deviations, beyond which a reading no longer serves to judge its neighbours
_ROUNDS = 10
_LARGEST_FACTOR = 15_000  # unknowns; the cost of a factor grows faster than their number
_UNDETERMINED = "the correlated part of the residuals is not determined"
_SYMMETRIC = {"SymmetricMode": True}


class Dependence:
    """Independent errors, and the base of the other kinds.

    Attributes
    ----------
    whitening, spread, root
        W, A and B. W and B are lower triangular.
    is_balanced
        Whether b has about as many unknowns as the readings resolve. Conjugate gradients then take
        the same few steps with K at any size.
    """

    is_balanced = False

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
        """Return what solves with K: SuperLU's factor, without pivoting, or else an iteration."""
        if self.is_balanced and self.spread.shape[1] > _LARGEST_FACTOR:
            return _Iteration(self, weights)
        stiffness = self.stiffness(weights)
        try:
            return splu(stiffness, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=_SYMMETRIC)
        except RuntimeError as error:
            raise SolveError(_UNDETERMINED) from error

    def times(self, weights: Array, b: Array) -> Array:
        """Return K b, for columns b."""
        weighted = weights[:, None] * (self.spread @ b)
        return self.root.T @ (self.root @ b) + self.spread.T @ weighted

    def preconditioner(self, weights: Array) -> Operator:
        """Return about K⁻¹, as (LᵀL)⁻¹ for an L on the pattern of B.

        Each row of L takes in its own diagonal entry of Aᵀ diag(weights) A, and makes no fill.
        """
        own = self.root.diagonal()
        diagonal = np.sqrt(own**2 + self.spread.power(2).T @ weights.clip(0))
        below = sparse.diags_array(own / diagonal) @ sparse.tril(self.root, -1)
        lower = sparse.csc_array(below + sparse.diags_array(diagonal))
        unscaled = np.ones(len(own))
        lu = splu(lower, "NATURAL", diag_pivot_thresh=0)
        factor = PanelFactors.of_superlu(lower, lu, unscaled, unscaled)
        return lambda block: factor.solve(factor.solve(block, transpose=True))

    @cached_property
    def unit_factor(self) -> Any:
        """The factor of K for the normal loss."""
        return self.factor(np.ones(self.spread.shape[0]))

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


def on_columns(operator: Operator, shape: tuple[int, ...]) -> LinearOperator:
    """Return an operator on blocks of this shape as one on their entries, for SciPy's solvers."""
    size = math.prod(shape)
    return LinearOperator((size, size), lambda x: operator(x.reshape(shape)).ravel(), dtype=float)


class _Iteration:
    """Solves with K to rounding, in place of a factor. `nnz` is the entries that it keeps."""

    def __init__(self, dependence: Dependence, weights: Array) -> None:
        self.nnz = dependence.root.nnz
        self._rough = dependence.preconditioner(weights)
        self._times = partial(dependence.times, weights)

    def solve(self, loads: Array) -> Array:
        """Take all columns as one system, so that they share each pass over the matrices."""
        if not np.isfinite(loads).all():
            return np.full(loads.shape, np.nan)
        block = loads.reshape(len(loads), -1)
        sizes = np.linalg.norm(block, axis=0)
        units = block / np.where(sizes > 0, sizes, 1.0)
        matrix = on_columns(self._times, block.shape)
        rough = on_columns(self._rough, block.shape)
        b, failed = cg(matrix, units.ravel(), rtol=1e-14, maxiter=10_000, M=rough)
        if failed:
            raise SolveError(_UNDETERMINED)
        return np.asarray(sizes * b.reshape(block.shape)).reshape(loads.shape)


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
        self.is_balanced = len(points) > EXACT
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
        self.is_balanced = all(piece.is_balanced for piece in pieces)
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

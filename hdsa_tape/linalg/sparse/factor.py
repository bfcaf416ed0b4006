"""Direct factorisations: panels with block sweeps for small matrices, MUMPS for large ones."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Protocol
from weakref import WeakKeyDictionary

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import new_block
from hdsa_tape.linalg.sparse.mumps import Mumps, has_mumps
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.linalg.sparse.pattern import Pattern
from hdsa_tape.linalg.sparse.refactor import Plan, plan_of

LARGE_FACTOR = 5e8
"""The bytes beyond which a factor takes the place of an iteration only once it is paid for."""

# Beyond this MUMPS's dense kernels save more in factorising than the block sweeps do in solving.
_SUPERLU_BYTES = 4e8
# A saddle point needs pivots, for which SuperLU takes up to eight times as long in 3-D.
_SADDLE_BYTES = 5e7
# Below this a solve with MUMPS spends far longer on its messages than on its arithmetic.
_REDUNDANT_BYTES = 1e8
_MULTIGRID_WORK = 750  # operations for each entry of a matrix
_FEW_ITERATIONS = 300  # of CG, where a factor can take over
_MOST_ITERATIONS = 2000

_PLANNED: WeakKeyDictionary[Pattern, tuple[Plan, Indices | slice]] = WeakKeyDictionary()


class Factor(Protocol):
    nbytes: int

    def solve(self, b: Array, transpose: bool = False) -> Array:
        """Return A⁻¹ b, or A⁻ᵀ b, for a block."""


def factor_bytes(size: int, entries_per_row: float, dimension: int) -> float:
    """Estimate the memory of LU factors from the fill of nested dissection."""
    if dimension <= 1:
        fill = 2.0
    else:
        fill = 0.6 * np.log2(size + 2) if dimension == 2 else 1.2 * size ** (1 / 3)
    return float(12 * size * entries_per_row * fill)


def factor_work(size: int, entries_per_row: float, dimension: int) -> float:
    """Estimate the time of a factorisation, as so many operations of an iterative solver."""
    per_entry = 0.15 * size if dimension == 3 else 2 * size ** ((dimension - 1) / 2)
    return float(size * entries_per_row * per_entry)


def is_dear(work: float, size: int, entries_per_row: float) -> bool:
    """Whether a factorisation takes over twice as long as to set up multigrid and solve once."""
    return work > 2 * _MULTIGRID_WORK * size * entries_per_row


def _estimate(matrix: Sparse, dimension: int) -> float:
    size = matrix.rows.size
    return factor_bytes(size, matrix.pattern.entries / size, dimension)


def factorize(matrix: Sparse, dimension: int, limit: float) -> Factor:
    """Factorise a square matrix from a mesh of this dimension, or raise SolveError.

    Factors that take more bytes than `limit` are never copied to every rank.
    """
    if not all(matrix.comm.allgather(np.isfinite(matrix.value).all())):
        raise SolveError("a matrix has entries that are not finite")
    estimate = _estimate(matrix, dimension)
    if matrix.comm.size == 1:
        whole = matrix.to_scipy()
        is_saddle_in_3d = dimension == 3 and not whole.diagonal().all()
        if estimate < (_SADDLE_BYTES if is_saddle_in_3d else _SUPERLU_BYTES) or not has_mumps():
            return _serial(whole, matrix.pattern)
    elif estimate < min(_REDUNDANT_BYTES, limit):
        whole = sparse.vstack(matrix.comm.allgather(matrix.to_scipy()), format="csr")
        return Redundant(matrix, _serial(whole, matrix.pattern))
    elif not has_mumps():
        raise TapeError("large direct solves on several ranks need a PETSc built with MUMPS")
    return Mumps(matrix)


def _serial(matrix: sparse.csr_array, pattern: Pattern) -> Factor:
    """Prefer diagonal pivots, which halve the fill; pivot fully if they lose accuracy."""
    if np.count_nonzero(matrix.data) < 0.55 * matrix.nnz:  # lumped, or by components
        matrix = matrix.copy()
        matrix.eliminate_zeros()
        plan = plan_of(matrix.indptr, matrix.indices) if matrix.diagonal().all() else None
        return (plan and plan.factorize(matrix.data)) or _superlu(matrix)
    if not matrix.diagonal().all():
        return _superlu(matrix)
    plan, entries = _planned(matrix, pattern)
    return plan.factorize(matrix.data[entries]) or _superlu(matrix)


def _planned(matrix: sparse.csr_array, pattern: Pattern) -> tuple[Plan, Indices | slice]:
    """Return the plan for a pattern's matrices, and which of their entries it takes.

    Entries that always vanish, as a Laplacian's do across right angles, would only make fill.
    Zeros that do not last would need a plan for each matrix, so then all entries are taken.
    """
    count = np.count_nonzero(matrix.data)
    known = _PLANNED.get(pattern)
    if known is None and count < 0.8 * matrix.nnz:
        thin = matrix.copy()
        thin.eliminate_zeros()
        known = plan_of(thin.indptr, thin.indices), np.flatnonzero(matrix.data)
    elif known is None or np.count_nonzero(matrix.data[known[1]]) < count:
        known = plan_of(matrix.indptr, matrix.indices), slice(None)
    _PLANNED[pattern] = known
    return known


def _superlu(matrix: sparse.csr_array) -> Factor:
    scaled = sparse.csc_array(matrix)
    scaled.eliminate_zeros()
    left = _reciprocal(abs(scaled).max(axis=1).toarray())
    scaled.data *= left[scaled.indices]
    right = _reciprocal(abs(scaled).max(axis=0).toarray())
    scaled.data *= np.repeat(right, np.diff(scaled.indptr))
    try:
        return PanelFactors.of_superlu(scaled, splu(scaled, "COLAMD", relax=1), left, right)
    except RuntimeError as error:
        raise SolveError(f"a matrix is singular ({error})") from error


def _reciprocal(largest: Array) -> Array:
    if largest.min() < np.finfo(float).tiny:
        raise SolveError("a matrix is singular: it has a zero row or column")
    return 1 / largest.ravel()


def _copy_rows(target: Array, source: Array) -> None:
    # NumPy is slow to loop over a few columns, so a row is taken as one item.
    if source.size:
        row = f"V{8 * source.shape[1]}"
        target.view(row)[...] = source.view(row)


class Redundant:
    """Small factors, whole on every rank. The ranks share out the directions of a block."""

    def __init__(self, matrix: Sparse, whole: Factor) -> None:
        self._comm = matrix.comm
        self._rows = np.array(self._comm.allgather(matrix.rows.local_size))
        self._factor = whole
        self.nbytes = self._factor.nbytes

    def solve(self, b: Array, transpose: bool = False) -> Array:
        comm = self._comm
        rows, columns = b.shape
        b = np.ascontiguousarray(b, dtype=float)
        edges = -(-columns * np.arange(comm.size + 1) // comm.size)
        shares = list(pairwise(edges.tolist()))
        widths = edges[1:] - edges[:-1]
        mine = np.empty(b.size)
        pieces = [(mine[rows * i : rows * j].reshape(rows, j - i), slice(i, j)) for i, j in shares]
        for piece, share in pieces:
            _copy_rows(piece, b[:, share])
        whole = np.empty((self._rows.sum(), widths[comm.rank]))
        by_rows = (mine, rows * widths)
        by_columns = self._rows * widths[comm.rank]
        comm.Alltoallv(by_rows, (whole, by_columns))
        comm.Alltoallv((self._factor.solve(whole, transpose), by_columns), by_rows)
        x = new_block(rows, columns, np.empty)
        for piece, share in pieces:
            _copy_rows(x[:, share], piece)
        return x


class Deferred:
    """A Factor that iterates until that has cost the `work` of factorising, and then factorises.

    However many solves come, that takes at most twice as long as the better of the two. It also
    factorises if the iteration fails. Work is counted in operations, so a run repeats.
    """

    def __init__(
        self,
        comm: Comm,
        iterative: Factor,
        factorize: Callable[[], Factor],
        work: float,
        nbytes: int,
    ) -> None:
        self._comm = comm
        self._current = iterative
        self._factorize: Callable[[], Factor] | None = factorize
        self._unpaid = work
        self._by_factor = nbytes * comm.size / 8  # a solve with the factor is not free either
        self._each = 0.0
        self.nbytes = max(nbytes, iterative.nbytes)

    def solve(self, b: Array, transpose: bool = False) -> Array:
        if self._factorize is None:
            return self._current.solve(b, transpose)
        x = np.empty(b.shape)
        done = 0
        count = b.shape[1]
        with suppress(SolveError):
            while done < count and self._each * (count - done) < self._unpaid:
                x[:, done] = self._iterate(b[:, done : done + 1], transpose)[:, 0]
                done += 1
        if done < count:
            self._current = self._factorize()
            self._factorize = None
            x[:, done:] = self._current.solve(np.ascontiguousarray(b[:, done:]), transpose)
        return x

    def _iterate(self, b: Array, transpose: bool) -> Array:
        before = PETSc.Log.getFlops()
        x = self._current.solve(b, transpose)
        work = self._comm.allreduce(PETSc.Log.getFlops() - before)
        self._each = max(work - self._by_factor, 0.0)
        self._unpaid -= self._each
        return x


class AllDigits:
    """An iteration in place of a cheap factor that does not fit. So a budget changes no step."""

    def __init__(self, iterative: Factor) -> None:
        self._iterative = iterative
        self.nbytes = iterative.nbytes

    def solve(self, b: Array, transpose: bool = False) -> Array:
        with digits.solved_to(digits.FULL):
            return self._iterative.solve(b, transpose)


class _ConjugateGradients:
    """A Factor of a definite matrix. Its error is judged by its energy, which has no units."""

    def __init__(self, matrix: Sparse, pc: str, most: int) -> None:
        rows, columns, values = matrix.triplets()
        # The matrix is made positive, and of size 1, as PETSc's test for a zero pivot is absolute.
        trace = matrix.comm.allreduce(values[rows == columns].sum())
        self._scale = matrix.rows.size / trace if trace else 1.0
        self._ksp = PETSc.KSP().create(comm=matrix.comm)
        self._ksp.setOperators(matrix.with_values(self._scale * matrix.value).petsc)
        self._ksp.setType("cg")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        self._ksp.getPC().setType(pc)
        self._ksp.setTolerances(atol=0.0, max_it=most)
        self.nbytes = (2 if pc == "jacobi" else 4) * matrix.nbytes

    def solve(self, b: Array, transpose: bool = False) -> Array:
        x = np.zeros(b.shape)
        solution, right = self._ksp.getOperators()[0].createVecs()
        self._ksp.setTolerances(rtol=digits.tolerance() / 10)
        for direction in range(b.shape[1]):
            stop_if_interrupted()
            right.array_w[:] = b[:, direction]
            size = right.normalize()
            if size == 0:
                continue
            self._ksp.solve(right, solution)
            if self._ksp.getConvergedReason() < 0:
                raise SolveError("CG failed on a matrix that should be positive definite")
            x[:, direction] = self._scale * size * solution.array_r
        return x


class SymmetricSolver:
    """A Factor of a definite matrix: multigrid CG, unless a factor fits and is cheap or paid for.

    With `insists` it factorises a matrix on which CG fails, even if that takes over `limit` bytes.
    """

    def __init__(
        self, matrix: Sparse, dimension: int, limit: float, pc: str = "gamg", insists: bool = False
    ) -> None:
        size = matrix.rows.size
        per_row = matrix.pattern.entries / size
        nbytes = int(_estimate(matrix, dimension) / matrix.comm.size)
        work = factor_work(size, per_row, dimension)
        direct = partial(factorize, matrix, dimension, limit)
        self._factor: Factor
        if nbytes <= limit and not is_dear(work, size, per_row):
            self._factor = direct()
        elif nbytes <= limit:
            iterative = _ConjugateGradients(matrix, pc, _FEW_ITERATIONS)
            self._factor = Deferred(matrix.comm, iterative, direct, work, nbytes)
        else:
            self._factor = _ConjugateGradients(matrix, pc, _MOST_ITERATIONS)
            if not is_dear(work, size, per_row):
                self._factor = AllDigits(self._factor)
            if insists:
                self._factor = Deferred(matrix.comm, self._factor, direct, np.inf, 0)
        self.nbytes = self._factor.nbytes

    def solve(self, b: Array, transpose: bool = False) -> Array:
        return self._factor.solve(b, transpose)

    def __call__(self, b: Array) -> Array:
        return self._factor.solve(b)

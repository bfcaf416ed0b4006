"""The inverse of a solve's Jacobian, on the unknowns that no boundary condition fixes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.pivoting import pivot_rows
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.factor import Deferred, Factor, factorize
from hdsa_tape.linalg.sparse.kernels import Call
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.linalg.sparse.null_space import NEGLIGIBLE, diagonal_scale
from hdsa_tape.linalg.sparse.operators import Map, Sparse, Triplets
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.linalg.sparse.pattern import Pattern

Blocks = Sequence[tuple[int, int, Map]]
"""A matrix by subspace: the index of the row, that of the column, and the block."""


class Constraints:
    """The fixed rows of a system, and orthonormal bases N and L for its null spaces.

    A singular system is read as F(y) = L λ, with Nᵀy given. So N and L need not be null vectors of
    A and Aᵀ, which may change with z: it is enough that they are not orthogonal to those.

    Attributes
    ----------
    declared
        How many of the first columns the user gave. The others were found in the matrix.
    kept
        For how many of the first columns Nᵀy is that of the guess. For the others, which are
        `open`, the user's solver picks any value.
    """

    def __init__(self, stack: Stack, fixed: Indices, null: Array, left_null: Array) -> None:
        self.stack = stack
        self.fixed = fixed
        self.null = null
        self.left_null = left_null
        self.declared: int = null.shape[1]
        self.kept: int = null.shape[1]
        self._gathers: dict[Hashable, tuple[Pattern, Indices]] = {}

    def extended(self, null: Array, left_null: Array, *, keeps: bool) -> Constraints:
        """Return these with further null vectors. Without `keeps`, the declared are open too."""
        right = _orthonormal(self.stack, np.hstack([self.null, null]))
        left = _orthonormal(self.stack, np.hstack([self.left_null, left_null]))
        wider = Constraints(self.stack, self.fixed, right, left)
        wider.declared = self.declared
        wider.kept = self.kept if keeps else 0
        return wider

    @property
    def open(self) -> Array:
        return self.null[:, self.kept :]

    def inner(self, a: Array, b: Array) -> Array:
        """Return aᵀb."""
        return np.asarray(self.stack.comm.allreduce(a.T @ b))

    def along(self, basis: Array, x: Array) -> Array:
        """Return the orthogonal projection of x on a basis."""
        return basis @ self.inner(basis, x)

    @cached_property
    def pins(self) -> Indices:
        """Return a row for each null vector, such that fixing them makes the matrix regular."""
        return self._pivots[self._pivots >= 0]

    @cached_property
    def _pivots(self) -> Indices:
        return pivot_rows(self.stack.comm, self.null, self.left_null)

    def pinned_units(self) -> Array:
        """Return the unit vector of each pin."""
        units = np.zeros(self.null.shape)
        units[self.pins, np.flatnonzero(self._pivots >= 0)] = 1.0
        return units

    def product(self, blocks: Blocks, x: Array, transpose: bool = False) -> Array:
        """Return A x, or Aᵀx, with zero in the fixed rows."""
        given = self.stack.split(x)
        sums = [np.zeros(part.shape) for part in given]
        for i, j, block in blocks:
            row, column = (j, i) if transpose else (i, j)
            block.add_to(sums[row], given[column], transpose=transpose)
        y = self.stack.join(sums)
        y[self.fixed] = 0.0
        return y

    def matrix(self, blocks: Blocks) -> Sparse:
        """Join blocks by subspace, with the identity in the rows and columns that are removed."""
        fields = [(i, j, block) for i, j, block in blocks if isinstance(block, Sparse)]
        if len(fields) < len(blocks):
            return self._joined(blocks, 1.0)
        key = tuple((i, j, block.pattern) for i, j, block in fields)
        if key not in self._gathers:
            # Joining the entries' numbers once shows where each goes. Number 2 is the diagonal's 1.
            ends = np.cumsum([3, *(len(block.value) for *_, block in fields)])
            numbered = [
                (i, j, block.with_values(np.arange(*span, dtype=float)))
                for (i, j, block), span in zip(fields, pairwise(ends), strict=True)
            ]
            places = self._joined(numbered, 2.0).to_scipy()
            places.eliminate_zeros()
            pattern = Pattern(self.stack, self.stack, places.indptr, places.indices)
            self._gathers[key] = pattern, places.data.astype(np.intp) - 2
        pattern, sources = self._gathers[key]
        return Sparse(pattern, np.concatenate([[1.0], *(b.value for *_, b in fields)])[sources])

    def _joined(self, blocks: Blocks, unit: float) -> Sparse:
        stack = self.stack
        diagonal = stack.offset + np.arange(stack.local_size)
        pieces: list[Triplets] = [(diagonal, diagonal, np.zeros(stack.local_size))]
        for i, j, block in blocks:
            rows, columns, values = block.triplets()
            pieces.append((stack.renumber(i, rows), stack.renumber(j, columns), values))
        whole = Sparse.from_triplets(stack, stack, pieces).petsc
        removed = stack.offset + np.concatenate([self.fixed, self.pins])
        whole.zeroRowsColumns(removed.astype(PETSc.IntType), diag=unit)
        matrix = Sparse.from_csr(stack, stack, whole.getValuesCSR())
        whole.destroy()
        return matrix


class RegularError(SolveError):
    """A matrix that was found singular at the taped values is not so here."""


class JacobianInverse:
    """The inverse G of A with its fixed rows and columns removed, extended by zero.

    If A is singular, y = G b solves A y + L λ = b with Nᵀy = 0. With the `factor` S, that is
    G = (I − K Nᵀ) S (I − L Λᵀ), where K and Λ are the null vectors of this very A and Aᵀ, with
    NᵀK = LᵀΛ = I. A Krylov solver takes them to be N and L.
    """

    def __init__(self, constraints: Constraints, factor: Factor, *, pinned: bool = False) -> None:
        self._constraints = constraints
        self._factor = factor
        self._pinned = pinned
        self.nbytes = factor.nbytes
        self.null = constraints.null
        """K."""
        self._left_null = constraints.left_null
        self.gains_from_blocks = isinstance(factor, Deferred)
        """Whether it solves for several columns at once in less time than for one after another."""

    @classmethod
    def direct(
        cls, constraints: Constraints, blocks: Blocks, dimension: int, limit: float
    ) -> JacobianInverse:
        """Factorise the matrix with these blocks. See `factorize`."""
        matrix = constraints.matrix(blocks)
        inverse = cls(constraints, factorize(matrix, dimension, limit), pinned=True)
        entries = matrix.comm.allreduce(np.count_nonzero(matrix.value))
        inverse.gains_from_blocks = entries > 2 * matrix.rows.size  # so it is not lumped
        if constraints.null.shape[1]:
            inverse._find_null_vectors(blocks, matrix)
        return inverse

    def _find_null_vectors(self, blocks: Blocks, pinned: Sparse) -> None:
        """Set K and Λ. With the pins' unit vectors E, they come from E − S A E and E − SᵀAᵀE."""
        on = self._constraints
        units = on.pinned_units()
        right = units - self._solve_pinned(on.product(blocks, units), False)
        left = units - self._solve_pinned(on.product(blocks, units, True), True)
        schur = on.inner(units, on.product(blocks, right))  # zero, if A is singular
        if on.declared < len(schur):
            scale = diagonal_scale(pinned)
            scale[on.pins] = 0.0
            sizes = on.inner(abs(left), scale[:, None] * abs(right)).diagonal()
            if (abs(schur.diagonal()) > 100 * NEGLIGIBLE * sizes)[sizes > 0].any():
                raise RegularError("its matrix is singular at the taped values, but not here")
        try:
            pairing = np.linalg.inv(on.inner(left, on.left_null))
            right += self._solve_pinned(on.left_null.copy(), False) @ (pairing @ schur)
            self.null = right @ np.linalg.inv(on.inner(on.null, right))
        except np.linalg.LinAlgError as error:
            raise SolveError("the nullspace that it was given is not that of its matrix") from error
        self._left_null = left @ pairing.T
        self.nbytes += 16 * on.stack.size * len(schur) // on.stack.comm.size

    def _solve_pinned(self, b: Array, transpose: bool) -> Array:
        """Return S b, or Sᵀb. The right-hand side is overwritten."""
        if self._pinned:
            b[self._constraints.fixed] = 0.0
            b[self._constraints.pins] = 0.0
        return self._factor.solve(b, transpose)

    def solve(self, right: Sequence[Array], transpose: bool = False) -> list[Array]:
        """Solve for a block by subspace. The right-hand side is overwritten."""
        on = self._constraints
        b = on.stack.join(right)
        b[on.fixed] = 0.0
        if not on.null.shape[1]:
            return on.stack.split(self._factor.solve(b, transpose))
        if transpose:
            x = self._solve_pinned(b - on.null @ on.inner(self.null, b), True)
            return on.stack.split(x - self._left_null @ on.inner(on.left_null, x))
        x = self._solve_pinned(b - on.left_null @ on.inner(self._left_null, b), False)
        return on.stack.split(x - self.null @ on.inner(on.null, x))

    def effect_of_leftover(self, residual: Sequence[Array], first: int) -> list[Array]:
        """Return how far y would move if the part of L λ from column `first` on went to the pins.

        That is zero if the equation has a solution.
        """
        on = self._constraints
        r = on.stack.join(residual)[:, None].copy()
        r[on.fixed] = 0.0
        leftover = on.left_null[:, first:] @ on.inner(self._left_null[:, first:], r)
        return on.stack.split(self._solve_pinned(leftover, False)[:, 0])

    def bind(self, right: Sequence[Array], work: Array, transpose: bool) -> Call:
        """Return `solve` as an operation in place. `work` has eight columns, and is overwritten."""
        on = self._constraints
        b = right[0]
        if isinstance(self._factor, PanelFactors) and len(right) == 1 and not on.null.shape[1]:
            sweeps = self._factor.bind(b, b, work, transpose)

            def solve_regular() -> None:
                b[on.fixed] = 0.0
                sweeps()

            return solve_regular if len(on.fixed) else sweeps

        def solve() -> None:
            for block, solution in zip(right, self.solve(right, transpose), strict=True):
                block[...] = solution

        return solve


class Projection(Map):
    """One block, by subspace, of K Nᵀ: what a singular solve keeps of its guess."""

    def __init__(self, on: Constraints, null: Array, row: int, column: int) -> None:
        self._comm = on.stack.comm
        self._bases = [
            null[on.stack.rows(row), : on.kept],
            on.null[on.stack.rows(column), : on.kept],
        ]

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        left, right = self._bases[::-1] if transpose else self._bases

        def add() -> None:
            y[...] += scale * left @ self._comm.allreduce(right.T @ x)

        return add


def orthonormal(stack: Stack, vectors: Sequence[Sequence[Array]]) -> Array:
    """Return an orthonormal basis of vectors that are each given by subspace."""
    if not vectors:
        return np.zeros((stack.local_size, 0))
    return _orthonormal(stack, np.column_stack([stack.join(vector) for vector in vectors]))


def _orthonormal(stack: Stack, basis: Array) -> Array:
    """Gram–Schmidt, so the first columns keep their span."""
    triangle = np.linalg.cholesky(stack.comm.allreduce(basis.T @ basis))
    return np.asarray(np.linalg.solve(triangle, basis.T).T, dtype=float)

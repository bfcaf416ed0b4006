"""The inverse of a solve's Jacobian, on the unknowns that no boundary condition fixes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from firedrake.petsc import PETSc

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.pivoting import pivot_rows
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.factor import Factor, factorize
from hdsa_tape.linalg.sparse.kernels import Call
from hdsa_tape.linalg.sparse.layout import Stack
from hdsa_tape.linalg.sparse.operators import Map, Sparse, Triplets
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.linalg.sparse.pattern import Pattern


class Constraints:
    """The fixed rows of a system, and orthonormal bases of its null space and its transpose's."""

    def __init__(self, stack: Stack, fixed: Indices, null: Array, left_null: Array) -> None:
        self.stack = stack
        self.fixed = fixed
        self.null = null
        self.left_null = left_null
        self._gathers: dict[Hashable, tuple[Pattern, Indices]] = {}

    def along(self, basis: Array, x: Array) -> Array:
        """Return the orthogonal projection of x on a basis."""
        return basis @ self.stack.comm.allreduce(basis.T @ x)

    @cached_property
    def pins(self) -> Indices:
        """Return a row for each null vector, such that fixing them makes the matrix regular."""
        rows = pivot_rows(self.stack.comm, self.null, self.left_null)
        return rows[rows >= 0]

    def matrix(self, blocks: Sequence[tuple[int, int, Map]]) -> Sparse:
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

    def _joined(self, blocks: Sequence[tuple[int, int, Map]], unit: float) -> Sparse:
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


class JacobianInverse:
    """The pseudo-inverse of A with its fixed rows and columns removed, extended by zero."""

    def __init__(self, constraints: Constraints, factor: Factor, *, pinned: bool = False) -> None:
        self._constraints = constraints
        self._factor = factor
        self._pinned = pinned
        self.nbytes = factor.nbytes

    @classmethod
    def direct(
        cls,
        constraints: Constraints,
        blocks: Sequence[tuple[int, int, Map]],
        dimension: int,
        limit: float,
    ) -> JacobianInverse:
        """Factorise the matrix with these blocks, by subspace. See `factorize`."""
        return cls(
            constraints, factorize(constraints.matrix(blocks), dimension, limit), pinned=True
        )

    def solve(self, right: Sequence[Array], transpose: bool = False) -> list[Array]:
        """Solve for a block by subspace. The right-hand side is overwritten."""
        on = self._constraints
        b = on.stack.join(right)
        b[on.fixed] = 0.0
        if not on.null.shape[1]:
            return on.stack.split(self._factor.solve(b, transpose))
        null, left_null = (on.left_null, on.null) if transpose else (on.null, on.left_null)
        b -= on.along(left_null, b)
        if self._pinned:
            b[on.pins] = 0.0
        x = self._factor.solve(b, transpose)
        return on.stack.split(x - on.along(null, x))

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
    """One block, by subspace, of the projection N Nᵀ on the null space."""

    def __init__(self, constraints: Constraints, row: int, column: int) -> None:
        stack = constraints.stack
        self._comm = stack.comm
        self._bases = [constraints.null[stack.rows(part)] for part in (row, column)]

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        left, right = self._bases[::-1] if transpose else self._bases

        def add() -> None:
            y[...] += scale * left @ self._comm.allreduce(right.T @ x)

        return add


def orthonormal(stack: Stack, vectors: Sequence[Sequence[Array]]) -> Array:
    """Return an orthonormal basis of vectors that are each given by subspace."""
    if not vectors:
        return np.zeros((stack.local_size, 0))
    basis = np.column_stack([stack.join(vector) for vector in vectors])
    triangle = np.linalg.cholesky(stack.comm.allreduce(basis.T @ basis))
    return np.asarray(np.linalg.solve(triangle, basis.T).T, dtype=float)

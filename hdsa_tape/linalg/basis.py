"""A growing orthonormal basis that keeps every product made with it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_triangular

from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.free_memory import available, describe
from hdsa_tape.linalg.field_scales import field_scales
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.memory.ledger import MemoryLedger
from hdsa_tape.memory.scratch import scratch_folder

_EPSILON = float(np.finfo(float).eps)
_SQUARES = 6  # matrices of the size of T: with it, its eigenvectors and their Gram matrices
_WORTH_ASKING = 1e7  # bytes; asking the system what is free takes up to a millisecond


@dataclass(frozen=True)
class Metric:
    """A positive definite operator N, which defines an inner product, and its inverse."""

    apply: Operator
    solve: Operator


class Columns:
    """A block that grows by columns without being copied each time, on disk beyond its budget."""

    def __init__(self, rows: int, ledger: MemoryLedger) -> None:
        self._ledger = ledger
        self._store = np.empty((0, rows))
        self._count = 0

    def append(self, block: Array) -> None:
        end = self._count + block.shape[1]
        if end > len(self._store):
            # Pages take no memory until they are written.
            self._allocate(max(2 * end, 32))
        self._store[self._count : end] = block.T
        self._count = end

    def move(self) -> None:
        self._allocate(len(self._store))

    def _allocate(self, capacity: int) -> None:
        store = self._ledger.empty((capacity, self._store.shape[1]))
        store[: self._count] = self._store[: self._count]
        self._store = store
        if store.flags.owndata:
            self._ledger.movable.add(self)
        else:
            self._ledger.movable.discard(self)

    def copy(self) -> Columns:
        other = Columns(self._store.shape[1], self._ledger)
        other.append(self.array)
        return other

    def combined(self, coefficients: Array) -> Array:
        """Return the block times a matrix, within the same budget."""
        product = self._ledger.empty((self._store.shape[1], coefficients.shape[1]))
        return np.matmul(self.array, coefficients, out=product)

    @property
    def array(self) -> Array:
        return self._store[: self._count].T


class Basis:
    """Q with QᵀN Q = I, and with it N Q, A Q, BᵀQ and T = QᵀA Q.

    Parameters
    ----------
    space, metric
        Where the vectors live, and N.
    action
        V ↦ (A V, BᵀV), with A symmetric.
    coupling_rows
        The number of rows of BᵀV on this rank.
    free
        If given, Q keeps to the rows at which this is 1. N and A must not lead out of those.

    Attributes
    ----------
    dimension
        The number of rows that Q may use.
    """

    def __init__(
        self,
        space: Space,
        metric: Metric,
        action: Callable[[Array], tuple[Array, Array]],
        coupling_rows: int,
        free: Array | None = None,
    ) -> None:
        self.space = space
        self.metric = metric
        self.action = action
        self.free = free
        self.dimension = space.size if free is None else int(space.sum(np.count_nonzero(free)))
        self.matrix: Array = np.zeros((0, 0))
        heights = [space.local_size] * 3 + [coupling_rows]
        self._columns = [Columns(rows, space.ledger) for rows in heights]

    @property
    def size(self) -> int:
        return len(self.matrix)

    @property
    def complete(self) -> bool:
        """Whether Q spans all that it may."""
        return self.size >= self.dimension

    @property
    def vectors(self) -> Array:
        """Q."""
        return self._columns[0].array

    @property
    def duals(self) -> Array:
        """N Q."""
        return self._columns[1].array

    @property
    def products(self) -> Array:
        """A Q."""
        return self._columns[2].array

    @property
    def couplings(self) -> Array:
        """BᵀQ."""
        return self._columns[3].array

    def combined(self, coefficients: Array) -> Array:
        """Return Q S, which may be as large as Q, and so on disk."""
        return self._columns[0].combined(coefficients)

    @cached_property
    def vector_scales(self) -> Array:
        """What to divide random vectors by, as a column, to give each field its share in N."""
        return field_scales(self.space, self._on_free(self.metric.apply))[:, None]

    @cached_property
    def load_scales(self) -> Array:
        """The same for random loads, in N⁻¹."""
        return field_scales(self.space, self._on_free(self.metric.solve))[:, None]

    def _on_free(self, operator: Operator) -> Operator:
        free = self.free
        if free is None:
            return operator
        return lambda block: free[:, None] * operator(free[:, None] * block)

    def copy(self) -> Basis:
        """Return a basis that can grow without changing this one."""
        other = Basis(self.space, self.metric, self.action, 0, self.free)
        other.matrix = self.matrix
        other._columns = [columns.copy() for columns in self._columns]
        return other

    def append(self, block: Array, duals: Array, known: tuple[Array, Array] | None = None) -> Array:
        """Add what `orthonormalize` returned, and return A times it: `known`, or new actions."""
        self._require_room(block.shape[1])
        products, couplings = known or self.action(np.ascontiguousarray(block))
        self.store(block, duals, products, couplings)
        # Later products are the smaller ones, so their rounding errors are smaller too.
        border = self.space.inner(self.vectors, products)
        if not np.isfinite(border).all():
            raise AnalysisError(
                "A Hessian action is not finite. J must be twice differentiable at the estimate: "
                "look for a square root, a power or a logarithm of zero."
            )
        old = self.size
        corner = border[self.size :]
        self.matrix = np.block(
            [[self.matrix, border[:old]], [border[:old].T, (corner + corner.T) / 2]]
        )
        return products

    def store(self, block: Array, duals: Array, products: Array, couplings: Array) -> None:
        """Add columns to Q, N Q, A Q and BᵀQ. The caller extends `matrix`."""
        for columns, new in zip(self._columns, (block, duals, products, couplings), strict=True):
            columns.append(new)
        count = self.vectors.shape[1]
        self.space.ledger.hold("the basis' dense algebra", 8.0 * _SQUARES * count**2)

    def clear(self) -> None:
        """Drop all vectors."""
        self.matrix = np.zeros((0, 0))
        self._columns = [Columns(len(old.array), self.space.ledger) for old in self._columns]

    def _has_room(self, width: int) -> bool:
        """Whether memory or a disk can take so many new columns, and one copy of Q."""
        comm = self.space.comm
        needed = self._needed(width)
        if needed <= _WORTH_ASKING or needed <= available(comm):
            return True
        # On disk each of the three blocks is copied to a file of twice its size.
        return min(comm.allgather(scratch_folder().room())) > 6 * needed

    def _needed(self, width: int) -> float:
        return 8.0 * (self.size + 4 * width) * self.space.size / self.space.comm.size

    def _require_room(self, width: int) -> None:
        if not self._has_room(width):
            comm = self.space.comm
            needed = describe(self._needed(width))
            raise AnalysisError(
                f"The eigensolver holds {self.size} vectors and needs {needed} more a rank, but "
                f"only {describe(available(comm))} is free. Raise lambda_min, lower max_actions or "
                "the memory budget, or use more machines. The vectors cannot go to disk, as "
                f"{comm.bcast(scratch_folder().obstacle())}."
            )

    def extend(self, block: Array) -> int:
        """Add what is new in the span of a block, and return how many vectors that was."""
        block, duals = self.orthonormalize(block)
        if block.shape[1]:
            self.append(block, duals)
        return block.shape[1]

    def orthonormalize(self, block: Array) -> tuple[Array, Array]:
        """Return X and N X, where X is N-orthonormal and [Q, X] spans [Q, block].

        Each sweep projects Q out and rescales through the Gram matrix. What rounding left of a
        dependent column may come back as a new direction; otherwise that column is dropped.
        """
        room = max(self.dimension - self.size, 0)
        block = block if self.free is None else self.free[:, None] * block
        for sweep in range(4):
            if not (room and block.shape[1]):
                return block[:, :0], block[:, :0]
            if self.size:
                block = block - self.vectors @ self.space.inner(self.duals, block)
            duals = self.metric.apply(block)
            gram = self.space.inner(block, duals)
            gram = (gram + gram.T) / 2
            if sweep and np.linalg.eigvalsh(gram)[0] > 0.25:
                return block @ (factor := _inverse_cholesky(gram)), duals @ factor
            if sweep < 3:
                block = block @ _whitening(gram, room)
        values, rotation = np.linalg.eigh(gram)
        factor = rotation[:, values > 0.25] / np.sqrt(values[values > 0.25])
        return block @ factor, duals @ factor


def _inverse_cholesky(gram: Array) -> Array:
    # Triangular, so that a column with a huge product is not stirred into the others.
    return solve_triangular(np.linalg.cholesky(gram), np.eye(len(gram)), lower=True).T


def _whitening(gram: Array, room: int) -> Array:
    """Return F, of at most `room` columns, that takes FᵀG F towards the identity."""
    scale = np.sqrt(np.abs(np.diag(gram)))
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    scaled = gram * inverse * inverse[:, None]
    values, rotation = np.linalg.eigh(scaled)
    if values[0] < -1e-2:
        raise IndefiniteError("An inner product is not positive definite.")
    if values[0] > 1e-4 and len(gram) <= room:
        return inverse[:, None] * _inverse_cholesky(scaled)
    kept = np.arange(len(gram))[::-1][: min(room, np.count_nonzero(scale))]
    return inverse[:, None] * rotation[:, kept] / np.sqrt(values[kept].clip(_EPSILON))

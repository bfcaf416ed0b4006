"""Linear maps between variables, applied to blocks of shape (rows, directions)."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from hdsa_tape.aliases import Comm
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call, address, kernel
from hdsa_tape.linalg.sparse.layout import Layout, Stack
from hdsa_tape.linalg.sparse.pattern import Pattern

Triplets = tuple[Any, Any, Array]
"""Global rows, global columns and values. Each entry is listed by one rank."""


class NoEntriesError(Exception):
    """The map is known only by its action."""


class Map(ABC):
    """A linear map K. `nbytes` is its mean size on a rank, so that all ranks budget alike."""

    nbytes = 0

    @abstractmethod
    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        """Return the operation y += scale · K x, or with Kᵀ, on contiguous blocks."""

    def add_to(self, y: Array, x: Array, scale: float = 1.0, transpose: bool = False) -> None:
        x = np.ascontiguousarray(x, dtype=float)
        self.bind(y, x, scale, transpose)()

    def triplets(self) -> Triplets:
        raise NoEntriesError

    def moved(self, keep: Callable[[Array], Array]) -> Map | None:
        """Return this map on the copy that `keep` makes of its values, if it has one such array."""
        return None


class Complement(Map):
    """A symmetric map E − Cᵀ K⁻¹ C, which is dense though its blocks are sparse."""

    @abstractmethod
    def blocks(self) -> tuple[Layout, Triplets, Triplets, Triplets]:
        """Return the layout of K, which may be empty, and the entries of E, C and K."""


def to_dense(block: Array, comm: Comm) -> PETSc.Mat:
    """Copy a block into a PETSc matrix."""
    rows, columns = block.shape
    dense = PETSc.Mat().createDense(((rows, None), (None, columns)), comm=comm)
    dense.getDenseArray()[...] = block
    dense.assemble()
    return dense


class Sparse(Map):
    """A sparse matrix: a value for each of this rank's entries in a pattern."""

    def __init__(self, pattern: Pattern, value: Array) -> None:
        self.pattern = pattern
        self.value = np.ascontiguousarray(value, dtype=float)
        self.rows = pattern.rows
        self.columns = pattern.columns
        self.comm = pattern.comm
        self.nbytes = 8 * pattern.entries // self.comm.size
        self._address = address(self.value)

    @classmethod
    def from_csr(cls, rows: Layout | Stack, columns: Layout | Stack, csr: Sequence[Any]) -> Sparse:
        """Take this rank's row starts, global column indices and values."""
        start, column, value = csr
        return cls(Pattern(rows, columns, start, column), value)

    @classmethod
    def from_triplets(
        cls, rows: Layout | Stack, columns: Layout | Stack, pieces: Sequence[Triplets]
    ) -> Sparse:
        """Sum entries that may belong to any rank."""
        empty = (np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))
        i, j, values = (np.concatenate(arrays) for arrays in zip(empty, *pieces, strict=True))
        if rows.comm.size == 1:
            csr = sparse.csr_array((values, (i, j)), shape=(rows.size, columns.size))
            return cls.from_csr(rows, columns, (csr.indptr, csr.indices, csr.data))
        matrix = PETSc.Mat().create(comm=rows.comm)
        matrix.setSizes(((rows.local_size, rows.size), (columns.local_size, columns.size)))
        matrix.setType("aij")
        matrix.setPreallocationCOO(i.astype(PETSc.IntType), j.astype(PETSc.IntType))
        matrix.setValuesCOO(values)
        result = cls.from_csr(rows, columns, matrix.getValuesCSR())
        matrix.destroy()
        return result

    def with_values(self, value: Array) -> Sparse:
        return Sparse(self.pattern, value)

    def moved(self, keep: Callable[[Array], Array]) -> Sparse:
        return self.with_values(keep(self.value))

    def to_scipy(self) -> sparse.csr_array:
        shape = (self.rows.local_size, self.columns.size)
        return sparse.csr_array((self.value, self.pattern.column, self.pattern.start), shape=shape)

    @cached_property
    def petsc(self) -> PETSc.Mat:
        sizes = [(side.local_size, side.size) for side in (self.rows, self.columns)]
        indices = (self.pattern.start, self.pattern.column)
        start, column = (index.astype(PETSc.IntType) for index in indices)
        return PETSc.Mat().createAIJ(sizes, csr=(start, column, self.value), comm=self.comm)

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        return self.pattern.bind(self._address, y, x, scale, transpose)

    def __call__(self, x: Array) -> Array:
        y = np.zeros((self.rows.local_size, x.shape[1]))
        self.add_to(y, x)
        return y

    def triplets(self) -> Triplets:
        return self.pattern.row_of_entries() + self.rows.offset, self.pattern.column, self.value


class Diagonal(Map):
    """A diagonal map within one layout; a single value stands for a multiple of the identity."""

    def __init__(self, layout: Layout, value: Array | float) -> None:
        self.layout = layout
        self.value = np.asarray(value, dtype=float).reshape(-1, 1)
        self.nbytes = 8 * layout.size // layout.comm.size

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        def add() -> None:
            y[...] += scale * self.value * x

        return add

    def triplets(self) -> Triplets:
        index = self.layout.offset + np.arange(self.layout.owned)
        values = np.broadcast_to(self.value[:, 0], self.layout.local_size)
        return index, index, values[: self.layout.owned]

    def moved(self, keep: Callable[[Array], Array]) -> Diagonal:
        return Diagonal(self.layout, keep(self.value))


class Column(Map):
    """The map from a scalar to a field, or with `row` the map from a field to a scalar."""

    def __init__(self, layout: Layout, value: Array, *, row: bool = False) -> None:
        self.layout = layout
        self.value = np.ascontiguousarray(value, dtype=float)
        self.row = row
        self.nbytes = 8 * layout.size // layout.comm.size

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        if transpose == self.row:
            operands = (address(self.value), len(y), scale, address(x), address(y), y.shape[1])
            return partial(kernel("products", "add_outer", "pidppi"), *operands)

        def add() -> None:
            comm = self.layout.comm
            local = self.value @ x
            y[...] += scale * (comm.allreduce(local) if comm.size > 1 else local)

        return add

    def triplets(self) -> Triplets:
        (nonzero,) = np.nonzero(self.value)
        field = self.layout.offset + nonzero
        scalar = np.zeros_like(nonzero)
        return (*((scalar, field) if self.row else (field, scalar)), self.value[nonzero])

    def moved(self, keep: Callable[[Array], Array]) -> Column:
        return Column(self.layout, keep(self.value), row=self.row)


class Transposed(Map):
    def __init__(self, original: Map) -> None:
        self.original = original
        self.nbytes = original.nbytes

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        return self.original.bind(y, x, scale, not transpose)

    def triplets(self) -> Triplets:
        rows, columns, values = self.original.triplets()
        return columns, rows, values

    def moved(self, keep: Callable[[Array], Array]) -> Transposed | None:
        original = self.original.moved(keep)
        return None if original is None else Transposed(original)


class Action(Map):
    """A map known by its action, and its transpose's, on one vector."""

    def __init__(
        self, apply: Callable[[Array], Array], transpose: Callable[[Array], Array]
    ) -> None:
        self._actions = (apply, transpose)

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        def add() -> None:
            for direction in range(x.shape[1]):
                y[:, direction] += scale * self._actions[transpose](x[:, direction].copy())

        return add


def from_values(rows: Layout, columns: Layout, value: Array | float) -> Map:
    """Return the map whose one free dimension, or diagonal, holds these values."""
    if rows.is_field == columns.is_field:
        return Diagonal(rows, value)
    field = rows if rows.is_field else columns
    return Column(field, np.broadcast_to(value, field.local_size).copy(), row=columns.is_field)

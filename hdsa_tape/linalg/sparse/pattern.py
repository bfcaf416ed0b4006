"""Where the entries of a sparse matrix lie, and products with any values there."""

from __future__ import annotations

import ctypes
from functools import cache, cached_property, partial
from typing import Any

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import POINTER, Call, address, kernel, new_block
from hdsa_tape.linalg.sparse.layout import Layout, Stack, star_forest


class _Local(ctypes.Structure):
    """This rank's rows, with its own columns numbered first and its ghosts after them."""

    _fields_ = [("start", POINTER), ("column", POINTER), ("rows", ctypes.c_int)]

    def __init__(self, start: Indices, column: Indices) -> None:
        self.arrays = [np.ascontiguousarray(index, dtype=np.intc) for index in (start, column)]
        super().__init__(*map(address, self.arrays), len(start) - 1)
        self.address = ctypes.addressof(self)
        self.multiply_add = kernel("products", "multiply_add", "ppidppi")


@cache
def _row_type(width: int) -> Any:
    return MPI.DOUBLE if width == 1 else MPI.DOUBLE.Create_contiguous(width).Commit()


class _Halo:
    """Moves the rows `ghosts` of a block from their owners to this rank, and sums them back."""

    def __init__(self, columns: Layout | Stack, ghosts: Indices) -> None:
        self._forest = star_forest(columns.comm, columns.local_size, ghosts)
        self._owned = columns.local_size
        self._size = columns.local_size + len(ghosts)

    def with_ghosts(self, x: Array) -> Array:
        whole = new_block(self._size, x.shape[1], np.empty)
        exchange = (_row_type(x.shape[1]), x, whole[self._owned :], MPI.REPLACE)
        self._forest.bcastBegin(*exchange)
        whole[: self._owned] = x
        self._forest.bcastEnd(*exchange)
        return whole

    def gather(self, product: Any, x: Array, y: Array) -> None:
        """Apply a local product to x with its ghosts."""
        whole = self.with_ghosts(x)
        product(address(whole), address(y), x.shape[1])

    def scatter(self, product: Any, x: Array, y: Array) -> None:
        """Apply a local product whose result has ghosts, and add that to y."""
        whole = new_block(self._size, x.shape[1])
        product(address(x), address(whole), x.shape[1])
        y += whole[: self._owned]
        exchange = (_row_type(y.shape[1]), whole[self._owned :], y, MPI.SUM)
        self._forest.reduceBegin(*exchange)
        self._forest.reduceEnd(*exchange)


class Pattern:
    """This rank's rows in CSR format, with global column indices. A form's matrices share one."""

    def __init__(
        self, rows: Layout | Stack, columns: Layout | Stack, start: Indices, column: Indices
    ) -> None:
        self.rows = rows
        self.columns = columns
        self.comm = rows.comm
        self.start = start
        self.column = column
        self.entries: int = self.comm.allreduce(len(column))

    @cached_property
    def _parts(self) -> tuple[_Local, _Halo | None]:
        if self.comm.size == 1:
            return _Local(self.start, self.column), None
        local = self.column - self.columns.offset
        owned = self.columns.local_size
        foreign = (local < 0) | (local >= owned)
        ghosts, places = np.unique(self.column[foreign], return_inverse=True)
        local[foreign] = owned + places
        halo = _Halo(self.columns, ghosts) if self.comm.allreduce(len(ghosts)) else None
        return _Local(self.start, local), halo

    @property
    def local_address(self) -> int:
        """Where this rank's rows are, for a kernel. Its columns are the rows of `with_ghosts`."""
        return self._parts[0].address

    @property
    def has_ghosts(self) -> bool:
        """Whether any rank's rows reach the columns of another."""
        return self._parts[1] is not None

    def with_ghosts(self, x: Array) -> Array:
        """Return a block like the columns, followed by the rows of it that other ranks own."""
        halo = self._parts[1]
        return x if halo is None else halo.with_ghosts(x)

    def row_of_entries(self) -> Indices:
        """Return the row of each entry, counted on this rank."""
        return np.repeat(np.arange(self.rows.local_size), np.diff(self.start))

    def at_entries(self, x: Array) -> Array:
        """Return, for each entry, the value of a vector in its column."""
        return self.with_ghosts(x[:, None])[self._parts[0].arrays[1], 0]

    def bind(self, values: int, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        """Return y += scale · A x, or with Aᵀ, where A's entries are at the address `values`."""
        local, halo = self._parts
        product = partial(local.multiply_add, local.address, values, transpose, scale)
        if halo is None:
            return partial(product, address(x), address(y), x.shape[1])
        return partial(halo.scatter if transpose else halo.gather, product, x, y)

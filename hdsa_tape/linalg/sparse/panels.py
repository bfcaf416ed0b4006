"""Solves with serial LU factors that are packed into dense panels; see panels.c."""

from __future__ import annotations

import ctypes
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import POINTER, Call, address, kernel, new_block


def integers(array: Any) -> Indices:
    return np.ascontiguousarray(array, dtype=np.intc)


def pointers(*addresses: int) -> Any:
    return (POINTER * len(addresses))(*addresses)


class Panels(ctypes.Structure):
    """A unit lower triangle."""

    _fields_ = [
        *((name, POINTER) for name in ("width", "height", "row", "value")),
        *((name, ctypes.c_long) for name in ("panels", "rows", "values")),
    ]

    def __init__(self, *arrays: Any) -> None:
        """Take the panels' widths and heights, their rows, and their values."""
        self.arrays = arrays
        super().__init__(*map(address, arrays), *map(len, arrays[1:]))

    @classmethod
    def of_triangle(cls, triangle: sparse.csc_array, old: Indices, new: Indices) -> Panels:
        """Pack a triangle with its diagonal, and renumber its rows and columns."""
        size = len(old)
        given = (integers(triangle.indptr), integers(triangle.indices), triangle.data, old, new)
        width, height, work = (np.empty(size, dtype=np.intc) for _ in range(3))
        columns = pointers(*map(address, given))
        counted = cls(width, height, work, work)
        counted.panels = counted.rows = counted.values = 0
        kernel("panels", "plan_panels", "pipp")(columns, size, ctypes.byref(counted), address(work))
        sides = (side[size - counted.panels :].copy() for side in (width, height))
        packed = cls(*sides, np.empty(counted.rows, dtype=np.intc), np.zeros(counted.values))
        kernel("panels", "fill_panels", "pipp")(columns, size, ctypes.byref(packed), address(work))
        return packed

    def sorted(self) -> Panels:
        """Return the same shape, with each panel's rows ascending and no room for values."""
        width, height, row, _ = self.arrays
        offsets = np.repeat(np.arange(len(width), dtype=np.int64), height) << 32
        shape = Panels(width, height, integers(np.sort(offsets + row) - offsets), np.empty(0))
        shape.values = self.values
        return shape

    def blank(self) -> Panels:
        return Panels(*self.arrays[:3], np.empty(self.values))


def postorder(lower: sparse.csr_array) -> Indices:
    """Return the new number of each unknown of a symmetric pattern, given its lower triangle."""
    start = integers(lower.indptr)
    column = integers(lower.indices)
    size = lower.shape[0]
    new = np.empty(size, dtype=np.intc)
    work = np.empty(3 * size, dtype=np.intc)
    kernel("panels", "postorder", "ppipp")(
        address(start), address(column), size, address(new), address(work)
    )
    return new


class PanelFactors:
    """A Factor of A. Scaled and reordered, by rows and by columns, that is (I + L) D (I + U)."""

    plan: object = None
    """What made it, which is worth keeping for the next matrix."""

    def __init__(
        self,
        L: Panels,
        U: Panels,
        inverse: Array,
        scales: Sequence[Array],
        orders: Sequence[Indices],
    ) -> None:
        self.triangles = (L, U)
        self.inverse_pivots = inverse
        self._vectors = (inverse, *scales, *orders)
        first, second = map(ctypes.addressof, self.triangles)
        pivot, rows, columns, row_order, column_order = map(address, self._vectors)
        self._sides = (
            pointers(first, second, pivot, rows, columns, row_order, column_order),
            pointers(second, first, pivot, columns, rows, column_order, row_order),
        )
        arrays = {id(x): x for x in (*self._vectors, *L.arrays, *U.arrays)}
        self.nbytes = sum(array.nbytes for array in arrays.values())
        self._solve = kernel("panels", "solve", "pipppi")

    @property
    def lower(self) -> Array:
        """The values of L's panels."""
        return self.triangles[0].arrays[3]

    @property
    def pivots(self) -> Array:
        """D."""
        with np.errstate(all="ignore"):
            return 1 / self.inverse_pivots

    @classmethod
    def of_superlu(
        cls, matrix: sparse.csc_array, lu: Any, left: Array, right: Array
    ) -> PanelFactors:
        """Take SuperLU's `lu` of `matrix` = diag(left) A diag(right)."""
        entries = matrix.tocoo()
        i = lu.perm_r[entries.row]
        j = lu.perm_c[entries.col]
        entries.coords = (np.maximum(i, j), np.minimum(i, j))
        new = postorder(entries.tocsr())
        old = integers(np.argsort(new))
        lower = lu.L
        upper = lu.U
        pivots = upper.diagonal()
        upper.data /= pivots[upper.indices]
        L, U = (Panels.of_triangle(side, old, new) for side in (lower, upper.T.tocsc()))
        return cls(L, U, 1 / pivots[old], (left, right), (new[lu.perm_r], new[lu.perm_c]))

    def bind(self, x: Array, b: Array, work: Array, transpose: bool) -> Call:
        """Return the operation x = A⁻¹ b, or A⁻ᵀ b, where x may be b. `work` has eight columns."""
        blocks = map(address, (b, x, work))
        return partial(self._solve, self._sides[transpose], len(b), *blocks, b.shape[1])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        b = np.ascontiguousarray(b, dtype=float)
        rows, columns = b.shape
        x = new_block(rows, columns, np.empty)
        work = new_block(rows, 8, np.empty)
        self.bind(x, b, work, transpose)()
        return x

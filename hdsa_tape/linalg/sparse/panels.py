"""Solves with serial LU factors that are packed into dense panels; see panels.c."""

from __future__ import annotations

import ctypes
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import POINTER, Call, address, kernel, new_block


def _integers(array: Any) -> Indices:
    return np.ascontiguousarray(array, dtype=np.intc)


def _pointers(*addresses: int) -> Any:
    return (POINTER * len(addresses))(*addresses)


class _Panels(ctypes.Structure):
    """A unit lower triangle, given in CSC format, with its rows and columns renumbered."""

    _fields_ = [
        *((name, POINTER) for name in ("width", "height", "row", "value")),
        *((name, ctypes.c_long) for name in ("panels", "rows", "values")),
    ]

    def __init__(self, triangle: sparse.csc_array, old: Indices, new: Indices) -> None:
        size = len(old)
        given = (_integers(triangle.indptr), _integers(triangle.indices), triangle.data, old, new)
        width, height, work = (np.empty(size, dtype=np.intc) for _ in range(3))
        super().__init__(address(width), address(height))
        arguments = (_pointers(*map(address, given)), size, ctypes.byref(self), address(work))
        kernel("panels", "plan_panels", "pipp")(*arguments)
        self.arrays = (
            width[size - self.panels :].copy(),
            height[size - self.panels :].copy(),
            np.empty(self.rows, dtype=np.intc),
            np.zeros(self.values),
        )
        self.width, self.height, self.row, self.value = map(address, self.arrays)
        kernel("panels", "fill_panels", "pipp")(*arguments)


def _postorder(matrix: sparse.csc_array, lu: Any) -> Indices:
    entries, size = matrix.tocoo(), matrix.shape[0]
    i, j = lu.perm_r[entries.row], lu.perm_c[entries.col]
    entries.coords = (np.maximum(i, j), np.minimum(i, j))
    pattern = entries.tocsr()
    start, column = _integers(pattern.indptr), _integers(pattern.indices)
    new, work = np.empty(size, dtype=np.intc), np.empty(3 * size, dtype=np.intc)
    kernel("panels", "postorder", "ppipp")(
        address(start), address(column), size, address(new), address(work)
    )
    return new


class PanelFactors:
    """A Factor of A, from SuperLU's `lu` of `matrix` = diag(left) A diag(right)."""

    def __init__(self, matrix: sparse.csc_array, lu: Any, left: Array, right: Array) -> None:
        new = _postorder(matrix, lu)
        old = _integers(np.argsort(new))
        lower, upper = lu.L, lu.U
        pivots = upper.diagonal()
        upper.data /= pivots[upper.indices]
        self._triangles = (_Panels(lower, old, new), _Panels(upper.T.tocsc(), old, new))
        self._vectors = (1 / pivots[old], left, right, new[lu.perm_r], new[lu.perm_c])
        L, U = map(ctypes.addressof, self._triangles)
        pivot, rows, columns, row_order, column_order = map(address, self._vectors)
        self._sides = (
            _pointers(L, U, pivot, rows, columns, row_order, column_order),
            _pointers(U, L, pivot, columns, rows, column_order, row_order),
        )
        arrays = (*self._vectors, *(array for own in self._triangles for array in own.arrays))
        self.nbytes = sum(array.nbytes for array in arrays)
        self._solve = kernel("panels", "solve", "pipppi")

    def bind(self, x: Array, b: Array, work: Array, transpose: bool) -> Call:
        """Return the operation x = A⁻¹ b, or A⁻ᵀ b, where x may be b. `work` has eight columns."""
        blocks = map(address, (b, x, work))
        return partial(self._solve, self._sides[transpose], len(b), *blocks, b.shape[1])

    def solve(self, b: Array, transpose: bool = False) -> Array:
        b, (rows, columns) = np.ascontiguousarray(b, dtype=float), b.shape
        x, work = new_block(rows, columns, np.empty), new_block(rows, 8, np.empty)
        self.bind(x, b, work, transpose)()
        return x

"""Bindings of kernels.c, which PyOP2 compiles and caches as it does Firedrake's own kernels."""

from __future__ import annotations

import ctypes
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

from hdsa_tape.linalg.space import Array

_POINTER = ctypes.c_void_p


class _Csr(ctypes.Structure):
    _fields_ = [
        *((name, _POINTER) for name in ("start", "column", "value")),
        ("rows", ctypes.c_int),
    ]


@cache
def _library() -> Any:
    source = Path(__file__).with_suffix(".c").read_text(encoding="utf-8")
    # The kernels are vectorised across directions; vectorising along rows too only slows them.
    library = load(source, "c", cppargs=("-fno-tree-vectorize",), comm=MPI.COMM_SELF)
    integer, real = ctypes.c_int, ctypes.c_double
    library.multiply_add.argtypes = [_POINTER, integer, real, _POINTER, _POINTER, integer]
    library.solve.argtypes = [_POINTER, _POINTER, _POINTER, _POINTER, integer]
    library.multiply_add.restype = library.solve.restype = None
    # Freeing one large array makes glibc keep a sweep's blocks for the next sweep. Otherwise it
    # returns them to the system, and a fifth of an action goes to page faults.
    np.empty(4_000_000)
    return library


def aligned_zeros(rows: int, columns: int) -> Array:
    """Return a zero block whose rows of eight do not straddle cache lines."""
    if columns < 4:
        return np.zeros((rows, columns))
    buffer = np.zeros(rows * columns + 8)
    skip = -buffer.ctypes.data % 64 // 8
    return buffer[skip : skip + rows * columns].reshape(rows, columns)


class Compressed:
    """A serial CSR matrix as the kernels read it."""

    def __init__(self, start: Any, column: Any, value: Array) -> None:
        self.arrays = (
            np.ascontiguousarray(start, dtype=np.intc),
            np.ascontiguousarray(column, dtype=np.intc),
            np.ascontiguousarray(value, dtype=float),
        )
        self._struct = _Csr(*(array.ctypes.data for array in self.arrays), len(start) - 1)
        self.address = ctypes.addressof(self._struct)

    def multiply_add(self, y: Array, x: Array, scale: float, transpose: bool) -> None:
        """y += scale · A x, or with Aᵀ. y must be contiguous."""
        x = np.ascontiguousarray(x)
        _library().multiply_add(
            self.address, transpose, scale, x.ctypes.data, y.ctypes.data, x.shape[1]
        )


class Substitution:
    """The two triangular sweeps of a serial factorisation; see `Factors` in kernels.c."""

    def __init__(
        self,
        triangles: tuple[Any, Any],
        pivots: Array,
        scales: tuple[Array, Array],
        orders: tuple[Any, Any],
    ) -> None:
        self._triangles = [Compressed(t.indptr, t.indices, t.data) for t in triangles]
        self._vectors = [1 / pivots, *scales, *(order.astype(np.intc) for order in orders)]
        addresses = [t.address for t in self._triangles] + [v.ctypes.data for v in self._vectors]
        self._struct = (_POINTER * len(addresses))(*addresses)

    def __call__(self, b: Array) -> Array:
        b = np.ascontiguousarray(b)
        rows, columns = b.shape
        x, work = aligned_zeros(rows, columns), aligned_zeros(rows, min(columns, 8))
        _library().solve(self._struct, b.ctypes.data, x.ctypes.data, work.ctypes.data, columns)
        return x

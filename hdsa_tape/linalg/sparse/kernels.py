"""Load the C kernels, which PyOP2 compiles and caches as it does Firedrake's own."""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

from hdsa_tape.linalg.space import Array

Call = Callable[[], None]
"""An operation on certain contiguous arrays. It may know them, and its matrix, only by address."""

POINTER = ctypes.c_void_p
_TYPES = {"p": POINTER, "i": ctypes.c_int, "d": ctypes.c_double}
# The kernels are vectorised by hand; the compiler's attempts only slow them.
_FLAGS = ("-fno-tree-vectorize",)


@cache
def _library(name: str) -> Any:
    files = (Path(__file__).with_name(f"{stem}.c") for stem in ("lanes", *name.split()))
    source = "".join(file.read_text(encoding="utf-8") for file in files)
    # Freeing one large array makes glibc keep a sweep's blocks for the next sweep. Otherwise it
    # returns them to the system, and a fifth of an action goes to page faults.
    np.empty(4_000_000)
    return load(source, "c", cppargs=_FLAGS, comm=MPI.COMM_SELF)


@cache
def kernel(file: str, name: str, arguments: str) -> Any:
    """Return a C function, with a letter for each argument: pointer, integer or double."""
    function = getattr(_library(file), name)
    function.argtypes = [_TYPES[letter] for letter in arguments]
    function.restype = None
    return function


def address(array: Any) -> int:
    """Return where a contiguous array starts. The caller must keep the array alive."""
    try:
        # A quarter of the time of NumPy's way, which tells on small blocks.
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    except (TypeError, ValueError):  # read-only or empty
        if not array.flags.c_contiguous:
            raise
        return int(array.ctypes.data)


def new_block(rows: int, columns: int, make: Any = np.zeros) -> Array:
    """Return a block whose rows of four or eight do not straddle cache lines."""
    if columns < 4:
        return make((rows, columns))
    buffer = make(rows * columns + 8)
    skip = -address(buffer) % 64 // 8
    return buffer[skip : skip + rows * columns].reshape(rows, columns)

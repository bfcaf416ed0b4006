"""A matrix's assembly loop that adds straight into an array of its entries; see entry_sink.c."""

from __future__ import annotations

import ctypes
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyop2.compilation import load
from pyop2.global_kernel import _generate_code_from_global_kernel


class _Sink(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("start", "column", "value", "place")),
        ("count", ctypes.c_long),
    ]


class MappedLoop:
    """A PyOP2 loop, with the PETSc matrix at `handle` replaced by the arrays `csr`."""

    def __init__(self, loop: Any, handle: int, csr: tuple[Any, ...]) -> None:
        kernel = loop.global_kernel
        code = _generate_code_from_global_kernel(kernel, loop.comm)
        header = Path(__file__).with_name("entry_sink.c").read_text(encoding="utf-8")
        library = load(header + code, "c", kernel._cppargs, kernel._ldargs, comm=loop.comm)
        function = getattr(library, kernel.name)
        function.argtypes = kernel.argtypes
        self._sink = _Sink(*(array.ctypes.data for array in csr), None, 0)
        arguments = (ctypes.addressof(self._sink) if a == handle else a for a in loop.arglist)
        self._run = partial(function, 0, loop.iterset.size, *arguments)
        self._run()
        self._places = np.full(self._sink.count, -1, dtype=PETSc.IntType)
        self._sink.place = self._places.ctypes.data

    def __call__(self) -> None:
        self._sink.count = 0
        self._run()

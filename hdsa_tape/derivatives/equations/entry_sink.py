"""Assemble a matrix straight into an array of its entries; see entry_sink.c."""

from __future__ import annotations

import ctypes
from collections.abc import Hashable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.compilation import load
from pyop2.global_kernel import _generate_code_from_global_kernel
from pyop2.parloop import Parloop
from pyop2.types import Subset

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import address
from hdsa_tape.linalg.sparse.layout import star_forest


class _Sink(ctypes.Structure):
    _fields_ = [
        *((name, ctypes.c_void_p) for name in ("start", "column", "value", "place")),
        ("count", ctypes.c_long),
    ]


class Places:
    """Where loops add to a PETSc matrix, in the order of its CSR form. Its forms all share that.

    A rank's cells also add to rows that others own. So they fill a local matrix that includes the
    ghosts, and a star forest sums each of its entries into the owner's.

    Attributes
    ----------
    start, column
        The pattern of that local matrix.
    by_route
        For the loops over some cells through some maps, the place of each entry that they add.
    """

    def __init__(self, matrix: PETSc.Mat, comm: Comm, start: Indices, column: Indices) -> None:
        self.handle = matrix.handle
        self.owned = len(column)
        self.forest = None
        if comm.size > 1:
            first = (comm.exscan(self.owned) or 0) + 1.0  # PETSc might drop an entry 0
            csr = (start, column, first + np.arange(self.owned))
            numbered = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=comm)
            sides = (PETSc.IS().createGeneral(m.indices, MPI.COMM_SELF) for m in matrix.getLGMap())
            start, column, numbers = numbered.createSubMatrices(*sides)[0].getValuesCSR()
            numbered.destroy()
            self.forest = star_forest(comm, self.owned, numbers.astype(int) - 1)
        self.start = start
        self.column = column
        self.by_route: dict[Hashable, Indices] = {}


class _MappedLoop:
    """A PyOP2 loop, with its PETSc matrix replaced by entries in a CSR pattern."""

    def __init__(self, loop: Parloop, places: Places) -> None:
        kernel = loop.global_kernel
        code = _generate_code_from_global_kernel(kernel, loop.comm)
        header = Path(__file__).with_name("entry_sink.c").read_text(encoding="utf-8")
        library = load(header + code, "c", kernel._cppargs, kernel._ldargs, comm=loop.comm)
        function = getattr(library, kernel.name)
        function.argtypes = kernel.argtypes
        self._loop = loop
        self._sink = _Sink(address(places.start), address(places.column), None, None, 0)
        handle = places.handle
        arguments = (ctypes.addressof(self._sink) if a == handle else a for a in loop.arglist)
        self._run = partial(function, 0, loop.iterset.size, *arguments)
        # PyOP2 takes subsets of one size for equal.
        cells = loop.iterset
        subset = cells.indices.tobytes() if isinstance(cells, Subset) else None
        route = (cells, subset, loop.arguments[0].maps, kernel._iteration_region)
        if route not in places.by_route:
            self._run()
            places.by_route[route] = np.full(self._sink.count, -1, dtype=PETSc.IntType)
        self._sink.place = address(places.by_route[route])

    def add_to(self, entries: Array) -> None:
        if self._loop.comm.size > 1:
            self._loop.global_to_local_begin()
            self._loop.global_to_local_end()
        self._sink.value = address(entries)
        self._sink.count = 0
        self._run()


class MappedMatrix:
    """The loops of a form, which give its matrix's entries in the order of its CSR form."""

    def __init__(self, places: Places, loops: Sequence[Parloop]) -> None:
        self._places = places
        self._loops = [_MappedLoop(loop, places) for loop in loops]

    @staticmethod
    def suits(matrix: PETSc.Mat, loops: Sequence[Parloop]) -> bool:
        """Vector-valued spaces insert blocks, and negative indices are entries to be skipped."""
        if not loops or matrix.getBlockSizes() != (1, 1):
            return False
        indices = [m.values for loop in loops for m in loop.arguments[0].maps]
        indices += [m.indices for m in matrix.getLGMap()]
        return all(loops[0].comm.allgather(all((index >= 0).all() for index in indices)))

    def __call__(self) -> Array:
        places = self._places
        local = np.zeros(len(places.column))
        for loop in self._loops:
            loop.add_to(local)
        if places.forest is None:
            return local
        exchange = (MPI.DOUBLE, local, np.zeros(places.owned), MPI.SUM)
        places.forest.reduceBegin(*exchange)
        places.forest.reduceEnd(*exchange)
        return exchange[2]

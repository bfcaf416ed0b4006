"""MUMPS through PETSc: solves, and the determinant, the inertia and entries of the inverse."""

from __future__ import annotations

import ctypes
import math
from functools import cache
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Sparse, to_dense

_OUT_OF_ROOM = (-8, -9, -17, -20)  # MUMPS's error codes


def has_mumps() -> bool:
    return bool(PETSc.Sys.hasExternalPackage("mumps"))


@cache
def _get_inverse() -> Any:
    # petsc4py does not wrap it, but its module is linked to the library that has it.
    function = ctypes.CDLL(PETSc.__file__).MatMumpsGetInverse
    function.argtypes = [ctypes.c_void_p, ctypes.c_void_p]
    return function


class Mumps:
    """A Factor: LU, or LDLᵀ if `symmetric`.

    A pivot is put off if it is smaller than `threshold` times the largest entry of its column.
    The ordering by `minimum_degree` is quick to find, and as good as any in 2-D.
    """

    def __init__(
        self,
        matrix: Sparse,
        *,
        symmetric: bool = False,
        threshold: float | None = None,
        minimum_degree: bool = False,
    ) -> None:
        self._comm = matrix.comm
        self._size = matrix.rows.size
        # Saddle points delay pivots, which takes more room than MUMPS's analysis foresees.
        for spare_percent in (100, 500, 2500, 12500):
            self._pc = PETSc.PC().create(comm=matrix.comm)
            self._pc.setOperators(matrix.petsc)
            self._pc.setType("cholesky" if symmetric else "lu")
            self._pc.setFactorSolverType("mumps")
            self._pc.setFactorSetUpSolverType()
            self._factor = self._pc.getFactorMatrix()
            self._factor.setMumpsIcntl(14, spare_percent)
            self._factor.setMumpsIcntl(33, 1)  # keep the determinant
            if symmetric:
                self._factor.setMumpsIcntl(13, 1)  # ScaLAPACK would not count its pivots
            if minimum_degree:
                self._factor.setMumpsIcntl(7, 6)  # the kind that sets dense rows aside
            if threshold is not None:
                self._factor.setMumpsCntl(1, threshold)
                self._factor.setMumpsIcntl(6, 0)  # the diagonal has been chosen
            try:
                self._pc.setUp()
            except PETSc.Error as error:
                raise SolveError(f"a matrix could not be factorised ({error})") from error
            if self._factor.getMumpsInfog(1) not in _OUT_OF_ROOM:
                break
        if self._factor.getMumpsInfog(1) < 0:
            raise SolveError("a matrix is singular, or its factors do not fit in memory")
        entries = self._factor.getMumpsInfog(29)
        self.nbytes = 8 * (entries if entries >= 0 else -(10**6) * entries) // matrix.comm.size

    def solve(self, b: Array, transpose: bool = False) -> Array:
        right = to_dense(b, self._comm)
        solution = right.duplicate()
        self._factor.setMumpsIcntl(9, 0 if transpose else 1)
        self._factor.matSolve(right, solution)
        x = np.array(solution.getDenseArray(), order="C")
        right.destroy()
        solution.destroy()
        return x

    def log_determinant(self) -> float:
        """Return log |det A|."""
        mantissa = abs(self._factor.getMumpsRinfog(12))
        return float(math.log(mantissa) + math.log(2) * self._factor.getMumpsInfog(34))

    def negative_count(self) -> int:
        """Return the number of negative eigenvalues, from LDLᵀ."""
        return int(self._factor.getMumpsInfog(12))

    def inverse_entries(self, rows: Indices, columns: Indices) -> Array:
        """Return entries of A⁻¹, at most one from each column. Each rank asks for its own."""
        comm = self._comm
        counts = comm.allgather(len(rows))
        asked = comm.gather(np.array([rows, columns], dtype=PETSc.IntType))
        i, j = np.hstack(asked or [np.zeros((2, 0), dtype=PETSc.IntType)])
        # MUMPS takes the request on the first rank, by columns.
        order = np.argsort(j)
        local_size = self._size if comm.rank == 0 else 0
        starts = np.searchsorted(j[order], np.arange(local_size + 1)).astype(PETSc.IntType)
        sizes = ((local_size, self._size), (local_size, self._size))
        request = PETSc.Mat().createAIJ(sizes, csr=(starts, i[order], np.ones(len(i))), comm=comm)
        transposed = PETSc.Mat().createTranspose(request)
        self._factor.setMumpsIcntl(9, 1)
        failed = _get_inverse()(self._factor.handle, transposed.handle)
        self._factor.setMumpsIcntl(30, 0)
        values = np.empty(len(i))
        values[order] = request.getValuesCSR()[2]
        transposed.destroy()
        request.destroy()
        if any(comm.allgather(failed)):
            raise SolveError("MUMPS could not compute entries of an inverse")
        shares = np.split(values, np.cumsum(counts)[:-1]) if comm.rank == 0 else None
        return np.asarray(comm.scatter(shares))

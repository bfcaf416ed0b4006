"""Factorise many matrices of one pattern, with the symbolic work done once; see refactor.c.

The libraries that can do so keep their factors to themselves, and copying SuperLU's into panels
takes as long as making them. There is no pivoting, so each factorisation is tested.
"""

from __future__ import annotations

import ctypes
from contextlib import suppress
from hashlib import sha1
from weakref import WeakValueDictionary

import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import address, kernel, new_block
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.linalg.sparse.panels import PanelFactors, Panels, integers, pointers, postorder

_FILES = "panels refactor inverse"
_ACCURATE = 2e-13


def ordering(pattern: sparse.csr_array, *, compare: bool = False) -> Indices:
    """Return the old number of each unknown, in an order that keeps the factors sparse.

    PETSc's own dissection cuts along level sets, which a few long-range entries make thick. With
    `compare`, minimum degree takes its place if that is far better.
    """
    csr = (*(x.astype(PETSc.IntType) for x in (pattern.indptr, pattern.indices)), pattern.data)
    matrix = PETSc.Mat().createAIJ(pattern.shape, csr=csr, comm=PETSc.COMM_SELF)
    method = "amd" if PETSc.Sys.hasExternalPackage("suitesparse") else "nd"
    old = matrix.getOrdering(method)[0].indices.copy()
    if compare and method == "nd":
        with suppress(PETSc.Error):  # an older PETSc has it only with SuiteSparse
            other = matrix.getOrdering("amd")[0].indices.copy()
            if 2 * _work(pattern[other][:, other]) < _work(pattern[old][:, old]):
                old = other
    matrix.destroy()
    return integers(old[np.argsort(postorder(sparse.tril(pattern[old][:, old], format="csr")))])


def _work(pattern: sparse.csr_array) -> float:
    """Return a multiple of the operations that its factors take."""
    return float(np.sum(_heights(pattern).astype(float) ** 2))


def _heights(pattern: sparse.csr_array) -> Indices:
    """Return the number of entries in each column of L."""
    size = pattern.shape[0]
    given = [integers(x) for x in (pattern.indptr, pattern.indices)]
    heights = np.zeros(size, dtype=np.intc)
    work = np.empty(2 * size, dtype=np.intc)
    count = kernel(_FILES, "fill_pattern", "ppippp")
    count(*map(address, given), size, address(heights), None, address(work))
    return heights


def _fill(pattern: sparse.csr_array) -> sparse.csc_array:
    """Return the pattern of L."""
    size = pattern.shape[0]
    fill = kernel(_FILES, "fill_pattern", "ppippp")
    given = [integers(x) for x in (pattern.indptr, pattern.indices)]
    work = np.empty(2 * size, dtype=np.intc)
    start = integers(np.cumsum(np.append(0, _heights(pattern))))
    row = np.empty(start[-1], dtype=np.intc)
    following = start.copy()
    fill(*map(address, given), size, address(following), address(row), address(work))
    return sparse.csc_array((np.zeros(len(row)), row, start), shape=pattern.shape)


class Plan:
    """The order and the panels for a pattern in CSR format that holds its whole diagonal.

    `old` lists the unknowns in the order of their elimination.
    """

    def __init__(self, start: Indices, column: Indices, old: Indices | None = None) -> None:
        self._csr = (integers(start), integers(column))
        size = len(start) - 1
        places = sparse.csr_array((np.arange(1.0, len(column) + 1), column, start), (size, size))
        if old is None:
            old = ordering(sparse.csr_array(places + places.T))
        self.old = old
        places = places[old][:, old]
        both = sparse.csr_array(places + 1j * places.T)
        lower = sparse.tril(both, format="csc")
        lower.sort_indices()
        identity = np.arange(size, dtype=np.intc)
        self._shape = Panels.of_triangle(_fill(both), identity, identity).sorted()
        width, height = (x.astype(np.int64) for x in self._shape.arrays[:2])
        counts = (width, height, width * (width - 1) // 2 + width * height)
        self._arrays = (
            *map(integers, (lower.indptr, lower.indices, lower.data.real - 1, lower.data.imag - 1)),
            *(np.cumsum(count) - count for count in counts),
            integers(np.repeat(np.arange(len(width)), width)),
        )
        self._pointers = pointers(*map(address, self._arrays))
        self._tallest = int(height.max())
        self._new = integers(np.argsort(old))
        self._ones = np.ones(size)
        self._probe = ripple(size)
        self._diagonal = self._arrays[2][lower.indptr[:-1]][self._new]

    def eliminate(self, value: Array) -> PanelFactors:
        """Return the factors, untested."""
        size = len(self._new)
        symmetric = ctypes.c_int()
        given = (self._pointers, address(value), size)
        kernel(_FILES, "is_symmetric", "ppip")(*given, ctypes.byref(symmetric))
        L = self._shape.blank()
        U = L if symmetric.value else self._shape.blank()
        pivots = np.empty(size)
        work = np.zeros(16 * (self._tallest + 9))
        lists = np.empty(size + 3 * L.panels, dtype=np.intc)
        outputs = (ctypes.byref(L), ctypes.byref(U), address(pivots))
        kernel(_FILES, "factorize", "ppippppip")(
            *given, *outputs, address(work), self._tallest, address(lists)
        )
        with np.errstate(all="ignore"):
            factors = PanelFactors(L, U, 1 / pivots, (self._ones,) * 2, (self._new,) * 2)
        factors.plan = self
        return factors

    def factorize(self, value: Array) -> PanelFactors | None:
        """Return the factors, or None if they need pivoting."""
        size = len(self._new)
        diagonal = value[self._diagonal]
        if not diagonal.all():
            return None
        factors = self.eliminate(value)
        b = diagonal * self._probe
        error = ctypes.c_double()
        x = factors.solve(b[:, None])
        kernel(_FILES, "backward_error", "pppippp")(
            *map(address, (*self._csr, value)), size, address(x), address(b), ctypes.byref(error)
        )
        return factors if np.isfinite(x).all() and error.value <= _ACCURATE else None

    def subdiagonal(self, values: Array) -> Array:
        """Return the entries (j + 1, j) among a triangle's values, for each j that has one."""
        first_column, _, first_value, panel = self._arrays[4:]
        column = np.arange(len(panel)) - first_column[panel]
        # Whether in the panel's triangle or the first row below it, row c + 1 starts here.
        places = first_value[panel] + (column + 1) * column // 2 + column
        return values[np.minimum(places, len(values) - 1)] if len(values) else 0.0 * column

    def inverse_band(self, factors: PanelFactors) -> tuple[Array, Array, Array]:
        """Return the subdiagonal, the diagonal and the superdiagonal of A⁻¹, in the new order.

        Those beside the diagonal mean something only where the pattern has an entry.
        """
        size = len(self._new)
        below = np.empty(self._shape.values)
        above = np.empty(self._shape.values)
        diagonal = np.empty(size)
        work = new_block(self._tallest + 1, 32)
        place = np.empty(size, dtype=np.intc)
        arrays = (factors.inverse_pivots, below, above, diagonal, work, place)
        triangles = map(ctypes.byref, factors.triangles)
        invert = kernel(_FILES, "invert", "pipppppppp")
        invert(self._pointers, size, *triangles, *map(address, arrays))
        return self.subdiagonal(below), diagonal, self.subdiagonal(above)


_PLANS: WeakValueDictionary[bytes, Plan] = WeakValueDictionary()


def plan_of(start: Indices, column: Indices) -> Plan:
    """Return the plan of a pattern. It is shared for as long as anything holds it."""
    key = sha1(
        integers(start).tobytes() + integers(column).tobytes(), usedforsecurity=False
    ).digest()
    return _PLANS.get(key) or _PLANS.setdefault(key, Plan(start, column))

"""H = KᵀM⁻¹K on some entries and sparse on the others, as the Hessian of Matérn priors is.

With z = (a, b), and the rows K a + G b of the middles,

    H = [K G]ᵀ M⁻¹ [K G] + diag(0, Q).

So a solve takes one with Kᵀ, one with Q and one with K, and none with the bordered matrix.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.bordered import MIDDLE, STATE, Bordered
from hdsa_tape.linalg.sparse.factor import Factor, SymmetricSolver, factorize
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.linalg.sparse.operators import Sparse


class _Alike:
    """A Factor of a square matrix. If its diagonal blocks are multiples of one, that one's serves.

    They are the components of a vector, or fields whose priors have the same length.
    """

    def __init__(self, bordered: Bordered, rows: Indices, columns: Indices, limit: float) -> None:
        self._groups: list[tuple[Factor, Sparse, list[tuple[Indices, float]]]] = []
        matrix = bordered.block(rows, columns)
        own = bordered.owner[rows] == bordered.comm.rank
        field = bordered.field[rows]
        of_column = field[np.argsort(bordered.owner[rows], kind="stable")][matrix.pattern.column]
        is_apart = np.array_equal(np.repeat(field[own], np.diff(matrix.pattern.start)), of_column)
        if not all(bordered.comm.allgather(is_apart)):
            field = np.zeros_like(field)
        for label in np.unique(field):
            block = bordered.block(rows[field == label], columns[field == label])
            self._add(block, np.flatnonzero(field[own] == label), bordered.dimension, limit)
        self.nbytes = sum(factor.nbytes for factor, *_ in self._groups)

    def _add(self, block: Sparse, rows: Indices, dimension: int, limit: float) -> None:
        for _, first, members in self._groups:
            if ratio := _ratio(block, first):
                members.append((rows, ratio))
                return
        self._groups.append((_solver(block, dimension, limit), block, [(rows, 1.0)]))

    def solve(self, b: Array, transpose: bool = False) -> Array:
        if len(self._groups) == 1 and len(self._groups[0][2]) == 1:
            return self._groups[0][0].solve(b, transpose)
        x = np.empty(b.shape)
        for factor, _, members in self._groups:
            solved = factor.solve(np.hstack([b[rows] for rows, _ in members]), transpose)
            for (rows, ratio), part in zip(members, np.hsplit(solved, len(members)), strict=True):
                x[rows] = part / ratio
        return x


def _solver(matrix: Sparse, dimension: int, limit: float) -> Factor:
    """Return a factor, or for a matrix that looks definite, whatever solves with it best."""
    comm = matrix.comm
    rows, columns, values = matrix.triplets()
    diagonal = values[rows == columns]
    is_complete = len(diagonal) == matrix.rows.local_size
    signs = np.all(comm.allgather([(diagonal > 0).all(), (diagonal < 0).all()]), axis=0)
    if not all(comm.allgather(is_complete)) or not signs.any():
        return factorize(matrix, dimension, limit)
    probe = ripple(len(diagonal))[:, None]
    gap = matrix(probe)
    matrix.add_to(gap, probe, -1.0, transpose=True)
    if not all(comm.allgather((np.abs(gap[:, 0]) <= 1e-13 * np.abs(diagonal)).all())):
        return factorize(matrix, dimension, limit)
    # Multigrid is for matrices that all but annihilate a constant. A mass matrix needs none.
    total, trace = comm.allreduce(np.array([values.sum(), diagonal.sum()]))
    pc = "jacobi" if total / trace > 0.5 else "gamg"
    return SymmetricSolver(matrix, dimension, limit, pc, insists=True)


def _ratio(a: Sparse, b: Sparse) -> float:
    """Return c if A = c B but for rounding, and otherwise 0."""
    comm = a.comm
    same = np.array_equal(a.pattern.start, b.pattern.start)
    if not all(comm.allgather(same and np.array_equal(a.pattern.column, b.pattern.column))):
        return 0.0
    inner, square = comm.allreduce(np.array([a.value @ b.value, b.value @ b.value]))
    ratio = float(inner / square)
    gaps = np.abs(a.value - ratio * b.value)
    starts = a.pattern.start[:-1]
    sizes = np.maximum.reduceat(np.abs(a.value), starts)
    return (
        ratio
        if all(comm.allgather((np.maximum.reduceat(gaps, starts) <= 4e-15 * sizes).all()))
        else 0.0
    )


class Product:
    """Applies such an H, and solves with it. `limit` is as in `factorize`."""

    def __init__(self, bordered: Bordered, limit: float) -> None:
        self._bordered = bordered
        self._limit = limit
        self._controls = np.arange(bordered.size)
        self._middles = bordered.having(MIDDLE)
        is_paired = bordered.partner[self._controls] != self._controls
        self._a = self._controls[is_paired]
        self._b = self._controls[~is_paired]
        self._is_paired = is_paired[bordered.own_controls]

    @staticmethod
    def suits(bordered: Bordered) -> bool:
        """Whether a matrix has middles and no states."""
        return bool(len(bordered.having(MIDDLE))) and not len(bordered.having(STATE))

    @cached_property
    def _for_products(self) -> tuple[Sparse, Sparse, Factor]:
        bordered = self._bordered
        direct = bordered.block(self._controls, self._controls)
        outer = bordered.block(self._middles, self._controls)
        return direct, outer, _Alike(bordered, self._middles, self._middles, self._limit)

    def apply(self, block: Array) -> Array:
        """Return H V."""
        direct, outer, middle = self._for_products
        block = np.ascontiguousarray(block, dtype=float)
        products = direct(block)
        outer.add_to(products, middle.solve(outer(block)), -1.0, transpose=True)
        return products

    @cached_property
    def _for_solves(self) -> tuple[Factor, Sparse] | None:
        bordered = self._bordered
        a = self._a
        if len(a) < len(self._middles) or bordered.block(a, self._controls).pattern.entries:
            return None
        middles = bordered.partner[a]
        try:
            return _Alike(bordered, middles, a, self._limit), bordered.block(middles, middles)
        except SolveError:
            return None

    @cached_property
    def _for_others(self) -> tuple[Sparse, Factor]:
        bordered = self._bordered
        across = bordered.block(bordered.partner[self._a], self._b)
        return across, _solver(bordered.block(self._b, self._b), bordered.dimension, self._limit)

    def prepare(self) -> bool:
        """Factorise for `solve`, or return False if K is not square or H holds more on a."""
        if self._for_solves is None:
            return False
        return not len(self._b) or bool(self._for_others)

    def solve(self, loads: Array) -> Array:
        """Return H⁻¹V."""
        assert self._for_solves is not None
        K, minus_M = self._for_solves
        if not len(self._b):
            return -K.solve(minus_M(K.solve(loads, transpose=True)))
        G, Q = self._for_others
        on_a = self._is_paired
        w = K.solve(loads[on_a], transpose=True)
        right = np.ascontiguousarray(loads[~on_a], dtype=float)
        G.add_to(right, w, -1.0, transpose=True)
        x = np.empty(loads.shape)
        x[~on_a] = Q.solve(right)
        x[on_a] = -K.solve(minus_M(w) + G(x[~on_a]))
        return x

"""Factors of a `Bordered` matrix, by LU with the rows of each pair swapped.

A pair is eliminated in two steps on end, so that the LU is an LDLᵀ with 2 × 2 pivots. Each leading
block is then the optimality system of a part of the mesh, which is why it seldom needs pivoting.

One ordering serves all points, weights and active sets. Panels give the inertia by their pivots,
and diag(H⁻¹) by Takahashi's recurrence (inverse.c). MUMPS takes the large systems, and those that
fail their test without pivoting, such as Stokes's. Its inertia takes a second factor, LDLᵀ.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.linalg.sparse.bordered import MIDDLE, STATE, Bordered
from hdsa_tape.linalg.sparse.factor import Redundant, factor_bytes
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.linalg.sparse.mumps import Mumps, has_mumps
from hdsa_tape.linalg.sparse.operators import Sparse
from hdsa_tape.linalg.sparse.panels import PanelFactors
from hdsa_tape.linalg.sparse.refactor import Plan, ordering
from hdsa_tape.linalg.sparse.shares import gathered, row_maxima, scaled, summed

# Beyond these MUMPS's dense kernels save more in factorising than the panels do in solving.
_PANEL_BYTES = 3e9
_PANEL_BYTES_3D = 5e8
# The panels are about three times as fast as MUMPS is on one rank. So on so few ranks, or below
# this size on any number, it pays to keep the whole factor on each.
_FEW_RANKS = 3
_REDUNDANT_BYTES = 1e8
_KEPT_PLANS = 3
# Thresholds for pivots in LU and in LDLᵀ, under which MUMPS puts off few.
_FOR_LU = 1e-8
_FOR_LDL = 1e-4
_BACKWARD = 1e-10


class PairedFactor(Protocol):
    """A factor of the whole bordered matrix S. It has not been tested."""

    nbytes: int

    def solve(self, loads: Array) -> Array:
        """Return S⁻¹b. Loads on z alone give the rows of z alone, which are H⁻¹b."""

    def log_determinant(self) -> float:
        """Return log |det S|."""

    def negative_count(self) -> int | None:
        """Return the number of negative eigenvalues of S, if this kind of factor shows it."""

    def inverse_diagonal(self) -> Array | None:
        """Return diag(H⁻¹), if this kind of factor gives it."""


class PairPlan:
    """The order and the panels for all matrices that couple no other pairs than `graph` does."""

    def __init__(self, graph: sparse.csr_array, pairs: sparse.csr_array) -> None:
        """Take the graph of the pairs, and a matrix with a row of ones for each pair."""
        self.graph = graph
        pattern = sparse.csr_array(pairs.T @ graph @ pairs)
        pattern.sort_indices()
        self._keys = _keys(pattern)
        order = ordering(graph, compare=True)
        self.panels = Plan(pattern.indptr, pattern.indices, pairs[order].indices)

    def factorize(self, matrix: sparse.csr_array) -> PanelFactors | None:
        """Return the factors, or None if the matrix has an entry for which there is no place."""
        keys = _keys(matrix)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        if not np.array_equal(self._keys[places], keys):
            return None
        values = np.zeros(len(self._keys))
        values[places] = matrix.data
        return self.panels.eliminate(values)


def _keys(matrix: sparse.csr_array) -> Indices:
    size = matrix.shape[0]
    return np.repeat(size * np.arange(size), np.diff(matrix.indptr)) + matrix.indices


class Plans:
    """The symbolic work for one model, which serves all of its points, weights and active sets."""

    def __init__(self) -> None:
        self._plans: dict[bytes, PairPlan] = {}

    def factorize(self, matrix: sparse.csr_array, partner: Indices) -> tuple[PanelFactors, Plan]:
        """Return the factors of a whole swapped matrix, and their plan."""
        key = partner.tobytes()
        plan = self._plans.pop(key, None)
        factors = plan.factorize(matrix) if plan else None
        if plan is None or factors is None:
            plan = _widened(plan, matrix, partner)
            factors = plan.factorize(matrix)
        assert factors is not None
        self._plans = dict([*self._plans.items(), (key, plan)][-_KEPT_PLANS:])
        return factors, plan.panels


def _widened(plan: PairPlan | None, matrix: sparse.csr_array, partner: Indices) -> PairPlan:
    """Plan for a matrix and for those before it. Entries vanish at special points, as at z = 0."""
    unknowns = np.arange(len(partner))
    _, pair = np.unique(np.minimum(unknowns, partner), return_inverse=True)
    pairs = sparse.csr_array((np.ones(len(pair)), (pair, unknowns)))
    ones = sparse.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    graph = pairs @ ones @ pairs.T
    graph = graph + graph.T + sparse.eye_array(pairs.shape[0])
    if plan is not None:
        graph = graph + plan.graph
    graph = sparse.csr_array(graph)
    graph.sort_indices()
    return PairPlan(graph, pairs)


class _Swapped:
    """A Bordered matrix in PETSc's numbering, with its rows swapped."""

    def __init__(self, bordered: Bordered) -> None:
        unknowns = np.arange(len(bordered.owner))
        order = bordered.by_rank(unknowns)
        place = np.argsort(order)
        self.matrix = bordered.block(bordered.swap, unknowns)
        self.partner = place[bordered.partner[order]]
        self.swap = place[bordered.swap[order]]
        self.controls = place[bordered.own_controls]


def _solve_swapped(solve: Callable[[Array], Array], rows: Indices, loads: Array) -> Array:
    right = np.zeros((len(rows), loads.shape[1]))
    right[rows[: len(loads)]] = loads
    return solve(right)[: len(loads)]


class _OnPanels:
    """Without pivoting, and whole on every rank."""

    def __init__(self, swapped: _Swapped, plans: Plans) -> None:
        matrix = swapped.matrix
        whole = matrix.to_scipy()
        if matrix.comm.size > 1:
            whole = sparse.vstack(matrix.comm.allgather(whole), format="csr")
        self._factors, self._plan = plans.factorize(whole, swapped.partner)
        self._old = self._plan.old
        if not np.isfinite(self._factors.pivots).all() or not self._factors.pivots.all():
            raise SolveError("a matrix needs pivoting")
        self._new = np.argsort(self._old)
        self._swap = swapped.swap
        self._controls = swapped.controls
        self._rows = _local_swap(swapped)
        self._solve = self._factors.solve
        if matrix.comm.size > 1:
            self._solve = Redundant(matrix, self._factors).solve
        self.nbytes = self._factors.nbytes

    def solve(self, loads: Array) -> Array:
        return _solve_swapped(self._solve, self._rows, loads)

    def log_determinant(self) -> float:
        return float(np.log(np.abs(self._factors.pivots)).sum())

    def negative_count(self) -> int:
        """A swapped pivot [[b, c], [a, b]] is of one sign, that of a, if its determinant is < 0."""
        pivots = np.sign(self._factors.pivots)
        other = self._new[self._swap[self._old]]
        steps = np.arange(len(other))
        first = np.flatnonzero(other > steps)
        is_definite = pivots[first] != pivots[first + 1]
        is_negative = pivots[first] * self._plan.subdiagonal(self._factors.lower)[first] < 0
        in_pairs = np.where(is_definite, 2 * is_negative, 1).sum()
        return int(in_pairs + np.count_nonzero(pivots[other == steps] < 0))

    def inverse_diagonal(self) -> Array:
        below, diagonal, above = self._plan.inverse_band(self._factors)
        row = self._new[self._controls]
        column = self._new[self._swap[self._controls]]
        first = np.minimum(row, column)
        return np.select([row > column, row < column], [below[first], above[first]], diagonal[row])


def _local_swap(swapped: _Swapped) -> Indices:
    rows = swapped.matrix.rows
    return swapped.swap[rows.offset : rows.offset + rows.local_size] - rows.offset


def _equilibrated(bordered: Bordered) -> tuple[Bordered, Array]:
    """Return E S E, in which each row's largest entry is near 1, and this rank's rows of E."""
    comm = bordered.comm
    own = bordered.own
    order = gathered(comm, own)
    scale = np.ones(len(bordered.owner))
    magnitudes = bordered.matrix[own]
    for _ in range(8):
        largest = row_maxima(scaled(magnitudes, scale[own], scale))
        scale[order] /= np.sqrt(gathered(comm, np.where(largest > 0, largest, 1.0)))
    scale[:] = np.exp2(np.round(np.log2(scale)))
    return bordered.with_matrix(scaled(bordered.matrix, scale, scale)), scale[own]


class _SwappedByMumps:
    """LU, scaled, since pivoting compares entries that have different units."""

    def __init__(self, bordered: Bordered, threshold: float | None) -> None:
        bordered, self._scale = _equilibrated(bordered)
        self._of_scale = 2 * bordered.comm.allreduce(np.log(self._scale).sum())
        swapped = _Swapped(bordered)
        self._rows = _local_swap(swapped)
        self._wanted = (swapped.controls, swapped.swap[swapped.controls])
        self._mumps = Mumps(swapped.matrix, threshold=threshold)
        self.nbytes = self._mumps.nbytes

    def solve(self, loads: Array) -> Array:
        scale = self._scale[: len(loads), None]
        return scale * _solve_swapped(self._mumps.solve, self._rows, scale * loads)

    def log_determinant(self) -> float:
        return float(self._mumps.log_determinant() - self._of_scale)

    def negative_count(self) -> None:
        return None

    def inverse_diagonal(self) -> Array:
        entries = self._mumps.inverse_entries(*self._wanted)
        return self._scale[: len(entries)] ** 2 * entries


class _RotatedByMumps:
    """LDLᵀ, scaled, for the sum and the difference of each pair.

    Those have no zeros on the diagonal, for which MUMPS would put off most of its pivots.
    """

    def __init__(self, bordered: Bordered, threshold: float | None) -> None:
        bordered, scale = _equilibrated(bordered)
        self._of_scale = 2 * bordered.comm.allreduce(np.log(scale).sum())
        unknowns = np.arange(len(bordered.owner))
        swap = bordered.swap
        half = np.where(swap == unknowns, 0.5, np.sqrt(0.5))
        signs = np.where(swap < unknowns, -1.0, 1.0)
        pieces = [(unknowns, unknowns, signs * half), (unknowns, swap, half)]
        rotation = summed(pieces, bordered.matrix.shape)
        rotated = bordered.with_matrix(rotation @ bordered.matrix @ rotation)
        own = bordered.own
        self._change = sparse.csr_array(sparse.diags_array(scale) @ rotation[own][:, own])
        matrix = rotated.block(unknowns, unknowns)
        self._mumps = Mumps(matrix, symmetric=True, threshold=threshold)
        self.nbytes = self._mumps.nbytes

    def solve(self, loads: Array) -> Array:
        change = self._change[: len(loads)]
        return change @ self._mumps.solve(change.T @ loads)

    def log_determinant(self) -> float:
        return float(self._mumps.log_determinant() - self._of_scale)

    def negative_count(self) -> int:
        return self._mumps.negative_count()

    def inverse_diagonal(self) -> None:
        return None


def paired_bytes(bordered: Bordered) -> float:
    """Estimate the memory of a whole factor."""
    size = len(bordered.owner)
    entries = bordered.comm.allreduce(bordered.matrix.nnz)
    return factor_bytes(size, entries / size, bordered.dimension)


def factorizations(
    bordered: Bordered, plans: Plans, limit: float, *, inertia: bool = False
) -> Iterator[PairedFactor]:
    """Yield factors for the caller to test: the fastest first, and the most careful last.

    With `inertia` each has a `negative_count`, and otherwise an `inverse_diagonal`. None of over
    `limit` bytes is copied to every rank.
    """
    comm = bordered.comm
    if not all(comm.allgather(np.isfinite(bordered.matrix.data).all())):
        raise SolveError("a matrix has entries that are not finite")
    nbytes = paired_bytes(bordered)
    room = _PANEL_BYTES if bordered.dimension < 3 else _PANEL_BYTES_3D
    if comm.size > 1:
        room = min(limit, room if comm.size <= _FEW_RANKS else _REDUNDANT_BYTES)
    by_mumps = _RotatedByMumps if inertia else _SwappedByMumps
    attempts: list[Callable[[], PairedFactor]] = []
    if nbytes < room or not has_mumps():
        attempts.append(lambda: _OnPanels(_Swapped(bordered), plans))
    else:
        attempts.append(partial(by_mumps, bordered, _FOR_LDL if inertia else _FOR_LU))
    if has_mumps():
        attempts.append(partial(by_mumps, bordered, None))
    for attempt in attempts:
        with suppress(SolveError):
            yield attempt()


def solver_of(bordered: Bordered, plans: Plans, limit: float) -> Operator:
    """Return V ↦ H⁻¹V where no action is at hand to test it against, or raise SolveError.

    It is tested against the matrix instead. If that is singular, the result may be meaningless.
    """
    unknowns = np.arange(len(bordered.owner))
    matrix = bordered.block(unknowns, unknowns)
    magnitudes = matrix.with_values(np.abs(matrix.value))
    right = np.zeros((matrix.rows.local_size, 1))
    right[: len(bordered.own_controls), 0] = ripple(len(bordered.own_controls))
    factor = None
    for factor in factorizations(bordered, plans, limit):
        with np.errstate(all="ignore"):
            x = _refined(matrix, factor, right)
            allowed = _BACKWARD * (magnitudes(np.abs(x)) + np.abs(right))
            if all(bordered.comm.allgather((np.abs(right - matrix(x)) <= allowed).all())):
                break
    if factor is None:
        raise SolveError("a matrix is singular")
    return partial(_refined, matrix, factor)


def _refined(matrix: Sparse, factor: PairedFactor, loads: Array) -> Array:
    right = np.zeros((matrix.rows.local_size, loads.shape[1]))
    right[: len(loads)] = loads
    x = factor.solve(right)
    # The blocks differ in scale by many orders, which one step of refinement makes up for.
    x += factor.solve(right - matrix(x))
    return x[: len(loads)]


class Border:
    """S without the rows and columns of z. Its inertia and log |det| add to H's to give S's."""

    def __init__(self, bordered: Bordered) -> None:
        self._bordered = bordered
        self._states = bordered.having(STATE)
        self._middles = bordered.having(MIDDLE)
        self._size = 2 * len(self._states) + len(self._middles)

    @cached_property
    def _of_states(self) -> float:
        if not len(self._states):
            return 0.0
        bordered = self._bordered
        jacobian = bordered.block(bordered.partner[self._states], self._states)
        return 2 * Mumps(jacobian, minimum_degree=bordered.dimension < 3).log_determinant()

    @cached_property
    def _of_middles(self) -> tuple[float, int]:
        if not len(self._middles):
            return 0.0, 0
        bordered = self._bordered
        middle = bordered.block(self._middles, self._middles)
        factor = Mumps(middle, symmetric=True, minimum_degree=bordered.dimension < 3)
        return factor.log_determinant(), factor.negative_count()

    def log_determinant(self, weight: float = 1.0) -> float:
        """Return log |det| of the border of `weight` H."""
        return float(self._of_states + self._of_middles[0] + self._size * np.log(abs(weight)))

    def negative_count(self, weight: float = 1.0) -> int:
        """Return its negative eigenvalues. A state and its multiplier have one between them."""
        negative = self._of_middles[1]
        return len(self._states) + (negative if weight > 0 else len(self._middles) - negative)

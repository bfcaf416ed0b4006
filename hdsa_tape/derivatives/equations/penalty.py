"""The node y = f(x), for a function of many numbers that knows its own derivatives.

Each rank holds some entries of x. f takes all of them, and every rank computes it alike.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Complement, Map, Triplets

_MOST_COUPLED = 1000  # beyond which a dense E has no place in a sparse matrix


class Bend(Protocol):
    """A second derivative E − Cᵀ K⁻¹ C, where K is symmetric and may be empty."""

    @property
    def nbytes(self) -> int: ...

    def __call__(self, block: Array) -> Array: ...

    def blocks(self) -> tuple[Any, Any, Any]:
        """Return E, C and K."""


class Expansion(Protocol):
    """f and its derivatives at one x."""

    @property
    def value(self) -> float: ...

    @property
    def slope(self) -> Array: ...

    def curvature(self, positive: bool = False) -> Bend:
        """Return the second derivative, or with `positive` what Gauss–Newton keeps of it."""


class PenaltyFunction(Protocol):
    """f. `kind` is equal for those that need only one test.

    `hidden` is the size of its K, and `coupled` that of its E if that is dense.
    """

    @property
    def kind(self) -> Hashable: ...

    @property
    def hidden(self) -> int: ...

    @property
    def is_quadratic(self) -> bool: ...

    @property
    def coupled(self) -> int: ...

    @property
    def has_kink(self) -> bool: ...

    def at(self, x: Array, /) -> Expansion: ...

    def with_noise(self, random: np.random.Generator, size: float) -> PenaltyFunction:
        """Return f with fresh noise in its data, at `size` times the stated one."""


@dataclass(frozen=True, eq=False)
class RankPositions:
    """The `positions` in x of this rank's entries, out of `size` in all."""

    comm: Comm
    positions: Indices
    size: int

    def whole(self, local: Array) -> Array:
        """Return on every rank all the rows of a vector or a block."""
        x = np.zeros((self.size, *local.shape[1:]))
        x[self.positions] = local
        return self.comm.allreduce(x) if self.comm.size > 1 else x


@dataclass(frozen=True, eq=False)
class Selection:
    """Adds `factors` times some `points` of a field to this rank's `entries` of x."""

    entries: slice
    points: Indices
    factors: Array


class Picking(Map):
    """A Selection as a map. Its cost is that of its points, however long x is."""

    def __init__(self, pick: Selection, rows: Layout, columns: Layout) -> None:
        self._pick = pick
        self._offsets = rows.offset, columns.offset

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        pick = self._pick
        factors = scale * pick.factors[:, None]
        target, source = (pick.points, pick.entries) if transpose else (pick.entries, pick.points)

        def add() -> None:
            y[target] += factors * x[source]

        return add

    def triplets(self) -> Triplets:
        pick = self._pick
        rows = np.arange(pick.entries.start, pick.entries.stop)
        return rows + self._offsets[0], pick.points + self._offsets[1], pick.factors


class _Curvature(Complement):
    def __init__(self, bend: Bend, spread: RankPositions) -> None:
        self._bend = bend
        self._spread = spread
        self.nbytes = bend.nbytes

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        def add() -> None:
            y[...] += scale * self._bend(self._spread.whole(x))[self._spread.positions]

        return add

    def blocks(self) -> tuple[Layout, Triplets, Triplets, Triplets]:
        comm = self._spread.comm
        mine = self._spread.positions
        order = np.concatenate(comm.allgather(mine))
        E, C, K = map(sparse.csr_array, self._bend.blocks())
        inner = np.array_split(np.arange(K.shape[0]), comm.size)[comm.rank]
        layout = Layout(comm, rows=len(inner))
        return (
            layout,
            _shifted(E[mine][:, order], Layout(comm, rows=len(mine)).offset),
            _shifted(C[inner][:, order], layout.offset),
            _shifted(K[inner], layout.offset),
        )


def _shifted(rows: sparse.csr_array, offset: int) -> Triplets:
    entries = rows.tocoo()
    return entries.row.astype(np.int64) + offset, entries.col.astype(np.int64), entries.data


@dataclass(frozen=True)
class _Kept:
    """An Expansion in the store of a point."""

    expansion: Expansion
    nbytes: int


class Penalty(Node):
    label = "the misfit of Sensors"

    def __init__(
        self, function: PenaltyFunction, spread: RankPositions, x: Variable, scalar: Layout
    ) -> None:
        super().__init__([x], [scalar])
        self._function = function
        self._spread = spread
        self.kind = function.kind
        self.has_kink = function.has_kink
        self.hidden = function.hidden
        self.coupled = function.coupled
        self._expansion = self._recipe("expansion", self._expand)

    @property
    def has_entries(self) -> bool:
        return self.coupled <= _MOST_COUPLED

    def _recipe(self, name: str, build: Any) -> MatrixRecipe:
        return MatrixRecipe((self, name), self.inputs, build)

    def _expand(self, point: Point) -> _Kept:
        x = self._spread.whole(point[self.inputs[0]])
        return _Kept(self._function.at(x), 2 * x.nbytes)

    def evaluate(self, point: Point) -> Sequence[Array]:
        kept = self._expand(point)
        point.put(self._expansion, kept)
        return [np.array([kept.expansion.value])]

    @property
    def function(self) -> PenaltyFunction:
        return self._function

    def substitute(self, function: PenaltyFunction, layer: Point) -> float:
        """Give a layer for z the derivatives of another function, and return the change of y."""
        x = self._spread.whole(layer[self.inputs[0]])
        expansion = function.at(x)
        layer.put(self._expansion, _Kept(expansion, 2 * x.nbytes))
        return expansion.value - float(layer[self.outputs[0]][0])

    def _slope(self, point: Point) -> Map:
        slope = point.get(self._expansion).expansion.slope
        return Column(self.inputs[0].layout, slope[self._spread.positions], row=True)

    def _bend(self, positive: bool, point: Point) -> Map:
        return _Curvature(point.get(self._expansion).expansion.curvature(positive), self._spread)

    def direct_terms(self) -> Iterable[MatrixTerm]:
        if self.sources:
            yield MatrixTerm(self.outputs[0], self.inputs[0], self._recipe("slope", self._slope))

    def _terms(self, positive: bool) -> list[MatrixTerm]:
        (x,) = self.inputs
        recipe = self._recipe("positive" if positive else "bend", partial(self._bend, positive))
        return [MatrixTerm(x, x, recipe, weight=self.multipliers[0])] if self.sources else []

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        return self._terms(positive=False)

    def gauss_newton_terms(self) -> Iterable[MatrixTerm]:
        return self.curvature if self._function.is_quadratic else self._terms(positive=True)

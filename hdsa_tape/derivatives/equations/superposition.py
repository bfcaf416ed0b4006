"""The node y = Σ wₖ φₖ, for many weights wₖ and shapes φₖ that depend on neither z nor θ."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence

import numpy as np

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Diagonal, Map, Triplets

Summand = tuple[MatrixRecipe, Variable]
"""A shape as a column, and its weight; or the identity, and a term that was computed apart."""

_SPARSE = 8  # a shape is kept by its support if that is less than one part in so many


class _SparseColumn(Map):
    """The map from a scalar to a field that is zero but on the rows `support`."""

    def __init__(self, layout: Layout, dense: Array, entries: int) -> None:
        self.layout = layout
        self.support = np.flatnonzero(dense)
        self.value = dense[self.support]
        self.nbytes = 16 * entries // layout.comm.size

    def bind(self, y: Array, x: Array, scale: float, transpose: bool) -> Call:
        comm = self.layout.comm

        def spread() -> None:
            y[self.support] += self.value[:, None] * (scale * x)

        def gather() -> None:
            local = self.value @ x[self.support]
            y[...] += scale * (comm.allreduce(local) if comm.size > 1 else local)

        return gather if transpose else spread

    def triplets(self) -> Triplets:
        return self.layout.offset + self.support, np.zeros_like(self.support), self.value


def column(layout: Layout, values: Array) -> Map:
    """Return a shape as a map from its weight. Zones then cost one field in all."""
    entries = layout.comm.allreduce(np.count_nonzero(values))
    if _SPARSE * entries < layout.size:
        return _SparseColumn(layout, values, entries)
    return Column(layout, values)


def weighted(shape: Variable, weight: Variable) -> Summand:
    """Return the term weight · shape."""
    recipe = MatrixRecipe("shape", [shape], lambda point: column(shape.layout, point[shape]))
    return recipe, weight


def added(term: Variable) -> Summand:
    """Return a term that is added as it is."""
    layout = term.layout
    return MatrixRecipe(("identity", layout), (), lambda _: Diagonal(layout, 1.0)), term


class Superposition(Node):
    """The shapes count among its inputs, so that the checks can ask whether it feels them."""

    label = "a weighted sum"

    def __init__(self, kind: Hashable, layout: Layout, summands: Sequence[Summand]) -> None:
        inputs = [x for shape, weight in summands for x in (weight, *shape.variables)]
        super().__init__(list(dict.fromkeys(inputs)), [layout])
        self.kind = kind
        self._summands = summands

    def evaluate(self, point: Point) -> Sequence[Array]:
        y = np.zeros((self.outputs[0].layout.local_size, 1))
        for shape, weight in self._summands:
            point.get(shape).add_to(y, point[weight][:, None])
        return [y[:, 0]]

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for shape, weight in self._summands:
            if weight.sources & ACTIVE:
                yield MatrixTerm(self.outputs[0], weight, shape)

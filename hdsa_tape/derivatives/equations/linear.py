"""Nodes that are linear or bilinear in their inputs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Diagonal, Map, Sparse, Transposed


class Combination(Node):
    """y = Σ Kᵢ xᵢ, where no Kᵢ depends on a control or parameter."""

    label = "a linear map"

    def __init__(
        self, layout: Layout, parts: Sequence[tuple[MatrixRecipe | Map, Variable]]
    ) -> None:
        super().__init__([x for _, x in parts], [layout])
        self._matrices = [
            K if isinstance(K, MatrixRecipe) else MatrixRecipe.constant(K) for K, _ in parts
        ]
        interpolants = (K.kind for K, _ in parts if isinstance(K, MatrixRecipe))
        self.kind = (layout, *(x.layout for x in self.inputs), *interpolants)

    def evaluate(self, point: Point) -> Sequence[Array]:
        y = np.zeros((self.outputs[0].layout.local_size, 1))
        for matrix, x in zip(self._matrices, self.inputs, strict=True):
            point.get(matrix).add_to(y, point[x][:, None])
        return [y[:, 0]]

    def direct_terms(self) -> Iterable[MatrixTerm]:
        pairs = zip(self._matrices, self.inputs, strict=True)
        return [MatrixTerm(self.outputs[0], x, K) for K, x in pairs if x.sources & ACTIVE]


class Pairing(Node):
    """y = aᵀb, the action of a Cofunction on a Function."""

    label = "the action of a Cofunction"

    def __init__(self, a: Variable, b: Variable, scalar: Layout) -> None:
        super().__init__([a, b], [scalar])

    def evaluate(self, point: Point) -> Sequence[Array]:
        a, b = self.inputs
        return [np.array([a.layout.comm.allreduce(point[a] @ point[b])])]

    def direct_terms(self) -> Iterable[MatrixTerm]:
        for x, other in (self.inputs, self.inputs[::-1]):
            if x.sources & ACTIVE:
                yield MatrixTerm(
                    self.outputs[0], x, MatrixRecipe("row", [other], partial(_row, other))
                )

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        a, b = self.inputs
        if a.sources and b.sources:
            identity = MatrixRecipe.constant(Diagonal(a.layout, 1.0))
            yield MatrixTerm(a, b, identity, weight=self.multipliers[0], mirrored=True)


def _row(variable: Variable, point: Point) -> Map:
    return Column(variable.layout, point[variable], row=True)


def component_mask(layout: Layout, component: int) -> Array:
    """Return 1 on the degrees of freedom of one component of a vector or tensor field."""
    return (np.arange(layout.local_size) % layout.space.block_size == component).astype(float)


def embedding(whole: Layout, part: Layout, component: int, weights: Array | None = None) -> Map:
    """Return the map that puts a scalar field into one component, scaled by `weights` there."""
    nodes = np.arange(part.local_size)
    rows = nodes * whole.space.block_size + component
    values = np.ones(len(nodes)) if weights is None else weights[rows]
    return Sparse.from_triplets(whole, part, [(rows + whole.offset, nodes + part.offset, values)])


def transposed(recipe: MatrixRecipe) -> MatrixRecipe:
    return MatrixRecipe(
        ("T", recipe.kind), recipe.variables, lambda at: Transposed(recipe.build(at))
    )

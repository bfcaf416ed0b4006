"""The Hessian of a functional in the controls, as one sparse `Bordered` matrix.

The result of an explicit node is eliminated if its tangent is sparse. That of a solve is not, nor a
number summed from a whole field: each stays an unknown, with a multiplier for its equation.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.bordered import Bordered
from hdsa_tape.linalg.sparse.lagrangian import bordered_of
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Complement, Triplets
from hdsa_tape.linalg.sparse.shares import summed, to_owners, with_rows

_LONGEST_ROW = 64  # of a tangent, on average over its entries


class Block(NamedTuple):
    """Entries between two variables."""

    row: Variable
    column: Variable
    entries: Triplets


class Entries(NamedTuple):
    """A functional's second derivatives, and the linearised equations of the variables in them."""

    curvature: list[Block]
    equations: dict[Node, list[Block]]

    def same_as(self, other: Entries) -> bool:
        """Whether this rank's entries are the other's."""
        mine = self._blocks()
        others = other._blocks()
        if [block[:2] for block in mine] != [block[:2] for block in others]:
            return False
        pairs = zip(mine, others, strict=True)
        return all(all(map(np.array_equal, a.entries, b.entries)) for a, b in pairs)

    def _blocks(self) -> list[Block]:
        return [*self.curvature, *(b for blocks in self.equations.values() for b in blocks)]


def entries_of(functional: Functional, gauss_newton: bool = False) -> Entries:
    """Assemble the blocks of a Hessian in z, or raise NoEntriesError."""
    nodes, terms = functional.plan(CONTROL, CONTROL, gauss_newton)
    point = functional.point
    curvature = []
    inner: dict[Node, list[Block]] = {}
    for term in terms:
        matrix = point.get(term.matrix)
        if isinstance(matrix, Complement):
            opened = _opened(matrix, term.row, term.scale)
            curvature += opened.curvature
            inner |= opened.equations
            continue
        rows, columns, values = matrix.triplets()
        values = term.scale * values
        curvature.append(Block(term.row, term.column, (rows, columns, values)))
        if term.mirrored:
            curvature.append(Block(term.column, term.row, (columns, rows, values)))
    moving = [node for node in nodes if node.sources & CONTROL]
    equations = {node: [Block(*block) for block in node.entries(point)] for node in moving}
    return Entries(curvature, equations | inner)


class _InnerSolve(Node):
    """K w = C x, for the K of a Complement. It has entries, and never a value."""

    def __init__(self, x: Variable, layout: Layout) -> None:
        super().__init__([x], [layout])
        self.inverse = MatrixRecipe.constant(None)

    def evaluate(self, point: Point) -> Sequence[Array]:
        raise NotImplementedError


def _opened(matrix: Complement, x: Variable, scale: float) -> Entries:
    """Write xᵀ(E − CᵀK⁻¹C)x as xᵀE x − wᵀK w, where K w = C x. Such a w needs no multiplier."""
    layout, E, C, K = matrix.blocks()
    curvature = [Block(x, x, (E[0], E[1], scale * E[2]))]
    if not layout.size:
        return Entries(curvature, {})
    solve = _InnerSolve(x, layout)
    (w,) = solve.outputs
    curvature.append(Block(w, w, (K[0], K[1], -scale * K[2])))
    return Entries(curvature, {solve: [Block(w, w, (K[0], K[1], -K[2])), Block(w, x, C)]})


def dimension_of(variables: Iterable[Variable]) -> int:
    """Return the largest dimension of some variables' meshes, and at least 1."""
    meshes = [x.layout.space.mesh() for x in variables if x.layout.space is not None]
    return max([1, *(mesh.topological_dimension for mesh in meshes)])


def _owners(variable: Variable) -> Indices:
    counts = np.diff(variable.layout.starts)
    return np.repeat(np.arange(len(counts)), counts)


def _fields(variables: Iterable[Variable]) -> Indices:
    """Number the components of some variables, and return the number of each unknown's."""
    labels = []
    count = 0
    for x in variables:
        components = 1 if x.layout.space is None else x.layout.space.block_size
        labels.append(count + np.arange(x.layout.size) % components)
        count += components
    return np.concatenate(labels)


class _Unknowns:
    """The variables that stay, and the tangents of the others in terms of those."""

    def __init__(self, comm: Comm, variables: Iterable[Variable]) -> None:
        self._comm = comm
        self.width = sum(x.layout.size for x in variables)
        self.size = 0
        self.offsets: dict[Variable, int] = {}
        self._tangents: dict[Variable, sparse.csr_array] = {}

    def keep(self, variable: Variable) -> None:
        self.offsets[variable] = self.size
        self.size += variable.layout.size

    def eliminate(self, y: Variable, blocks: Sequence[Block]) -> bool:
        """Replace the result of an explicit node by its tangent, if that is sparse."""
        terms = [self.right(b) for b in blocks if b.row is y and b.column is not y]
        tangent = to_owners(self._comm, summed(terms, (y.layout.size, self.width)), _owners(y))
        lengths = np.diff(tangent.indptr).astype(float)
        squares, total = self._comm.allreduce(np.array([lengths @ lengths, lengths.sum()]))
        if squares > _LONGEST_ROW * total:
            return False
        self._tangents[y] = tangent
        return True

    def _times(self, entries: Triplets, height: int, x: Variable) -> Triplets:
        """Return a block times the tangent of x."""
        rows, columns, values = entries
        if x in self.offsets:
            return rows, columns + self.offsets[x], values
        block = summed([entries], (height, x.layout.size))
        tangent = with_rows(self._comm, self._tangents[x], _owners(x), columns)
        product = (block @ tangent).tocoo()
        return product.row, product.col, product.data

    def right(self, block: Block) -> Triplets:
        """Return B T, for the tangent T of a block's column."""
        return self._times(block.entries, block.row.layout.size, block.column)

    def both(self, block: Block) -> Triplets:
        """Return Tᵀ B T."""
        rows, columns, values = self.right(block)
        columns, rows, values = self._times((columns, rows, values), self.width, block.row)
        return rows, columns, values


def eliminated(entries: Entries, controls: Sequence[Variable]) -> Bordered:
    """Return the matrix whose Schur complement on the controls is the Hessian."""
    comm = controls[0].layout.comm
    variables = [*controls, *(y for node in entries.equations for y in node.outputs)]
    unknowns = _Unknowns(comm, variables)
    for x in controls:
        unknowns.keep(x)
    size = unknowns.size
    equations = []
    solved = []
    for node, blocks in entries.equations.items():
        stop_if_interrupted()
        start = unknowns.size
        for y in node.outputs:
            if node.inverse is not None or not unknowns.eliminate(y, blocks):
                unknowns.keep(y)
        if node.inverse is not None:
            solved.append(slice(start, unknowns.size))
        for block in blocks:
            if block.row in unknowns.offsets:
                rows, columns, values = unknowns.right(block)
                equations.append((rows + unknowns.offsets[block.row], columns, values))
    curvature = [unknowns.both(block) for block in entries.curvature]
    owner = np.concatenate([_owners(x) for x in unknowns.offsets])
    shape = (unknowns.size, unknowns.size)
    Q = to_owners(comm, summed(curvature, shape), owner)
    C = to_owners(comm, summed(equations, shape), owner)
    return bordered_of(
        comm, Q, C, owner, _fields(unknowns.offsets), size, solved, dimension_of(variables)
    )

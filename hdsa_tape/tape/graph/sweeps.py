"""Tangent and adjoint sweeps over a frozen graph, on blocks of directions.

A sweep holds one block for each variable, by variable; a missing block is zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from hdsa_tape.linalg.space import Array
from hdsa_tape.tape.graph.node import Node, Term, Variable
from hdsa_tape.tape.graph.point import Point
from hdsa_tape.tape.sparse.kernels import new_block

Blocks = dict[Variable, Array]


class Shelf:
    """Memory for the tangents of one sweep, which the next sweep overwrites.

    The C library hands back to the system what a long sweep frees, and to take it again costs more
    in page faults than the sweep's arithmetic does.
    """

    _SMALLEST = 8192  # entries

    def __init__(self) -> None:
        self._buffers: dict[Variable, Array] = {}

    def keep(self, variable: Variable, block: Array) -> Array:
        """Return the block, or a copy that lasts until this variable's next one is kept."""
        if block.size < self._SMALLEST:
            return block
        buffer = self._buffers.get(variable)
        if buffer is None or buffer.size < block.size:
            buffer = self._buffers[variable] = new_block(
                len(block), block.shape[1], np.empty
            ).ravel()
        kept = buffer[: block.size].reshape(block.shape)
        kept[...] = block
        return kept


def accumulate(
    blocks: Blocks, term: Term, point: Point, x: Array, *, transpose: bool = False
) -> None:
    """Add a term's product with x to the block of its row, or of its column if transposed."""
    variable = term.column if transpose else term.row
    y = blocks.get(variable)
    if y is None:
        y = blocks[variable] = new_block(variable.layout.local_size, x.shape[1])
    point.get(term.matrix).add_to(y, x, term.scale, transpose)


def _filled(node: Node, blocks: Blocks, width: int) -> list[Array]:
    return [
        blocks[y] if y in blocks else np.zeros((y.layout.local_size, width)) for y in node.outputs
    ]


def forward(nodes: Iterable[Node], point: Point, tangents: Blocks, shelf: Shelf) -> None:
    """Extend the seeds in `tangents` to every output: dy = A⁻¹ Σ K dx + Σ D dx."""
    width = next(iter(tangents.values())).shape[1]
    for node in nodes:
        if node.inverse is not None:
            right: Blocks = {}
            for term in node.implicit:
                if term.column in tangents:
                    accumulate(right, term, point, tangents[term.column])
            if right:
                solved = point.get(node.inverse).solve(_filled(node, right, width))
                tangents.update(zip(node.outputs, solved, strict=True))
        for term in node.direct:
            if term.column in tangents:
                accumulate(tangents, term, point, tangents[term.column])
        for y in node.outputs:
            if y in tangents:
                tangents[y] = shelf.keep(y, tangents[y])


def backward(
    nodes: Sequence[Node],
    point: Point,
    adjoints: Blocks,
    targets: int,
    multipliers: Blocks | None = None,
    before: Callable[[Node], None] | None = None,
) -> None:
    """Carry `adjoints` back to the leaves that depend on `targets`: the transpose of `forward`.

    Blocks of outputs are dropped once they are used. Each node's μ goes into `multipliers`.
    `before` is called with each node, and may still add to the adjoints of its outputs.
    """
    for node in reversed(nodes):
        if before is not None:
            before(node)
        own = {y: adjoints.pop(y) for y in node.outputs if y in adjoints}
        if not own:
            continue
        width = next(iter(own.values())).shape[1]
        for term in node.direct:
            if term.column.sources & targets and term.row in own:
                accumulate(adjoints, term, point, own[term.row], transpose=True)
        if node.inverse is not None:
            solved = point.get(node.inverse).solve(_filled(node, own, width), transpose=True)
            own = dict(zip(node.outputs, solved, strict=True))
            for term in node.implicit:
                if term.column.sources & targets:
                    accumulate(adjoints, term, point, own[term.row], transpose=True)
        if multipliers is not None:
            multipliers.update(zip(node.multipliers, _filled(node, own, width), strict=True))

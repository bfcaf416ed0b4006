"""Tangent and adjoint sweeps over a frozen graph, on blocks of directions."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Mapping, Sequence

from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sharing import first_derivatives
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array


def forward(
    nodes: Sequence[Node], script: Script, tangents: Blocks, wanted: Container[Variable]
) -> None:
    """Extend the seeds in `tangents` to the `wanted` outputs: dy = A⁻¹ Σ K dx + Σ D dx."""
    script.expect(first_derivatives(nodes))
    made = {y for node in nodes for y in node.outputs}
    last_use = {x: node for node in nodes for x in _touched(node) if x in made}
    for node in nodes:
        if node.inverse is not None:
            for term in node.implicit:
                if term.column in tangents:
                    script.add(tangents, term, tangents[term.column])
            if any(y in tangents for y in node.outputs):
                script.solve(node, tangents)
        for term in node.direct:
            if term.column in tangents:
                script.add(tangents, term, tangents[term.column])
        for x in _touched(node):
            if last_use.get(x) is node and x in tangents:
                if x in wanted:
                    tangents[x] = script.set_aside(tangents[x])
                else:
                    script.release([tangents.pop(x)])


def _touched(node: Node) -> Iterable[Variable]:
    return dict.fromkeys([*node.outputs, *(t.column for t in (*node.implicit, *node.direct))])


def backward(
    nodes: Sequence[Node],
    script: Script,
    adjoints: Blocks,
    targets: int,
    multipliers: Blocks | None = None,
    before: Callable[[Node], None] | None = None,
) -> None:
    """Carry `adjoints` back to the leaves that depend on `targets`: the transpose of `forward`.

    Blocks of outputs are dropped once they are used. Each node's μ goes into `multipliers`.
    `before` is called with each node, and may still add to the adjoints of its outputs.
    """
    script.expect(first_derivatives(nodes))
    for node in reversed(nodes):
        if before is not None:
            before(node)
        script.settle(adjoints, node.outputs)
        incoming = {y: adjoints.pop(y) for y in node.outputs if y in adjoints}
        if not incoming:
            continue
        for term in node.direct:
            if term.column.sources & targets and term.row in incoming:
                script.add(adjoints, term, incoming[term.row], transpose=True)
        if node.inverse is not None:
            script.solve(node, incoming, transpose=True)
            for term in node.implicit:
                if term.column.sources & targets:
                    script.add(adjoints, term, incoming[term.row], transpose=True)
        if multipliers is None:
            script.release(incoming.values())
        else:
            for y, mu in zip(node.outputs, node.multipliers, strict=True):
                multipliers[mu] = script.keep(incoming[y] if y in incoming else script.zeros(y))
    script.settle(adjoints)


def derivatives(
    nodes: Sequence[Node],
    point: Point,
    weights: Mapping[Variable, float | Array],
    targets: int,
    multipliers: Blocks | None = None,
) -> Blocks:
    """Return the derivatives of Σ weight · scalar in the leaves that depend on `targets`."""
    script = Script(point, 1)
    adjoints = {y: script.block(y) for y in weights}
    for y, weight in weights.items():
        adjoints[y][:, 0] = weight
    backward(nodes, script, adjoints, targets, multipliers)
    return adjoints

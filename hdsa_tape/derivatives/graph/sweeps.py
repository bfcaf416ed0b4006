"""Tangent and adjoint sweeps over a frozen graph, on blocks of directions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container, Mapping, Sequence
from operator import attrgetter

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.schedule import LANES, groups
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sharing import first_derivatives
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array

Groups = Sequence[Sequence[Node]]
"""Nodes in the order of a schedule; see schedule.py."""

Visitor = Callable[[Sequence[Node], Blocks], None]
"""Is called with each group of a forward sweep, and with tangents that include those it made."""

_Terms = Callable[[Node], Sequence[MatrixTerm]]
_DIRECT: _Terms = attrgetter("direct")
_IMPLICIT: _Terms = attrgetter("implicit")


def scheduled(nodes: Sequence[Node], script: Script) -> Groups:
    """Announce the nodes of a sweep to its script, and return them in groups that fill a block."""
    script.expect(first_derivatives(nodes))
    return groups(nodes, LANES // script.width)


def forward(
    order: Groups,
    script: Script,
    tangents: Blocks,
    wanted: Container[Variable],
    after: Visitor | None = None,
) -> None:
    """Extend the seeds in `tangents` to the `wanted` outputs: dy = A⁻¹ Σ K dx + Σ D dx."""
    finished = _last_uses(order)

    def push(group: Sequence[Node], terms_of: _Terms) -> None:
        known = [
            (term, tangents[term.column], False)
            for node in group
            for term in terms_of(node)
            if term.column in tangents
        ]
        if known:
            script.add(tangents, known, of_group=len(group) > 1)

    for i, group in enumerate(order):
        if group[0].inverse is not None:
            push(group, _IMPLICIT)
            script.solve(group, tangents)
        push(group, _DIRECT)
        if after is not None:
            after(group, tangents)
        for x in finished[i]:
            if x in tangents and x in wanted:
                tangents[x] = script.set_aside(tangents[x])
            elif x in tangents:
                script.release([tangents.pop(x)])


def _last_uses(order: Groups) -> dict[int, list[Variable]]:
    """Return, by the number of a group, the outputs that no later group reads."""
    last = {}
    for i, group in enumerate(order):
        for node in group:
            for term in node.implicit + node.direct:
                if term.column in last:
                    last[term.column] = i
            for y in node.outputs:
                last[y] = i
    finished = defaultdict(list)
    for y, i in last.items():
        finished[i].append(y)
    return finished


def backward(
    order: Groups,
    script: Script,
    adjoints: Blocks,
    targets: int,
    multipliers: Blocks | None = None,
    before: Callable[[Sequence[Node]], None] | None = None,
) -> None:
    """Carry `adjoints` back to the leaves that depend on `targets`: the transpose of `forward`.

    Blocks of outputs are dropped once they are used. The μ that are needed go into `multipliers`.
    `before` is called with each group, and may still add to the adjoints of its outputs.
    Those of the leaves are complete once the script has settled them.
    """

    def pull(group: Sequence[Node], terms_of: _Terms, incoming: Blocks) -> None:
        live = [
            (term, incoming[term.row], True)
            for node in group
            for term in terms_of(node)
            if term.column.sources & targets and term.row in incoming
        ]
        if live:
            script.add(adjoints, live, of_group=len(group) > 1)

    for group in reversed(order):
        if before is not None:
            before(group)
        reached = [y for node in group for y in node.outputs if y in adjoints]
        if not reached:
            continue
        script.settle(adjoints, reached)
        incoming = {y: adjoints.pop(y) for y in reached}
        pull(group, _DIRECT, incoming)
        if group[0].inverse is not None:
            script.solve(group, incoming, transpose=True)
            pull(group, _IMPLICIT, incoming)
        if multipliers is None:
            script.release(incoming.values())
            continue
        for node in group:
            if not node.needs_multipliers:
                script.release(incoming[y] for y in node.outputs if y in incoming)
            elif any(y in incoming for y in node.outputs):
                for y, mu in zip(node.outputs, node.multipliers, strict=True):
                    multipliers[mu] = script.keep(incoming[y] if y in incoming else script.zeros(y))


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
    backward(scheduled(nodes, script), script, adjoints, targets, multipliers)
    script.settle(adjoints)
    return adjoints


def gradients(
    nodes: Sequence[Node], point: Point, scalars: Sequence[Variable], targets: int
) -> Blocks:
    """Return the derivatives of several scalars, a column for each, from one sweep."""
    script = Script(point, len(scalars))
    adjoints = {y: script.zeros(y) for y in dict.fromkeys(scalars)}
    for column, y in enumerate(scalars):
        adjoints[y][:, column] = 1.0
    backward(scheduled(nodes, script), script, adjoints, targets)
    script.settle(adjoints)
    return adjoints

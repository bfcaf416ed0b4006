"""Find R among the terms of an integrand, where J is one `assemble` and R was assembled apart."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import cast

import numpy as np

from hdsa_tape.aliases import Ufl
from hdsa_tape.derivatives.equations.assembly import Assembly, AssemblyTemplate
from hdsa_tape.derivatives.equations.linear import Combination
from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.operators import Diagonal

_MOST = 10  # terms whose subsets are tried
_QUADRATURE = 1e-3  # by which the two assemblies of R may differ


def split_off(
    nodes: Sequence[Node], J: Variable, R: Variable, points: Callable[[list[Node]], list[Point]]
) -> tuple[list[Node], set[Variable]]:
    """Split each of J's integrals whose terms add up to a multiple of R, and return those sums.

    `points` evaluates nodes at a few different z.
    """
    behind_R = ancestry(nodes, [R], hints=True)
    read = {x for node in behind_R for x in node.inputs}
    read |= _made_of_numbers(nodes, read)
    hosts = [
        node
        for node in ancestry(nodes, [J], hints=False)
        if isinstance(node, Assembly) and node.is_functional and not read.isdisjoint(node.inputs)
    ]
    at = points(ancestry(nodes, [R, *(x for host in hosts for x in host.inputs)], hints=True))
    changes = _changes([point[R] for point in at])
    parts = {host: _split(host, read, at, changes) for host in hosts if host not in behind_R}
    found = {split[0].outputs[0] for split in parts.values() if split}
    return [new for node in nodes for new in parts.get(cast(Assembly, node)) or [node]], found


def _made_of_numbers(nodes: Sequence[Node], read: set[Variable]) -> set[Variable]:
    """Return what follows from some numbers without a solve or a functional.

    Each form has its own stand-in for a sum of many numbers, so J's is not the one that R reads.
    """
    made = {x for x in read if not x.layout.is_field}
    for node in nodes:
        moving = {x for x in node.inputs if x.sources & CONTROL}
        is_functional = isinstance(node, Assembly) and node.is_functional
        if moving and moving <= made and node.inverse is None and not is_functional:
            made.update(node.outputs)
    return made


def _changes(values: Sequence[Array]) -> Array:
    return np.concatenate(values[1:]) - values[0]


def _split(host: Assembly, read: set[Variable], at: Sequence[Point], R: Array) -> list[Node]:
    """Return the nodes of R's part, of the rest and of their sum, or none."""
    template = cast(AssemblyTemplate, host.kind)
    terms = template.summands()

    def assembly(chosen: Sequence[Ufl]) -> Assembly:
        form = sum(chosen[1:], chosen[0])
        return Assembly(template.like(form), [host.inputs[i] for i in template.positions(form)])

    changes: dict[int, Array] = {}
    for i, term in enumerate(terms):
        moving = {
            host.inputs[k] for k in template.positions(term) if host.inputs[k].sources & CONTROL
        }
        if moving and moving <= read and len(changes) < _MOST:
            node = assembly([term])
            changes[i] = _changes([node.evaluate(point)[0] for point in at])
    for count in range(min(len(changes), len(terms) - 1), 0, -1):
        for chosen in combinations(changes, count):
            ratios = sum(changes[i] for i in chosen) / R
            if ratios[0] > 0 and np.ptp(ratios) <= _QUADRATURE * ratios[0]:
                sides = [
                    assembly([t for i, t in enumerate(terms) if (i in chosen) == side])
                    for side in (True, False)
                ]
                one = Diagonal(host.outputs[0].layout, 1.0)
                total = Combination(one.layout, [(one, side.outputs[0]) for side in sides])
                total.outputs = host.outputs
                return [*sides, total]
    return []

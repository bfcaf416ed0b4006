"""What the graph shows of the form of the misfit M = J − R, at any point."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

from hdsa_tape.derivatives.equations.assembly import Assembly
from hdsa_tape.derivatives.equations.pointwise import Pointwise
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape.regularization import bends


def is_linear_in(nodes: Sequence[Node], scalars: Iterable[Variable]) -> bool:
    """Whether what these nodes compute is linear in some scalars, with factors free of z."""
    moving = set(scalars)
    for node in nodes:
        if not moving.isdisjoint(node.inputs):
            if bends(node, moving):
                return False
            moving.update(node.outputs)
    return True


def holds_integral(nodes: Sequence[Node], J: Variable, of_R: Collection[Variable]) -> bool:
    """Whether a term of M is an integral over a mesh, or the root or the logarithm of one.

    Beside a misfit of readings, an integral of the controls alone is a penalty, and does not count.
    """
    terms = _terms(nodes, J, of_R)
    integrals = [node for node in terms if isinstance(node, Assembly) and node.is_over_mesh]
    if len(integrals) == len(terms):
        return bool(integrals)
    states = _states(nodes)
    return any(not states.isdisjoint(node.inputs) for node in integrals)


def _terms(nodes: Sequence[Node], J: Variable, of_R: Collection[Variable]) -> list[Node]:
    """Return the nodes nearest to J that curve in z, as the square of a residual does."""
    exposed = {J}
    terms = []
    for node in reversed(nodes):
        if not node.sources & CONTROL or exposed.isdisjoint(node.outputs):
            continue
        if any(y in of_R for y in node.outputs):
            continue
        is_curved = any(t.row.sources & t.column.sources & CONTROL for t in node.curvature)
        if isinstance(node, Pointwise) and node.is_concave:
            exposed.update(node.inputs)
        elif is_curved:
            terms.append(node)
        else:
            exposed.update(x for x in node.inputs if not x.layout.is_field)
    return terms


def _states(nodes: Sequence[Node]) -> set[Variable]:
    """Return all that follows from z through the solution of an equation."""
    states: set[Variable] = set()
    for node in nodes:
        is_solve = node.inverse is not None or node.is_foreign
        if (is_solve and node.sources & CONTROL) or not states.isdisjoint(node.inputs):
            states.update(node.outputs)
    return states

"""What a factor of the optimality system would take, from the sizes of a graph's variables.

Nested dissection spends its time and memory on the lines or planes that cut a mesh in two. With s
unknowns on one, it takes about s³ operations, and s² log s entries in 2-D or s² in 3-D.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Sequence

from hdsa_tape.derivatives.graph.elimination import dimension_of
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.objective.optimality_system import FactorCost

MOST_SOLVES = 12
_MOST_NODES = 500
_THICKNESS = 3.2  # of a cut through the correlated errors of a map, in their own spacings
_BYTES = 9  # for each entry of a factor


def _moving(
    nodes: Sequence[Node], top: Iterable[Variable], excluded: Collection[Variable] = ()
) -> list[Node]:
    """Return the nodes through which z moves some scalars, other than through the `excluded`."""
    needed = set(top)
    kept = []
    for node in reversed(nodes):
        if node.sources & CONTROL and any(y in needed and y not in excluded for y in node.outputs):
            kept.append(node)
            needed.update(node.inputs)
    return kept


def solves_of(program: Program) -> tuple[list[Node], list[Node]] | None:
    """Return the solves of the misfit and those of R, or None if they make no sparse system."""
    regularization = program.regularization
    terms = regularization.terms if regularization else set()
    of_misfit = _moving(program.graph.nodes, [program.graph.objective], terms)
    of_prior = _moving(regularization.nodes, terms) if regularization else []
    nodes = of_misfit + of_prior
    if len(nodes) > _MOST_NODES or not all(node.has_entries for node in nodes):
        return None
    return [n for n in of_misfit if n.inverse], [n for n in of_prior if n.inverse]


def complements_of(program: Program) -> list[Node]:
    """Return the nodes whose second derivatives bring unknowns, or dense blocks, of their own."""
    moving = (node for node in program.graph.nodes if node.sources & CONTROL)
    return [node for node in moving if node.hidden or node.coupled]


def _factor(variables: Sequence[Variable], hidden: Sequence[int] = ()) -> tuple[float, float]:
    """Return the entries of the two triangles of an LU factor, and the operations to make them.

    `hidden` has the sizes of further fields, which lie on no mesh.
    """
    dimension = dimension_of(variables)
    size = sum(x.layout.size for x in variables) + sum(hidden)
    cut: float = sum(_THICKNESS * count ** (1 - 1 / dimension) for count in hidden)
    numbers = 0
    nodes = 2.0
    for x in variables:
        if not x.layout.is_field:
            numbers += 1
        elif dimension_of([x]) == dimension:
            components = x.layout.space.block_size
            nodes = max(nodes, x.layout.size / components)
            cut += components * (x.layout.size / components) ** (1 - 1 / dimension)
    if dimension == 1:
        entries = 4 * size * cut
        work = 8 * size * cut**2
    elif dimension == 2:
        entries = 4.6 * cut**2 * math.log2(nodes)
        work = 40 * cut**3
    else:
        entries = 14 * cut**2
        work = 24 * cut**3
    return entries + 2 * numbers * size + size, work + 2 * numbers * entries


def prior_bytes(program: Program) -> float:
    """Estimate the factors of H_R on a rank: one, or those of K and M if R goes through a solve."""
    regularization = program.regularization
    if regularization is None:
        return 0.0
    solves = [node for node in _moving(regularization.nodes, regularization.terms) if node.inverse]
    each = sum(_BYTES * _factor([x])[0] for x in program.controls.variables)
    return (2 if solves else 1) * min(each, program.budget.factor_limit)


def cost_of(
    controls: Sequence[Variable],
    misfit: Sequence[Node],
    prior: Sequence[Node],
    copies: int = 1,
    complements: Sequence[Node] = (),
) -> FactorCost:
    """Estimate the cost for these solves, where `copies` members each have those of the misfit."""
    states = [y for node in misfit for y in node.outputs]
    middles = [y for node in prior for y in node.outputs]
    unknowns = [*controls, *middles, *(2 * copies * states)]
    entries, work = _factor(unknowns, copies * [node.hidden for node in complements if node.hidden])
    size = sum(x.layout.size for x in unknowns)
    for node in copies * list(complements):
        # Each entry reads the nodes of a cell, and those have their multipliers.
        dense = min(2 * (dimension_of(unknowns) + 1) * node.coupled, size)
        entries += dense**2
        work += dense**3
    # The weights are fitted to the times of scalar and vector problems in 2-D and 3-D.
    sweeps = sum(_factor(node.outputs)[0] for node in misfit)
    action = 4 * sweeps + 200 * sum(x.layout.size for x in (*controls, *states)) + 1e5
    factorization = 0.4 * work + 300 * entries + 1e8
    return FactorCost(
        factorization / action, (2 * entries + 20 * size) / action, action, _BYTES * entries
    )

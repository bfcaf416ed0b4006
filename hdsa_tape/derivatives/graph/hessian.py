"""The gradient and the Hessian action of a weighted sum of scalars in a graph.

With the multipliers μ of one adjoint sweep, the Hessian is Tᵀ (Σ ∇² μᵀf) T, where T is the tangent
map from the leaves to all variables: a forward sweep, sparse products, and a backward sweep.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node, ancestry
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.schedule import LANES, Shots
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.second_order import Parts, products_of, second_order
from hdsa_tape.derivatives.graph.sharing import FEWEST_TERMS, shared_tensors, total
from hdsa_tape.derivatives.graph.sweeps import derivatives
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, MULTIPLIER, PARAMETER, Variable
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array


class _Action(NamedTuple):
    """A script that makes `rows` from `seeds`."""

    seeds: Blocks
    script: Script
    rows: Blocks


def loss_nodes(nodes: Sequence[Node], top: Iterable[Variable]) -> list[Node]:
    """Return the explicit nodes between which and the functional nothing is nonlinear in z.

    Their curvature is what the Gauss–Newton approximation keeps.
    """
    exposed = set(top)
    parts = {y: node for node in nodes if node.is_part_of_loss for y in node.outputs}
    kept: dict[Node, None] = {}
    for node in reversed(nodes):
        if exposed.isdisjoint(node.outputs) or node.inverse is not None:
            continue
        step = [node]
        for member in step:
            step += dict.fromkeys(parts[x] for x in member.inputs if x in parts)
        kept |= dict.fromkeys(step)
        terms = (term for member in step for term in member.curvature)
        if not any(t.row.sources & t.column.sources & CONTROL for t in terms):
            exposed.update(node.inputs)
    return list(kept)


class Functional:
    """Σ weight · scalar, differentiated at one point.

    Parameters
    ----------
    nodes
        The nodes that the scalars depend on.
    seeds
        The weight of each scalar.
    excluded
        Scalars whose contribution to it is left out, as R's is from M = J − R.
    directions
        For how many directions of one shot the budget has room. Narrower blocks take several shots.
    shots
        The parts of the nodes, if they are known from another point.
    loads
        Adds Σ loadᵀ · variable, which is no part of the loss.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        point: Point,
        seeds: Mapping[Variable, float | Array],
        excluded: Collection[Variable] = (),
        directions: int = LANES,
        shots: Shots[Node] | None = None,
        loads: Mapping[Variable, Array] | None = None,
    ) -> None:
        self.nodes = nodes
        self._directions = directions
        self._shots = shots or Shots(nodes)
        self._seeds = seeds
        self._weights = {**seeds, **(loads or {})}
        self._live = [n for n in nodes if not any(y in excluded for y in n.outputs)]
        self.point = point.layer(MULTIPLIER)
        multipliers: Blocks = {}
        self.gradient = self.sweep(CONTROL, multipliers)
        """The derivative in each control, and in each excluded scalar, as blocks of width 1."""
        self.point.values.update({mu: block[:, 0] for mu, block in multipliers.items()})
        self._plans: dict[tuple[int, int, bool], tuple[list[Node], list[MatrixTerm]]] = {}
        self._actions: dict[tuple[int, int, bool, int], _Action] = {}
        self._sums: dict[Hashable, MatrixTerm] = {}

    @digits.solved_to(digits.FULL)  # multipliers are kept, whoever first asks for them
    def sweep(self, targets: int, multipliers: Blocks | None = None) -> Blocks:
        """Return the derivatives in the leaves that are `targets`."""
        return derivatives(self._live, self.point, self._weights, targets, multipliers)

    def plan(
        self, source: int, targets: int, gauss_newton: bool = False
    ) -> tuple[list[Node], list[MatrixTerm]]:
        """Return the nodes whose tangents are needed, and the second derivatives that use them."""
        key = (source, targets, gauss_newton)
        if key not in self._plans:
            if source & targets & PARAMETER:
                # ∇_θθ also holds the curvature of steps in θ alone, which the first sweep skipped.
                found: Blocks = {}
                self.sweep(ACTIVE, found)
                known = self.point.values
                known.update({mu: block[:, 0] for mu, block in found.items() if mu not in known})
            curved = loss_nodes(self.nodes, self._seeds) if gauss_newton else self.nodes
            terms = [
                term
                for node in curved
                if node.multipliers[0] in self.point.values
                for term in (node.gauss_newton_terms() if gauss_newton else node.curvature)
                if products_of([term], source, targets)
            ]
            terms = self._merged(terms, gauss_newton)
            ends = [end for term in terms for end in (term.row, term.column)]
            self._plans[key] = ancestry(self.nodes, ends, hints=False), terms
        return self._plans[key]

    def hessian(
        self, seeds: Blocks, source: int, targets: int, gauss_newton: bool = False
    ) -> Blocks:
        """Apply the Hessian to `seeds` on the `source` leaves; return its rows for `targets`."""
        key = (source, targets, gauss_newton, next(iter(seeds.values())).shape[1])
        action = self._actions.pop(key, None)
        if action is None:
            # The budget has room for the tangents of two.
            self._actions = dict(list(self._actions.items())[-1:])
            action = self._first_action(seeds, *key)
        else:
            for x, block in action.seeds.items():
                block[...] = seeds[x]
            action.script.repeat()
        self._actions[key] = action
        return {x: block.copy() for x, block in action.rows.items()}

    def _first_action(
        self, given: Blocks, source: int, targets: int, gauss_newton: bool, width: int
    ) -> _Action:
        needed, terms = self.plan(source, targets, gauss_newton)
        script = Script(self.point, width)
        seeds = {x: script.block(x) for x in given}
        for x, block in seeds.items():
            block[...] = given[x]
        lanes = min(LANES, self._directions) // width
        stages = self._shots.stages(lanes, lambda A: self.point.get(A).gains_from_blocks)
        parts = Parts(self._shots.head, stages, self._shots.tail)
        products = products_of(terms, source, targets)
        if parts.is_coupled(products) and self._has_room(terms, width):
            parts = Parts(self.nodes, [], [])
        script.expect(terms)
        rows = second_order(parts, lanes, set(needed), products, script, dict(seeds), targets)
        return _Action(seeds, script, rows)

    def _has_room(self, terms: Iterable[MatrixTerm], width: int) -> bool:
        """Whether the tangents of all shots are little beside the room for matrices."""
        held = {x for term in terms for x in (term.row, term.column)}
        nbytes = sum(8 * width * x.layout.size / x.layout.comm.size for x in held)
        return nbytes < self.point.store.allowance.limit / 8

    def _merged(self, terms: list[MatrixTerm], gauss_newton: bool) -> list[MatrixTerm]:
        """Sum terms of one kind between the same variables, as a time loop leaves for (z, z)."""
        groups = defaultdict(list)
        for term in terms:
            weight = 1.0 if term.weight is None else float(self.point[term.weight][0])
            if weight != 0:
                key = (term.row, term.column, term.matrix.kind, term.mirrored, gauss_newton)
                if term.weight is not None:
                    term = replace(term, scale=term.scale * weight, weight=None)
                groups[key].append(term)
        # A few terms at each step would leave a sum for each, where a tensor needs none.
        shared = shared_tensors(t for g in groups.values() if len(g) < FEWEST_TERMS for t in g)
        merged = []
        for key, group in groups.items():
            if len(group) == 1 or all(term.matrix in shared for term in group):
                merged += group
                continue
            # Sums are remembered, so that plans share them.
            if key not in self._sums:
                on_multipliers = [Variable(group[0].row.layout, MULTIPLIER)]
                recipe = MatrixRecipe(object(), on_multipliers, partial(total, group))
                self._sums[key] = replace(group[0], matrix=recipe, scale=1.0, family=None)
            merged.append(self._sums[key])
        return merged

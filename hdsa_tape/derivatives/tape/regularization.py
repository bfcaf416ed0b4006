"""Find the regularisation R inside J."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdsa_tape.derivatives.equations.pointwise import Pointwise
from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.sweeps import derivatives
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape.checks.probe import random_move
from hdsa_tape.derivatives.tape.evaluation import Evaluator
from hdsa_tape.derivatives.tape.model_graph import ModelGraph
from hdsa_tape.derivatives.tape.summands import split_off
from hdsa_tape.derivatives.tape.tape_reader import Unreadable
from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.errors import SolveError, TapeError

_REMEDY = "Tape R on its own, add that very number into J as in J = M + R, and pass it."


def bends(node: Node, moving: set[Variable]) -> bool:
    """Whether a node multiplies one of these variables by anything that depends on z."""
    ends = [pair for t in node.curvature for pair in ((t.row, t.column), (t.column, t.row))]
    return isinstance(node, Unreadable) or any(a in moving and b.sources & CONTROL for a, b in ends)


def _is_linear(node: Node) -> bool:
    moving = {x for x in node.inputs if x.sources & CONTROL}
    return isinstance(node, Pointwise) and not bends(node, moving)


def _outside(nodes: Sequence[Node], J: Variable, R: Variable) -> list[Node]:
    """Return the steps from z to R that J does not take."""
    inside = set(ancestry(nodes, [J], hints=False))
    return [n for n in ancestry(nodes, [R], hints=False) if n.sources & CONTROL and n not in inside]


def _is_apart(nodes: Sequence[Node], J: Variable, R: Variable) -> bool:
    """Whether R is more than a sum of scalars that J holds."""
    return not all(map(_is_linear, _outside(nodes, J, R)))


class RegularizationTerms:
    """R as a weighted sum of scalars that J is linear in.

    That is R itself if it was added into J, with the weight that it got there. If the user summed
    the same terms a second time, as in J = M + R₁ + R₂ and R = R₁ + R₂, it is those terms.
    Or it is the `terms` that were split off from J's integrals, if there are any.
    """

    def __init__(
        self, nodes: Sequence[Node], J: Variable, scale: float, R: Variable, terms: set[Variable]
    ) -> None:
        if not R.sources & CONTROL:
            raise TapeError(f"the regularization does not depend on any control. {_REMEDY}")
        cone = ancestry(nodes, [J], hints=False)
        inside = {J, *(x for node in cone for x in node.inputs)}
        self._J = J
        self._scale = scale
        self._R = R
        self._sum = [] if terms else _outside(nodes, J, R)
        if not all(map(_is_linear, self._sum)):
            raise TapeError(f"the regularization is not part of J on the tape. {_REMEDY}")
        operands = {R, *(x for node in self._sum for x in node.inputs)}
        self.terms = terms or {x for x in operands & inside if x.sources & CONTROL}
        self.nodes = ancestry(nodes, self.terms, hints=True)

        self._above: list[Node] = []
        moving = set(self.terms)
        for node in cone:
            if not moving.isdisjoint(node.inputs) and self.terms.isdisjoint(node.outputs):
                if bends(node, moving):
                    raise TapeError(f"J is not linear in the regularization. {_REMEDY}")
                self._above.append(node)
                moving.update(node.outputs)
        factors = [x for n in self._above + self._sum for x in n.inputs if not x.sources & CONTROL]
        self.needs = ancestry(nodes, [*self.terms, *factors], hints=True)
        """The nodes that `weights` and R's derivatives need evaluated."""
        on_the_way = {*self.needs, *self._above}
        self.paths = [node for node in nodes if node in on_the_way]
        """Those, and the nodes from R up to J."""

    def _slopes(self, nodes: Sequence[Node], point: Point, top: Variable) -> dict[Variable, float]:
        adjoints = derivatives(nodes, point, {top: self._scale}, CONTROL)
        return {x: float(adjoints[x][0, 0]) if x in adjoints else 0.0 for x in self.terms}

    def weights(self, point: Point) -> dict[Variable, float]:
        """Return ∂J/∂term for each term, the ReducedFunctional's scale included."""
        return self._slopes(self._above, point, self._J)

    def check(self, point: Point) -> None:
        weights = self.weights(point)
        if self._sum:
            in_R = self._slopes(self._sum, point, self._R)
            if not np.allclose(list(in_R.values()), list(weights.values()), rtol=1e-12, atol=0):
                raise TapeError(f"J holds the regularization's terms with other weights. {_REMEDY}")
        elif (least := min(weights.values())) <= 0:
            raise TapeError(
                f"the regularization enters J with the weight {least:.3g}, which must "
                "be positive. If there is none, pass regularization=None."
            )


def find_regularization(
    problem: TapedProblem, graph: ModelGraph, evaluator: Evaluator
) -> tuple[ModelGraph, RegularizationTerms]:
    """Return R's terms in J, and the graph with any integral split that holds some of them."""
    J = graph.objective
    R = graph.outputs["R"]
    terms: set[Variable] = set()
    if graph.unsupported is None and _is_apart(graph.all_nodes, J, R):
        z = evaluator.current()
        moves = [0 * z, 0.1 * problem.controls.typical()]
        moves += [10 * random_move(problem.controls, seed) for seed in (1, 2)]

        def points(nodes: Sequence[Node]) -> list[Point]:
            return [evaluator.point(z + dz, None, nodes) for dz in moves]

        with suppress(SolveError), np.errstate(all="ignore"):
            nodes, terms = split_off(graph.all_nodes, J, R, points)
            graph = replace(graph, all_nodes=nodes)
    return graph, RegularizationTerms(graph.all_nodes, J, problem.scale, R, terms)

"""Test the derivatives of a solve on its residual, so that no difference needs a solve.

With Aᵀμ = w, the function φ = wᵀy + μᵀ(b − F(y, x)) has the derivatives in x that wᵀy(x) has, and
none in y. Along the tangent of y, an error in any matrix is as large a share of them as it is in
`Differences`. And φ is explicit, so that is a fair test even if μ and the tangent are rough.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from hdsa_tape.derivatives.equations.jacobian_inverse import JacobianInverse
from hdsa_tape.derivatives.equations.solve import Solve, identity
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sweeps import forward, scheduled
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable
from hdsa_tape.derivatives.tape.checks.differences import TOLERANCE, Differences, dot, share
from hdsa_tape.derivatives.tape.corrections import ROUGH
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array

_STEPS = (1e-3, 1e-1, 1e-4)  # of the move


class _State(Node):
    """y = s, but for what the inputs of a solve decide without its equation."""

    def __init__(self, solve: Solve, free: Sequence[Variable]) -> None:
        super().__init__([*solve.inputs, *free], [y.layout for y in solve.outputs])
        self.outputs = solve.outputs
        self._solve = solve
        self._free = free

    def evaluate(self, point: Point) -> Sequence[Array]:
        return self._solve.admissible(point, [point[s] for s in self._free])

    def direct_terms(self) -> Iterable[MatrixTerm]:
        yield from self._solve.direct
        for y, s in zip(self.outputs, self._free, strict=True):
            yield MatrixTerm(y, s, identity(s))


class _Defect(Node):
    """r = b − F(y, x), whose change is Σ K dx − A ds."""

    def __init__(self, solve: Solve, free: Sequence[Variable]) -> None:
        super().__init__([*solve.inputs, *solve.outputs, *free], [y.layout for y in solve.outputs])
        self.multipliers = solve.multipliers
        self.has_kink = solve.has_kink
        self._solve = solve
        self._free = dict(zip(solve.outputs, free, strict=True))

    def evaluate(self, point: Point) -> Sequence[Array]:
        return self._solve.defect(point)

    def direct_terms(self) -> Iterable[MatrixTerm]:
        rows = dict(zip(self._solve.outputs, self.outputs, strict=True))
        for term in self._solve.implicit:
            yield replace(term, row=rows[term.row])
        for term in self._solve.jacobian_terms():
            yield replace(term, row=rows[term.row], column=self._free[term.column])

    def curvature_terms(self) -> Iterable[MatrixTerm]:
        return self._solve.curvature


class Lagrangian(Differences):
    """For a solve, and the nodes of its block that come `before` it."""

    def __init__(
        self,
        reading: TapeReading,
        before: Sequence[Node],
        solve: Solve,
        nominal: Point,
        point: Point,
    ) -> None:
        super().__init__(reading, [*before, solve], nominal, point)
        self._solve = solve
        self._free = [Variable(y.layout, y.sources) for y in solve.outputs]
        self._defect = _Defect(solve, self._free)
        self._nodes = [*before, _State(solve, self._free), self._defect]
        self._given.update((s, point[y]) for s, y in zip(self._free, solve.outputs, strict=True))

    def holds(self, inverse: JacobianInverse, *, is_factor: bool) -> bool:
        """Whether all derivatives are right. If not, noise may be the cause, as well as a fault."""
        self._weigh(np.zeros(len(self._outputs)))
        if not self._weights or not self._moves:
            return True
        solve = self._solve
        w = [self._weights.get(y, np.zeros(y.layout.local_size)) for y in solve.outputs]
        multipliers = self._multipliers(inverse, w)
        self._weights.update(zip(self._defect.outputs, multipliers, strict=True))

        on_z = {x: d for x, d in self._moves.items() if x.sources & CONTROL}
        on_theta = {x: d for x, d in self._moves.items() if x not in on_z}
        first = on_z or on_theta
        here = self._reading.point(self._point.values | self._given)
        tangent = self._tangent(inverse, here, first)
        functional = Functional(self._nodes, here, self._weights)
        gradient = functional.sweep(ACTIVE)
        if is_factor and not self._is_stationary(gradient, tangent, w):
            return False
        if not self._slope_holds(first | tangent, gradient):
            return False
        if on_z and on_theta and not self._slope_holds(on_theta, gradient):
            return False
        # Across a kink, differences of the gradient say nothing of the second derivative.
        if not on_z or any(node.has_kink for node in self._nodes):
            return True
        direction = on_z | tangent
        bends = functional.hessian({x: d[:, None] for x, d in direction.items()}, CONTROL, ACTIVE)
        return any(self._bend_holds(direction, tangent, h, gradient, bends) for h in _STEPS)

    def _multipliers(self, inverse: JacobianInverse, w: Sequence[Array]) -> list[Array]:
        """Return about A⁻ᵀw. For one field, w is an irregular load like one solved before."""
        smooth = self._reading.corrections.smooth_field(self._solve)
        if smooth is None:
            return _solved(inverse, w, transpose=True)
        (y,) = self._solve.outputs
        mean = dot(y, w[0], np.ones(len(smooth))) / y.layout.size
        return [mean * smooth]

    def _tangent(self, inverse: JacobianInverse, here: Point, direction: Blocks) -> Blocks:
        """Return ds = A⁻¹ Σ K dx."""
        script = Script(here, 1)
        blocks = {x: d[:, None].copy() for x, d in direction.items()}
        rows = self._defect.outputs
        forward(scheduled(self._nodes, script), script, blocks, rows)
        change = [blocks[r][:, 0] if r in blocks else np.zeros(r.layout.local_size) for r in rows]
        return dict(zip(self._free, _solved(inverse, change, transpose=False), strict=True))

    def _is_stationary(self, gradient: Blocks, tangent: Blocks, w: Sequence[Array]) -> bool:
        """Whether Aᵀμ = w, which tests the transposed solve of a factor."""
        weights = {s: weight[:, None] for s, weight in zip(self._free, w, strict=True)}
        return self._scaled(gradient, tangent) <= TOLERANCE * self._scaled(weights, tangent)

    def _slope_holds(self, direction: Blocks, gradient: Blocks) -> bool:
        for h in _STEPS:
            ahead = self._at(direction, h)
            behind = self._at(direction, -h)
            if self._slope_error(ahead, behind, h, direction, gradient) <= TOLERANCE:
                return True
        return False

    def _bend_holds(
        self, direction: Blocks, tangent: Blocks, h: float, gradient: Blocks, bends: Blocks
    ) -> bool:
        """The rows of s are rough, and large. Those of x must not be judged beside them."""
        ahead = self._gradient(self._at(direction, h))
        found = {x: (ahead[x] - gradient[x]) / h for x in ahead}
        errors = found | {x: bend - found.get(x, 0.0) for x, bend in bends.items()}
        noise = (1e-9 * self._scaled(gradient) + self._noise) / h

        def in_x(rows: Blocks) -> float:
            through_s = sum(dot(s, d, rows[s][:, 0]) for s, d in tangent.items() if s in rows)
            return self._scaled(rows) + abs(through_s)

        def in_s(rows: Blocks) -> float:
            return self._scaled(rows, tangent)

        return all(
            share(size(errors) - noise, max(size(found), size(bends))) <= TOLERANCE
            for size in (in_x, in_s)
        )


def _solved(inverse: JacobianInverse, right: Sequence[Array], *, transpose: bool) -> list[Array]:
    with digits.solved_to(ROUGH):
        found = inverse.solve([b[:, None].copy() for b in right], transpose)
    return [x[:, 0] for x in found]

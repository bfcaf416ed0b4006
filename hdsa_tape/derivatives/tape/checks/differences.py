"""Test the first and second derivatives of some nodes against central differences."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks
from hdsa_tape.derivatives.graph.sweeps import derivatives
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, Variable
from hdsa_tape.derivatives.tape.field_gaps import rounding
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple

TOLERANCE = 1e-4
_STEPS = (1e-2, 1e-1, 1e-3, 1.0, 1e-5)  # of the move, which is itself a hundredth
_IDLE = 1e8  # an output whose change is less than this times its noise is weighed by its noise
_ABOVE_NOISE = 1e10
_OURS = "The fault is hdsa-tape's, not your model's. Write that step another way, and report it."


def our_fault(node: Node, what: str, error: float) -> TapeError:
    return TapeError(f"{node.label} fails our own test: {what} off by {error:.1e}. {_OURS}")


class Differences:
    """The derivatives of φ = wᵀy, for the outputs y of some nodes and random weights w.

    Each variable is measured by how far the probe moved it, so that all are alike in size.
    """

    def __init__(
        self, reading: TapeReading, nodes: Sequence[Node], nominal: Point, point: Point
    ) -> None:
        self._reading = reading
        self._nodes = nodes
        self._point = point
        inner = {y for node in nodes for y in node.outputs}
        self._given = {
            x: point[x] for node in nodes for x in (*node.inputs, *node.hints) if x not in inner
        }
        inputs = dict.fromkeys(x for node in nodes for x in node.inputs if x not in inner)
        self._moves = {
            x: (point[x] - nominal[x]) * (1 + ripple(len(point[x]), 1.0 + i) / 2)
            for i, x in enumerate(inputs)
            if x.sources
        }
        used = {x for node in nodes for x in node.inputs}
        self._outputs = [y for node in nodes for y in node.outputs if y not in used]
        self._changes = [y.layout.norm(point[y] - nominal[y]) for y in self._outputs]
        self._weights: dict[Variable, Array] = {}
        self._noise = 0.0

    def _weigh(self, noises: Array) -> None:
        """Set w. An output that is nothing but noise, as an idle multiplier is, must not drown φ.

        It keeps a weight, so a derivative of it that is more than noise is still a fault.
        """
        self._weights = {}
        self._noise = 0.0
        for y, change, noise in zip(self._outputs, self._changes, noises, strict=True):
            size = max(change, _ABOVE_NOISE * noise)
            if not size:
                continue
            weight = (0.5 + ripple(len(self._point[y]), 0.7)) / (size * y.layout.size)
            self._weights[y] = weight
            # Outputs are rounded on the scale of their values, not of their changes.
            self._noise += dot(y, abs(weight), 1e-12 * abs(self._point[y]) + noise)

    def _at(self, direction: Mapping[Variable, Array], h: float) -> Point:
        values = {x: v + h * direction[x] if x in direction else v for x, v in self._given.items()}
        point = self._reading.point(values, self._point)
        run(self._nodes, point)
        return point

    def _gradient(self, point: Point) -> Blocks:
        return derivatives(self._nodes, point, self._weights, ACTIVE)

    def _scaled(self, blocks: Mapping[Variable, Array], moves: Blocks | None = None) -> float:
        """Return a bound on the product of a covector with the moves."""
        pairs = (moves or self._moves).items()
        return sum(dot(x, abs(d), abs(blocks[x][:, 0])) for x, d in pairs if x in blocks)

    def test(self) -> None:
        """Raise TapeError if a derivative is wrong. Noise is measured only if it may matter."""
        self._weigh(np.zeros(len(self._outputs)))
        try:
            self._test()
        except TapeError:
            noises = rounding(self._nodes, self._outputs, self._point)
            idle = np.array(self._changes) < _IDLE * noises
            if not idle.any():
                raise
            self._weigh(np.where(idle, noises, 0.0))
            self._test()

    def _test(self) -> None:
        if not self._weights or not self._moves:
            return
        functional = Functional(self._nodes, self._point, self._weights)
        gradient = functional.sweep(ACTIVE)
        on_z = {x: d for x, d in self._moves.items() if x.sources & CONTROL}
        on_theta = {x: d for x, d in self._moves.items() if x not in on_z}
        bends = None
        # Across a kink, differences of the gradient say nothing of the second derivative.
        if on_z and not any(node.has_kink for node in self._nodes):
            bends = functional.hessian({x: d[:, None] for x, d in on_z.items()}, CONTROL, ACTIVE)
        for direction, second in ((on_z, bends), (on_theta, None)):
            if direction:
                self._along(direction, gradient, second)

    def _along(self, direction: Blocks, gradient: Blocks, bends: Blocks | None) -> None:
        first = np.inf
        second = 0.0 if bends is None else np.inf
        tried = False
        for h in _STEPS:
            try:
                ahead = self._at(direction, h)
                behind = self._at(direction, -h)
                first = min(first, self._slope_error(ahead, behind, h, direction, gradient))
                if bends is not None and second > TOLERANCE:
                    second = min(second, self._bend_error(ahead, behind, h, gradient, bends))
            except SolveError:
                continue
            tried = tried or bool(np.isfinite(self._change(ahead, behind)))
            if max(first, second) <= TOLERANCE:
                return
        for order, error in (("first", first), ("second", second)):
            if tried and 10 * TOLERANCE < error < np.inf:
                raise our_fault(self._nodes[-1], f"its {order} derivative is", error)

    def _change(self, ahead: Point, behind: Point) -> float:
        return sum(dot(y, w, ahead[y] - behind[y]) for y, w in self._weights.items())

    def _slope_error(
        self, ahead: Point, behind: Point, h: float, direction: Blocks, gradient: Blocks
    ) -> float:
        felt = {x: gradient[x] for x in direction if x in gradient}
        slope = sum(dot(x, direction[x], g[:, 0]) for x, g in felt.items())
        found = self._change(ahead, behind) / (2 * h)
        return share(abs(found - slope) - self._noise / h, max(self._scaled(felt), abs(found)))

    def _bend_error(
        self, ahead: Point, behind: Point, h: float, gradient: Blocks, bends: Blocks
    ) -> float:
        a = self._gradient(ahead)
        b = self._gradient(behind)
        found = {x: (a[x] - b[x]) / (2 * h) for x in a}
        errors = found | {x: bend - found.get(x, 0.0) for x, bend in bends.items()}
        noise = (1e-9 * self._scaled(gradient) + self._noise) / h
        return share(self._scaled(errors) - noise, max(self._scaled(found), self._scaled(bends)))


def dot(variable: Variable, a: Array, b: Array) -> float:
    local = float(np.sum(a * b))
    return variable.layout.comm.allreduce(local) if variable.layout.is_field else local


def share(error: float, scale: float) -> float:
    if not np.isfinite(error):
        return np.inf
    if error <= 0:
        return 0.0
    return error / scale if scale else np.inf

"""Our solution of an equation that the user solves by iteration, as a correction of theirs.

The checks ask how far a solution is from ours, or about how far it moves. Either distance is
needed to a digit or two, which a few iterations give, on one preconditioner for all points.
Such an estimate can only pass a check. Whatever it does not pass is tried again with whole solves.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from copy import copy
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from hdsa_tape.derivatives.equations.jacobian_inverse import JacobianInverse
from hdsa_tape.derivatives.equations.newton import State
from hdsa_tape.derivatives.equations.solve import Solve
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.tape.field_gaps import allowance, gaps
from hdsa_tape.errors import SolveError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple, sizes

ROUGH = 0.1
"""The relative residual of a solve whose result is needed to one digit."""
_NEAR = 1e-3  # of a field's spread: what a correction may leave
_MOST_STEPS = 4
_FACTORS = 4  # that checks by whole solves make of a matrix, in place of each preconditioner


class _Response(NamedTuple):
    """By field, the size of a load on all rows, and that of A⁻¹ times it."""

    load: Array
    solution: Array


class _Correction(NamedTuple):
    """The arrays that a correction was made from, and its result."""

    given: Sequence[Array]
    state: State


class Corrections:
    """Estimates for the solves that it `suits`. A method returns None if it has no estimate."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        solves = [node for node in nodes if isinstance(node, Solve)]
        sharing = Counter(node.inverse.key for node in solves)
        self._factors = {node: max(_FACTORS / sharing[node.inverse.key], 1.0) for node in solves}
        self._is_abandoned = False
        self._inverses: dict[Hashable, tuple[Hashable, JacobianInverse]] = {}
        self._responses: dict[Hashable, dict[Hashable, _Response]] = {}
        self._smooth: dict[Hashable, Array] = {}
        self._latest: dict[Hashable, _Correction] = {}

    def suits(self, node: Node) -> TypeGuard[Solve]:
        if self._is_abandoned or not isinstance(node, Solve) or node.level:
            return False
        return not node.affords(self._factors[node])

    def abandon(self) -> None:
        """Suit no solve from now on, and let the preconditioners go."""
        self._is_abandoned = True
        self._inverses.clear()
        self._smooth.clear()
        self._latest.clear()

    def inverse(self, node: Solve, point: Point) -> JacobianInverse:
        """Return the user's iteration on a node's matrix, as that was at the first such point."""
        if node.kind not in self._inverses or self._inverses[node.kind][0] != node.inverse.key:
            self._inverses[node.kind] = (node.inverse.key, node.iteration(point))
        return self._inverses[node.kind][1]

    def with_inverses(self, nodes: Sequence[Node]) -> list[Node]:
        """Return nodes whose sweeps use those."""
        return [self._with_inverse(node) if self.suits(node) else node for node in nodes]

    def _with_inverse(self, node: Solve) -> Solve:
        twin = copy(node)
        # With the outputs among its variables, it is stored in no layer that a study will use.
        variables = [*node.inverse.variables, *node.outputs]
        twin.inverse = MatrixRecipe((self, node.kind), variables, partial(self.inverse, node))
        return twin

    def run(
        self, nodes: Sequence[Node], point: Point, estimate: Callable[[Solve], State | None]
    ) -> None:
        """Evaluate nodes as `run` does, but take an estimate where there is one."""
        if not any(map(self.suits, nodes)):
            run(nodes, point)
            return
        for node in nodes:
            stop_if_interrupted()
            state = estimate(node) if self.suits(node) else None
            if state is None:
                run([node], point)
            else:
                point.values.update(zip(node.outputs, map(point.spill.keep, state), strict=True))

    def is_regular(self, node: Solve, point: Point) -> bool:
        """Whether its matrix is seen to be regular. If it is not, all estimates are abandoned."""
        return self._response(node, point) is not None

    def _response(self, node: Solve, point: Point) -> _Response | None:
        """Solve for an irregular load. Of that, a singular matrix leaves about 1/√n or more."""
        known = self._responses.setdefault(node.kind, {})
        if node.inverse.key not in known:
            load = _loads(node, point)
            right = [
                size * (1 + ripple(y.layout.local_size))
                for y, size in zip(node.outputs, load, strict=True)
            ]
            try:
                solution = self._solve(node, point, right, 1e-3 / node.constraints.stack.size**0.5)
            except SolveError:
                self.abandon()
                return None
            if len(solution) == 1:
                self._smooth[node.kind] = solution[0]
            known[node.inverse.key] = _Response(load, _sizes(node, solution))
        return known[node.inverse.key]

    def smooth_field(self, node: Solve) -> Array | None:
        """Return A⁻¹ times a load whose mean is one, if that is known and is a single field."""
        return self._smooth.get(node.kind)

    def _any_response(self, node: Solve, point: Point) -> _Response | None:
        """The steps of a time loop are taken to be about as well conditioned as the first."""
        known = self._responses.get(node.kind)
        return next(iter(known.values())) if known else self._response(node, point)

    def _solve(self, node: Solve, point: Point, right: State, residual: float) -> State:
        with digits.solved_to(residual):
            found = self.inverse(node, point).solve([b[:, None].copy() for b in right])
        return [x[:, 0] for x in found]

    def corrected(self, node: Solve, point: Point, theirs: State) -> State | None:
        """Return our solution for the inputs in a point, from one that is near it."""
        given = [*(point[x] for x in node.inputs), *theirs]
        latest = self._latest.get(node.kind)
        if latest is not None and list(map(id, given)) == list(map(id, latest.given)):
            return latest.state
        try:
            with np.errstate(all="ignore"):
                state = self._correct(node, point, node.admissible(point, theirs))
        except SolveError:
            return None
        if state is not None:
            self._latest[node.kind] = _Correction(given, state)
        return state

    def _correct(self, node: Solve, point: Point, state: State) -> State | None:
        for _ in range(_MOST_STEPS):
            trial = node.at(point, state)
            response = self._any_response(node, trial)
            if response is None:
                return None
            defect = node.defect(trial)
            near = allowance(node.outputs, state, _NEAR)
            # Where the matrix is nearly singular, a large error hides behind a small residual.
            hidden = np.max(_sizes(node, defect) / response.load) * response.solution
            if not np.isfinite(hidden).all():
                return None
            residual = np.min(near[hidden > 0] / hidden[hidden > 0], initial=ROUGH / 3)
            step = self._solve(node, trial, defect, float(residual))
            state = [y + dy for y, dy in zip(state, step, strict=True)]
            if (_sizes(node, step) <= near).all():
                return state
        return None

    def followed(self, node: Solve, point: Point, near: Point) -> State | None:
        """Return the solution in `near`, moved about as the inputs in a point move it.

        What it leaves of its own equation stays, so inputs that do not matter move it by nothing.
        """
        try:
            with np.errstate(all="ignore"):
                return self._follow(node, point, near)
        except SolveError:
            return None

    def _follow(self, node: Solve, point: Point, near: Point) -> State | None:
        response = self._any_response(node, near)
        if response is None:
            return None
        leftover = node.defect(near)
        state = node.admissible(point, [near[y] for y in node.outputs])
        lefts: list[float] = []
        for _ in range(_MOST_STEPS):
            defect = node.defect(node.at(point, state))
            defect = [r - r0 for r, r0 in zip(defect, leftover, strict=True)]
            lefts.append(float(np.max(_sizes(node, defect) / response.load)))
            if not np.isfinite(lefts[-1]) or lefts[-1] > lefts[0]:
                return None
            if lefts[-1] <= 0.2 * lefts[0]:
                return state
            step = self._solve(node, near, defect, ROUGH)
            state = [y + dy for y, dy in zip(state, step, strict=True)]
        return None

    def solver_error(self, node: Solve, as_user: Point) -> Array | None:
        """Return, by field, how far the user's solver stopped from our solution in that run."""
        theirs = [as_user[y] for y in node.outputs]
        ours = self.corrected(node, as_user, theirs)
        return None if ours is None else gaps(node.outputs, theirs, ours)


def _sizes(node: Solve, fields: State) -> Array:
    return sizes([y.layout for y in node.outputs], fields)


def _loads(node: Solve, point: Point) -> Array:
    """Return a size for each equation, in its own unit: what a shaken solution leaves of it."""
    if len(node.outputs) == 1:
        return np.ones(1)
    state = [point[y] for y in node.outputs]
    shaken = [
        y + 1e-6 * (size or 1.0) * ripple(len(y))
        for y, size in zip(state, _sizes(node, state), strict=True)
    ]
    loads = gaps(node.outputs, node.defect(node.at(point, shaken)), node.defect(point))
    return np.where(loads > 0, loads, 1.0)

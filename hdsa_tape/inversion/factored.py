"""When a sparse factor of the Gauss–Newton Hessian pays as the preconditioner, and its upkeep.

With dense data, CG takes hundreds of iterations for a step. A steady model with a quadratic R then
gets a factor of its optimality system. That is decided by counts, so a run repeats.

The factor only preconditions, and the tape's own action stays the truth. If it fails its test, CG
goes on without it. Under bounds a step may take a factor for each guess of the active set. A
checkpoint holds none, so a resumed run reaches the same estimate to the tolerance, not to the bit.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization, hessian
from hdsa_tape.objective.restricted import masked, unrestricted

_SHORT = 30  # iterations: a step that takes no more is cheap on any model
_STEP_SHARE = 1 / 4  # of a factor, for one step: more follow, and each solves with H_R too
_FIRST_STEPS = 3
_UNDER_WAY = 1e-2  # of J: the gain of the last two steps
_LABORIOUS = 30  # iterations in one step; with fewer, H_R is the cheaper preconditioner
# Of a factor: a run of the model, which assembles and factorises its matrices once or many times.
_LINEAR_RUN = 1 / 8
_NONLINEAR_RUN = 1 / 4
_STALE_SHARE = 1 / 3  # of a new factor, for one step with an old one
_FEW = 5  # iterations that an old factor may always take
_LIKE = 4  # the ratio of two weights of H_R that a new factor would not be made for
_UNLIKE = 100  # the ratio at which a heavier factor hides the error of a step


class FactorDue(Exception):
    """Conjugate gradients have taken so long that a factor is the cheaper way on."""


class UnfitFactorError(Exception):
    """The Gauss–Newton Hessian has no factor."""


class Factored:
    """Counts the cost without a factor; and then keeps the latest for other iterates and faces.

    `memory["factored"]` is False until a factor is due, and None if none may be made. A State does
    not hold the factor, so a resumed run makes one at once.
    """

    def __init__(self, space: Space, memory: Record) -> None:
        self._space = space
        self._memory = memory
        self._solve: Operator | None = None
        self._weight = 1.0
        self._free: Array | None = None
        self._diagonal: Array | None = None
        self._is_of_iterate = False
        self._iterations = 0
        self._needed = 0  # by the factor while it was fresh

    def age(self) -> None:
        """Note that the iterate has moved."""
        self._is_of_iterate = False

    def count_afresh(self) -> None:
        """Begin to count the iterations of another step."""
        self._iterations = 0

    def discard(self) -> None:
        """Drop the factor, and with it the run of the model that it belongs to."""
        self._solve = None

    def charge(self, point: Linearization) -> None:
        """Count an iteration of CG, or raise FactorDue in its place."""
        self._iterations += 1
        if self._memory["factored"] is False and self._iterations > _SHORT:
            system = point.optimality_system()
            if system is not None and self._iterations > _STEP_SHARE * system.cost.factorization:
                raise FactorDue

    def is_paid_for(self, point: Linearization) -> bool:
        """Say whether the search has cost as much as a first factor, and is far from over."""
        memory = self._memory
        objectives = [entry["objective"] for entry in memory["history"]]
        if memory["factored"] is not False or len(objectives) <= _FIRST_STEPS:
            return False
        if objectives[-3] - objectives[-1] <= _UNDER_WAY * abs(objectives[-1]):
            return False
        if max(entry["cg"] for entry in memory["history"]) < _LABORIOUS:
            return False
        system = point.optimality_system()
        if system is None:
            return False
        factor = system.cost.factorization
        run = factor * (_NONLINEAR_RUN if point.is_warm else _LINEAR_RUN)
        # An iteration of CG solves with H_R too.
        return 2 * memory["hessian_actions"] + memory["runs"] * run >= factor

    def precondition(self, point: Linearization, block: Array, shift: float) -> Array:
        """Apply about (H + μH_R)⁻¹ on a point's free entries, by a new factor if that pays."""
        self._iterations += 1
        if self._solve is None or self._is_stale(point, 1 + shift):
            self._factorize(point, 1 + shift)
        return self.apply(point, block)

    def apply(self, point: Linearization, block: Array) -> Array:
        """Solve with the factor as it is, and with a diagonal on the entries released since."""
        assert self._solve is not None
        solved = masked(self._solve, point.free)(block)
        if point.free is None or self._free is None:
            return solved
        released = point.free > self._free
        if not self._space.any(released):
            return solved
        return solved + (released / self._curvatures(point))[:, None] * block

    def _is_stale(self, point: Linearization, weight: float) -> bool:
        is_fresh = self._is_of_iterate and 1 / _LIKE <= weight / self._weight <= _LIKE
        changed = 0 if point.free is None else self._space.count(point.free != self._free)
        if is_fresh and not changed:
            self._needed = self._iterations
            return False
        system = point.optimality_system()
        assert system is not None
        # An iteration takes an action, a solve and two products with H_R.
        affordable = _STALE_SHARE * system.cost.factorization / (3 + system.cost.solve)
        limit = self._needed + np.clip(affordable, _FEW, _SHORT)
        # Each entry that has reached or left a bound takes about one.
        return bool(max(self._iterations, changed) > limit or self._weight > _UNLIKE * weight)

    def _factorize(self, point: Linearization, weight: float) -> None:
        self.discard()
        system = point.gauss_newton().optimality_system()
        if system is None:
            raise UnfitFactorError
        try:
            self._solve = partial(system.weighted(weight).factorize().solve, refine=False)
        except SolveError:
            raise UnfitFactorError from None
        self._weight = weight
        self._free = point.free
        self._diagonal = None
        self._is_of_iterate = True
        self._iterations = 0
        self._needed = 0
        self._memory["factors"] += 1

    def _curvatures(self, point: Linearization) -> Array:
        """Return the size of H's rows, for the entries that a bound held in the factor."""
        if self._diagonal is None:
            whole = unrestricted(point).gauss_newton()
            norms = row_norms(self._space, partial(hessian, whole))
            self._diagonal = np.where(norms > 0, norms, np.inf)
        return self._diagonal

"""When to give up the basis of the informed subspace, and for what.

Every analysis begins with Lanczos, since nothing tells the rank beforehand. Once the basis has cost
as much as another method would, that takes over. All costs are counted, so a run repeats.

- The factor takes over once the rank so far is above `_SMALL_RANK`, and a basis of three times that
  rank would cost more than `_FACTORS` factorisations and `_SOLVES` solves.
- The capped basis takes over if there is no factor and Lanczos reaches its default limit. It does
  so sooner, from `CAP` vectors on, if nearly all are informed and twice as many have no room.
- The posterior of a result with eigenpairs turns to the factor by a like count: `successor_at`.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.basis.inverse import Successor
from hdsa_tape.curvature.capped.curvature import CAP
from hdsa_tape.curvature.factor.curvature import factor_curvature
from hdsa_tape.curvature.protocol import FEW_UNKNOWNS, ExactInverse, RecurrentCurvature
from hdsa_tape.derivatives.graph.memory_budget import parse_budget
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.diagonal import FEW
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.memory.scratch import scratch_folder
from hdsa_tape.objective.optimality_system import FactorCost
from hdsa_tape.objective.protocol import Linearization

_BASIS_BYTES = 3 * 2**30  # on a rank
_SMALL_RANK = 256  # up to here eigenpairs are quick, exact, and serve every threshold
_SMALL_BASIS = 400  # vectors, up to which a posterior is quick
_FACTORS = 4  # that a study takes: for the solves, the rank, and the posterior's two maps
_SOLVES = 2000
_POSTERIOR_SOLVES = 300
_VECTORS_A_PAIR = 3  # that the posterior takes
_DENSE_WORK = 20  # operations for each unknown and each two vectors of a basis
_FAR_FROM_DONE = 0.9  # the share of a basis that is informed, while most of the rank is to come


def _vectors_in(room: float, space: Space) -> int:
    """Return the size of a basis whose three blocks take so many bytes on a rank."""
    return int(room * space.comm.size // (24 * max(space.size, 1)))


def default_limit(space: Space) -> int:
    """Return the most vectors that a basis may hold, unless `max_actions` says otherwise."""
    return int(np.clip(_vectors_in(_BASIS_BYTES, space), 256, 2400))


def _break_even(cost: FactorCost, unknowns: int, solves: int) -> int:
    """Return the size v of a basis that costs as much as these solves by a factor, in actions.

    That is the root of v + a v², where the second term is the basis' dense algebra.
    """
    actions = _FACTORS * cost.factorization + solves * cost.solve
    a = _DENSE_WORK * unknowns / cost.action
    return math.ceil(2 * actions / (1 + math.sqrt(1 + 4 * a * actions)))


def successor_at(solution: Solution, point: Linearization) -> Successor | None:
    """Offer the factor for the posterior of a result that has eigenpairs.

    Even a small rank may come with thousands of smaller eigenvalues, which a variance needs.
    """
    unknowns = solution.controls.size
    if solution.settings.eigensolver != "auto" or unknowns <= FEW_UNKNOWNS:
        return None
    system = point.optimality_system()
    if system is None:
        return None

    def inverse() -> ExactInverse | None:
        update = np.zeros_like(point.z)
        return factor_curvature(solution.objective, point, update, solution.settings.lambda_min)

    size = _break_even(system.cost, unknowns, _POSTERIOR_SOLVES)
    if unknowns <= FEW:  # the basis gives a map with no sampling too, so only a large one must go
        size = max(size, _SMALL_BASIS)
    return Successor(size, inverse)


class MethodChoice:
    """Follows the growth of a basis, and says when to stop.

    Attributes
    ----------
    factor
        The curvature that has taken over, if it is the factor's.
    is_capped
        Whether the basis is to be kept as it is, with recurrences beyond it.
    no_factor
        Whether a factor was wanted, and there is none.
    """

    def __init__(self, solution: Solution, point: Linearization, update: Array) -> None:
        self._solution = solution
        self._point = point
        self._update = update
        self._name = solution.settings.eigensolver
        self.factor: RecurrentCurvature | None = None
        self.is_capped = False
        self.no_factor = False
        self._has_tried_factor = False

    def gives_up(self, rank: int, size: int) -> bool:
        """Say whether to stop, at this rank so far, rather than grow the basis to this size."""
        if self._is_too_large(rank, size):
            self.at_limit()
        elif self._wants_factor(rank):
            self._try_factor()
        return self.has_given_up

    @digits.solved_to(digits.FULL)  # the factor is tested against actions
    def _try_factor(self) -> None:
        if self._has_tried_factor:
            return
        self._has_tried_factor = True
        settings = self._solution.settings
        threshold = settings.lambda_min
        factor = factor_curvature(
            self._solution.objective, self._point, self._update, threshold, settings.max_actions
        )
        if factor is None:
            self.no_factor = True
        elif not settings.projected or factor.count(threshold).value:
            # At rank 0 Lanczos ends at once, and a recurrence would give its rounding as effects.
            self.factor = factor

    @property
    def has_given_up(self) -> bool:
        return self.factor is not None or self.is_capped

    def at_limit(self) -> None:
        """Note that the basis has run out of room before it converged."""
        if self._chooses:
            self._try_factor()
        self.is_capped = self.factor is None and (self._chooses or self._name == "capped")

    @property
    def _is_free(self) -> bool:
        """Whether the method is ours to choose. A `lambda_floor` asks for eigenpairs."""
        settings = self._solution.settings
        if self._name == "auto":
            return settings.floor == settings.lambda_min
        return self._name == "factor"

    @property
    def _chooses(self) -> bool:
        """Whether, besides, the user has set no limit on the actions."""
        return self._is_free and self._solution.settings.max_actions is None

    def _wants_factor(self, rank: int) -> bool:
        if self._name == "factor":
            return True
        unknowns = self._solution.controls.size
        if not self._is_free or rank <= _SMALL_RANK or unknowns <= FEW_UNKNOWNS:
            return False
        system = self._point.optimality_system()
        if system is None:
            return False
        return min(_VECTORS_A_PAIR * rank, unknowns) >= _break_even(system.cost, unknowns, _SOLVES)

    def _is_too_large(self, rank: int, size: int) -> bool:
        solution = self._solution
        if self._name == "capped":
            return size > (solution.settings.max_actions or CAP)
        if not self._chooses or size <= CAP or rank < _FAR_FROM_DONE * size:
            return False
        # The cap saves memory and no time, so it is for a basis that has no room to double.
        budget = solution.problem.memory_budget
        room = _BASIS_BYTES if budget is None else min(parse_budget(budget), _BASIS_BYTES)
        return 2 * size > _vectors_in(min(room, self._room_at_most), solution.controls)

    @cached_property
    def _room_at_most(self) -> float:
        """What the budget leaves to a basis, if no disk can take the rest."""
        space = self._solution.controls
        if space.comm.size < MPI.COMM_WORLD.size:  # the groups of an Ensemble must choose alike
            return math.inf
        return min(space.comm.allgather(space.ledger.left + scratch_folder().room()))

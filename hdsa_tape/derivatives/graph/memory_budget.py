"""The memory budget of the frozen engine. All amounts are bytes on one rank."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import InputError
from hdsa_tape.free_memory import available, describe
from hdsa_tape.linalg.sparse.factor import LARGE_FACTOR
from hdsa_tape.linalg.sparse.operators import Map
from hdsa_tape.memory.ledger import MemoryLedger
from hdsa_tape.memory.scratch import scratch_folder
from hdsa_tape.memory.spill import Spill
from hdsa_tape.progress import say

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_IN_USE = 32  # the blocks that two sweeps hold at one step of a time loop
_WIDE = 4  # narrower blocks lose more time than recomputing or spilling the tangents of wide ones
_MOST_GRADIENTS = 128
_SETS = 5  # two points each hold values and multipliers, and the estimate is written to the tape
_OBJECTS = 3e4  # of Python, for each variable: its blocks on the tape, its terms, and their calls
_PAGE = 4096
_WORTH_SAYING = 1e6
_TANGENTS = "the tangents"
_SHARED = "the matrices that all points share"
_OF_POINTS = "the matrices of two points"


def parse_budget(budget: float | str) -> float:
    """Read a number of bytes, or text such as "500MB" or "2 GiB"."""
    found = re.fullmatch(
        r"\s*(\d*\.?\d+(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(budget).lower()
    )
    if found is None or float(found[1]) <= 0:
        raise InputError(f"the memory budget must be a positive size such as '2GB', not {budget!r}")
    unit = _UNITS[found[2] or ""]
    return float(found[1]) * (1024 ** list(_UNITS).index(found[2]) if found[3] else unit)


def collect_garbage(comm: Comm) -> None:
    """Free the PETSc objects that Python has dropped, which on several ranks must be collective."""
    if comm.size == 1:
        return
    if comm == MPI.COMM_WORLD:
        _anchor_world()
    PETSc.garbage_cleanup(comm)


@cache
def _anchor_world() -> None:
    # At exit PETSc collects on COMM_WORLD, but only on the ranks where it still has an object
    # there, and hangs if they differ. One object that is never freed makes all of them take part.
    PETSc.Vec().create(comm=MPI.COMM_WORLD).incRef()


class MemoryBudget:
    """Shares out a limit among the parts of a frozen graph, and says once when it first bites.

    What must stay in memory is entered in the `ledger` first, then the values if they fit, and the
    tangents. Matrices take what is left as they are built.

    Attributes
    ----------
    directions
        The most columns of a block.
    gradients
        The same in a backward sweep alone, which keeps no tangents.
    for_tangents, disk_for_tangents
        What one action may keep for its backward sweep.
    disk_for_matrices
        What one layer of matrices may put in scratch files.
    """

    def __init__(self, comm: Comm, limit: float | str | None) -> None:
        self.free = available(comm)
        self._comm = comm
        self.limit = self.free / 2 if limit is None else parse_budget(limit)
        self.ledger = MemoryLedger(self.limit)
        self.directions = 16
        self.gradients = _MOST_GRADIENTS
        self.for_tangents = math.inf
        self.disk_for_tangents = 0.0
        self.disk_for_matrices = 0.0
        self.spill = Spill(self.for_tape)
        self._taped = 0.0
        self._is_shared_out = False
        self._silent = False

    @property
    def factor_room(self) -> float:
        """The size of the largest factor that a model's solves may pay for."""
        return self.limit / 8

    @property
    def factor_limit(self) -> float:
        """The size above which a factorisation gives way to an iterative solver."""
        return min(self.factor_room, LARGE_FACTOR)

    @property
    def for_tape(self) -> float:
        """What a tape of our own and its fixed data may hold in memory."""
        return self.limit / 4

    @property
    def for_matrices(self) -> float:
        return self.ledger.room_for(_OF_POINTS)

    def enter_tape(self, nbytes: float) -> None:
        """Count what a tape of our own holds in memory on this rank."""
        self._taped = nbytes
        self.spill.room -= nbytes

    def enter_action(self, nbytes: float) -> None:
        """Count all the blocks that an action has come to hold on this rank, adjoints included."""
        self.ledger.hold(_TANGENTS, 2 * max(self._comm.allgather(nbytes)))

    def point_allowance(self) -> Allowance:
        """Return the allowance of one point. The optimiser holds two at a time."""
        # A tenth is left for the shared matrices that are yet to be built.
        return Allowance(0.45 * self.for_matrices, self, _OF_POINTS, copies=2)

    def reserve(self, sizes: Sequence[int], *, widest: int, scheduled: bool) -> None:
        """Set aside room for values of these sizes, or send them to disk.

        An action holds the tangents of `widest` entries at a time, those of one shot.
        A user's checkpoint schedule says that the values are not to stay in memory.
        """
        if self._is_shared_out:  # the tape is read again, with another guess at a lost value
            return
        self._is_shared_out = True
        ledger = self.ledger
        comm = self._comm
        ledger.hold("the tape's values", max(comm.allgather(self._taped + self.spill.in_memory)))
        ledger.hold("the steps' Python objects", _OBJECTS * len(sizes))
        copy = 8.0 * max(sum(sizes), 1) / comm.size
        shot = 8.0 * max(widest, 1) / comm.size
        disk = min(comm.allgather(scratch_folder().room()))
        if self._keeps_values(copy, shot, disk, scheduled):
            self.spill.room = math.inf
            ledger.hold("the values", _SETS * copy)
        else:
            self.spill.room = 0.0
            disk -= (_SETS + 1) * copy
        # Two actions keep their tangents. Those that do not fit need the blocks of a step at least.
        room = ledger.left / 3
        in_use = 8.0 * _IN_USE * max(sizes, default=1) / comm.size
        self.directions = int(np.clip(room // (2 * shot), 1, 16))
        if self.directions < _WIDE:
            self.directions = int(np.clip(room // in_use, self.directions, 8))
        if _WIDE < self.directions < 8:  # a block of eight then takes one action twice, not two
            self.directions = _WIDE
        self.for_tangents = max(room, in_use) / 2
        self.gradients = int(np.clip(self.for_tangents // in_use, self.directions, _MOST_GRADIENTS))
        ledger.hold(_TANGENTS, 2 * min(self.directions * shot, self.for_tangents))
        self.disk_for_tangents = max(disk, 0.0) / 4
        self.disk_for_matrices = max(disk, 0.0) / 8

    def _keeps_values(self, copy: float, shot: float, disk: float, scheduled: bool) -> bool:
        """Whether sets of values of this size stay in memory. Say what happens if they are many."""
        fits = _SETS * copy + shot <= self.ledger.left
        is_possible = _SETS * copy <= self.free
        has_disk = (_SETS + 1) * copy <= disk
        if fits and is_possible:
            return not (scheduled and has_disk)
        keeps = is_possible and not has_disk
        folder = scratch_folder()
        outcome = f"so they are kept in {folder.path}. The results are the same"
        if not has_disk:
            place = "They stay in memory" if keeps else "They may not fit anywhere"
            outcome = f"and no disk can take them. {place}, as {folder.obstacle()}"
        if copy > _WORTH_SAYING and not (scheduled and has_disk):
            left = f"the {describe(self.ledger.left)} that are left of the memory budget"
            limit = "the free memory" if fits else f"{left} of {describe(self.limit)}"
            say(
                f"A study's sets of this run's values take {describe(_SETS * copy + shot)} a rank. "
                f"That exceeds {limit}, {outcome}."
            )
        return keeps

    def report(self) -> None:
        if not self._silent:
            self._silent = True
            say(
                f"The frozen tape exceeds the memory budget of {describe(self.limit)}, so part of "
                "it is read from disk or recomputed in each sweep. The results are the same; more "
                "memory is faster."
            )


class Allowance:
    """What one layer of frozen matrices may take: at most `limit`, and what its budget has left.

    The budget's entry for `purpose` counts so many `copies` of the largest such layer.
    """

    def __init__(
        self,
        limit: float,
        budget: MemoryBudget | None = None,
        purpose: str = _SHARED,
        copies: int = 1,
    ) -> None:
        self.limit = limit
        self.used = 0.0
        self.budget = budget
        self._purpose = purpose
        self._copies = copies
        self._disk = Spill(room=0.0)
        self._spilled = 0.0

    def take(self, amount: float) -> bool:
        """Count an amount if it fits."""
        budget = self.budget
        room = math.inf if budget is None else budget.ledger.room_for(self._purpose)
        if self.used + amount <= min(self.limit, room / self._copies):
            self.overdraw(amount)
            return True
        if budget is not None:
            budget.report()
        return False

    def spill(self, matrix: Map) -> Map | None:
        """Return a matrix's copy on disk, if there is room there and it is worth a page."""
        room = 0.0 if self.budget is None else self.budget.disk_for_matrices - self._spilled
        moved = matrix.moved(self._disk.keep) if _PAGE <= matrix.nbytes <= room else None
        if moved is not None:
            self._spilled += matrix.nbytes
        return moved

    def overdraw(self, amount: float) -> None:
        """Count an amount that is kept whether it fits or not."""
        self.used += amount
        if self.budget is not None:
            self.budget.ledger.hold(self._purpose, self._copies * self.used)

"""The memory budget of the frozen engine. All amounts are bytes on one rank."""

from __future__ import annotations

import math
import re
import shutil
import tempfile
from collections.abc import Sequence
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from hdsa_tape.aliases import Comm
from hdsa_tape.derivatives.graph.spill import Spill
from hdsa_tape.errors import InputError
from hdsa_tape.free_memory import available, describe
from hdsa_tape.progress import say

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
_IN_USE = 32  # the blocks that two sweeps hold at one step of a time loop
_WORTH_SAYING = 1e6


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
    """A limit on what is frozen, which says once when it first bites."""

    def __init__(self, comm: Comm, limit: float | str | None) -> None:
        self.free = available(comm)
        self._comm = comm
        self.limit = self.free / 2 if limit is None else parse_budget(limit)
        self.for_matrices = self.limit
        self.directions = 16
        self.spill = Spill(self.for_tape)
        self._silent = False

    @property
    def factor_limit(self) -> float:
        """The size above which a factorisation gives way to an iterative solver."""
        return min(self.limit / 8, 5e8)

    @property
    def for_tape(self) -> float:
        """What a tape of our own may hold in memory, and as much again its fixed data."""
        return self.limit / 4

    def reserve(self, sizes: Sequence[int], *, scheduled: bool) -> None:
        """Set aside room for values of these sizes, or send them to disk.

        Two points each hold values and multipliers, and each direction of a sweep holds tangents
        and at worst as many adjoints. Blocks are narrowed until those fit a third of the budget.
        A user's checkpoint schedule says that the values are not to stay in memory.
        """
        copy = 8.0 * max(sum(sizes), 1) / self._comm.size
        if 6 * copy <= self.limit and 4 * copy <= self.free and not scheduled:
            self.spill.room = math.inf
            self.directions = int(np.clip(self.limit / 3 // (2 * copy), 1, 16))
            self.for_matrices = max(self.limit - (4 + 2 * self.directions) * copy, 0.0)
            return
        self.spill.room = 0.0
        in_use = 8.0 * _IN_USE * max(sizes, default=1) / self._comm.size
        disk = shutil.disk_usage(tempfile.gettempdir()).free / MPI.COMM_WORLD.size
        fitting = min(self.limit / 4 // in_use, self._comm.allreduce(disk, MPI.MIN) / 4 // copy - 2)
        self.directions = int(np.clip(fitting, 1, 8))
        self.for_matrices = self.limit / 2
        if not scheduled and copy > _WORTH_SAYING:
            say(
                f"The values of this run take {describe(copy)} a rank, and a study holds several "
                f"sets of them. That exceeds the memory budget of {describe(self.limit)}, so they "
                f"are kept in {tempfile.gettempdir()}. The results are the same."
            )

    def report(self) -> None:
        if not self._silent:
            self._silent = True
            say(
                f"The frozen tape exceeds the memory budget of {describe(self.limit)}, so part of "
                "it is recomputed in each sweep. The results are the same; more memory is faster."
            )


class Allowance:
    """The part of a budget that one layer of frozen matrices may take."""

    def __init__(self, limit: float, budget: MemoryBudget | None = None) -> None:
        self.limit = limit
        self.used = 0.0
        self._budget = budget

    def take(self, amount: float) -> bool:
        if self.used + amount <= self.limit:
            self.used += amount
            return True
        if self._budget is not None:
            self._budget.report()
        return False

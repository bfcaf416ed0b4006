"""The memory budget of the frozen engine. All amounts are bytes on one rank."""

from __future__ import annotations

import re
from contextvars import ContextVar
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import InputError, TapeError
from hdsa_tape.free_memory import available, describe
from hdsa_tape.progress import say

_UNITS = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}

IMPOSED: ContextVar[str | None] = ContextVar("memory_budget", default=None)
"""A budget for every problem that is made while it is set: reading a tape already needs one."""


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


class Budget:
    """A limit on what is frozen, which says once when it first bites."""

    def __init__(self, comm: Comm, limit: float | str | None) -> None:
        self.free, self._ranks = available(comm), comm.size
        self.limit = self.free / 2 if limit is None else parse_budget(limit)
        self.for_matrices, self.directions = self.limit, 16
        self._silent = False

    @property
    def factor_limit(self) -> float:
        """The size above which a factorisation gives way to an iterative solver."""
        return min(self.limit / 8, 5e8)

    def reserve(self, unknowns: int) -> None:
        """Set aside room for the values on a tape, which cannot be recomputed in pieces.

        Two points each hold values and multipliers, and each direction of a sweep holds tangents
        and at worst as many adjoints. Blocks are narrowed until those fit a third of the budget.
        """
        copy = 8.0 * max(unknowns, 1) / self._ranks
        if 6 * copy > self.free:
            raise TapeError(
                f"the values on this tape need {describe(6 * copy)} a rank, and only "
                f"{describe(self.free)} is free. Use more ranks, or a shorter tape."
            )
        self.directions = int(np.clip(self.limit / 3 // (2 * copy), 1, 16))
        self.for_matrices = max(self.limit - (4 + 2 * self.directions) * copy, 0.0)

    def report(self) -> None:
        if not self._silent:
            self._silent = True
            say(
                f"The frozen tape exceeds the memory budget of {describe(self.limit)}, so part of "
                "it is recomputed in each sweep. The results are the same; more memory is faster."
            )


class Allowance:
    """The part of a budget that one layer of frozen matrices may take."""

    def __init__(self, limit: float, budget: Budget | None = None) -> None:
        self.limit, self.used, self._budget = limit, 0.0, budget

    def take(self, amount: float) -> bool:
        if self.used + amount <= self.limit:
            self.used += amount
            return True
        if self._budget is not None:
            self._budget.report()
        return False

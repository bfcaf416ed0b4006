"""Work on several ranks: which one prints, and how a failure on one reaches the others."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import TypeVar

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import HDSAError

T = TypeVar("T")


def on_each(comm: Comm | None, work: Callable[[], T]) -> T:
    """Do work that does not communicate. If it is refused on any rank, raise that on all."""
    if comm is None or comm.size == 1:
        return work()
    refusal = None
    try:
        value = work()
    except HDSAError as error:
        refusal = error
    for other in comm.allgather(refusal):
        if other is not None:
            raise other
    return value


def on_root(comm: Comm | None, work: Callable[[], T]) -> T:
    """Do work on rank 0 alone, and give its value or its refusal to all ranks."""
    if comm is None or comm.size == 1:
        return work()
    return comm.bcast(on_each(comm, lambda: work() if comm.rank == 0 else None))


def is_root() -> bool:
    """Say whether this is the one process of the job that prints, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return True
    return bool(mpi.COMM_WORLD.rank == 0)

"""Work on several ranks: which one prints, and how a failure on one reaches the others."""

from __future__ import annotations

import pickle
import sys
from collections.abc import Callable
from typing import TypeVar

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import HDSAError
from hdsa_tape.lone_failure import described, require_shared

T = TypeVar("T")


def on_each(comm: Comm | None, work: Callable[[], T]) -> T:
    """Do work that does not use `comm`. If it fails on any rank, raise that on all."""
    if comm is None or comm.size == 1:
        return work()
    failure = None
    try:
        value = work()
    except Exception as error:
        require_shared(error)  # the work may have used another communicator
        failure = error
    failures = comm.allgather(None if failure is None else _portable(failure, comm.rank))
    if failure is not None and not isinstance(failure, HDSAError):
        raise failure
    for other in failures:
        if other is not None:
            raise other
    return value


def _portable(error: Exception, rank: int) -> Exception:
    """Return an error in a form that can be sent to the other ranks."""
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:  # a user's class may need other arguments, or hold anything
        return HDSAError(f"rank {rank} raised {described(error)}")


def on_root(comm: Comm | None, work: Callable[[], T]) -> T:
    """Do work on rank 0 alone, and give its value or its error to all ranks."""
    if comm is None or comm.size == 1:
        return work()
    return comm.bcast(on_each(comm, lambda: work() if comm.rank == 0 else None))


def is_root() -> bool:
    """Say whether this is the one process of the job that prints, without starting MPI."""
    world = _world()
    return world is None or world.rank == 0


def is_alone() -> bool:
    """Say whether the job has no other process, without starting MPI."""
    world = _world()
    return world is None or world.size == 1


def _world() -> Comm | None:
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return None
    return mpi.COMM_WORLD

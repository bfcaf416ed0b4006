"""File work on several ranks, where a failure on one must reach the others."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from hdsa_tape.errors import HDSAError

T = TypeVar("T")


def on_each(comm: Any, work: Callable[[], T]) -> T:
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


def on_root(comm: Any, work: Callable[[], T]) -> T:
    """Do work on rank 0 alone, and give its value or its refusal to all ranks."""
    if comm is None or comm.size == 1:
        return work()
    return comm.bcast(on_each(comm, lambda: work() if comm.rank == 0 else None))

"""How many more bytes a rank can take before the system would kill it, or refuse them."""

from __future__ import annotations

import math
import resource

import psutil

from hdsa_tape.aliases import Comm
from hdsa_tape.cgroups import cgroup_room


def describe(amount: float) -> str:
    return f"{amount / 1e9:.3g} GB" if amount >= 1e9 else f"{amount / 1e6:.3g} MB"


def _left_under(kind: int, measure: str) -> float:
    limit, _ = resource.getrlimit(kind)
    if limit == resource.RLIM_INFINITY:
        return math.inf
    return max(float(limit - getattr(psutil.Process().memory_info(), measure, 0)), 0.0)


def address_room() -> float:
    """Return what `ulimit -v` leaves. Mapped files count against it, as memory does."""
    return _left_under(resource.RLIMIT_AS, "vms")


def free_here(sharing: int = 1) -> float:
    """Return the memory that is free for this process, if so many share the machine's equally."""
    machine = min([float(psutil.virtual_memory().available), *cgroup_room()])
    return min(machine / sharing, address_room(), _left_under(resource.RLIMIT_DATA, "data"))


def ranks_here() -> int:
    """Return how many ranks this machine may hold, without asking them."""
    from mpi4py import MPI  # importing it starts MPI, which reading a stored result must not

    return min(MPI.COMM_WORLD.size, psutil.cpu_count() or 1)


def available(comm: Comm) -> float:
    """Return a rank's share of the memory that is free on the tightest machine."""
    from mpi4py import MPI

    # Ranks outside comm, such as other Ensemble groups, use the same machines.
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    return float(comm.allreduce(free_here(max(neighbours, ranks_here())), op=MPI.MIN))

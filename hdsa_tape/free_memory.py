"""How many more bytes a rank can take before the system would kill it."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from hdsa_tape.aliases import Comm

# By the controller that /proc/self/cgroup names: its folder, its file with the limit, and the entry
# of memory.stat for what cannot be reclaimed. Version 2 of cgroups names none.
_CGROUPS = {
    "": ("sys/fs/cgroup", "memory.max", "anon"),
    "memory": ("sys/fs/cgroup/memory", "memory.limit_in_bytes", "total_rss"),
}


def describe(amount: float) -> str:
    return f"{amount / 1e9:.3g} GB" if amount >= 1e9 else f"{amount / 1e6:.3g} MB"


def cgroup_room(root: Path = Path("/")) -> Iterator[float]:
    """Yield what is left under each limit of a container or a batch job."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controller, name in (line.split(":", 2) for line in lines):
        if controller not in _CGROUPS:
            continue
        mount, limit, used = _CGROUPS[controller]
        process_group = Path(name.lstrip("/"))
        # A scheduler limits the job's group, which lies some levels above the process's.
        for folder in (root / mount / group for group in (process_group, *process_group.parents)):
            with suppress(OSError, ValueError, KeyError):  # absent, or "max"
                entries = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield max(float((folder / limit).read_text()) - float(entries[used]), 0.0)


def free_here() -> float:
    """Return the memory that is free for this process, whatever its neighbours may want."""
    return min([float(psutil.virtual_memory().available), *cgroup_room()])


def available(comm: Comm) -> float:
    """Return a rank's share of the memory that is free on the tightest machine."""
    from mpi4py import MPI  # importing it starts MPI, which reading a stored result must not

    free = free_here()
    # Ranks outside comm, such as other Ensemble groups, use the same machines.
    neighbours = comm.allgather(MPI.Get_processor_name()).count(MPI.Get_processor_name())
    sharing = min(MPI.COMM_WORLD.size, max(neighbours, psutil.cpu_count() or 1))
    return float(comm.allreduce(free / sharing, op=MPI.MIN))

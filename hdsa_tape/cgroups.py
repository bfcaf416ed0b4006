"""The limits of a container or a batch job, in both versions of Linux's control groups."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# By version: the file with the limit, and the entries of memory.stat for what cannot be reclaimed.
# Shared memory, which holds the files of a tmpfs and MPI's buffers, is listed apart from the heap.
_MEMORY = (("memory.limit_in_bytes", "total_rss", "total_shmem"), ("memory.max", "anon", "shmem"))


def _groups(controller: str, root: Path) -> Iterator[Path]:
    """Yield the folders that may hold a controller's limits on this process."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, name in (line.split(":", 2) for line in lines):
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        mount = root / "sys/fs/cgroup" / controllers
        if not mount.exists():
            mount = mount.with_name(controller)
        # A scheduler limits the job's group, which lies some levels above the process's.
        own = Path(name.lstrip("/"))
        yield from (mount / group for group in (own, *own.parents))


def cgroup_room(root: Path = Path("/")) -> Iterator[float]:
    """Yield the bytes that are left under each limit on memory."""
    for folder in _groups("memory", root):
        for limit, heap, shared in _MEMORY:
            with suppress(OSError, ValueError, KeyError):  # absent, or "max"
                most = float((folder / limit).read_text())
                entries = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield max(most - float(entries[heap]) - float(entries.get(shared, 0)), 0.0)


def _quotas(root: Path) -> Iterator[float]:
    """Yield each limit on processor time, in cores."""
    for folder in _groups("cpu", root):
        for files in (["cpu.cfs_quota_us", "cpu.cfs_period_us"], ["cpu.max"]):
            with suppress(OSError, ValueError):  # absent, or "max"
                text = " ".join((folder / file).read_text() for file in files)
                quota, period = map(float, text.split())
                if quota > 0:
                    yield quota / period


def usable_cores(root: Path = Path("/")) -> int:
    """Return how many cores this process and its children can keep busy."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    return max(int(min([cores, *_quotas(root)])), 1)

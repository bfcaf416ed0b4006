"""What is free under a container's or a job's limit, or under a limit of the shell."""

import os

import pytest

from hdsa_tape.cgroups import cgroup_room, usable_cores
from support.processes import python

SYSTEMS = {
    "a container": (
        {
            "proc/self/cgroup": "0::/\n",
            "sys/fs/cgroup/memory.max": "1000\n",
            "sys/fs/cgroup/memory.stat": "anon 300\nfile 650\n",
        },
        [700],
    ),
    "a job that is limited above its task": (
        {
            "proc/self/cgroup": "0::/job:7/task\n",
            "sys/fs/cgroup/job:7/task/memory.max": "max\n",
            "sys/fs/cgroup/job:7/task/memory.stat": "anon 100\n",
            "sys/fs/cgroup/job:7/memory.max": "1000\n",
            "sys/fs/cgroup/job:7/memory.stat": "anon 400\n",
        },
        [600],
    ),
    "version 1, mounted at the container's own group": (
        {
            "proc/self/cgroup": "5:cpu,cpuacct:/box\n4:memory:/box\n0::/\n",
            "sys/fs/cgroup/memory/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/memory.stat": "rss 50\ntotal_rss 200\n",
        },
        [800],
    ),
    "shared memory": (
        {
            "proc/self/cgroup": "0::/\n",
            "sys/fs/cgroup/memory.max": "1000\n",
            "sys/fs/cgroup/memory.stat": "anon 300\nfile 650\nshmem 450\n",
        },
        [250],
    ),
    "shared memory in version 1, beside another controller": (
        {
            "proc/self/cgroup": "4:hugetlb,memory:/box\n",
            "sys/fs/cgroup/memory/box/memory.limit_in_bytes": "1000\n",
            "sys/fs/cgroup/memory/box/memory.stat": "shmem 1\ntotal_rss 200\ntotal_shmem 500\n",
        },
        [300],
    ),
    "no cgroups": ({}, []),
}


def lay_out(files, root):
    for path, text in files.items():
        (root / path).parent.mkdir(parents=True, exist_ok=True)
        (root / path).write_text(text)
    return root


@pytest.mark.parametrize("name", SYSTEMS)
def test_what_is_in_use_is_taken_off_each_limit(name, tmp_path):
    files, expected = SYSTEMS[name]
    assert list(cgroup_room(lay_out(files, tmp_path))) == expected


@pytest.mark.parametrize(
    ("groups", "files", "cores"),
    [
        ("0::/", {"cpu.max": "250000 100000"}, 2),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        ("0::/", {"cpu.max": "max 100000"}, 16),
        ("0::/", {"cpu.max": "6400000 100000"}, 16),
        ("0::/job/task", {"job/task/cpu.max": "max 100000", "job/cpu.max": "300 100"}, 3),
        (
            "3:cpuset:/\n2:cpu,cpuacct:/box",
            {"cpu,cpuacct/cpu.cfs_quota_us": "400\n", "cpu,cpuacct/cpu.cfs_period_us": "100\n"},
            4,
        ),
        ("2:cpu:/", {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100\n"}, 16),
    ],
)
def test_a_quota_limits_the_cores(groups, files, cores, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    lay_out(files, tmp_path / "sys/fs/cgroup")
    assert usable_cores(lay_out({"proc/self/cgroup": groups}, tmp_path)) == cores


def test_the_limits_of_the_shell_are_seen():
    """What is said to be free can be had, and no more. Files count against ulimit -v alone."""
    script = """
import resource, numpy as np, psutil
from mpi4py import MPI
from hdsa_tape.errors import HDSAError
from hdsa_tape.free_memory import available
from hdsa_tape.memory.scratch import scratch_folder
from hdsa_tape.memory.spill import Spill

def works(make, nbytes):
    try:
        return make((int(nbytes) // 8,)) is not None
    except MemoryError:
        return False
    except HDSAError as error:
        assert "ulimit -v" in str(error), error
        return False

for kind, measure in ((resource.RLIMIT_DATA, "data"), (resource.RLIMIT_AS, "vms")):
    before = resource.getrlimit(kind)
    used = getattr(psutil.Process().memory_info(), measure)
    resource.setrlimit(kind, (used + 100_000_000, before[1]))
    free = available(MPI.COMM_SELF)
    in_memory = works(np.empty, 0.9 * free), works(np.empty, 1.1 * free)
    print(*in_memory, scratch_folder().room() > free, works(Spill().empty, 1.1 * free))
    resource.setrlimit(kind, before)
"""
    lines = python("-c", script, env={"MALLOC_ARENA_MAX": 1}).stdout.splitlines()
    assert lines == ["True False True True", "True False False False"]

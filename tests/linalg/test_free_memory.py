"""What is free under a container's or a job's limit, and the word that comes before it runs out."""

import pytest

from hdsa_tape import HDSAError, analyze
from hdsa_tape.free_memory import cgroup_room
from hdsa_tape.linalg import basis
from support.spectra import KINDS, case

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
    "no cgroups": ({}, []),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_what_is_in_use_is_taken_off_each_limit(name, tmp_path):
    files, expected = SYSTEMS[name]
    for path, text in files.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(text)
    assert list(cgroup_room(tmp_path)) == expected


def test_an_eigensolver_that_would_fill_the_memory_says_so(monkeypatch):
    monkeypatch.setattr(basis, "_WORTH_ASKING", 0)
    monkeypatch.setattr(basis, "available", lambda comm: 8 * 140 * 50)
    with pytest.raises(HDSAError, match="holds 24 vectors .* only 0.056 MB is free"):
        analyze(case(0, KINDS[0], 140).model(), progress=False)

"""Helper processes share the jobs, and a failure among them is harmless."""

import os
import time
from functools import partial

import psutil
import pytest
from pyop2.configuration import configuration

from hdsa_tape.derivatives.graph import compilation
from hdsa_tape.derivatives.graph.compilation import _free_cores, _share
from hdsa_tape.progress import Progress


def test_each_job_is_done_once_and_no_helper_is_left(tmp_path):
    def job(number):
        time.sleep(0.05)
        (tmp_path / f"{number}-{os.getpid()}").touch()

    before = psutil.Process().children()
    _share([partial(job, i) for i in range(20)], 2, 2, Progress("", enabled=False))
    numbers, doers = zip(*(path.name.split("-") for path in tmp_path.iterdir()), strict=True)
    assert sorted(map(int, numbers)) == list(range(2, 20)) and len(set(doers)) > 1
    assert psutil.Process().children() == before


def test_no_helper_is_forked_where_pyop2_may_not_fork(monkeypatch):
    monkeypatch.setattr(compilation, "usable_cores", lambda: 4)
    monkeypatch.setitem(configuration, "no_fork_available", False)
    assert _free_cores() == 3
    monkeypatch.setitem(configuration, "no_fork_available", True)
    assert _free_cores() == 0


def test_an_error_ends_the_helpers():
    parent, before = os.getpid(), psutil.Process().children()

    def job():
        if os.getpid() == parent:
            raise ValueError("no such kernel")
        time.sleep(100)

    with pytest.raises(ValueError, match="no such kernel"):
        _share([job] * 4, 0, 1, Progress("", enabled=False))
    assert psutil.Process().children() == before

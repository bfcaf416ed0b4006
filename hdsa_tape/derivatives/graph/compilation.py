"""Compile a graph's kernels before they are needed, on all free cores.

Generating a kernel is pure Python and takes about a second, and a package's model has hundreds.
Firedrake keeps each on disk, so a helper process need hand nothing back, and may fail harmlessly.
"""

from __future__ import annotations

import gc
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from time import perf_counter, sleep

import loopy
from mpi4py import MPI
from pyop2.configuration import configuration

from hdsa_tape.cgroups import usable_cores
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.progress import Progress

Job = Callable[[], object]

_COLD = 0.4  # seconds; a kernel that is on disk already takes far less
_MOST_HELPERS = 7
_PATIENCE = 600.0


@contextmanager
def generating() -> Iterator[None]:
    """Spare code generation the garbage collector, and a cache of loopy's that PyOP2 repeats."""
    thresholds = gc.get_threshold()
    gc.set_threshold(max(thresholds[0], 200_000), *thresholds[1:])
    try:
        with loopy.CacheMode(False):
            yield
    finally:
        gc.set_threshold(*thresholds)


def compile_ahead(nodes: Sequence[Node]) -> None:
    """Compile what the values of these nodes, their gradient, H and B need."""
    jobs = list(dict.fromkeys(job for node in nodes for job in node.kernels()))
    began = perf_counter()
    with generating(), Progress("Compiling", delay=10.0) as bar:
        for done, job in enumerate(jobs):
            start = perf_counter()
            job()
            bar.update(done / len(jobs), f"form {done + 1} of {len(jobs)}")
            cold = perf_counter() - start > _COLD and perf_counter() - began > 3 * _COLD
            if cold and (helpers := min(_free_cores(), len(jobs) - done - 2)) > 0:
                jobs[done + 1 : done + 1] = dict.fromkeys(j for n in nodes for j in n.rehearsals())
                _share(jobs, done + 1, helpers, bar)
                break


def _free_cores() -> int:
    if MPI.COMM_WORLD.size > 1:  # ranks compile together, and a forked one must not communicate
        return 0
    if configuration["no_fork_available"]:  # PYOP2_NO_FORK_AVAILABLE
        return 0
    return min(usable_cores() - 1, _MOST_HELPERS)


def _share(jobs: Sequence[Job], first: int, count: int, bar: Progress) -> None:
    """Do the jobs from `first` on, with some helpers. A pipe holds the numbers not yet taken."""
    queue, inlet = os.pipe()
    numbers = range(first, min(len(jobs), first + 2000))  # what any pipe holds
    os.write(inlet, b"".join(number.to_bytes(2) for number in numbers))
    os.close(inlet)
    helpers: list[int] = []
    try:
        with suppress(OSError), warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)  # of a fork beside MPI's threads
            while len(helpers) < count:
                helpers.append(os.fork() or _help(jobs, queue))
        for number in _taken(queue):
            bar.update(number / len(jobs), f"form {number + 1} of {len(jobs)}")
            jobs[number]()
        deadline = perf_counter() + _PATIENCE
        while helpers and perf_counter() < deadline:
            sleep(0.02)
            stop_if_interrupted()
            helpers = [helper for helper in helpers if _is_running(helper)]
    finally:
        os.close(queue)
        for helper in filter(_is_running, helpers):
            os.kill(helper, signal.SIGKILL)
            os.waitpid(helper, 0)


def _taken(queue: int) -> Iterator[int]:
    while number := os.read(queue, 2):
        yield int.from_bytes(number)


def _help(jobs: Sequence[Job], queue: int) -> int:
    parent = os.getppid()
    try:
        for number in _taken(queue):
            if os.getppid() != parent:
                break
            jobs[number]()
    finally:
        os._exit(0)


def _is_running(helper: int) -> bool:
    try:
        return not os.waitpid(helper, os.WNOHANG)[0]
    except ChildProcessError:
        return False

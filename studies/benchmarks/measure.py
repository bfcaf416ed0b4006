"""Clocks, memory gauges and child processes for the benchmarks."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from statistics import median
from typing import Any

_MARK = "measured: "
# Taken before MPI starts, whose variables would make a child join this job.
_ENVIRONMENT = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
os.environ.update(_ENVIRONMENT)


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median wall time of some calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return median(times)


def in_turns(works: Mapping[Any, Callable[[], float]], rounds: int = 3) -> dict[Any, float]:
    """Return the median of each timing. They take turns, as a shared machine's speed drifts."""
    times = [{name: work() for name, work in works.items()} for _ in range(rounds)]
    return {name: median(each[name] for each in times) for name in works}


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6


def report(**figures: Any) -> None:
    """Hand figures to the parent process."""
    print(_MARK + json.dumps(figures), flush=True)


def child(*words: Any, ranks: int = 1, python: str = sys.executable, **variables: str) -> Any:
    """Run Python in a new process, and return what it reported last."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    environment = {key: value for key, value in {**_ENVIRONMENT, **variables}.items() if value}
    command = [*launcher, python, *map(str, words)]
    printed = subprocess.run(
        command, env=environment, stdout=subprocess.PIPE, text=True, check=True
    )
    lines = [line for line in printed.stdout.splitlines() if line.startswith(_MARK)]
    return json.loads(lines[-1].removeprefix(_MARK))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    cells = [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]
    for line in ([], header, ["---"] * len(header), *cells):
        print(f"| {' | '.join(line)} |" if line else "", flush=True)


def dispatch(cases: Mapping[str, Callable[..., None]], main: Callable[[], None]) -> None:
    """Run `main`, or the case that the command line names, with its arguments given as JSON."""
    if len(sys.argv) > 1 and sys.argv[1] in cases:
        cases[sys.argv[1]](*map(json.loads, sys.argv[2:]))
    else:
        main()

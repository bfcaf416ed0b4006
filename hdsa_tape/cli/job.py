"""How a command ends: with one line for an error, and on all ranks of an MPI job together."""

from __future__ import annotations

import os
import sys
import time
import traceback
from array import array
from collections.abc import Callable
from contextlib import ExitStack, redirect_stdout

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import HDSAError, InputError, OptionError

_LAUNCHER_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "PMIX_RANK")
_PATIENCE = 3.0  # seconds that a failed rank waits to learn whether the others have ended too


class UsageError(InputError):
    """The command line itself is wrong."""


def world() -> Comm | None:
    """Return COMM_WORLD if the job has several ranks, else None. A lone process starts no MPI."""
    if "mpi4py.MPI" not in sys.modules and not any(map(os.getenv, _LAUNCHER_VARIABLES)):
        return None
    from mpi4py import MPI

    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def supervise(work: Callable[[], int], *, tracebacks: bool) -> int:
    """Run a command with stdout on rank 0 alone, and turn its exception into a message."""
    everyone = world()
    # Its own communicator, so that ending is never matched with a collective of the work.
    comm = everyone.Dup() if everyone else None
    message = ""
    with ExitStack() as stack:
        if comm and comm.rank:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        try:
            status = work()
        except BaseException as error:
            status, message = _explain(error)
            if tracebacks and message:
                message = traceback.format_exc() + message
    if comm:
        return _end_together(comm, status, message)
    if message:
        print(message, file=sys.stderr)
    return status


def _explain(error: BaseException) -> tuple[int, str]:
    """Return the exit status and the line to print."""
    text = error.with_flags() if isinstance(error, OptionError) else str(error)
    text = " ".join(text.split())
    if isinstance(error, SystemExit) and not error.code:
        return 0, ""
    if isinstance(error, KeyboardInterrupt):
        return 130, f"hdsa-tape: interrupted{f': {text}' if text else ''}"
    if isinstance(error, BrokenPipeError):  # as in `hdsa-tape list | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
        return 141, ""
    if not isinstance(error, HDSAError):
        text = f"{type(error).__name__}: {text} (--traceback shows where)"
    return 2 if isinstance(error, UsageError) else 1, f"hdsa-tape: error: {text}"


def _end_together(comm: Comm, status: int, message: str) -> int:
    """Have the first failed rank speak. If others are still at work, abort them."""
    from mpi4py import MPI

    ending = array("i", [-status, comm.rank if message else comm.size])
    request = comm.Iallreduce(MPI.IN_PLACE, ending, op=MPI.MIN)
    # Staggered, so that of several failed ranks only one gets to speak.
    deadline = time.monotonic() + _PATIENCE + 5 * comm.rank / (comm.rank + 4)
    while not request.Test():
        if status and time.monotonic() > deadline:
            print(f"{message} [on rank {comm.rank}]", file=sys.stderr, flush=True)
            comm.Abort(status)
        time.sleep(0.01)
    if ending[1] == comm.rank:
        print(message, file=sys.stderr, flush=True)
    comm.Barrier()  # mpiexec kills the rest when one exits with an error, perhaps before it speaks
    comm.Free()
    return -ending[0]

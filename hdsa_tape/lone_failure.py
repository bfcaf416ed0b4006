"""Tell a failure on some ranks from one on all, without a collective call.

A rank that fails cannot ask the others, as they may be waiting in a collective that it will never
join. So it sends word to the next rank, and listens for word from the one before. If only some have
failed, at least one of those hears nothing. It must then stop at once, and end the job as it exits.

Ranks that raise over `_PATIENCE` apart count as having raised alone. Two lone failures are not
noticed at exit, and so hang a script that catches them: one in the first run of a model with no
Function among its controls and parameters, and one on a whole group of an ensemble outside the
model.
"""

from __future__ import annotations

import atexit
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from hdsa_tape.aliases import Comm
from hdsa_tape.errors import LoneError

_PATIENCE = 5.0  # seconds by which ranks that fail together may be apart
_TAG = 32749  # MPI allows tags up to 32767


class _Word(NamedTuple):
    """A failure's two messages, the time until which to wait for them, and its cause."""

    requests: list[Any]
    deadline: float
    cause: str

    def is_answered(self) -> bool:
        return all(request.Test() for request in self.requests)


_unanswered: list[_Word] = []
_given_up: list[_Word] = []


@contextmanager
def announcing(comm: Comm | None) -> Iterator[None]:
    """Send word of any exception that passes. This waits for nothing."""
    try:
        yield
    except BaseException as error:
        if comm is not None and comm.size > 1:
            _announce(comm, error)
        raise


def require_shared(error: BaseException) -> None:
    """Raise a LoneError unless the others failed too. Call it before going on from an error."""
    if isinstance(error, LoneError):
        raise error
    word = _silence()
    if word is not None:
        _given_up.append(word)  # a rank that answers late goes on from its error, and then waits
        raise LoneError(f"only some ranks raised {described(error)}") from error


def described(error: BaseException) -> str:
    """Return an exception's type and its text, on one line."""
    if type(error).__module__.startswith("petsc4py") and error.__cause__ is not None:
        return described(error.__cause__)  # what a callback raised
    return " ".join(f"{type(error).__name__}: {error}".split()).rstrip(":")


def _announce(comm: Comm, error: BaseException) -> None:
    heard = comm.Irecv(bytearray(1), source=(comm.rank - 1) % comm.size, tag=_TAG)
    sent = comm.Isend(b"!", dest=(comm.rank + 1) % comm.size, tag=_TAG)
    _unanswered[:] = [word for word in _unanswered if not word.is_answered()]
    _unanswered.append(_Word([heard, sent], time.monotonic() + _PATIENCE, described(error)))
    # Registered anew, so that it runs before the collective clean-up of PETSc and PyOP2.
    atexit.unregister(_end_job)
    atexit.register(_end_job)


def _silence() -> _Word | None:
    """Return a failure that the rank before this one has not shared in time, if there is one."""
    while _unanswered:
        word = _unanswered[0]
        if word.is_answered():
            del _unanswered[0]
        elif time.monotonic() > word.deadline:
            return word
        else:
            time.sleep(0.001)
    return None


def _end_job() -> None:
    """Abort, if the script has caught a lone failure or called sys.exit: the others still wait."""
    from mpi4py import MPI

    if MPI.Is_finalized():
        return
    word = _given_up[0] if _given_up else _silence()
    if word is None:
        return
    sys.stdout.flush()
    where = f"[on rank {MPI.COMM_WORLD.rank}]"
    print(f"hdsa-tape: ending all ranks after {word.cause} {where}", file=sys.stderr, flush=True)
    MPI.COMM_WORLD.Abort(1)

"""A lock that one process holds at a time, on whatever machine it runs.

It is on a file that is open for writing, as NFS passes no other lock on to its server.
"""

from __future__ import annotations

import fcntl
import os
from contextlib import suppress
from pathlib import Path


def acquire(path: Path, *, wait: bool) -> int:
    """Make and lock the file, and return its descriptor. If it is taken, raise BlockingIOError."""
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except FileNotFoundError:  # the last holder has just removed the empty folder
            continue
        try:
            _lock(descriptor, wait)
        except BaseException:
            os.close(descriptor)
            raise
        if _is_at(descriptor, path):
            return descriptor
        os.close(descriptor)  # the last holder has removed this file, so it guards nothing


def release(path: Path, descriptor: int) -> None:
    """Remove the file, and only then let go of it."""
    with suppress(OSError):
        path.unlink()
    os.close(descriptor)


def _lock(descriptor: int, wait: bool) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        pass  # Some parallel file systems have no locks.


def _is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except FileNotFoundError:
        return False

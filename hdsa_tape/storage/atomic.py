"""Files that appear whole or not at all."""

from __future__ import annotations

import errno
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from hdsa_tape.errors import InputError


@contextmanager
def writing(place: Path) -> Iterator[None]:
    """Turn a failure of the file system, such as a full disk, into a refusal."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {place}: {error.strerror or error}") from error


@contextmanager
def atomic(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Open a temporary file that takes the place of `path` when the block has succeeded."""
    target = Path(path)
    temporary = target.with_name(f".{target.name}.{os.getpid()}.part")
    with writing(target):
        try:
            with temporary.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            temporary.replace(target)
        finally:
            with suppress(OSError):
                temporary.unlink()


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode("utf-8", "backslashreplace"))


def require_room(path: Path, size: int) -> None:
    """Refuse now if a file of this size could not be written."""
    with writing(path), tempfile.TemporaryFile(dir=path.parent) as probe:
        probe.truncate(size)
        if hasattr(os, "posix_fallocate"):
            try:
                os.posix_fallocate(probe.fileno(), 0, size)
            except OSError as error:
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise


def flush(path: Path) -> None:
    """Wait until a file that another library wrote is on the disk."""
    with path.open("rb") as file:
        os.fsync(file.fileno())

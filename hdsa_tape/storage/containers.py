"""The two containers of every stored file, JSON and npz. Reading them never runs code."""

from __future__ import annotations

import csv
import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError
from hdsa_tape.free_memory import describe, free_here
from hdsa_tape.json_values import from_json, plain
from hdsa_tape.storage.atomic import atomic, write_text

FORMAT_VERSION = 1
GLANCE = 2**16
"""The bytes at one end of a file by which it is known as ours, before the rest is read."""

_SMALL = 16_000_000  # bytes that are read without a question
_PARSED = 4  # bytes of memory for each byte of our JSON

_DAMAGE = (ValueError, LookupError, TypeError, AttributeError, EOFError, ArithmeticError)
_BAD_ARCHIVE = (zipfile.BadZipFile, zlib.error, RuntimeError, MemoryError, csv.Error)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a missing or damaged file causes into a refusal that names it."""
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except (*_DAMAGE, *_BAD_ARCHIVE) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(f"{path} is damaged: {cause}") from error


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write an object, with the version of the format at its head."""
    document = {"format_version": FORMAT_VERSION} | plain(content)
    write_text(path, json.dumps(document, indent=1) + "\n")


def require_memory(path: Path, needed: float) -> None:
    """Refuse a file whose content would not fit in memory."""
    if needed > _SMALL and needed > (free := free_here()):
        raise InputError(
            f"{path} is too large: reading it takes {describe(needed)} of memory, and "
            f"{describe(free)} is free"
        )


def load_json(path: Path) -> Any:
    """Read any JSON. A large file is read only if it begins as ours do, and fits in memory."""
    with reading(path):
        size = path.stat().st_size
        if not path.is_file():
            raise ValueError("it is not a file")
        with path.open("rb") as file:
            opening = file.read(GLANCE)
            if size > _SMALL and b'"format_version"' not in opening:
                raise InputError(
                    f"{path} is damaged or was not written by hdsa-tape: it has {describe(size)}, "
                    "and does not begin with a format_version"
                )
            require_memory(path, _PARSED * size)
            return json.loads(opening + file.read())


def checked(document: Any, path: Path, shape: Any = Record) -> Record:
    """Return a stored object if it has the keys of `shape`, and no later format wrote it."""
    with reading(path):
        version = document.get("format_version") if isinstance(document, dict) else None
        if type(version) is not int or version < 1:
            raise ValueError("it has no valid format_version, so hdsa-tape did not write it")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has the newer format {version}, and this hdsa-tape reads formats up to "
            f"{FORMAT_VERSION}: upgrade hdsa-tape"
        )
    with reading(path):
        return dict(from_json(shape, document))


def read_json(path: Path, shape: Any = Record) -> Record:
    """Read what `write_json` wrote."""
    return checked(load_json(path), path, shape)


@contextmanager
def new_archive(path: Path) -> Iterator[zipfile.ZipFile]:
    """Open an npz file to `put` arrays into, one at a time."""
    with atomic(path) as file, zipfile.ZipFile(file, "w") as archive:
        yield archive


def put(archive: zipfile.ZipFile, name: str, array: Any) -> None:
    """Add an array. No date goes with it, so equal arrays give equal files."""
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


@contextmanager
def open_archive(path: Path) -> Iterator[Any]:
    """Open an npz file, whose arrays are read as they are asked for."""
    with reading(path), path.open("rb") as file:
        if not zipfile.is_zipfile(file):
            raise ValueError("it is not a complete npz archive")
        file.seek(0)
        with np.load(file, allow_pickle=False) as archive:
            require_memory(path, max((m.file_size for m in archive.zip.infolist()), default=0))
            yield archive

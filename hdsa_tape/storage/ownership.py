"""Which JSON files in a result's folder are ours. A user's own may be of any size."""

from __future__ import annotations

import os
from pathlib import Path

from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError
from hdsa_tape.storage.containers import GLANCE, load_json

ATTACHMENT_KEY = "belongs_to"
"""Marks a JSON file that a later command added to a result."""

_ANSWER_OPENING = b'{"format_version":1,"findings"'


def peek(path: Path) -> Record:
    """Return the object in a JSON file, or nothing if that fails for any reason."""
    try:
        content = load_json(path)
    except InputError:
        return {}
    return content if isinstance(content, dict) else {}


def mark_of(file: Path) -> Record:
    """Return the `id` of the result that a file was added to, and the name that it had `as`."""
    mark = peek(file).get(ATTACHMENT_KEY) if bears_mark(file) else None
    return mark if isinstance(mark, dict) else {}


def attachment_owner(file: Path) -> str | None:
    """Return the id of the result that a file was added to. A renamed copy is the user's."""
    mark = mark_of(file)
    return str(mark.get("id")) if mark.get("as") == file.name else None


def bears_mark(file: Path) -> bool:
    """Look for the mark where it is written, at the end, and where sorting the keys puts it."""
    return any(f'"{ATTACHMENT_KEY}"'.encode() in end for end in _ends(file))


def opens_as_answer(file: Path) -> bool:
    """Say whether a file begins as that of an answer does, for as far as it goes."""
    ends = _ends(file)
    if not ends:
        return False
    opening = b"".join(ends[0].split())[: len(_ANSWER_OPENING)]
    return _ANSWER_OPENING.startswith(opening)


def _ends(file: Path) -> list[bytes]:
    """Return the first and the last bytes of a file, or nothing if it cannot be read."""
    try:
        if not file.is_file():  # opening a pipe would wait for ever
            return []
        with file.open("rb") as stream:
            first = stream.read(GLANCE)
            stream.seek(max(stream.seek(0, os.SEEK_END) - GLANCE, 0))
            return [first, stream.read(GLANCE)]
    except OSError:
        return []

"""JSON files that later commands add to a stored result, and that go when it is replaced."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.io.document import result_folder
from hdsa_tape.io.folder import EXTRA_KEY, RESULT, extra_owner
from hdsa_tape.io.plain import read_json, reading, write_json


def write_extra(directory: str | os.PathLike[str], name: str, content: Mapping[str, Any]) -> None:
    """Store `name`.json beside a result. Call it on one rank."""
    folder = result_folder(directory)
    path = folder / f"{name}.json"
    if path.exists() and extra_owner(path) is None:
        raise InputError(f"{path} is damaged or was not written by hdsa-tape: move it away")
    write_json(path, {**content, EXTRA_KEY: {"id": _result_id(folder), "as": path.name}})


def read_extras(directory: str | os.PathLike[str]) -> dict[str, dict[str, Any]]:
    """Return, by name, all that `write_extra` stored for this very result."""
    folder = result_folder(directory)
    owner = _result_id(folder)
    return {
        file.stem: {k: v for k, v in read_json(file).items() if k not in _ENVELOPE}
        for file in sorted(folder.glob("*.json"))
        if file.name != RESULT and extra_owner(file) == owner
    }


_ENVELOPE = ("format_version", EXTRA_KEY)


def _result_id(folder: Path) -> str:
    with reading(folder / RESULT):
        return str(read_json(folder / RESULT)["provenance"]["id"])

"""JSON files that later commands add to a stored result, and that go when it is replaced."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.storage.containers import read_json, reading, write_json
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.folder import ATTACHMENT_KEY, RESULT, attachment_owner


def write_attachment(
    directory: str | os.PathLike[str], name: str, content: Mapping[str, Any]
) -> None:
    """Store `name`.json beside a result. Call it on one rank."""
    folder = result_folder(directory)
    path = folder / f"{name}.json"
    if path.exists() and attachment_owner(path) is None:
        raise InputError(f"{path} is damaged or was not written by hdsa-tape: move it away")
    write_json(path, {**content, ATTACHMENT_KEY: {"id": _result_id(folder), "as": path.name}})


def read_attachments(directory: str | os.PathLike[str]) -> dict[str, Record]:
    """Return, by name, all that `write_attachment` stored for this very result."""
    folder = result_folder(directory)
    owner = _result_id(folder)
    return {
        file.stem: {k: v for k, v in read_json(file).items() if k not in _ENVELOPE}
        for file in sorted(folder.glob("*.json"))
        if file.name != RESULT and attachment_owner(file) == owner
    }


_ENVELOPE = ("format_version", ATTACHMENT_KEY)


def _result_id(folder: Path) -> str:
    with reading(folder / RESULT):
        return str(read_json(folder / RESULT)["provenance"]["id"])


def is_same_result(result: Result, stored: Result) -> bool:
    """Say whether two results agree, as one that was restored does but for rounding."""
    ours = result.set_indices
    theirs = stored.set_indices
    slack = 1e-4 * max(ours.values(), default=0.0)
    return (
        (stored.rank, list(theirs)) == (result.rank, list(ours))
        and math.isclose(stored.objective, result.objective, rel_tol=1e-6)
        and all(abs(ours[name] - theirs[name]) <= slack for name in ours)
    )


def require_home(result: Result, directory: str | os.PathLike[str]) -> None:
    """Refuse a folder that holds another result."""
    if not is_same_result(result, load(directory)):
        raise InputError(
            f"{directory} holds another result than the one that this was derived from. "
            "Save that one first, with result.save(directory)."
        )

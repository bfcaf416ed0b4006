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
from hdsa_tape.storage.atomic import writing
from hdsa_tape.storage.containers import read_json, write_json
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.folder import RESULT, remove_listed
from hdsa_tape.storage.ownership import ATTACHMENT_KEY, attachment_owner, bears_mark, peek
from hdsa_tape.storage.schema import Attachment, Identified

_ENVELOPE = ("format_version", ATTACHMENT_KEY)


def write_attachment(
    directory: str | os.PathLike[str], name: str, content: Mapping[str, Any]
) -> None:
    """Store `name`.json beside a result. Call it on one rank."""
    folder = result_folder(directory)
    path = folder / f"{name}.json"
    if path.exists() and attachment_owner(path) is None:
        raise InputError(f"{path} is damaged or was not written by hdsa-tape: move it away")
    write_json(path, {**content, ATTACHMENT_KEY: {"id": result_id(folder), "as": path.name}})


def write_answer(directory: str | os.PathLike[str], kind: str, content: Mapping[str, Any]) -> None:
    """Store an answer, and remove the maps of the last one that it has not replaced."""
    folder = result_folder(directory)
    earlier = peek(folder / f"{kind}.json").get("files")
    write_attachment(folder, kind, content)
    with writing(folder):
        remove_listed(folder, earlier, content.get("files", ()))


def read_attachments(directory: str | os.PathLike[str]) -> dict[str, Record]:
    """Return, by name, all that `write_attachment` stored for this very result."""
    folder = result_folder(directory)
    owner = result_id(folder)
    files = [file for file in sorted(folder.glob("*.json")) if attachment_owner(file) == owner]
    return {file.stem: read_attachment(file, owner) for file in files}


def read_attachment(file: Path, owner: str) -> Record:
    """Return what `write_attachment` stored in a file, which must be for the result of this id."""
    if not bears_mark(file):
        raise InputError(
            f"{file} is damaged or was not written by hdsa-tape: it does not end with "
            f"its {ATTACHMENT_KEY}"
        )
    content = read_json(file, Attachment)
    if content[ATTACHMENT_KEY]["id"] != owner:
        raise InputError(f"{file} is for another result, as its {ATTACHMENT_KEY}.id says")
    if content[ATTACHMENT_KEY]["as"] != file.name:
        raise InputError(f"{file} had another name, as its {ATTACHMENT_KEY}.as says")
    return {key: value for key, value in content.items() if key not in _ENVELOPE}


def result_id(folder: Path) -> str:
    """Return the id of the result in a folder."""
    return str(read_json(folder / RESULT, Identified)["provenance"]["id"])


def is_same_result(result: Result, stored: Result) -> bool:
    """Say whether two results agree, as one that was restored does but for rounding."""
    ours = result.set_indices
    theirs = stored.set_indices
    if result.has_eigenpairs and stored.has_eigenpairs:
        share = 1e-4
        same_subspace = stored.rank == result.rank
    else:  # what is sampled differs with the number of ranks
        share = 0.05
        same_subspace = stored.lambda_min == result.lambda_min
    slack = share * max(ours.values(), default=0.0)
    return (
        same_subspace
        and list(theirs) == list(ours)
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

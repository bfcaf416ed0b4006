"""A result as result.json and arrays.npz."""

from __future__ import annotations

import hashlib
import os
from dataclasses import replace
from pathlib import Path

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.storage import assessment
from hdsa_tape.storage.consistency import require_agreement, require_counts
from hdsa_tape.storage.containers import (
    new_archive,
    open_archive,
    put,
    read_json,
    reading,
    write_json,
)
from hdsa_tape.storage.folder import RESULT, WORK
from hdsa_tape.storage.schema import Document

ARRAYS = "arrays.npz"

# The fields of a Result that result.json holds as they are.
_FIELDS = (
    *("objective", "gradient_norm", "alpha", "lambda_min", "rank", "engine", "hessian_actions"),
    *("seconds", "diagnostics", "settings", "provenance", "history", "evidence"),
)


def checksum(path: Path) -> str:
    """Return the SHA-256 of a file."""
    with reading(path), path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def gathered(result: Result) -> Result:
    """Return, on rank 0, the result with whole fields in the order of the ranks."""
    expansion = result.expansion
    comm = result.expansion.comm
    couplings = dict(expansion.couplings)
    locations = dict(result.locations)
    if comm is not None:
        for name in expansion.fields:
            pieces = comm.gather((couplings[name], locations.get(name)))
            if comm.rank == 0:
                columns, places = zip(*pieces, strict=True)
                couplings[name] = np.concatenate(columns, axis=1)
                locations[name] = None if places[0] is None else np.concatenate(places)
        if comm.rank != 0:
            return result
    whole = replace(expansion, couplings=couplings, comm=None)
    return replace(result, expansion=whole, locations=locations)


def write_arrays(result: Result, folder: Path) -> None:
    """Write the arrays of a gathered result. Parameters go by number: names may be any text."""
    expansion = result.expansion
    with new_archive(folder / ARRAYS) as archive:
        for key in ("eigenvalues", "weights", "gram"):
            put(archive, key, getattr(expansion, key))
        for i, name in enumerate(expansion.couplings):
            put(archive, f"couplings_{i}", expansion.couplings[name])
            put(archive, f"set_gram_{i}", expansion.set_grams[name])
            if result.locations.get(name) is not None:
                put(archive, f"locations_{i}", result.locations[name])
        for name, array in assessment.arrays(result):
            put(archive, name, array)


def write_document(result: Result, folder: Path, files: list[str]) -> None:
    """Write result.json for a gathered result, whose other `files` it lists."""
    fields = result.expansion.fields
    write_json(
        folder / RESULT,
        {key: getattr(result, key) for key in (*_FIELDS, "eigenvalues", "set_indices", "indices")}
        | assessment.records(result)
        | {
            "parameters": [{"name": name, "field": name in fields} for name in result.indices],
            "arrays_sha256": checksum(folder / ARRAYS),
            "files": files,
        },
    )


def load(directory: str | os.PathLike[str]) -> Result:
    """Read a result that `Result.save` or `hdsa-tape run` wrote. No code is run, and no solve.

    Parameters
    ----------
    directory
        The run's folder, or its result.json.
    """
    folder = result_folder(directory)
    path = folder / RESULT
    document = read_json(path, Document)
    names = [entry["name"] for entry in document["parameters"]]
    fields = tuple(entry["name"] for entry in document["parameters"] if entry["field"])
    if checksum(folder / ARRAYS) != document["arrays_sha256"]:
        raise InputError(
            f"{folder / ARRAYS} is damaged, or belongs to another {RESULT}: "
            "its checksum is not the arrays_sha256 there"
        )
    with open_archive(folder / ARRAYS) as archive:

        def by_name(key: str) -> Record:
            return {name: archive.get(f"{key}_{i}") for i, name in enumerate(names)}

        expansion = Expansion(
            eigenvalues=archive["eigenvalues"],
            weights=archive["weights"],
            gram=archive["gram"],
            couplings=by_name("couplings"),
            set_grams=by_name("set_gram"),
            fields=fields,
        )
        locations = by_name("locations")
        with reading(path):
            require_counts(document, archive)
            impact, fit = assessment.restore(document, archive)
    values = {key: document[key] for key in _FIELDS}
    values["provenance"]["folder"] = str(folder.resolve())
    result = Result(expansion=expansion, locations=locations, impact=impact, fit=fit, **values)
    with reading(path):
        require_agreement(document, result)
    return result


def result_folder(directory: str | os.PathLike[str]) -> Path:
    """Return the folder of a finished result, or say why there is none."""
    folder = Path(validation.path("directory", directory)).expanduser()
    with reading(folder):
        if folder.name == RESULT and folder.is_file():
            return folder.parent
        if (folder / RESULT).exists():
            return folder
        if (folder / WORK).is_dir():
            raise InputError(f"the run in {folder} is unfinished: run it again with --resume")
        cause = f"holds no {RESULT}" if folder.is_dir() else "is not the folder of a result"
        raise InputError(f"{folder} {cause if folder.exists() else 'does not exist'}")

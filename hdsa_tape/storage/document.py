"""A result as result.json and arrays.npz.

With k eigenvalues, V their eigenvectors, W the inner product of the controls, and i a parameter's
place in `parameters`, arrays.npz holds what gives the indices at any higher threshold:

    eigenvalues, weights  (k,)               λ and 1/(1 + λ)
    gram                  (k, k)             VᵀW V
    couplings_i           (k, size)          VᵀB
    set_gram_i            (k, k)             VᵀB M⁻¹ BᵀV, with M the parameter's inner product
    locations_i           (size, dimension)  where its entries live, if that is known

A result without eigenpairs has only the leading `eigenvalues`, and `indices_i` and `set_indices` in
the place of the next four. `assessment` adds the effects and the fit.

Rank 0 collects a field parameter's entries, rank after rank, with k numbers for each. Controls are
never collected.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion, Indices
from hdsa_tape.analysis.index_table import OfParameter, table_of
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.json_values import from_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage import assessment
from hdsa_tape.storage.consistency import has_eigenpairs, require_agreement, require_counts
from hdsa_tape.storage.containers import (
    new_archive,
    open_archive,
    put,
    read_json,
    reading,
    write_json,
)
from hdsa_tape.storage.folder import RESULT, WORK
from hdsa_tape.storage.schema import Document, OfEigenpairs, OfRecurrence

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
    if expansion.comm is None:
        return result
    locations = dict(result.locations)
    for name in expansion.fields:
        if (places := locations.get(name)) is not None:
            locations[name] = expansion.joined(places)
    whole = expansion.gathered()
    if expansion.comm.rank != 0:
        return result
    return replace(result, expansion=whole, locations=locations)


def write_arrays(result: Result, folder: Path) -> None:
    """Write the arrays of a gathered result. Parameters go by number: names may be any text."""
    with new_archive(folder / ARRAYS) as archive:
        for key, array in _arrays_of_indices(result):
            put(archive, key, array)
        for i, name in enumerate(result.expansion.sizes):
            if result.locations.get(name) is not None:
                put(archive, f"locations_{i}", result.locations[name])
        for name, array in assessment.arrays(result):
            put(archive, name, array)


def _arrays_of_indices(result: Result) -> Iterator[tuple[str, Array]]:
    expansion = result.expansion
    yield "eigenvalues", expansion.eigenvalues
    if isinstance(expansion, Expansion):
        yield "weights", expansion.weights
        yield "gram", expansion.gram
        for i, name in enumerate(expansion.sizes):
            yield f"couplings_{i}", expansion.couplings[name]
            yield f"set_gram_{i}", expansion.set_grams[name]
        return
    yield "set_indices", np.array(list(result.set_indices.values()))
    for i, values in enumerate(result.indices.values()):
        yield f"indices_{i}", values


def _by_name(archive: Mapping[str, Array], key: str, names: list[str]) -> Record:
    return {name: archive.get(f"{key}_{i}") for i, name in enumerate(names)}


def _indices(archive: Mapping[str, Array], names: list[str], fields: tuple[str, ...]) -> Indices:
    """Invert `_arrays_of_indices`."""
    if not has_eigenpairs(archive):
        indices = _by_name(archive, "indices", names).values()
        found = map(OfParameter, indices, archive["set_indices"].tolist())
        return table_of(archive["eigenvalues"], dict(zip(names, found, strict=True)), fields)
    return Expansion(
        eigenvalues=archive["eigenvalues"],
        weights=archive["weights"],
        gram=archive["gram"],
        couplings=_by_name(archive, "couplings", names),
        set_grams=_by_name(archive, "set_gram", names),
        fields=fields,
    )


def write_document(result: Result, folder: Path, files: list[str]) -> None:
    """Write result.json for a gathered result, whose other `files` it lists."""
    fields = result.expansion.fields
    write_json(
        folder / RESULT,
        {key: getattr(result, key) for key in _FIELDS}
        | {"eigenvalues": result.expansion.eigenvalues}
        | {"set_indices": result.set_indices, "indices": result.indices}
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
        with reading(path):
            shape = OfEigenpairs if has_eigenpairs(archive) else OfRecurrence
            document["evidence"] = from_json(shape, document["evidence"], key="evidence")
            require_counts(document, archive)
            impact, fit = assessment.restore(document, archive)
        expansion = _indices(archive, names, fields)
        locations = _by_name(archive, "locations", names)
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

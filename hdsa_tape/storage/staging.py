"""Writing the files of a result, to be published together."""

from __future__ import annotations

import shutil
from dataclasses import replace
from pathlib import Path
from typing import Any

from hdsa_tape.aliases import Comm
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.progress import say
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.atomic import write_text, writing
from hdsa_tape.storage.curvature_file import write_curvature
from hdsa_tape.storage.document import gathered, write_arrays, write_document
from hdsa_tape.storage.folder import PARAVIEW, RESULT, Folder, files_in, is_ours
from hdsa_tape.storage.indices_csv import indices_csv
from hdsa_tape.storage.ownership import peek
from hdsa_tape.storage.provenance import describe

REPORT = "report.html"
OBSERVATIONS = "observations.csv"


def stage(result: Result, folder: Folder, comm: Comm | None, kept: Snapshot | None) -> None:
    """Write all of a result but its report into the staging area of a folder that rank 0 opened."""
    on_root(comm, folder.begin)
    whole = gathered(result)
    if result.subspace is not None:
        from hdsa_tape.storage.fields import write_fields  # loads Firedrake

        write_fields(result, folder.staging)
    if kept is not None:
        try:
            write_curvature(folder.staging, result, kept)
        except InputError as error:  # It is the largest file, and the result is whole without it.
            say(f"Later commands will analyse again: {error}.")
    on_root(comm, lambda: _write_data(whole, folder.staging))


def _write_data(result: Result, staging: Path) -> None:
    if result.subspace is None:
        _carry_over(result, staging)
    elif result.problem is not None and result.problem.observations is not None:
        write_text(staging / OBSERVATIONS, result.problem.observations.to_csv())
    result = replace(result, provenance=describe(result))
    write_arrays(result, staging)
    write_text(staging / "indices.csv", indices_csv(result))
    write_document(result, staging, sorted([*files_in(staging), REPORT]))


def _carry_over(result: Result, staging: Path) -> None:
    """Copy the fields of a loaded result from its folder, if that still holds it."""
    if "folder" not in result.provenance:
        return
    source = Path(result.provenance["folder"])
    document = peek(source / RESULT)
    if stored_id(source) != result.provenance.get("id"):
        return
    # The changes of the estimate depend on the rank.
    stale = () if document.get("rank") == result.rank else (f"{PARAVIEW}/changes",)
    rewritten = ("arrays.npz", "indices.csv", REPORT, RESULT)
    with writing(staging):
        for name in map(str, document.get("files", [])):
            if (
                is_ours(name)
                and not name.startswith(rewritten + stale)
                and (source / name).exists()
            ):
                (staging / name).parent.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source / name, staging / name)


def stored_id(folder: Path) -> Any:
    provenance = peek(folder / RESULT).get("provenance")
    return provenance.get("id") if isinstance(provenance, dict) else None

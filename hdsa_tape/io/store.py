"""Writing a result with all its files."""

from __future__ import annotations

import os
import shutil
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import HDSAError
from hdsa_tape.io.atomic import write_text, writing
from hdsa_tape.io.document import gathered, write_arrays, write_document
from hdsa_tape.io.folder import PARAVIEW, RESULT, Folder, files_in, is_ours, peek
from hdsa_tape.io.provenance import describe, fingerprint
from hdsa_tape.io.ranks import on_root
from hdsa_tape.io.table import indices_csv

REPORT = "report.html"
OBSERVATIONS = "observations.csv"


def save(result: Result, directory: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result, its fields and its report to a folder. Call it on all ranks.

    Parameters
    ----------
    force
        Replace a result that is already there. It stays whole until the new one is.
    """
    comm = None if result.subspace is None else result.live.model.controls.comm
    folder = Folder(directory)
    # The members of an ensemble all hold the same result. They take turns, and the first writes.
    mpi = sys.modules.get("mpi4py.MPI")
    copies = bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > (comm.size if comm else 1))

    def claim() -> bool:
        folder.open(wait=copies)
        if copies and _stored_id(folder.path) == fingerprint(result):
            return False
        if not force:
            folder.require_vacant("force=True")
        return True

    try:
        if on_root(comm, claim):
            store(result, folder, comm)
    finally:
        folder.close()


def store(result: Result, folder: Folder, comm: Any) -> None:
    """Stage and publish a result in a folder that rank 0 has opened."""
    on_root(comm, folder.begin)
    whole = gathered(result)
    if result.subspace is not None:
        from hdsa_tape.io.fields import write_fields

        write_fields(result, folder.staging)
    on_root(comm, lambda: _finish(whole, folder))


def _finish(result: Result, folder: Folder) -> None:
    staging = folder.staging
    if result.subspace is None:
        _carry_over(result, staging)
    elif result.problem is not None and result.problem.observations is not None:
        write_text(staging / OBSERVATIONS, result.problem.observations.to_csv())
    result = replace(result, provenance=describe(result))
    write_arrays(result, staging)
    write_text(staging / "indices.csv", indices_csv(result))
    write_document(result, staging, sorted([*files_in(staging), REPORT]))
    try:
        write_page(staging)
    except (HDSAError, OSError):
        raise
    except Exception as error:
        # Hours of work must not hang on a figure.
        folder.publish()
        raise HDSAError(
            f"the result is saved in {folder.path}, but its report failed: {error!r}"
        ) from error
    folder.publish()


def write_page(folder: Path) -> None:
    """Write the report of the result in a folder."""
    from hdsa_tape.report import write_report

    with writing(folder / REPORT):
        write_report(folder)


def _carry_over(result: Result, staging: Path) -> None:
    """Copy the fields of a loaded result from its folder, if that still holds it."""
    if "folder" not in result.provenance:
        return
    source = Path(result.provenance["folder"])
    document = peek(source / RESULT)
    if _stored_id(source) != result.provenance.get("id"):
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


def _stored_id(folder: Path) -> Any:
    provenance = peek(folder / RESULT).get("provenance")
    return provenance.get("id") if isinstance(provenance, dict) else None

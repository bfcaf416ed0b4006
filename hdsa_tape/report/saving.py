"""Saving a result or an answer: first its data, and then its report."""

from __future__ import annotations

import os
import sys

from hdsa_tape.aliases import Comm
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Summary, stored_form
from hdsa_tape.errors import HDSAError, InputError, SolveError, TapeError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.progress import reported, say
from hdsa_tape.ranks import is_root, on_root
from hdsa_tape.report.field_maps import with_maps
from hdsa_tape.report.page import write_report
from hdsa_tape.storage.attachments import require_home, write_answer
from hdsa_tape.storage.document import result_folder
from hdsa_tape.storage.folder import Folder
from hdsa_tape.storage.provenance import fingerprint
from hdsa_tape.storage.staging import stage, stored_id


@interrupts_held()
def save(result: Result, directory: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result, its fields and its report to a folder. Call it on all ranks.

    Parameters
    ----------
    force
        Replace a result that is already there. It stays whole until the new one is.
    """
    comm = _ranks_of(result)
    folder = Folder(directory)
    # The members of an ensemble all hold the same result. They take turns, and the first writes.
    mpi = sys.modules.get("mpi4py.MPI")
    copies = bool(mpi and mpi.Is_initialized() and mpi.COMM_WORLD.size > (comm.size if comm else 1))

    def claim() -> bool:
        folder.open(wait=copies)
        if copies and stored_id(folder.path) == fingerprint(result):
            return False
        if not force:
            folder.require_vacant("force=True")
        return True

    try:
        if on_root(comm, claim):
            # One member alone can take no Hessian action that the members share.
            store(result, folder, comm, None if copies else for_later_commands(result))
    finally:
        folder.close()


def _ranks_of(result: Result) -> Comm | None:
    """Return the ranks that share a result's fields; None for one that was loaded."""
    return None if result.subspace is None else result.solution.controls.comm


@reported("Saving")
def for_later_commands(result: Result) -> Snapshot | None:
    """Return what spares them the analysis, if they can rebuild the problem. It is collective."""
    if result.subspace is None or result.settings["norm"] == "user":
        return None
    # These load Firedrake.
    from hdsa_tape.analysis.attachment import keep
    from hdsa_tape.problem.inverse_problem import internals

    origin = internals(result.solution.problem).origin | result.provenance
    if not origin.get("problem"):
        return None
    try:
        return keep(result)
    except (InputError, TapeError, SolveError) as error:  # the script has changed the problem since
        say(f"Later commands will analyse again: {error}")
        return None


@reported("Saving")
def store(result: Result, folder: Folder, comm: Comm | None, kept: Snapshot | None) -> None:
    """Publish a result and its report in a folder that rank 0 has opened."""
    stage(result, folder, comm, kept)
    on_root(comm, lambda: _publish(folder))


def _publish(folder: Folder) -> None:
    try:
        write_report(folder.staging)
    except Exception as error:
        if isinstance(error.__cause__, OSError):  # as on a full disk, after which --resume goes on
            raise
        # Hours of work must not hang on a figure.
        folder.publish()
        raise HDSAError(
            f"the result is saved in {folder.path}, but its report failed: {error!r}"
        ) from error
    folder.publish()


@interrupts_held()
@reported("Saving")
def save_answer(
    summary: Summary,
    result: Result,
    maps: dict[str, ControlMap],
    directory: str | os.PathLike[str],
    writers: Comm | None,
) -> None:
    """Add an answer to the folder of its result, and to the report there.

    `writers` are all ranks that call this, if those are more than the result's.
    """
    comm = writers or _ranks_of(result)
    if comm is None and not is_root():  # every rank has loaded the same result
        return
    on_root(comm, lambda: require_home(result, directory))
    content = stored_form(summary, with_maps(summary, result, maps))
    if maps:
        from hdsa_tape.storage.fields import write_maps  # loads Firedrake

        space = result.solution.controls
        # Of several groups that hold the same fields, the first writes them.
        if writers is None or space.comm.bcast(writers.rank) == 0:
            content["files"] = write_maps(result_folder(directory), summary.kind, result, maps)

    def write() -> None:
        write_answer(directory, summary.kind, content)
        write_report(directory)

    on_root(comm, write)

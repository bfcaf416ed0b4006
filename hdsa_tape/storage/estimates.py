"""An estimate that was made elsewhere."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.free_memory import describe
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Model
from hdsa_tape.observations.sheets import decode
from hdsa_tape.ranks import on_each
from hdsa_tape.storage.containers import open_archive, reading
from hdsa_tape.storage.folder import RESULT, STATE, WORK
from hdsa_tape.storage.rows import OtherSpace, RowFile

if TYPE_CHECKING:
    from hdsa_tape.problem.transfer import Carry

_CHECKPOINTS = (".h5", ".hdf5")
_LISTS = (".npy", ".json", ".txt", ".csv", ".dat")
# The most bytes of a list of numbers: these for each number, and these for comments.
_A_NUMBER = 200
_BESIDES = 1_000_000


def locate(given: Path, what: str = "estimate") -> Path:
    """Return the file that holds the estimate. This is quick, and needs no problem."""
    folder = given.parent if given.name == RESULT else given
    with reading(given):
        if not given.exists():
            raise InputError(f"the {what} {given} does not exist")
        if folder.is_dir():
            for file in (folder / "estimate.npz", folder / WORK / STATE):
                if file.is_file():
                    return file
            raise InputError(f"{folder} holds no estimate")
    if given.suffix.lower() not in (*_CHECKPOINTS, ".npz", *_LISTS):
        kinds = ", ".join((*_CHECKPOINTS, ".npz", *_LISTS))
        raise InputError(f"the {what} {given} must be a run's folder or end in one of {kinds}")
    return given


def read_estimate(path: Path, model: Model, carry: Carry | None = None) -> Array:
    """Return this rank's coefficients of the estimate in a file that `locate` gave.

    `carry` takes a field over from another mesh, which by default must cover the control's.
    """
    from pyadjoint import stop_annotating

    from hdsa_tape.storage.checkpoint import CHECKPOINT, read_checkpoint

    space = model.controls
    suffix = path.suffix.lower()
    with stop_annotating():
        if suffix in _CHECKPOINTS:
            z = read_checkpoint(path, space, model.current(), carry)
        elif suffix == ".npz" and _is_ours(path):
            try:
                z = RowFile(space).read(path)
            except OtherSpace:
                if not path.with_name(CHECKPOINT).exists():
                    raise
                z = read_checkpoint(path.with_name(CHECKPOINT), space, model.current(), carry)
        else:
            if space.comm.size > 1 and any(part.is_field for part in space.parts.values()):
                raise InputError(
                    f"the order of the numbers in {path} holds on one rank only: "
                    "give a checkpoint or a run's folder"
                )
            z = on_each(space.comm, lambda: read_numbers(path, space.size))[: space.local_size]
    if space.sum(np.count_nonzero(~np.isfinite(z))):
        raise InputError(f"the estimate in {path} has values that are not finite")
    return z


def read_numbers(path: Path, size: int) -> Array:
    """Read a plain list of coefficients."""
    suffix = path.suffix.lower()
    with reading(path):
        if (length := path.stat().st_size) > _A_NUMBER * size + _BESIDES:
            raise InputError(
                f"{path} has {describe(length)}, far more than the {size} numbers of the controls"
            )
        if suffix == ".npz":
            with open_archive(path) as archive:
                numbers = np.concatenate([_real(archive[name]) for name in archive.files])
        elif suffix == ".npy":
            with path.open("rb") as file:
                numbers = _real(np.lib.format.read_array(file, allow_pickle=False))
        else:
            text, _ = decode(path.read_bytes(), str(path), None)
            numbers = _real(json.loads(text)) if suffix == ".json" else _parse(text, path)
    if len(numbers) != size:
        raise InputError(f"{path} holds {len(numbers)} numbers, but the controls have {size}")
    return numbers


def _is_ours(path: Path) -> bool:
    with open_archive(path) as archive:
        return "header" in archive


def _real(values: Any) -> Array:
    array = np.asarray(values)
    if array.dtype.kind not in "iuf":
        raise ValueError("it is not a list of real numbers")
    return array.astype(float).ravel()


def _parse(text: str, path: Path) -> Array:
    """Read one number a line, or all on one line. A comma in a column could be a decimal mark."""
    lines = [(row, line.partition("#")[0]) for row, line in enumerate(text.splitlines(), 1)]
    cells = [(row, found) for row, line in lines if (found := re.findall(r'[^\s,;"]+', line))]
    numbers = []
    for row, found in cells:
        for cell in found:
            try:
                numbers.append(float(cell.replace("\N{MINUS SIGN}", "-")))
            except ValueError:
                raise InputError(
                    f"{path}, line {row}: {cell[:40]!r} is not a number (start a comment with #)"
                ) from None
        if len(found) > 1 and len(cells) > 1:
            raise InputError(f"{path}, line {row}: give one number a line, with a decimal point")
    return np.array(numbers)

"""curvature.npz: what spares a later command the analysis. It serves any number of ranks.

A later command runs the model once, makes any sparse factor again, and runs no eigensolver. It
analyses again if `analysis/signature.py` finds a change, as when another partition changes the
error of quadrature by over 1e-6. No command changes the file, so no answer depends on those before.

For n controls, p entries of θ and m vectors, the signature takes about 130 n + 100 p bytes, and a
basis with its products 8 m (2n + p + 2m). Without eigenpairs, the changes behind the effects take
8 m (n + 2p) and up to 100 leading modes 8 m n; the pairs of "capped" take 16 m n more.

It is written only if a command can rebuild the problem, and is left out if the disk has no room or
`Result.save` is called on an Ensemble. To give a folder one, analyse its estimate again with the
same options: `hdsa-tape run PROBLEM --estimate DIR --out NEW`.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import StaleError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.json_values import plain
from hdsa_tape.linalg.snapshot import Snapshot
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.ranks import on_each
from hdsa_tape.storage.containers import open_archive, require_memory
from hdsa_tape.storage.rows import RowFile, read_header, write_pieces

CURVATURE = "curvature.npz"
_LAYOUT = 1  # of the arrays. The file is of no use to a version that has another.
_WIDTH = 128  # columns in one array, so that no message and no read is large


def write_curvature(folder: Path, result: Result, kept: Snapshot) -> None:
    """Store a snapshot of a live result, atomically. Call it on all ranks of the controls."""
    solution = result.solution
    own: dict[str, Array] = {}
    widths = {}
    for side, space in _sides(solution.controls, solution.parameters).items():
        # The number of each row is stored as a vector is, and so found on other ranks.
        numbers = space.offset + np.arange(space.local_size, dtype=float)
        own |= RowFile(space, f"{side}_").piece(numbers)
        own[f"{side}_count"] = np.array(space.local_size)
        blocks: dict[str, Array] = getattr(kept, side)
        widths[side] = {name: block.shape[1] for name, block in blocks.items()}
        for name, block in blocks.items():
            for start in range(0, block.shape[1], _WIDTH):
                own[f"{side}_{name}_{start}"] = block[:, start : start + _WIDTH]
    header = {
        "sizes": _sizes(solution.controls, solution.parameters),
        "belongs_to": _mark(result),
        "widths": widths,
        "whole": list(kept.whole),
    }
    write_pieces(solution.controls.comm, folder / CURVATURE, header, own, kept.whole)


def read_curvature(folder: Path, stored: Result, controls: Space, parameters: Space) -> Snapshot:
    """Return this rank's rows of it. Raise InputError or StaleError if that cannot be done."""
    path = folder / CURVATURE
    files = {
        side: RowFile(space, f"{side}_") for side, space in _sides(controls, parameters).items()
    }
    keys = {side: file.keys for side, file in files.items()}  # finding them may communicate

    def read() -> Snapshot:
        if not path.exists():
            raise StaleError(f"it has no {CURVATURE}")
        header = read_header(path)
        if header.get("belongs_to") != _mark(stored):
            raise StaleError(f"{CURVATURE} is of another result, or of another version")
        if header["sizes"] != _sizes(controls, parameters):
            raise StaleError("the number of controls or of parameters has changed")
        require_memory(path, 3 * path.stat().st_size / controls.comm.size)
        with open_archive(path) as archive:
            blocks = {
                side: _read_blocks(archive, header, side, file.find(archive, header, keys[side]))
                for side, file in files.items()
            }
            return Snapshot(**blocks, whole={name: archive[name] for name in header["whole"]})

    return on_each(controls.comm, read)


def _read_blocks(archive: Any, header: Record, side: str, numbers: Array) -> dict[str, Array]:
    """Return the rows that had these numbers, of each block on one side."""
    if np.isnan(numbers).any():
        raise StaleError(f"the rows of {CURVATURE} cannot be matched to this mesh and these ranks")
    widths = header["widths"][side]
    blocks = {name: np.empty((len(numbers), width), order="F") for name, width in widths.items()}
    first = 0
    for piece in range(header["pieces"]):
        count = int(archive[f"{side}_count_{piece}"])
        ours = np.flatnonzero((first <= numbers) & (numbers < first + count))
        theirs = numbers[ours].astype(int) - first
        first += count
        if not len(ours):
            continue
        for name, block in blocks.items():
            for start in range(0, block.shape[1], _WIDTH):
                stop_if_interrupted()
                columns = archive[f"{side}_{name}_{start}_{piece}"]
                block[ours, start : start + _WIDTH] = columns[theirs]
    return blocks


def _sides(controls: Space, parameters: Space) -> dict[str, Space]:
    return {"controls": controls, "parameters": parameters}


def _sizes(controls: Space, parameters: Space) -> list[int]:
    return [part.size for space in (controls, parameters) for part in space.parts.values()]


def _mark(result: Result) -> Record:
    """Name an analysis by what stays the same at any threshold of `Result.at`."""
    numbers = [result.objective, result.gradient_norm, result.alpha, result.evidence["rank"]]
    return plain({"layout": _LAYOUT, "numbers": numbers, "settings": result.settings})

"""The files that need the live problem: the estimate, and the fields for ParaView."""

from __future__ import annotations

import re
import shutil
import sys
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from pyadjoint import stop_annotating

from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap, of_controls
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.lone_failure import announcing, require_shared
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.atomic import require_room, writing
from hdsa_tape.storage.checkpoint import CHECKPOINT, write_checkpoint
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.folder import PARAVIEW, files_in
from hdsa_tape.storage.live_maps import of_answer, of_result, with_vectors
from hdsa_tape.storage.map_file import maps_file, write_map_file
from hdsa_tape.storage.map_wording import INFORMED
from hdsa_tape.storage.paraview import write_paraview, write_vtk
from hdsa_tape.storage.pictures import Picture, write_pictures
from hdsa_tape.storage.rows import RowFile
from hdsa_tape.storage.thinning import pictures

ESTIMATE = "estimate.npz"
# These bound the size of pictures.npz and of the report, and the time to write them.
_MOST_PICTURED = 60
_MOST_PICTURED_VALUES = 600_000
# These do so for the whole maps of the effects.
_LEAST_WHOLE = 30
_MOST_WHOLE_VALUES = 5_000_000


def write_fields(result: Result, folder: Path) -> None:
    """Write the estimate in each of its forms, the informed modes and the leading changes."""
    space = result.solution.controls
    z = result.solution.z
    with stop_annotating():
        RowFile(space).write(folder / ESTIMATE, z, {"objective": result.objective})
        drawn = live_pictures(result, changes=True)
        on_root(space.comm, lambda: write_pictures(folder, drawn, result.rank))
        maps = _within_bounds(of_result(result), space)
        # Even with no maps, as the folder would else be taken for an earlier release's.
        if maps or any(part.is_field for part in space.parts.values()):
            _write_whole(folder / maps_file(), result, maps)
        if any(part.is_field for part in space.parts.values()):
            _attempt(space, folder / CHECKPOINT, lambda path: write_checkpoint(path, space, z))
            _attempt(space, folder / PARAVIEW, lambda path: write_paraview(path, result))


def live_pictures(result: Result, *, changes: bool) -> list[Picture]:
    """Return the pictures of the estimate, with or without the leading parameters' changes."""
    with stop_annotating():
        drawn = pictures(result.solution.controls, result.solution.z)
        if changes and result.impact is not None:
            return _with_changes(result, with_vectors(result), drawn)
    return drawn


def _with_changes(result: Result, impact: Impact, drawn: list[Picture]) -> list[Picture]:
    """Add to the pictures of the estimate the changes from as many parameters as fit."""
    size = sum(len(picture.values) for picture in drawn)
    count = int(np.clip(_MOST_PICTURED_VALUES // max(size, 1), 1, _MOST_PICTURED))
    space = result.solution.controls
    changes: list[dict[str, Array]] = [{} for _ in drawn]
    for name in list(result.ranking)[:count]:
        changed = pictures(space, _change(result, impact, name))
        for own, picture in zip(changes, changed, strict=True):
            own[name] = picture.values
    return [replace(picture, changes=own) for picture, own in zip(drawn, changes, strict=True)]


def _change(result: Result, impact: Impact, name: str) -> Array:
    """Return a parameter's effect: signed, or the deviation that its entries give."""
    p = impact.number_of(name)
    effect = np.zeros(result.solution.controls.local_size)
    for c, piece in enumerate(result.measure.pieces):
        change = impact.mapped_change(c, p, result.rank, piece.rows)
        is_spread = impact.is_spread(p)
        effect[piece.rows] = np.linalg.norm(change, axis=1) if is_spread else change.sum(axis=1)
    return effect


def write_maps(folder: Path, kind: str, result: Result, maps: dict[str, ControlMap]) -> list[str]:
    """Write a decision's fields, whole and for ParaView, and return the files."""
    space = result.solution.controls
    vectors = {title: entry.values for title, entry in of_controls(maps).items()}
    if vectors and any(part.is_field for part in space.parts.values()):
        with stop_annotating():
            _attempt(space, folder / PARAVIEW / kind, lambda stem: write_vtk(stem, space, vectors))
    names = (f"{PARAVIEW}/{name}" for name in files_in(folder / PARAVIEW))
    files = [name for name in names if re.match(rf"{PARAVIEW}/{kind}(_mesh_\d+)?[./]", name)]
    if whole := of_answer(result, kind, maps):
        _write_whole(folder / maps_file(kind), result, whole)
        if (folder / maps_file(kind)).exists():
            files.append(maps_file(kind))
    return files


def _within_bounds(maps: list[Map], space: Space) -> list[Map]:
    """Leave out the effects of the last of very many parameters on a large field."""
    ranked = list(dict.fromkeys(entry.parameter for entry in maps if entry.kind == "effect"))
    kept = ranked[: max(_LEAST_WHOLE, _MOST_WHOLE_VALUES // space.size)]
    return [
        entry for entry in maps if entry.kind not in ("effect", INFORMED) or entry.parameter in kept
    ]


def _write_whole(path: Path, result: Result, maps: list[Map]) -> None:
    space = result.solution.controls
    _attempt(space, path, lambda own: write_map_file(space.comm, own, maps, result.rank))


def _attempt(space: Space, path: Path, write: Callable[[Path], None]) -> None:
    """Write a file, or go on without it if Firedrake cannot write this kind of field."""
    try:
        with announcing(space.comm), writing(path):
            write(path)
    except (NotImplementedError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        require_shared(error)
        cause = " ".join(str(error).split())[:200]
        on_root(space.comm, lambda: _give_up(path, cause))


def _give_up(path: Path, cause: str) -> None:
    # HDF5 reports a full disk as it does any other failure, so see if a larger file still fits.
    require_room(path, (path.stat().st_size if path.is_file() else 0) + 2**20)
    if path.is_file():
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)
    print(f"warning: {path.name} cannot be written for these controls: {cause}", file=sys.stderr)

"""The files that need the live problem: the estimate, and the fields for ParaView."""

from __future__ import annotations

import re
import shutil
import sys
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import cast

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from hdsa_tape.aliases import Field, Mesh
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.recurrence import LEADING_CHANGES, Recurrence
from hdsa_tape.analysis.result import Result
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.lone_failure import announcing, require_shared
from hdsa_tape.ranks import on_root
from hdsa_tape.storage.atomic import require_room, writing
from hdsa_tape.storage.checkpoint import CHECKPOINT, write_checkpoint
from hdsa_tape.storage.folder import PARAVIEW, files_in
from hdsa_tape.storage.pictures import Picture, write_pictures
from hdsa_tape.storage.rows import RowFile
from hdsa_tape.storage.thinning import pictures, pieces

ESTIMATE = "estimate.npz"
_MODES_A_FILE = 100
# These bound the size of pictures.npz and of the report, and the time to write them.
_MOST_PICTURED = 60
_MOST_PICTURED_VALUES = 600_000


def write_fields(result: Result, folder: Path) -> None:
    """Write the estimate in each of its forms, the informed modes and the leading changes."""
    space = result.solution.controls
    z = result.solution.z
    with stop_annotating():
        RowFile(space).write(folder / ESTIMATE, z, {"objective": result.objective})
        drawn = pictures(space, z)
        if result.impact is not None:
            impact = result.impact
            if not impact.by_mode and impact.vectors is None:  # it was loaded
                impact = Effects(result).impact
            drawn = _with_changes(result, impact, drawn)
        on_root(space.comm, lambda: write_pictures(folder, drawn, result.rank))
        if any(part.is_field for part in space.parts.values()):
            _attempt(space, folder / CHECKPOINT, lambda path: write_checkpoint(path, space, z))
            _attempt(space, folder / PARAVIEW, lambda path: _write_paraview(path, result))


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
    rank = result.rank
    pattern = impact.pattern(impact.strongest(p, rank), p, rank)
    vectors = result.eigenpairs.vectors if impact.by_mode else impact.vectors
    assert vectors is not None
    change = vectors[:, impact.columns(rank)] @ pattern
    return np.linalg.norm(change, axis=1) if impact.is_spread(p) else change.sum(axis=1)


def write_maps(folder: Path, kind: str, space: Space, maps: dict[str, Array]) -> list[str]:
    """Write a decision's fields for ParaView, and return the files."""
    if any(part.is_field for part in space.parts.values()):
        with stop_annotating():
            _attempt(space, folder / PARAVIEW / kind, lambda stem: _write_vtk(stem, space, maps))
    names = (f"{PARAVIEW}/{name}" for name in files_in(folder / PARAVIEW))
    return [name for name in names if re.match(rf"{PARAVIEW}/{kind}(_mesh_\d+)?[./]", name)]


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


def _write_paraview(folder: Path, result: Result) -> None:
    space = result.solution.controls
    _write_vtk(folder / "estimate", space, {"estimate": result.solution.z})
    vectors = result.analysed.explored.vectors[:, : result.rank]
    count = vectors.shape[1]
    for start in range(0, count, _MODES_A_FILE):
        numbers = range(start, min(start + _MODES_A_FILE, count))
        modes = {f"mode_{j:03d}": vectors[:, j] for j in numbers}
        _write_vtk(folder / (f"modes_from_{start}" if start else "modes"), space, modes)
    changes = {}
    for place, (name, i, _) in enumerate(result.leading(LEADING_CHANGES)):
        if isinstance(result.expansion, Expansion):
            change = -vectors @ _coefficients(result.expansion, result.rank, name, i)
        else:
            change = cast("Recurrence[Result]", result.analysed).kept_change(name, i)
        changes[f"change_{place}_{name}_{i}"] = change
    _write_vtk(folder / "changes", space, changes)


def _coefficients(expansion: Expansion, rank: int, name: str, i: int) -> Array:
    """Return diag(weights) VᵀB eᵢ, from which P D eᵢ follows with no further action."""
    couplings = expansion.couplings[name][:rank]
    if name in expansion.fields and expansion.comm is not None:
        i -= expansion.comm.exscan(couplings.shape[1]) or 0
        column = couplings[:, i] if 0 <= i < couplings.shape[1] else np.zeros(rank)
        return expansion.weights[:rank] * expansion.comm.allreduce(column)
    return expansion.weights[:rank] * couplings[:, i]


def _write_vtk(stem: Path, space: Space, vectors: dict[str, Array]) -> None:
    """Write vectors as the arrays of one file, or of one for each mesh."""
    by_mesh: dict[Mesh, list[Field]] = {}
    uses = Counter[str]()
    for label, vector in vectors.items():
        fields = [entry for entry in pieces(space, vector) if isinstance(entry[1], fd.Function)]
        fields = [entry for field in fields for entry in _displayable(*field)]
        for name, function in fields:
            # VTKFile puts a name into its XML as it is.
            safe = re.sub(r"\W", "_", f"{label}_{name}" if len(fields) > 1 else label, flags=re.A)
            uses[safe] += 1
            if uses[safe] > 1:
                safe += f"_{uses[safe]}"
            named = fd.Function(function.function_space(), val=function.dat, name=safe)
            by_mesh.setdefault(function.function_space().mesh(), []).append(named)
    for number, (mesh, functions) in enumerate(by_mesh.items()):
        stop_if_interrupted()
        path = f"{stem}_mesh_{number}.pvd" if number else f"{stem}.pvd"
        fd.VTKFile(path, comm=mesh.comm).write(*functions)


def _displayable(name: str, function: Field) -> list[tuple[str, Field]]:
    """Split a field that has more components than VTK's vectors and tensors."""
    shape = function.ufl_shape
    if len(shape) <= 2 and max(shape, default=0) <= 3:
        return [(name, function)]
    components = [function.sub(i) for i in range(np.prod(shape))]
    return [
        (f"{name}_{i}", fd.Function(part.function_space().collapse()).assign(part))
        for i, part in enumerate(components)
    ]

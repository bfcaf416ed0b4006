"""The estimate as small arrays that can be drawn without Firedrake."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.containers import new_archive, open_archive, put

PICTURES = "pictures.npz"


@dataclass(frozen=True, eq=False)
class Picture:
    """One control, or one part of a mixed one. A vector is shown by its magnitude.

    Attributes
    ----------
    values
        Of shape (m,).
    points
        Where the values lie, of shape (m, dimension); None for plain numbers.
    cells
        Segments or triangles as rows of point numbers; None if the points are a mere sample.
    changes
        How each parameter changes the values, by name in the order of the ranking. Those that come
        last may be left out.
    is_magnitude
        Whether the values are the lengths of vectors, and so have no sign.
    """

    name: str
    values: Array
    points: Array | None = None
    cells: Indices | None = None
    changes: dict[str, Array] = field(default_factory=dict)
    is_magnitude: bool = False


def write_pictures(folder: Path, pictures: Sequence[Picture], rank: int = -1) -> None:
    """Store pictures in a result's folder, with the rank that their changes are for."""
    with new_archive(folder / PICTURES) as archive:
        put(archive, "rank", rank)
        put(archive, "names", [picture.name for picture in pictures])
        put(archive, "magnitudes", [picture.is_magnitude for picture in pictures])
        for i, picture in enumerate(pictures):
            for key in ("values", "points", "cells"):
                if getattr(picture, key) is not None:
                    put(archive, f"{key}_{i}", getattr(picture, key))
            if picture.changes:
                put(archive, f"parameters_{i}", list(picture.changes))
                put(archive, f"changes_{i}", list(picture.changes.values()))


def load_pictures(
    directory: str | os.PathLike[str], rank: int | None = None, leader: str | None = None
) -> list[Picture]:
    """Read the pictures of a stored result; none if it was saved without its estimate.

    Parameters
    ----------
    rank
        The changes are read only if they are for this rank.
    leader
        The leading parameter. A file may hold its change alone, without its name.
    """
    path = Path(directory) / PICTURES
    if not path.exists():
        return []
    try:
        return _read(path, rank, leader)
    except InputError as error:
        raise InputError(f"{error}. Move it away to make the report without its maps.") from error


def _read(path: Path, rank: int | None, leader: str | None) -> list[Picture]:
    with open_archive(path) as archive:
        names = archive["names"].tolist()
        magnitudes = archive.get("magnitudes", [False] * len(names))
        has_changes = archive.get("rank", -1) == rank
        pictures = [
            Picture(
                name,
                archive[f"values_{i}"],
                archive.get(f"points_{i}"),
                archive.get(f"cells_{i}"),
                _changes(archive, i, leader) if has_changes else {},
                bool(magnitudes[i]),
            )
            for i, name in enumerate(names)
        ]
        for i, picture in enumerate(pictures):
            _require_fitting(picture, i)
    return pictures


def _require_fitting(picture: Picture, i: int) -> None:
    """Refuse arrays that do not make one picture, as drawing them would blame another file."""
    count = picture.values.size
    by_point = [("values", picture.values, 1), ("points", picture.points, 2)]
    by_point += [("changes", change, 1) for change in picture.changes.values()]
    for key, array, axes in by_point:
        if array is None:
            continue
        if array.dtype.kind not in "iuf" or array.ndim != axes or len(array) != count:
            raise ValueError(f"its {key}_{i} does not have numbers for each of the values_{i}")
    cells = picture.cells
    if cells is None or not cells.size:
        return
    if cells.dtype.kind not in "iu" or cells.ndim != 2 or cells.max() >= count:
        raise ValueError(f"its cells_{i} are not rows of point numbers")


def _changes(archive: Any, i: int, leader: str | None) -> dict[str, Array]:
    if f"changes_{i}" in archive:
        names = archive[f"parameters_{i}"].tolist()
        return dict(zip(names, archive[f"changes_{i}"], strict=True))
    if f"change_{i}" in archive and leader is not None:
        return {leader: archive[f"change_{i}"]}
    return {}

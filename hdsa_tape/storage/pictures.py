"""The estimate as small arrays that can be drawn without Firedrake."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hdsa_tape.aliases import Indices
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
    change
        How the leading parameter changes the values, if that is stored.
    """

    name: str
    values: Array
    points: Array | None = None
    cells: Indices | None = None
    change: Array | None = None


def write_pictures(folder: Path, pictures: Sequence[Picture], rank: int = -1) -> None:
    """Store pictures in a result's folder, with the rank that their changes are for."""
    with new_archive(folder / PICTURES) as archive:
        put(archive, "rank", rank)
        put(archive, "names", [picture.name for picture in pictures])
        for i, picture in enumerate(pictures):
            for key in ("values", "points", "cells", "change"):
                if getattr(picture, key) is not None:
                    put(archive, f"{key}_{i}", getattr(picture, key))


def load_pictures(directory: str | os.PathLike[str], rank: int | None = None) -> list[Picture]:
    """Read the pictures of a stored result; none if it was saved without its estimate."""
    path = Path(directory) / PICTURES
    if not path.exists():
        return []
    with open_archive(path) as archive:
        keys = ["points", "cells"]
        if archive.get("rank", -1) == rank:
            keys.append("change")
        return [
            Picture(name, archive[f"values_{i}"], *(archive.get(f"{key}_{i}") for key in keys))
            for i, name in enumerate(archive["names"].tolist())
        ]

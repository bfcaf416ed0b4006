"""Along which directions a vector's components lie, by what their file calls them."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hdsa_tape.errors import InputError
from hdsa_tape.observations.projections import Floats, MapProjection

_WORDS = {
    "east": "east|eastward|zonal|[uv]e|ew|e|[uv]east",
    "north": "north|northward|meridional|[uv]n|ns|n|[uv]north",
    "x": "x|[uv]x|velx|xvel[a-z]*|easting",
    "y": "y|[uv]y|vely|yvel[a-z]*|northing",
}
_OPTIONS = (
    "along='east_north', along='file' for the axes of its own projection, or along='mesh' if they "
    "need no turning"
)


def _direction(description: str) -> str:
    """Return the one of east, north, x and y that a component is said to lie along, or ""."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", description).lower())
    found = [
        name for name, marks in _WORDS.items() if any(re.fullmatch(marks, word) for word in words)
    ]
    return found[0] if len(found) == 1 else ""


def turning(
    descriptions: Sequence[str],
    projection: MapProjection,
    along: str | None,
    points: Floats,
    notes: list[str],
) -> str | None:
    """Return what the first two components must be turned from, "east_north" or "file", or None.

    `points` are some of their places, in the mesh's system.
    """
    source = projection.source
    said = tuple(_direction(text) for text in descriptions[:2])
    if along is None and said in (("north", "east"), ("y", "x")):
        raise InputError(
            f"{source}: the components must come in the order x, y, or east, north. If this order "
            "is the mesh's, pass along='mesh'"
        )
    if along == "mesh" or points.shape[1] < 2:
        return None
    if projection.mesh is None:
        if along == "east_north" and not projection.given.in_degrees:
            raise InputError(f"{source}: along= needs the mesh's coordinate system, as crs=")
        if said == ("east", "north") and not projection.given.in_degrees:
            notes.append("east and north are taken for the mesh's x and y; crs= would turn them")
        return None
    along = along or _known(said, projection, points, notes)
    has_axes = projection.stated is not None or projection.given.is_aligned
    if along == "file" and projection.given.in_degrees and not has_axes:
        raise InputError(f"{source} states no projection for along='file'; give it as file_crs=")
    if along is None or not projection.has_turns(points, along):
        return None
    start = "east and north" if along == "east_north" else "the file's axes"
    notes.append(f"the components are turned from {start} to the mesh's axes")
    return along


def _known(
    said: tuple[str, ...], projection: MapProjection, points: Floats, notes: list[str]
) -> str | None:
    if said == ("east", "north"):
        return "east_north"
    is_projected = projection.stated is not None and projection.stated.is_projected
    if said == ("x", "y") and (is_projected or not projection.given.in_degrees):
        return "file"
    if not projection.moves(points):
        is_local = projection.mesh.is_engineering
        if said != ("x", "y") and not is_local and projection.has_turns(points, "east_north"):
            notes.append("the components are taken to lie along x and y; along= can say otherwise")
        return None
    # Components called x and y on such a grid may be left from the projection that it once had.
    given = projection.given
    if given.in_degrees and given.is_aligned and said != ("x", "y"):
        return "east_north"
    raise InputError(
        f"{projection.source} is in another system than the mesh, and does not say along which "
        f"directions the components lie. Pass {_OPTIONS}"
    )

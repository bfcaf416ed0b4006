"""What the user says about a file of observations, checked once."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.observations import units, zones
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.entries import as_numbers
from hdsa_tape.observations.table import AXES, fold

ROLES = ("quantity", *AXES, "time", "value", "standard_deviation", "station", "experiment", "unit")
"""Our names for the columns."""
_SHORT = {"sd": "standard_deviation", "std": "standard_deviation", "t": "time"}
Reference = str | int
"""A column of the file: its name, or its number from 0."""
Point = NDArray[np.float64]


@dataclass(frozen=True)
class Request:
    """The options of `read_observations`. An empty tuple in `columns` stands for None.

    `stored` marks a table that `to_csv` wrote: it has no comments, and no limit on its size.
    `like` is of the data that a file of candidates goes with, which need not hold dates as they do.
    `is_field` marks a grid of which only windows are loaded. `component` is the one of `components`
    that is being read. `crs` and `file_crs` are pyproj's objects. `is_any_layer` asks for the
    grid alone, and not for its values. `bounds` are the mesh's least and greatest coordinates.
    """

    columns: Mapping[str, tuple[Reference, ...]] = field(default_factory=dict)
    quantity: str | None = None
    position: Point | None = None
    stations: Mapping[str, Point] = field(default_factory=dict)
    missing: tuple[float | str, ...] | None = None
    origin: Any = None
    time_unit: str | None = None
    time_zone: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    stored: bool = False
    like: Conventions | None = None
    is_field: bool = False
    is_any_layer: bool = False
    components: tuple[Reference, ...] = ()
    component: Reference | None = None
    along: str | None = None
    crs: Any = None
    file_crs: Any = None
    unit: str | None = None
    file_unit: str | None = None
    mesh_unit: str | None = None
    bounds: NDArray[np.float64] | None = None
    every: int = 1

    def __post_init__(self) -> None:
        texts = ("quantity", "time_unit", "time_zone", "decimal", "encoding", "sheet")
        for option in (*texts, "unit", "file_unit", "mesh_unit"):
            if not isinstance(given := getattr(self, option), str | None):
                raise InputError(f"{option}= must be text, not {given!r}")
        if self.quantity is not None and not fold(self.quantity):
            raise InputError(f"quantity= must be a name, not {self.quantity!r}")
        if self.time_unit is not None and units.kind_of(self.time_unit) != "time":
            raise InputError(
                f"time_unit= must be s, min, h, d, week or year, not {self.time_unit!r}"
            )
        if self.time_zone is not None and not zones.zone_of(self.time_zone):
            raise InputError(
                "time_zone= must be an offset such as 'UTC+1' or a name such as 'Europe/Paris', "
                f"not {self.time_zone!r}"
            )
        for option, unit in (("unit", self.unit), ("file_unit", self.file_unit)):
            if unit is not None and not units.is_known(units.tidy(unit)):
                raise InputError(f"{option}= must be a unit, such as 'm/year', not {unit!r}")
        if self.mesh_unit is not None and units.kind_of(self.mesh_unit) != "length":
            raise InputError(f"mesh_unit= must be such as m or km, not {self.mesh_unit!r}")
        validation.optional(validation.choice, "along", self.along, ("east_north", "file", "mesh"))
        if self.decimal not in (None, ".", ","):
            raise InputError(f"decimal= must be '.' or ',', not {self.decimal!r}")
        if self.position is not None and self.stations:
            raise InputError("give position= for one place or stations= for several, not both")

    @property
    def is_cropped(self) -> bool:
        """Whether only some of a grid's cells are wanted."""
        return self.bounds is not None or self.every > 1

    def require_no_thinning(self, source: str) -> None:
        """Refuse `every=` for what is no grid."""
        if self.every > 1:
            raise InputError(f"every= thins a grid along x and y, and {source} is none")


def checked_components(components: Any) -> tuple[Reference, ...]:
    """Return the name or the number of each component, or nothing for a scalar."""
    if components is None:
        return ()
    parts = list(components) if isinstance(components, list | tuple) else []
    named = all(isinstance(part, str) or validation.is_whole(part) for part in parts)
    if not named or not 1 < len(parts) <= len(AXES):
        raise validation.refusal("components", "two or three names, as ('vx', 'vy')", components)
    return tuple(part if isinstance(part, str) else int(part) for part in parts)


def checked_columns(
    columns: Mapping[str, Any] | None, components: int = 1
) -> dict[str, tuple[Reference, ...]]:
    """Return the file's columns for each of ours. Each of the components may have its own error."""
    example = 'as in columns={"value": "head_m"}'
    if columns is not None and not isinstance(columns, Mapping):
        raise InputError(f"columns= maps our names to the file's, {example}")
    checked = {}
    for ours, theirs in (columns or {}).items():
        key = fold(str(ours)).replace(" ", "_")
        if (role := _SHORT.get(key, key)) not in ROLES:
            raise InputError(
                f"columns= has the key {ours!r}, but its keys are our names "
                f"({', '.join(ROLES)}) and its values are the file's, {example}"
            )
        parts = theirs if isinstance(theirs, list | tuple) else [] if theirs is None else [theirs]
        if any(isinstance(part, bool) or not isinstance(part, str | Integral) for part in parts):
            raise InputError(f"columns= needs a name, a number or None for {role}, not {theirs!r}")
        if len(parts) > {"time": 6, "standard_deviation": components}.get(role, 1):
            raise InputError(f"columns= has {len(parts)} columns for {role}, which is too many")
        checked[role] = tuple(part if isinstance(part, str) else int(part) for part in parts)
    return checked


def checked_point(point: Any, name: str) -> Point:
    """Return one to three finite coordinates."""
    try:
        result = np.atleast_1d(as_numbers(name, point).filled(np.nan))
        if result.ndim == 1 and 0 < result.size <= len(AXES) and np.isfinite(result).all():
            return result
    except InputError:
        pass
    raise InputError(f"{name} must be one to three finite numbers, not {point!r}")


def checked_stations(stations: Iterable[tuple[Any, Any]]) -> dict[str, Point]:
    """Return the place of each station, from pairs in which a station may come again."""
    places: dict[str, Point] = {}
    for label, point in stations:
        name = str(label).strip()
        place = checked_point(point, f"the place of the station {name!r}")
        if not np.array_equal(places.setdefault(name, place), place):
            raise InputError(f"stations= has two places for the station {name!r}")
    if not places or "" in places:
        raise InputError("stations= needs a name for each of its places")
    if len({len(place) for place in places.values()}) > 1:
        raise InputError("the places of stations= must all have the same number of coordinates")
    return places


def checked_missing(missing: Any) -> tuple[float | str, ...] | None:
    """Return the numbers and the words that mark a gap."""
    if missing is None:
        return None
    if not validation.is_listed(missing):
        missing = [missing]
    marks: list[float | str] = []
    for mark in missing:
        try:
            marks.append(float(as_numbers("missing=", mark, 1).data[0]))
        except InputError:
            if not isinstance(mark, str):
                raise InputError(
                    f"missing= takes numbers and words, not {validation.shown(mark)}"
                ) from None
            marks.append(fold(mark))
    return tuple(marks)

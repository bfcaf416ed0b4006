"""What NetCDF's variables and a GeoTIFF's bands share: which to read, and how to take its cells."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.observations import sheets, units
from hdsa_tape.observations.fills import among, fills
from hdsa_tape.observations.header import Heading, find, heading, key
from hdsa_tape.observations.projections import Georeference
from hdsa_tape.observations.readings import DEVIATION, Readings, fill_faults
from hdsa_tape.observations.request import Reference, Request
from hdsa_tape.observations.table import refuse_rows

Floats = NDArray[np.float64]
Index = tuple[NDArray[np.int64], ...]
"""Some cells of a grid, by an array for each of its dimensions."""
_ERRORS = ("err", "error", "stderr", "stderror", "standarderror", "uncertainty", "unc", "uncert")
_SCATTERS = ("sd", "std", "stdev", "stddev", "standarddeviation", "sigma")
_MARKS = (*_ERRORS, *_SCATTERS)
_ERROR_WORD = re.compile(rf"(?i)(?<![a-z])({'|'.join(_MARKS)}|standard.deviation)(?![a-z])")
_NO_DEVIATION = re.compile(r"(?i)variance|squared|bias|count|number|flag")


class Cells(NamedTuple):
    """Values with NaN in the gaps; and their packed integers, if no mark for gaps is declared."""

    values: Floats
    packed: Floats | None


class Coordinate(NamedTuple):
    """The places of a grid's cells on one axis, and the dimensions along which they vary."""

    dims: tuple[int, ...]
    values: Floats
    unit: str = ""


class Grid(Protocol):
    """One variable or band of an open file. Nothing is loaded until it is asked for.

    Attributes
    ----------
    description
        The name, and whatever else the file says that the values are.
    has_classes
        Whether the values seem to be labels, as those of a mask are.
    affine
        The 2 × 3 matrix that takes x and y of `coordinates` to the map, if they are not on it.
    """

    layers: Layers
    name: str
    description: str
    unit: str
    shape: tuple[int, ...]
    notes: list[str]
    has_classes: bool
    georeference: Georeference
    affine: Floats | None

    def coordinates(self, roles: Collection[str]) -> dict[str, Coordinate]:
        """Return the centres of the cells, for those of some axes that the grid has."""

    def at(self, index: Index) -> Cells:
        """Return some cells. The least window that holds them is loaded."""

    def readings(self, chosen: list[Indices]) -> Readings:
        """Return a reading for each of the cells that are chosen along every dimension."""


def window_of(index: Index) -> tuple[tuple[slice, ...], Index]:
    """Return the least window that holds some cells, and their index within it."""
    window = tuple(slice(int(along.min()), int(along.max()) + 1) for along in index)
    return window, tuple(along - along.min() for along in index)


@dataclass
class Layers:
    """The names of a grid's variables or bands, which `what` calls them."""

    source: str
    what: str
    names: list[str]
    request: Request

    def refusal(self, cause: str) -> InputError:
        """Return a refusal that shows the names."""
        found = ", ".join(repr(n) if n else f"number {i}" for i, n in enumerate(self.names[:100]))
        return InputError(f"{self.source}: {cause}. The {self.what} found are {found or 'none'}")

    def require_size(self, shape: Sequence[int]) -> None:
        """Refuse so many cells as are too many for a table, before they are loaded."""
        size = math.prod(shape)
        if size <= sheets.MAX_ROWS:
            return
        # This leaves room for two components.
        every = self.request.every * math.ceil(math.sqrt(2 * size / sheets.MAX_ROWS))
        place = " round the mesh"
        remedy = f"thin it with every={every}"
        if self.request.bounds is None:
            place = ""
            remedy = f"crop it with within=mesh, or {remedy}"
        raise InputError(
            f"{self.source} has {' × '.join(map(str, shape))} = {size:,} cells{place}, more than "
            f"the limit of {sheets.MAX_ROWS:,} rows; {remedy}, or pass a part of it, as from "
            "xarray.open_dataset(file).sel(...)"
        )

    def rows(self, chosen: list[Indices], shape: Sequence[int]) -> NDArray[np.int64]:
        """Return the numbers of the chosen cells in the whole grid, unless they are too many."""
        self.require_size([len(cells) for cells in chosen])
        return np.ravel(np.ravel_multi_index(np.ix_(*chosen), shape)) + 1

    def asked(self, role: str) -> int | None:
        """Return the layer that `columns=` gives for one of our columns."""
        for reference in self.request.columns.get(role, ())[:1]:
            return self._find(reference, f"columns= gives for {role}")
        return None

    def _find(self, reference: Reference, option: str) -> int:
        found = find([heading(name) for name in self.names], reference)
        if len(found) != 1:
            raise self.refusal(f"{reference!r}, which {option}, is not one of its {self.what}")
        return found[0]

    def unit(self, role: str, layer: int, stated: object) -> str:
        """Return a layer's unit: the file's, unless `columns=` or `components=` adds to it."""
        one = Heading(self.names[layer], self.names[layer], units.tidy(str(stated or "")))
        for reference in self.request.columns.get(role, ())[:1]:
            one = one.restated(reference)
        if role == "value" and self.request.component is not None:
            one = one.restated(self.request.component)
        if role == "value" and not one.unit:
            return units.tidy(self.request.file_unit or "")
        return one.unit

    def state_unit(
        self, readings: Readings, role: str, layer: int, stated: object, described: str = ""
    ) -> None:
        """Keep a layer's unit. That of a standard deviation may be a relative one."""
        one = Heading(self.names[layer], self.names[layer], self.unit(role, layer, stated))
        readings.units[role] = one.unit
        if role == DEVIATION:
            name = readings.names["quantity"]
            values = Heading(name, name, readings.units["value"])
            found = [
                replace(one, name=text).deviation_unit(values) for text in (one.name, described)
            ]
            readings.units[role] = next((unit for unit in found if unit != one.unit), one.unit)

    def value(self, data: list[int], aids: Collection[int] = ()) -> int:
        """Return which layer of data holds the values. `aids` are known to describe others."""
        if self.request.is_any_layer and data:
            return data[0]
        if self.request.component is not None:
            return self._find(self.request.component, "components= names")
        if (asked := self.asked("value")) is not None:
            return asked
        names = self.names
        named = find([heading(names[i]) for i in data], self.request.quantity or "")
        if self.request.is_field and self.request.quantity and not named and len(data) > 1:
            # The one that is left might be the thickness, where its error was meant.
            return self._find(self.request.quantity, "quantity= names")
        errors: set[int | None] = {i for i in data for j in data if error_rank(names[i], names[j])}
        errors |= {i for i in data if key(names[i]) in _MARKS} | {self.asked(DEVIATION), *aids}
        others = [data[i] for i in named if names[data[i]]] or [i for i in data if i not in errors]
        if len(others) != 1:
            raise self.refusal("say which to read with quantity= or columns={'value': ...}")
        return others[0]

    def error(
        self, value: int, data: list[int], linked: dict[int, str], notes: list[str]
    ) -> int | None:
        """Return the layer of standard deviations. `linked` describes those tied to the values."""
        if DEVIATION in self.request.columns:
            return self.asked(DEVIATION)
        names = self.names
        ranks = {i: error_rank(names[i], names[value]) for i in data if i != value}
        for i in ranks:
            words = f"{names[i]} {linked.get(i, '')}"
            if words.endswith(" standard_error"):
                ranks[i] = 4
            elif i in linked and _ERROR_WORD.search(words) and not _NO_DEVIATION.search(words):
                ranks[i] = ranks[i] or 1
            elif len(data) == 2 and key(names[i]) in _MARKS:
                ranks[i] = 1
        found = sorted((i for i in ranks if ranks[i]), key=lambda i: -ranks[i])
        option = "columns={'standard_deviation': ...}"
        if len(found) > 1 and ranks[found[0]] == ranks[found[1]]:
            raise self.refusal(
                f"both {names[found[0]]!r} and {names[found[1]]!r} may be the standard deviation "
                f"of {names[value]!r}; choose one, or None, with {option}"
            )
        if not found:  # those of other layers are no candidates
            found = [i for i in ranks if not any(error_rank(names[i], names[j]) for j in data)]
            found = [value, *(i for i in found if _ERROR_WORD.search(names[i]))]
        if others := ", ".join(repr(names[i]) for i in found[1:]):
            notes.append(f"the standard deviation is not taken from {others}; {option} can say so")
        return None if found[0] == value else found[0]

    def cells(self, values: Floats, stored: Floats, may_hide_fills: bool) -> Cells:
        """Apply `missing=`, whose marks may also be among the packed integers."""
        marks = self.request.missing or ()
        values = np.where(among(stored, marks) | among(values, marks), np.nan, values)
        if not may_hide_fills:
            return Cells(values, None)
        return Cells(values, np.where(np.isnan(values), np.nan, stored))

    def take(self, readings: Readings, role: str, cells: Cells) -> None:
        """Keep a layer's cells, and look for fill values among their packed integers."""
        readings.numbers[role] = cells.values
        if role == DEVIATION:  # nobody can fill in a cell's error, as one would in a table
            readings.numbers["value"][np.isnan(cells.values) | (cells.values == 0)] = np.nan
        if cells.packed is not None and self.request.missing != ():
            found = fills(cells.packed)
            refuse_rows(self.source, fill_faults(role, cells.packed[found], readings.row[found]))


def is_error(description: str) -> bool:
    """Return whether a layer's name, or its CF standard name, is that of a component's error."""
    name = description.partition(" ")[0]
    # Within a longer name, SE is a part of Greenland.
    short = r"[es](v?[xy]|v[en])|^[es][en]$"
    marked = re.search(rf"(?i)(?<![a-z])(({'|'.join(_MARKS)})v?[xyen]|{short})(?![a-z])", name)
    return bool(marked or _ERROR_WORD.search(name) or description.endswith(" standard_error"))


def error_rank(error: str, name: str) -> int:
    """Return how surely one name is that of another's error: an error ranks above a scatter."""
    stems = {key(name), key(name).removeprefix("v")} - {""}  # ice velocities: ERRX goes with VX
    marks = {key(error).removeprefix(stem) for stem in stems if key(error).startswith(stem)}
    marks |= {key(error).removesuffix(stem) for stem in stems if key(error).endswith(stem)}
    if marks.intersection(_ERRORS):
        return 3
    return 2 if marks.intersection(_SCATTERS) else 0

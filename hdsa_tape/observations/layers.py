"""What NetCDF's variables and a GeoTIFF's bands share: which to read, and how to take its cells."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import sheets, units
from hdsa_tape.observations.fills import among, fills
from hdsa_tape.observations.header import Heading, find, heading, key
from hdsa_tape.observations.readings import DEVIATION, Readings, fill_faults
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import refuse_rows

DEGREES = "x and y are longitude and latitude, in degrees"
_ERRORS = ("err", "error", "stderr", "stderror", "standarderror", "uncertainty", "unc", "uncert")
_SCATTERS = ("sd", "std", "stdev", "stddev", "standarddeviation", "sigma")
_MARKS = (*_ERRORS, *_SCATTERS)
_ERROR_WORD = re.compile(rf"(?i)(?<![a-z])({'|'.join(_MARKS)}|standard.deviation)(?![a-z])")
_NO_DEVIATION = re.compile(r"(?i)variance|squared|bias|count|number|flag")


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

    def require_size(self, shape: Sequence[int], remedy: str) -> None:
        """Refuse a layer that is too large, before it is loaded."""
        if (size := math.prod(shape)) > sheets.MAX_ROWS:
            raise InputError(
                f"{self.source} has {' × '.join(map(str, shape))} = {size:,} cells, more than the "
                f"limit of {sheets.MAX_ROWS:,} rows; crop it to the mesh or coarsen it first, as "
                f"with {remedy}"
            )

    def asked(self, role: str) -> int | None:
        """Return the layer that `columns=` gives for one of our columns."""
        for reference in self.request.columns.get(role, ())[:1]:
            if len(found := find([heading(name) for name in self.names], reference)) != 1:
                cause = f"{reference!r}, which columns= gives for {role}, is not one of its"
                raise self.refusal(f"{cause} {self.what}")
            return found[0]
        return None

    def state_unit(
        self, readings: Readings, role: str, layer: int, stated: object, described: str = ""
    ) -> None:
        """Keep a layer's unit: the file's, unless `columns=` adds to it."""
        one = Heading(self.names[layer], self.names[layer], units.tidy(str(stated or "")))
        for reference in self.request.columns.get(role, ())[:1]:
            one = one.restated(reference)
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
        if (asked := self.asked("value")) is not None:
            return asked
        names = self.names
        named = find([heading(names[i]) for i in data], self.request.quantity or "")
        errors: set[int | None] = {i for i in data for j in data if _rank(names[i], names[j])}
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
        ranks = {i: _rank(names[i], names[value]) for i in data if i != value}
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
            found = [i for i in ranks if not any(_rank(names[i], names[j]) for j in data)]
            found = [value, *(i for i in found if _ERROR_WORD.search(names[i]))]
        if others := ", ".join(repr(names[i]) for i in found[1:]):
            notes.append(f"the standard deviation is not taken from {others}; {option} can say so")
        return None if found[0] == value else found[0]

    def take(
        self, readings: Readings, role: str, cells: NDArray[np.float64], packed: NDArray[np.float64]
    ) -> None:
        """Keep a layer's cells. A mark of `missing=` may be one of their packed integers."""
        marks = self.request.missing or ()
        marked = among(packed, marks) | among(cells, marks)
        readings.numbers[role] = np.where(marked, np.nan, cells)
        if role == DEVIATION:  # nobody can fill in a cell's error, as one would in a table
            readings.numbers["value"][marked | np.isnan(cells) | (cells == 0)] = np.nan

    def refuse_packed_fills(
        self, readings: Readings, role: str, packed: NDArray[np.float64]
    ) -> None:
        """Look for fill values among packed integers, where the file declares none."""
        if self.request.missing != ():
            found = fills(np.where(np.isnan(readings.numbers[role]), np.nan, packed))
            refuse_rows(self.source, fill_faults(role, packed[found], readings.row[found]))


def _rank(error: str, name: str) -> int:
    """Return how surely one name is that of another's error: an error ranks above a scatter."""
    stems = {key(name), key(name).removeprefix("v")} - {""}  # ice velocities: ERRX goes with VX
    marks = {key(error).removeprefix(stem) for stem in stems if key(error).startswith(stem)}
    marks |= {key(error).removesuffix(stem) for stem in stems if key(error).endswith(stem)}
    if marks.intersection(_ERRORS):
        return 3
    return 2 if marks.intersection(_SCATTERS) else 0

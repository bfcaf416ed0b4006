"""Deciding which column of a sheet holds what.

A column called `date` is the time only if `origin=` or `columns=` asks for it, or if each station
has a column. Under a name such as `elapsed`, 26:15:00 is a duration.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from hdsa_tape.observations import units, zones
from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.dates import is_clock, is_date
from hdsa_tape.observations.header import Heading, find, key, text_of
from hdsa_tape.observations.layers import error_rank
from hdsa_tape.observations.numerals import is_gap, is_number
from hdsa_tape.observations.request import Reference, Request
from hdsa_tape.observations.table import AXES, TEXTS, fold

_CLOCKS = ("time", "clock", "timeofday", "hour", "uhrzeit", "zeit", "heure", "hora")
_ZONE_NAMES = re.compile(r"(?i)(?<![a-z])tz|time.?zone|zeitzone|(utc|gmt).?(offset|diff)")
_COUNTS = re.compile(r"(?i)elapsed|since|after|^(t|time)?.?(sec|second|min|minute|hr|hour|day)s$")
ELAPSED = re.compile(r"(?i)elapsed|duration|since|after")
"""Under such a name, 01:30:00 is no time of day."""
_STATION_NAMES = ("name", "id", "label", "point", "location", "code")


@dataclass
class ColumnRoles:
    """The place of each of our columns in a sheet.

    Attributes
    ----------
    clock
        The columns that complete the time: a time of day, or the month, the day and so on.
    wide
        In a table with a column of values for each station, the station of each.
    others
        Those of a vector's other components, and of their errors.
    picked
        The quantity whose rows are read, if the table has a column for that.
    """

    of: dict[str, int] = field(default_factory=dict)
    clock: list[int] = field(default_factory=list)
    wide: dict[int, str] = field(default_factory=dict)
    others: set[int] = field(default_factory=set)
    picked: str | None = None

    @property
    def used(self) -> set[int]:
        """The columns that are read."""
        return {*self.of.values(), *self.clock, *self.wide, *self.others}


def choose_columns(sheet: Sheet, request: Request) -> ColumnRoles:
    """Take the columns that the user names, then those whose names we know."""
    choice = _Choice(sheet, request)
    choice.asked()
    choice.components()
    choice.degrees()
    choice.values()
    choice.known()
    choice.dates()
    choice.time_units()
    choice.stations()
    choice.time_zones()
    choice.require()
    return choice.columns


class _Choice:
    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet = sheet
        self.request = request
        self.columns = ColumnRoles(picked=request.quantity)
        self.of = self.columns.of
        self.valueless = request.columns.get("value") == ()

    def _open(self, role: str) -> bool:
        return role not in self.of and role not in self.request.columns

    def _free(self) -> list[int]:
        used = self.columns.used
        return [i for i in range(len(self.sheet.headings)) if i not in used]

    def _ranked(self, role: str) -> list[tuple[int, int]]:
        """Return the rank and the place of each free column whose name means this."""
        meanings = ((self.sheet.headings[i].meaning(), i) for i in self._free())
        return sorted((found[1], i) for found, i in meanings if found and found[0] == role)

    def _twofold(self, first: int, second: int, role: str) -> Exception:
        return self.sheet.refusal(
            f"both {self.sheet.label(first)} and {self.sheet.label(second)} name the column "
            f"{role}; choose by name or by number from 0, as in columns={{{role!r}: {first}}}"
        )

    def asked(self) -> None:
        for role, references in self.request.columns.items():
            if role == "time" and len(references) == 1 and isinstance(name := references[0], str):
                joined = not find(self.sheet.headings, name)  # as the command line gives a list
                parts = re.split(r"\+(?![^(]*\))", name, maxsplit=5)
                references = tuple(parts) if joined else references
            places = [self._find(role, reference) for reference in references]
            if role == "standard_deviation":  # the others are those of a vector's other components
                self.columns.others.update(places[1:])
                places = places[:1]
            for other, i in self.of.items():
                if i in places and not {role, other} <= set(TEXTS):
                    cause = f"columns= gives {self.sheet.label(i)} for {other} and for {role}"
                    raise self.sheet.refusal(cause)
            if places:
                self.of[role] = places[0]
                self.columns.clock += places[1:]

    def _find(self, role: str, reference: Reference) -> int:
        places = find(self.sheet.headings, reference)
        if not places:
            raise self.sheet.refusal(
                f"there is no column {reference!r}, which columns= gives for {role}"
            )
        if len(places) > 1:
            raise self._twofold(places[0], places[1], role)
        self.sheet.headings[places[0]] = self.sheet.headings[places[0]].restated(reference)
        return places[0]

    def components(self) -> None:
        """Find a vector's component and its error: each has a column, or else rows of its own."""
        component = self.request.component
        if component is None:
            return
        headings = self.sheet.headings
        places = find(headings, component)
        if len(places) > 1:
            raise self._twofold(places[0], places[1], "value")
        if not places:
            if "quantity" not in self.of and not self._ranked("quantity"):
                raise self.sheet.refusal(f"there is no column {component!r}, as components= says")
            self.columns.picked = str(component)
            return
        value = self.of["value"] = places[0]
        headings[value] = headings[value].restated(component)
        parts = {i for name in self.request.components for i in find(headings, name)}
        self.columns.others |= parts
        for part in sorted(parts):
            ranks = {i: error_rank(headings[i].name, headings[part].name) for i in self._free()}
            errors = sorted((-rank, i) for i, rank in ranks.items() if rank)
            if self._open("standard_deviation") and part == value:
                self._take("standard_deviation", errors)
            elif "standard_deviation" not in self.request.columns:
                self.columns.others.update(i for _, i in errors[:1])

    def degrees(self) -> None:
        """With `crs=`, prefer longitude and latitude to x and y of an unknown system."""
        request = self.request
        if request.crs is None or request.stations or request.position is not None:
            return
        headings = self.sheet.headings
        for axis in AXES[:2]:
            if axis in self.of and headings[self.of[axis]].degrees not in ("", axis):
                raise self.sheet.refusal("x must be the longitude, and y the latitude")
        if any(axis in self.of and not headings[self.of[axis]].degrees for axis in AXES[:2]):
            return
        if request.file_crs is not None and self._ranked("x"):
            return
        found = {a: [(0, i) for i in self._free() if headings[i].degrees == a] for a in AXES[:2]}
        if all(found[axis] or axis in self.of for axis in found):
            for axis in filter(self._open, found):
                self._take(axis, found[axis])

    def values(self) -> None:
        """Without a column of values, look for one named as the quantity, or as each station."""
        if not self._open("value") or self._ranked("value"):
            return
        free = self._free()
        headings = [self.sheet.headings[i] for i in free]
        if self.request.quantity and not self.request.quantity.isdecimal():
            places = [free[i] for i in find(headings, self.request.quantity)]
            if len(places) > 1:
                raise self._twofold(places[0], places[1], "value")
            if places:
                self.of["value"] = places[0]
                return
        stations = {fold(name): name for name in self.request.stations}
        for i, one in zip(free, headings, strict=True):
            exact = [name for name in (one.text, one.name) if name in self.request.stations]
            loose = [stations[n] for n in map(fold, (one.text, one.name)) if n in stations]
            if exact or (loose and not one.meaning()):
                self.columns.wide[i] = (exact or loose)[0]
                if one.suffixed and fold(one.text) in stations:  # MW_1_s is a name, not seconds
                    self.sheet.headings[i] = Heading(one.text, one.text)

    def known(self) -> None:
        firm = all(
            any(rank == 0 for rank, _ in self._ranked(r)) for r in ("quantity", "value", "x")
        )
        firm_x = any(rank == 0 for rank, _ in self._ranked("x"))
        for role in ("quantity", "value", *AXES, "time", "station", "experiment"):
            ranked = self._ranked(role) if self._open(role) else []
            # Beside x and y, z_m is the height of a well's top as often as a third axis.
            if role in AXES and (firm or (firm_x and role == "z")):
                ranked = [pair for pair in ranked if pair[0] == 0]
            if role == "time" and len(ranked) > 1:  # beside a time, T is a temperature
                names = [self.sheet.headings[i].name for _, i in ranked]
                capitals = all(name.isupper() for name in names)
                ranked = [
                    p for p, n in zip(ranked, names, strict=True) if n != "T" or capitals
                ] or ranked
            self._take(role, ranked)
        if self._open("standard_deviation"):
            ranked = self._ranked("standard_deviation")
            self._take("standard_deviation", [p for p in ranked if not self._is_other_sigma(p[1])])
        if self._open("unit"):
            self._take("unit", [pair for pair in self._ranked("unit") if self._has_units(pair[1])])

    def _take(self, role: str, ranked: list[tuple[int, int]]) -> None:
        if (
            len(ranked) > 1
            and ranked[0][0] == ranked[1][0]
            and role not in ("station", "experiment")
        ):
            raise self._twofold(ranked[0][1], ranked[1][1], role)
        if ranked:
            self.of[role] = ranked[0][1]

    def _is_other_sigma(self, column: int) -> bool:
        """Return whether σ is a density or a conductivity, and not the deviation of the values."""
        one = self.sheet.headings[column]
        if key(one.name) not in ("sigma", "σ") or not units.is_of_sigma(one.unit):
            return False
        values = [self.of["value"]] if "value" in self.of else self.columns.wide
        if any(units.same(one.unit, self.sheet.headings[i].unit) for i in values):
            return False
        self.sheet.notes.append(
            f"{one.text!r} is not taken for the standard deviation, as the values are not stated "
            f"to be in {one.unit}; if it is one, say so with columns="
        )
        return True

    def _has_units(self, column: int) -> bool:
        """Tell units of measure from the units of a geologist."""
        names = {units.tidy(text_of(cell)) for cell in set(self.sheet.columns[column])} - {""}
        likely = [
            n for n in names if (units.kind_of(n) or "/" in n) and not re.fullmatch("[ADGH]", n)
        ]
        if likely and (2 * len(likely) >= len(names) or any(len(n) > 1 for n in likely)):
            return True
        words = 1 < len(names) < 50 and all(map(str.isalpha, names)) and max(map(len, names)) > 1
        return words and all(map(units.is_known, names))

    def time_units(self) -> None:
        """Heed a column that states the unit of each time, and own up to a doubtful T."""
        headings = self.sheet.headings
        if self._open("time") and self.request.time_unit and self.request.origin is None:
            counts = [i for i in self._free() if _COUNTS.search(headings[i].name)]
            counts = [i for i in counts if units.kind_of(headings[i].time_unit) == "time"]
            self._take("time", [(0, i) for i in counts])
        if "time" not in self.of:
            return
        time = self.of["time"]
        lower = any(headings[i].name.islower() for i in self.of.values())
        guessed = "time" not in self.request.columns and not headings[time].unit
        if headings[time].text == "T" and guessed and lower:
            self.sheet.notes.append("'T' is taken for the time; columns= can say otherwise")
        for _, i in self._ranked("time_unit")[:1]:
            stated = sorted({units.tidy(text_of(c)) for c in set(self.sheet.columns[i])} - {""})
            if other := [unit for unit in stated if not units.same(unit, stated[0])]:
                raise self.sheet.refusal(f"the times are in {stated[0]} and in {other[0]}; use one")
            if stated and not headings[time].unit:
                headings[time] = replace(headings[time], unit=stated[0])
                self.of["time_unit"] = i

    def time_zones(self) -> None:
        """Find the column that states the zone of each date, by its name or by what it holds."""
        if "time" not in self.of or self.request.origin is None:
            return
        found = []
        for i in self._free():
            cells = {text_of(cell) for cell in self.sheet.sample(i)}
            zoned = all(zones.named_in(cell) == cell and zones.zone_of(cell) for cell in cells)
            # These may as well be a side, or the state of a well.
            zoned = zoned and not {cell.upper() for cell in cells} <= {"WEST", "WET"}
            name = self.sheet.headings[i].text
            if key(name) == "zone":  # unless it is that of a map or an aquifer
                zoned = zoned or all(re.fullmatch(r"[A-Z]{2,3}T|[+-]\d\d?", c) for c in cells)
            if cells and (zoned or _ZONE_NAMES.search(name)):
                found.append(i)
        if found:  # of several, each follows its own dates
            self.of["time_zone"] = next((i for i in found if i > self.of["time"]), found[-1])

    def _holds(self, column: int, test: Callable[[Any], bool]) -> bool:
        cells = [cell for cell in self.sheet.sample(column) if not is_gap(cell)]
        return 2 * sum(map(test, cells)) > len(cells)

    def dates(self) -> None:
        """Take a column of dates if the user wants them, and join a date to its time of day."""
        if self.columns.clock or self.request.columns.get("time") == ():
            return
        dated = [i for _, i in self._ranked("date")]
        wanted = self.request.origin is not None or self.columns.wide
        if "time" not in self.of and wanted:
            dated = dated or [
                i for i in self._free() if self._holds(i, lambda c: is_date(c) and not is_number(c))
            ]
            if len(dated) > 1 and not self._ranked("date"):
                raise self._twofold(dated[0], dated[1], "time")
            if dated:
                self.of["time"] = dated[0]
        if "time" not in self.of:
            return
        if self._holds(self.of["time"], is_clock):
            if dated and not ELAPSED.search(self.sheet.headings[self.of["time"]].text):
                self.columns.clock = [self.of["time"]]
                self.of["time"] = dated[0]
        elif self._holds(self.of["time"], lambda c: is_date(c) and not re.search(r":\d*[1-9]", c)):
            clocks = [i for i in self._free() if self._holds(i, is_clock)]
            named = [i for i in clocks if key(self.sheet.headings[i].name) in _CLOCKS]
            self.columns.clock = named[:1]
            if clocks and not named:
                self.sheet.notes.append(
                    f"the times of day in {self.sheet.label(clocks[0])} are not added to the "
                    f"dates; columns={{'time': [{self.of['time']}, {clocks[0]}]}} would add them"
                )

    def stations(self) -> None:
        """Find the column that holds the names of `stations=`, or those of a list of stations."""
        if not self._open("station") or self.columns.wide:
            return
        if self.request.stations:
            known = set(map(fold, self.request.stations))
            places = [
                i for i in self._free() if self._holds(i, lambda c: fold(text_of(c)) in known)
            ]
            if len(places) > 1:
                raise self._twofold(places[0], places[1], "station")
        elif self.valueless:
            places = [i for i in self._free() if key(self.sheet.headings[i].name) in _STATION_NAMES]
            places += [i for i in self._free()[:1] if i == 0 and not self._holds(i, is_number)]
        else:
            return
        if places:
            self.of["station"] = places[0]

    def require(self) -> None:
        request = self.request
        of = self.of
        wide = self.columns.wide
        causes = []
        if "quantity" not in of and not (request.quantity or self.valueless):
            causes.append(
                "the header has no column 'quantity': say what was measured with quantity="
            )
        if "value" not in of and not (wide or self.valueless):
            other = "name each as its station" if request.stations else "give stations="
            causes.append(
                "the header has no column 'value': give its name or its number from 0 with "
                f"columns={{'value': ...}} or, if each station has a column, {other}"
            )
        if request.stations and "value" in of and "station" not in of:
            causes.append(
                "no column holds the names of stations=: name it with columns={'station': ...}"
            )
        if request.origin is not None and request.like is None and "time" not in of:
            causes.append("origin= is given, but no column has the time: name it with columns=")
        dimension = max((i + 1 for i, axis in enumerate(AXES) if axis in of), default=0)
        place = next(iter(request.stations.values()), request.position)
        absent = [
            axis for axis in AXES[0 if place is None else len(place) : dimension] if axis not in of
        ]
        causes += [f"the header has no column {axis!r}: name it with columns=" for axis in absent]
        # A table in our own words may do without places, as one of totals does.
        ours = all(
            r in of and self.sheet.headings[of[r]].meaning() == (r, 0)
            for r in ("quantity", "value")
        )
        if not dimension and place is None and not ours:
            causes.append(
                "nothing says where the readings were taken: give position= for one place, "
                "stations= for named ones, or columns={'x': ..., 'y': ...}"
            )
            if any(one.degrees for one in self.sheet.headings):
                causes.append("longitude and latitude need the mesh's coordinate system, as crs=")
        if causes:
            cause = "; ".join(causes)
            bare = cause.replace("the header has no column", "nothing is named")
            raise self.sheet.refusal(bare if self.sheet.header_row is None else cause)

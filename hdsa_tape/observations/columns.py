"""Deciding which column of a sheet holds what."""

from __future__ import annotations

import re

from hdsa_tape.observations import units
from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.column_roles import Choice, ColumnRoles
from hdsa_tape.observations.header import Heading, find, key, text_of
from hdsa_tape.observations.layers import error_rank
from hdsa_tape.observations.numerals import is_number
from hdsa_tape.observations.request import Reference, Request
from hdsa_tape.observations.table import AXES, TEXTS, fold
from hdsa_tape.observations.time_columns import choose_dates, choose_time_units, choose_time_zones

_STATION_NAMES = ("name", "id", "label", "point", "location", "code")


def choose_columns(sheet: Sheet, request: Request) -> ColumnRoles:
    """Take the columns that the user names, then those whose names we know."""
    choice = Choice(sheet, request)
    _choose_asked(choice)
    _choose_components(choice)
    _choose_degrees(choice)
    _choose_values(choice)
    _choose_known(choice)
    choose_dates(choice)
    choose_time_units(choice)
    _choose_stations(choice)
    choose_time_zones(choice)
    _require_enough(choice)
    return choice.columns


def _choose_asked(choice: Choice) -> None:
    for role, references in choice.request.columns.items():
        if role == "time" and len(references) == 1 and isinstance(name := references[0], str):
            joined = not find(choice.sheet.headings, name)  # as the command line gives a list
            parts = re.split(r"\+(?![^(]*\))", name, maxsplit=5)
            references = tuple(parts) if joined else references
        places = [_find(choice, role, reference) for reference in references]
        if role == "standard_deviation":  # the others are those of a vector's other components
            choice.columns.others.update(places[1:])
            places = places[:1]
        for other, i in choice.of.items():
            if i in places and not {role, other} <= set(TEXTS):
                cause = f"columns= gives {choice.sheet.label(i)} for {other} and for {role}"
                raise choice.sheet.refusal(cause)
        if places:
            choice.of[role] = places[0]
            choice.columns.clock += places[1:]


def _find(choice: Choice, role: str, reference: Reference) -> int:
    places = find(choice.sheet.headings, reference)
    if not places:
        raise choice.sheet.refusal(
            f"there is no column {reference!r}, which columns= gives for {role}"
        )
    if len(places) > 1:
        raise choice.twofold(places[0], places[1], role)
    choice.sheet.headings[places[0]] = choice.sheet.headings[places[0]].restated(reference)
    return places[0]


def _choose_components(choice: Choice) -> None:
    """Find a vector's component and its error: each has a column, or else rows of its own."""
    component = choice.request.component
    if component is None:
        return
    headings = choice.sheet.headings
    places = find(headings, component)
    if len(places) > 1:
        raise choice.twofold(places[0], places[1], "value")
    if not places:
        if "quantity" not in choice.of and not choice.ranked("quantity"):
            raise choice.sheet.refusal(f"there is no column {component!r}, as components= says")
        choice.columns.picked = str(component)
        return
    value = choice.of["value"] = places[0]
    headings[value] = headings[value].restated(component)
    parts = {i for name in choice.request.components for i in find(headings, name)}
    choice.columns.others |= parts
    for part in sorted(parts):
        ranks = {i: error_rank(headings[i].name, headings[part].name) for i in choice.free()}
        errors = sorted((-rank, i) for i, rank in ranks.items() if rank)
        if choice.is_open("standard_deviation") and part == value:
            choice.take("standard_deviation", errors)
        elif "standard_deviation" not in choice.request.columns:
            choice.columns.others.update(i for _, i in errors[:1])


def _choose_degrees(choice: Choice) -> None:
    """With `crs=`, prefer longitude and latitude to x and y of an unknown system."""
    request = choice.request
    if request.crs is None or request.stations or request.position is not None:
        return
    headings = choice.sheet.headings
    for axis in AXES[:2]:
        if axis in choice.of and headings[choice.of[axis]].degrees not in ("", axis):
            raise choice.sheet.refusal("x must be the longitude, and y the latitude")
    if any(axis in choice.of and not headings[choice.of[axis]].degrees for axis in AXES[:2]):
        return
    if request.file_crs is not None and choice.ranked("x"):
        return
    found = {a: [(0, i) for i in choice.free() if headings[i].degrees == a] for a in AXES[:2]}
    if all(found[axis] or axis in choice.of for axis in found):
        for axis in filter(choice.is_open, found):
            choice.take(axis, found[axis])


def _choose_values(choice: Choice) -> None:
    """Without a column of values, look for one named as the quantity, or as each station."""
    if not choice.is_open("value") or choice.ranked("value"):
        return
    free = choice.free()
    headings = [choice.sheet.headings[i] for i in free]
    if choice.request.quantity and not choice.request.quantity.isdecimal():
        places = [free[i] for i in find(headings, choice.request.quantity)]
        if len(places) > 1:
            raise choice.twofold(places[0], places[1], "value")
        if places:
            choice.of["value"] = places[0]
            return
    stations = {fold(name): name for name in choice.request.stations}
    for i, one in zip(free, headings, strict=True):
        exact = [name for name in (one.text, one.name) if name in choice.request.stations]
        loose = [stations[n] for n in map(fold, (one.text, one.name)) if n in stations]
        if exact or (loose and not one.meaning()):
            choice.columns.wide[i] = (exact or loose)[0]
            if one.suffixed and fold(one.text) in stations:  # MW_1_s is a name, not seconds
                choice.sheet.headings[i] = Heading(one.text, one.text)


def _choose_known(choice: Choice) -> None:
    firm = all(any(rank == 0 for rank, _ in choice.ranked(r)) for r in ("quantity", "value", "x"))
    firm_x = any(rank == 0 for rank, _ in choice.ranked("x"))
    for role in ("quantity", "value", *AXES, "time", "station", "experiment"):
        ranked = choice.ranked(role) if choice.is_open(role) else []
        # Beside x and y, z_m is the height of a well's top as often as a third axis.
        if role in AXES and (firm or (firm_x and role == "z")):
            ranked = [pair for pair in ranked if pair[0] == 0]
        if role == "time" and len(ranked) > 1:  # beside a time, T is a temperature
            names = [choice.sheet.headings[i].name for _, i in ranked]
            capitals = all(name.isupper() for name in names)
            ranked = [
                p for p, n in zip(ranked, names, strict=True) if n != "T" or capitals
            ] or ranked
        choice.take(role, ranked)
    if choice.is_open("standard_deviation"):
        ranked = choice.ranked("standard_deviation")
        choice.take("standard_deviation", [p for p in ranked if not _is_other_sigma(choice, p[1])])
    if choice.is_open("unit"):
        choice.take("unit", [pair for pair in choice.ranked("unit") if _has_units(choice, pair[1])])


def _is_other_sigma(choice: Choice, column: int) -> bool:
    """Return whether σ is a density or a conductivity, and not the deviation of the values."""
    one = choice.sheet.headings[column]
    if key(one.name) not in ("sigma", "σ") or not units.is_of_sigma(one.unit):
        return False
    values = [choice.of["value"]] if "value" in choice.of else choice.columns.wide
    if any(units.same(one.unit, choice.sheet.headings[i].unit) for i in values):
        return False
    choice.sheet.notes.append(
        f"{one.text!r} is not taken for the standard deviation, as the values are not stated "
        f"to be in {one.unit}; if it is one, say so with columns="
    )
    return True


def _has_units(choice: Choice, column: int) -> bool:
    """Tell units of measure from the units of a geologist."""
    names = {units.tidy(text_of(cell)) for cell in set(choice.sheet.columns[column])} - {""}
    likely = [n for n in names if (units.kind_of(n) or "/" in n) and not re.fullmatch("[ADGH]", n)]
    if likely and (2 * len(likely) >= len(names) or any(len(n) > 1 for n in likely)):
        return True
    words = 1 < len(names) < 50 and all(map(str.isalpha, names)) and max(map(len, names)) > 1
    return words and all(map(units.is_known, names))


def _choose_stations(choice: Choice) -> None:
    """Find the column that holds the names of `stations=`, or those of a list of stations."""
    if not choice.is_open("station") or choice.columns.wide:
        return
    if choice.request.stations:
        known = set(map(fold, choice.request.stations))
        places = [i for i in choice.free() if choice.holds(i, lambda c: fold(text_of(c)) in known)]
        if len(places) > 1:
            raise choice.twofold(places[0], places[1], "station")
    elif choice.valueless:
        places = [i for i in choice.free() if key(choice.sheet.headings[i].name) in _STATION_NAMES]
        places += [i for i in choice.free()[:1] if i == 0 and not choice.holds(i, is_number)]
    else:
        return
    if places:
        choice.of["station"] = places[0]


def _require_enough(choice: Choice) -> None:
    request = choice.request
    of = choice.of
    wide = choice.columns.wide
    causes = []
    if "quantity" not in of and not (request.quantity or choice.valueless):
        causes.append("the header has no column 'quantity': say what was measured with quantity=")
    if "value" not in of and not (wide or choice.valueless):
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
        r in of and choice.sheet.headings[of[r]].meaning() == (r, 0) for r in ("quantity", "value")
    )
    if not dimension and place is None and not ours:
        causes.append(
            "nothing says where the readings were taken: give position= for one place, "
            "stations= for named ones, or columns={'x': ..., 'y': ...}"
        )
        if any(one.degrees for one in choice.sheet.headings):
            causes.append("longitude and latitude need the mesh's coordinate system, as crs=")
    if causes:
        cause = "; ".join(causes)
        bare = cause.replace("the header has no column", "nothing is named")
        raise choice.sheet.refusal(bare if choice.sheet.header_row is None else cause)

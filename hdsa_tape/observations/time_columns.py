"""Deciding which columns of a sheet hold the time, its unit and its zone.

A column called `date` is the time only if `origin=` or `columns=` asks for it, or if each station
has a column. Under a name such as `elapsed`, 26:15:00 is a duration.
"""

from __future__ import annotations

import re
from dataclasses import replace

from hdsa_tape.observations import units, zones
from hdsa_tape.observations.column_roles import Choice
from hdsa_tape.observations.dates import is_clock, is_date
from hdsa_tape.observations.header import key, text_of
from hdsa_tape.observations.numerals import is_number

_CLOCKS = ("time", "clock", "timeofday", "hour", "uhrzeit", "zeit", "heure", "hora")
_ZONE_NAMES = re.compile(r"(?i)(?<![a-z])tz|time.?zone|zeitzone|(utc|gmt).?(offset|diff)")
_COUNTS = re.compile(r"(?i)elapsed|since|after|^(t|time)?.?(sec|second|min|minute|hr|hour|day)s$")
ELAPSED = re.compile(r"(?i)elapsed|duration|since|after")
"""Under such a name, 01:30:00 is no time of day."""


def choose_dates(choice: Choice) -> None:
    """Take a column of dates if the user wants them, and join a date to its time of day."""
    if choice.columns.clock or choice.request.columns.get("time") == ():
        return
    dated = [i for _, i in choice.ranked("date")]
    wanted = choice.request.origin is not None or choice.columns.wide
    if "time" not in choice.of and wanted:
        dated = dated or [
            i for i in choice.free() if choice.holds(i, lambda c: is_date(c) and not is_number(c))
        ]
        if len(dated) > 1 and not choice.ranked("date"):
            raise choice.twofold(dated[0], dated[1], "time")
        if dated:
            choice.of["time"] = dated[0]
    if "time" not in choice.of:
        return
    if choice.holds(choice.of["time"], is_clock):
        if dated and not ELAPSED.search(choice.sheet.headings[choice.of["time"]].text):
            choice.columns.clock = [choice.of["time"]]
            choice.of["time"] = dated[0]
    elif choice.holds(choice.of["time"], lambda c: is_date(c) and not re.search(r":\d*[1-9]", c)):
        clocks = [i for i in choice.free() if choice.holds(i, is_clock)]
        named = [i for i in clocks if key(choice.sheet.headings[i].name) in _CLOCKS]
        choice.columns.clock = named[:1]
        if clocks and not named:
            choice.sheet.notes.append(
                f"the times of day in {choice.sheet.label(clocks[0])} are not added to the "
                f"dates; columns={{'time': [{choice.of['time']}, {clocks[0]}]}} would add them"
            )


def choose_time_units(choice: Choice) -> None:
    """Heed a column that states the unit of each time, and own up to a doubtful T."""
    headings = choice.sheet.headings
    if choice.is_open("time") and choice.request.time_unit and choice.request.origin is None:
        counts = [i for i in choice.free() if _COUNTS.search(headings[i].name)]
        counts = [i for i in counts if units.kind_of(headings[i].time_unit) == "time"]
        choice.take("time", [(0, i) for i in counts])
    if "time" not in choice.of:
        return
    time = choice.of["time"]
    lower = any(headings[i].name.islower() for i in choice.of.values())
    guessed = "time" not in choice.request.columns and not headings[time].unit
    if headings[time].text == "T" and guessed and lower:
        choice.sheet.notes.append("'T' is taken for the time; columns= can say otherwise")
    for _, i in choice.ranked("time_unit")[:1]:
        stated = sorted({units.tidy(text_of(c)) for c in set(choice.sheet.columns[i])} - {""})
        if other := [unit for unit in stated if not units.same(unit, stated[0])]:
            raise choice.sheet.refusal(f"the times are in {stated[0]} and in {other[0]}; use one")
        if stated and not headings[time].unit:
            headings[time] = replace(headings[time], unit=stated[0])
            choice.of["time_unit"] = i


def choose_time_zones(choice: Choice) -> None:
    """Find the column that states the zone of each date, by its name or by what it holds."""
    if "time" not in choice.of or choice.request.origin is None:
        return
    found = []
    for i in choice.free():
        cells = {text_of(cell) for cell in choice.sheet.sample(i)}
        zoned = all(zones.named_in(cell) == cell and zones.zone_of(cell) for cell in cells)
        # These may as well be a side, or the state of a well.
        zoned = zoned and not {cell.upper() for cell in cells} <= {"WEST", "WET"}
        name = choice.sheet.headings[i].text
        if key(name) == "zone":  # unless it is that of a map or an aquifer
            zoned = zoned or all(re.fullmatch(r"[A-Z]{2,3}T|[+-]\d\d?", c) for c in cells)
        if cells and (zoned or _ZONE_NAMES.search(name)):
            found.append(i)
    if found:  # of several, each follows its own dates
        choice.of["time_zone"] = next((i for i in found if i > choice.of["time"]), found[-1])

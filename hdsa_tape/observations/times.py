"""A sheet's column of times, where it holds dates or durations and not plain numbers."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from hdsa_tape.observations import dates, zones
from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.column_roles import ColumnRoles
from hdsa_tape.observations.dates import Faults, Floats
from hdsa_tape.observations.header import text_of
from hdsa_tape.observations.numerals import is_gap, is_number
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.time_columns import ELAPSED

_OF_ZONE = re.compile(
    r"(?i)zone|\btz|offset.*(utc|gmt)|(utc|gmt).offset|\b(time(stamp)?s?|dates)\b"
)


def read_times(
    sheet: Sheet, columns: ColumnRoles, request: Request
) -> tuple[Floats, Faults] | None:
    """Return the times in `time_unit=` with their faults, or None if the column holds numbers."""
    column = columns.of["time"]
    heading = sheet.headings[column]
    cells = [text_of(cell) for cell in sheet.sample(column) if not is_gap(cell)]
    if not cells:
        return None
    if columns.clock or 2 * sum(dates.is_date(c) and not is_number(c) for c in cells) >= len(cells):
        return _dates(sheet, columns, request)
    clocked = all(":" in cell for cell in cells)
    if clocked and (ELAPSED.search(heading.text) or any(" day" in cell for cell in cells)):
        if request.time_unit is None:
            cause = f"holds durations, such as {cells[0]!r}; give the model's unit with time_unit="
            raise sheet.refusal(f"{sheet.label(column)} {cause}")
        return dates.durations([*map(text_of, sheet.columns[column])], request.time_unit)
    if all(map(dates.is_clock, cells)):
        raise sheet.refusal(
            f"{sheet.label(column)} holds times of day, such as {cells[0]!r}, without their dates; "
            "join it to those, as in columns={'time': ['date', 'time']}, or call them durations "
            f"with columns={{'time': '{column} (elapsed)'}}"
        )
    compact = all(map(dates.is_date, cells))  # as 20200301 is
    if compact and (request.origin is not None or heading.role == "date"):
        return _dates(sheet, columns, request)
    wants_dates = request.origin is not None and request.like is None
    if wants_dates and not dates.is_since(heading.time_unit):
        raise sheet.refusal(
            f"origin= is for dates, but {sheet.label(column)} holds {cells[0]!r}; leave "
            "origin= out, or name the column of dates with columns={'time': ...}. A spreadsheet's "
            "serial numbers are read as 'date (days since 1899-12-30)'"
        )
    if request.origin is not None and request.time_zone is None:
        _note_unused_zone(sheet, columns)
    return None


def _note_unused_zone(sheet: Sheet, columns: ColumnRoles) -> None:
    """Own up to a zone in a title, where the times count from a date that names none."""
    unit = sheet.headings[columns.of["time"]].time_unit
    zone = _stated_zones(sheet, columns)
    if isinstance(zone, str) and zone and not zones.named_in(unit):
        sheet.notes.append(f"the time zone {zone} is not applied to {unit!r}; time_zone= would be")


def _dates(sheet: Sheet, columns: ColumnRoles, request: Request) -> tuple[Floats, Faults]:
    column = columns.of["time"]
    dates.require_origin(sheet.source, sheet.sample(column)[0], request)
    cells: list[Any] = [sheet.columns[i] for i in (column, *columns.clock)]
    stamps, *parts = ([*map(str.strip if sheet.delimiter else text_of, c)] for c in cells)
    if len(parts) == 1:
        # A workbook gives a date the time 00:00:00.
        days = {stamp: re.sub(r"[T ]00:00(:00)?$", "", stamp) for stamp in set(stamps)}
        clocks = {clock: "" if is_gap(clock) else " " + clock for clock in set(parts[0])}
        stamps = [days[day] + clocks[clock] for day, clock in zip(stamps, parts[0], strict=True)]
    elif parts:
        form = ("{}-{}-{}", "{}-{}-{} {}:00", "{}-{}-{} {}:{}", "{}-{}-{} {}:{}:{}")[len(parts) - 2]
        stamps = list(map(form.format, stamps, *parts))
        if len(parts) == 3 and all(map(dates.is_clock, sheet.sample(columns.clock[2]))):
            stamps = [stamp.removesuffix(":00") for stamp in stamps]
    order = dates.order_of(sheet.headings[column].unit)
    return dates.elapsed(stamps, _stated_zones(sheet, columns), order, request, sheet.notes)


def _stated_zones(sheet: Sheet, columns: ColumnRoles) -> Any:
    """Return the zone that a column states for each row, or else the header or a title for all."""
    headings = [sheet.headings[i] for i in (columns.of["time"], *columns.clock)]
    zone = zones.named_in(" ".join(f"{one.text} ({one.unit})" for one in headings))
    if not zones.zone_of(zone):
        # A line with a clock on it says when the file was made, perhaps somewhere else.
        titles = [line for line in sheet.preamble if not re.search(r"\d \d\d?:\d\d", line)]
        titles = [line for line in titles if _OF_ZONE.search(line)]
        zone = zones.named_in("; ".join([zone, *titles])) or zone
    if "time_zone" not in columns.of:
        return zone
    cells = sheet.columns[columns.of["time_zone"]]
    names = {cell: "" if is_gap(cell) else text_of(cell) for cell in set(cells)}
    for cell, name in names.items():
        if not zones.zone_of(name):
            names[cell] = zones.named_in(name) or name
    otherwise = zone or " or ".join(sorted(set(names.values()) - {""}))
    return np.array([names[cell] or otherwise for cell in cells], object)

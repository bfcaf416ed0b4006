"""From the cells of a long or a wide table to readings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import dates, sheets, units
from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.columns import ColumnRoles, choose_columns
from hdsa_tape.observations.header import text_of
from hdsa_tape.observations.numerals import Cell, Numerals, is_gap, is_number
from hdsa_tape.observations.readings import DEVIATION, Readings
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import AXES, TEXTS, fold, refuse_rows
from hdsa_tape.progress import Progress

UNNAMED = "place"
"""The quantity of a table that has neither values nor a name for them."""
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
Faults = list[tuple[int, str]]


def tabulate(sheet: Sheet, request: Request, progress: Progress) -> Readings:
    """Return the readings of a sheet, gaps and all."""
    columns = choose_columns(sheet, request)
    refuse_rows(sheet.source, [*_rows_above(sheet, columns), *sheet.faults])
    if not len(sheet.row):
        raise InputError(f"{sheet.source} has no rows of data")
    if request.quantity and "quantity" in columns.of:
        sheet = _pick(sheet, columns.of["quantity"], request.quantity)
    if len(sheet.row) * len(columns.wide) > sheets.MAX_ROWS:
        raise sheets.too_many_rows(f"{sheet.source}, with a row for each station and time,")
    of = columns.of
    names: dict[str, Any] = {"quantity": request.quantity or UNNAMED}
    names |= {role: _names(sheet.columns[of[role]]) for role in (*TEXTS, "unit") if role in of}
    faults = [] if request.stored else [*_unreadable_names(sheet, names)]

    last = names["station"][-1] if "station" in of else ""
    if fold(last).rstrip(":") in _TOTALS and not (request.stations or request.stored):
        faults.append((sheet.row[-1], f"{last!r} looks like a row of totals; delete it"))

    dated = "time" in of and _has_dates(sheet, columns, request)
    roles = [role for role in (*AXES, "time", "value", DEVIATION) if role in of]
    places = {role: of[role] for role in roles if not (dated and role == "time")}
    places |= {sheet.label(i): i for i in columns.wide}
    if len(places) - len(roles) + dated < len(columns.wide):
        raise sheet.refusal("a station has more than one column")
    words = [mark for mark in request.missing or () if isinstance(mark, str)]
    numerals = Numerals((sheet.columns[i] for i in places.values()), sheet.delimiter, words)
    numbers = {}
    unread = {}
    for done, (name, i) in enumerate(places.items()):
        numbers[name], unread[name] = numerals.column(sheet.columns[i])
        progress.update(0.5 + 0.4 * (done + 1) / len(places))
    stated = {role: sheet.headings[of[role]].unit for role in roles}
    if dated:
        numbers["time"], unread["time"] = _times(sheet, columns, request)
        stated["time"] = ""

    values = [sheet.label(i) for i in columns.wide] or ["value"]
    numbers.setdefault(values[0], np.zeros(len(sheet.row)))
    # A gap needs no place, unless its row ends early: its cells may then be anything.
    needed = ~np.all([np.isnan(numbers[name]) for name in values], axis=0)
    needed |= np.isin(sheet.row, sheet.short)
    for name, causes in unread.items():
        hint = "; if it marks a gap, say so with missing=" if name in values else ""
        for i, cause in causes:
            cause += hint if cause.endswith("a number") else ""
            faults.append((sheet.row[i], f"in the column {name}, {cause}"))
    given = next(iter(request.stations.values()), request.position)
    required = AXES[0 if given is None else len(given) :] + (("time",) if columns.wide else ())
    for name in set(required) & set(numbers):
        absent = needed & np.isnan(numbers[name])
        absent[[i for i, _ in unread[name]]] = False
        faults += [(row, f"{name} is missing") for row in sheet.row[absent].tolist()]
    refuse_rows(sheet.source, faults)

    readings = Readings(sheet.source, sheet.row, numbers, names, stated, [*sheet.notes])
    if columns.wide:
        _stack(readings, sheet, columns)
    unused = [i for i in range(len(sheet.columns)) if i not in columns.used and sheet.sample(i)]
    if unused:
        labels = ", ".join(map(sheet.label, unused))
        readings.unused_note = f"these columns are not used: {labels}"
        readings.notes.append(readings.unused_note)
    return readings


def _rows_above(sheet: Sheet, columns: ColumnRoles) -> Iterator[tuple[int, str]]:
    """Tell a title from data that a sort has moved above the header."""
    numeric = [i for role, i in columns.of.items() if role in (*AXES, "value")] + [*columns.wide]
    if len(numeric) == 1 and "time" in columns.of:
        numeric.append(columns.of["time"])
    for number, cells in sheet.above:
        if len(numeric) > 1 and all(i < len(cells) and is_number(cells[i]) for i in numeric):
            yield number, "this looks like data, but stands above the header"


def _names(cells: list[Cell]) -> NDArray[Any]:
    texts = {cell: text_of(cell) for cell in set(cells)}
    return np.fromiter(map(texts.__getitem__, cells), object, len(cells))


def _pick(sheet: Sheet, column: int, quantity: str) -> Sheet:
    folded = {cell: fold(text_of(cell)) for cell in set(sheet.columns[column])}
    wanted = {cell for cell, name in folded.items() if name in (fold(quantity), "")}
    if fold(quantity) not in folded.values():
        found = ", ".join(repr(name[:40]) for name in sorted(set(folded.values()))[:20])
        raise InputError(
            f"{sheet.source} has no rows of {quantity!r}, only of {found}; to give all its rows "
            "that name, add columns={'quantity': None}"
        )
    return sheet.only(np.fromiter(map(wanted.__contains__, sheet.columns[column]), bool))


def _unreadable_names(sheet: Sheet, names: dict[str, Any]) -> Iterator[tuple[int, str]]:
    if isinstance(quantities := names["quantity"], str):
        return
    for name in set(quantities):
        foreign = sum(not letter.isascii() for letter in name)
        # Western words have few accents. Other scripts, read as Windows-1252, have little else.
        if sheet.guessed_encoding and (2 * foreign > len(name) or "\ufffd" in name):
            cause = "is in an unknown code page; save the file as UTF-8"
        elif any(letter < " " for letter in fold(name)):
            cause = "holds a control character"
        else:
            continue
        yield sheet.row[np.argmax(quantities == name)], f"the quantity {name!r} {cause}"


def _has_dates(sheet: Sheet, columns: ColumnRoles, request: Request) -> bool:
    column = columns.of["time"]
    cells = [cell for cell in sheet.sample(column) if not is_gap(cell)]
    if columns.clock or not cells:
        return bool(cells)
    if 2 * sum(dates.is_date(cell) and not is_number(cell) for cell in cells) >= len(cells):
        return True
    if all(map(dates.is_clock, cells)):
        raise sheet.refusal(
            f"{sheet.label(column)} holds times of day, such as {cells[0]!r}, without their dates; "
            "join it to those, as in columns={'time': ['date', 'time']}"
        )
    heading = sheet.headings[column]
    compact = all(dates.is_date(text_of(cell)) for cell in cells)  # as 20200301 is
    if compact and (request.origin is not None or (heading.meaning() or ("",))[0] == "date"):
        return True
    if request.origin is not None and not dates.is_since(heading.unit):
        raise sheet.refusal(
            f"origin= is for dates, but {sheet.label(column)} holds {text_of(cells[0])!r}; leave "
            "origin= out, or name the column of dates with columns={'time': ...}. A spreadsheet's "
            "serial numbers are read as 'date (days since 1899-12-30)'"
        )
    return False


def _times(
    sheet: Sheet, columns: ColumnRoles, request: Request
) -> tuple[NDArray[np.float64], Faults]:
    column = columns.of["time"]
    dates.require_origin(sheet.source, sheet.sample(column)[0], request.origin, request.time_unit)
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
    return dates.elapsed(stamps, request.origin, str(request.time_unit), order)


def _stack(readings: Readings, sheet: Sheet, columns: ColumnRoles) -> None:
    """Put the stations' columns one below another."""
    size = len(readings.row)
    count = len(columns.wide)
    values = np.concatenate([readings.numbers.pop(sheet.label(i)) for i in columns.wide])
    readings.row = np.tile(readings.row, count)
    readings.numbers = {k: np.tile(v, count) for k, v in readings.numbers.items()}
    readings.numbers["value"] = values
    readings.names = {
        k: v if isinstance(v, str) else np.tile(v, count) for k, v in readings.names.items()
    }
    readings.names["station"] = np.repeat(np.array([*columns.wide.values()], object), size)
    stated = [sheet.headings[i].unit for i in columns.wide]
    # Brackets after a station's name may hold its depth or its aquifer.
    stated = [unit if units.kind_of(unit) or "/" in unit else "" for unit in stated]
    if any(stated) and "unit" not in readings.names:
        readings.names["unit"] = np.repeat(np.array(stated, object), size)

"""From the cells of a long or a wide table to readings."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import sheets, times, units
from hdsa_tape.observations.body import COLUMNS_SHOWN, Sheet
from hdsa_tape.observations.column_roles import ColumnRoles
from hdsa_tape.observations.columns import choose_columns
from hdsa_tape.observations.dates import Faults
from hdsa_tape.observations.header import FRACTION_OF_VALUE, heading, text_of
from hdsa_tape.observations.merges import fill_merged, name_merged
from hdsa_tape.observations.numerals import Cell, Numerals, Share, is_number
from hdsa_tape.observations.projections import Georeference
from hdsa_tape.observations.readings import DEVIATION, Readings
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import AXES, TEXTS, fold, listed, refuse_rows
from hdsa_tape.progress import Progress

UNNAMED = "place"
"""The quantity of a table that has neither values nor a name for them."""
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")


def tabulate(sheet: Sheet, request: Request, progress: Progress) -> Readings:
    """Return the readings of a sheet, gaps and all."""
    name_merged(sheet)
    columns = choose_columns(sheet, request)
    fill_merged(sheet, columns, request)
    refuse_rows(sheet.source, [*_rows_above(sheet, columns), *sheet.faults])
    if not len(sheet.row):
        raise InputError(f"{sheet.source} has no rows of data")
    if columns.picked and "quantity" in columns.of:
        sheet = _pick(sheet, columns.of["quantity"], columns.picked)
    stacked = len(sheet.row) * len(columns.wide)
    sheets.require_size(f"{sheet.source}, with a row for each station and time,", stacked)
    of = columns.of
    names: dict[str, Any] = {"quantity": request.quantity or UNNAMED}
    names |= {role: _names(sheet.columns[of[role]]) for role in (*TEXTS, "unit") if role in of}
    faults = [] if request.stored else [*_unreadable_names(sheet, names)]

    counted = times.read_times(sheet, columns, request) if "time" in of else None
    dated = counted is not None
    roles = [role for role in (*AXES, "time", "value", DEVIATION) if role in of]
    places = {role: of[role] for role in roles if not (dated and role == "time")}
    places |= {sheet.label(i): i for i in columns.wide}
    if len(places) - len(roles) + dated < len(columns.wide):
        raise sheet.refusal("a station has more than one column")
    words = [mark for mark in request.missing or () if isinstance(mark, str)]
    unused = [i for i in range(len(sheet.columns)) if i not in columns.used and sheet.sample(i)]
    cells = [sheet.columns[i] for i in places.values()]
    numerals = Numerals(cells, sheet.delimiter, words, request.decimal, _other_texts(sheet, unused))
    numbers = {}
    unread = {}
    for done, (name, i) in enumerate(places.items()):
        numbers[name], unread[name] = numerals.column(sheet.columns[i])
        progress.update(None, f"{done + 1} of {len(places)} columns converted")
    stated = _stated_units(sheet, columns, request)
    if counted is not None:
        numbers["time"], unread["time"] = counted
        stated["time"] = str(request.time_unit)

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
    if not (request.stations or request.stored):
        faults += _totals(sheet, names, numbers[values[0]])
    given = next(iter(request.stations.values()), request.position)
    required = AXES[0 if given is None else len(given) :] + (("time",) if columns.wide else ())
    for name in set(required) & set(numbers):
        absent = needed & np.isnan(numbers[name])
        absent[[i for i, _ in unread[name]]] = False
        faults += [(row, f"{name} is missing") for row in sheet.row[absent].tolist()]
    refuse_rows(sheet.source, faults)

    readings = Readings(sheet.source, sheet.row, numbers, names, stated, [*sheet.notes])
    _describe(readings, sheet, columns, request)
    if numerals.doubt:
        readings.notes.append(numerals.doubt)
    if not request.stored:
        readings.notes += _doubtful_names(sheet, names, needed)
    if columns.wide:
        _stack(readings, sheet, columns)
    if unused:
        labels = ", ".join(map(sheet.label, unused[:COLUMNS_SHOWN]))
        if len(unused) > COLUMNS_SHOWN:
            labels += f" and {len(unused) - COLUMNS_SHOWN:,} more"
        readings.unused_note = f"these columns are not used: {labels}"
        readings.notes.append(readings.unused_note)
    return readings


def _describe(readings: Readings, sheet: Sheet, columns: ColumnRoles, request: Request) -> None:
    """Keep what the header says of the values, and of places that are to be projected."""
    headings = {role: sheet.headings[i] for role, i in columns.of.items()}
    if columns.picked != request.quantity:
        readings.description = str(columns.picked)
    elif "value" in headings:
        readings.description = headings["value"].name
    if request.crs is None or "x" not in headings:
        return
    x = headings["x"]
    readings.georeference = Georeference(in_degrees=bool(x.degrees) or units.same(x.unit, "deg"))
    for axis in AXES[:2]:
        if axis in headings and headings[axis].is_reversed:
            if (readings.numbers[axis] < 0).any():
                raise sheet.refusal(
                    f"{headings[axis].text!r} counts to the west or the south, but has negative "
                    "numbers; name it for what it is"
                )
            readings.numbers[axis] = -readings.numbers[axis]


def _totals(sheet: Sheet, names: dict[str, Any], values: NDArray[np.float64]) -> Faults:
    """Find a last row of totals. A quantity may be called Total, so there the sum must fit."""
    above = values[:-1][np.isfinite(values[:-1])]
    fits = len(above) > 1 and np.isclose(values[-1], [above.sum(), above.mean()], 1e-4, 0).any()
    for role in ("station", "quantity"):
        if isinstance(column := names.get(role, ""), str):
            continue
        named = fold(column[-1]).rstrip(":") in _TOTALS
        if named and (role == "station" or (fits and column[-1] != column[0])):
            return [(sheet.row[-1], f"{column[-1]!r} looks like a row of totals; delete it")]
    return []


def _doubtful_names(sheet: Sheet, names: dict[str, Any], needed: Any) -> Iterator[str]:
    """Yield notes on names that may part rows which belong together."""
    blank = needed & (names.get("experiment", "") == "")
    if 0 < blank.sum() < needed.sum():
        yield (
            f"the experiment is empty in {listed(sheet.row[blank])}, as where cells were merged; "
            "it is not taken from the row above"
        )
    if not isinstance(names["quantity"], str):
        quantities = {fold(name) for name in set(names["quantity"])}
        for name in sorted(quantities):
            if (bare := name.rstrip(".,;:")) != name and bare in quantities:
                yield f"{name!r} and {bare!r} are read as two quantities"


def _other_texts(sheet: Sheet, unused: list[int]) -> Iterator[list[str]]:
    """Yield cells that are not read, but may show the decimal mark. A title's 2.1 is a version."""
    for i in unused:
        yield [cell for cell in sheet.sample(i) if isinstance(cell, str)]
    yield re.findall(r"(?<![\d.,])\d+[.,]\d{5,}(?![\d.,])", "\n".join(sheet.preamble))


def _stated_units(sheet: Sheet, columns: ColumnRoles, request: Request) -> dict[str, str]:
    of = columns.of
    stated = {role: sheet.headings[i].unit for role, i in of.items()}
    if "time" in of:
        stated["time"] = sheet.headings[of["time"]].time_unit
    if DEVIATION in of:
        values = [of["value"]] if "value" in of else [*columns.wide]
        measured = sheet.headings[values[0]] if values else heading("")
        stated[DEVIATION] = sheet.headings[of[DEVIATION]].deviation_unit(measured)
        shares = [Share in map(type, sheet.sample(i)) for i in (of[DEVIATION], *values)]
        if {Share, float} <= set(map(type, sheet.columns[of[DEVIATION]])) and not any(shares[1:]):
            raise sheet.refusal(
                f"{sheet.label(of[DEVIATION])} shows some cells as percentages and some not; "
                "give all the standard deviations as one kind"
            )
        if shares[0]:
            stated[DEVIATION] = "" if any(shares[1:]) else FRACTION_OF_VALUE
    if request.columns.get("value") == ():  # the deviations are to be in their unit all the same
        stated["value"] = next((one.unit for one in sheet.headings if one.role == "value"), "")
    return stated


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

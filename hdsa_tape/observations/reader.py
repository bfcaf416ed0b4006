"""Reading observations from CSV, TSV and xlsx files, as people save them."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.observations.header import REQUIRED, SEARCHED_ROWS, Cell, Row, column_of, likeness
from hdsa_tape.observations.numerals import Numerals, is_number
from hdsa_tape.observations.sheets import MAX_BYTES, Sheet, read_sheet
from hdsa_tape.observations.table import AXES, FORMULA_MARKS, Observations, fold, refuse_rows
from hdsa_tape.ranks import is_root

OPTIONAL = ("time", "standard_deviation")
logger = logging.getLogger(__name__)


def read_observations(
    file: str | os.PathLike[str], *, encoding: str | None = None, sheet: str | None = None
) -> Observations:
    """Read point observations from a CSV, TSV or xlsx file of up to 100 MB and a million rows.

    The header names the columns quantity, x, y, z (as many as there are dimensions), time, value
    and standard_deviation; time and standard_deviation may be left out. Rows that cannot be used
    raise an InputError that names them. Under MPI every rank reads the file.

    Parameters
    ----------
    file
        The file. Its kind, encoding, delimiter and decimal mark are detected.
    encoding
        The code page of a text file, needed only for names of quantities outside Windows-1252.
    sheet
        The sheet of a workbook, needed only if several hold observations.
    """
    source = os.fspath(file)
    try:
        with open(source, "rb") as stream:
            content = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the data file {source}: {error.strerror}") from None
    return _tabulate(read_sheet(content, source, encoding=encoding, sheet=sheet), source)


def _tabulate(sheet: Sheet, source: str) -> Observations:
    at = _header_position(sheet.rows, source)
    header = sheet.rows[at]
    columns = _columns(header, source)
    body = [row for row in sheet.rows[at + 1 :] if row[1] != header[1]]  # files joined end to end
    faults = [*_rows_above(sheet.rows[:at], columns), *_long_rows(body, header, sheet.delimiter)]
    refuse_rows(source, faults)

    rows = [number for number, _ in body]
    cells = {name: [_cell(row, index) for _, row in body] for name, index in columns.items()}
    names = [_name(cell) for cell in cells.pop("quantity")]
    labels = {k: [*map(_name, cells.pop(k))] for k in ("station", "experiment") if k in cells}
    faults += _unreadable_names(rows, names, sheet.guessed_encoding)
    numerals = Numerals((cell for column in cells.values() for cell in column), sheet.delimiter)
    numbers = {name: np.full(len(body), np.nan) for name in (*cells, *OPTIONAL)}
    for name, column in cells.items():
        for i, cell in enumerate(column):
            if name in OPTIONAL and str(cell).strip().lower() in ("nan", "na"):
                continue  # how NumPy and R write an empty cell
            try:
                numbers[name][i] = number = numerals.read(cell)
            except ValueError as error:
                faults.append((rows[i], f"in the column {name}, {error}"))
            else:
                if number != number and name not in OPTIONAL:
                    faults.append((rows[i], f"{name} is missing"))
    refuse_rows(source, faults)

    axes = [numbers[axis] for axis in AXES if axis in columns]
    observations = Observations(
        names,
        np.reshape(axes, (len(axes), len(body))).T,
        numbers["value"],
        time=numbers["time"],
        standard_deviation=numbers["standard_deviation"],
        station=labels.get("station", ""),
        experiment=labels.get("experiment", ""),
        row=rows,
        source=source,
    )
    _report_unused(header, body, columns, source)
    return observations


def _header_position(rows: list[Row], source: str) -> int:
    if not rows:
        raise InputError(f"{source} is empty")
    scores = [likeness(cells) for _, cells in rows[:SEARCHED_ROWS]]
    complete = [i for i, (has_required, _) in enumerate(scores) if has_required]
    if max(scores)[1] < 2:
        raise InputError(
            f"{source} has no header row: it needs the columns quantity, x, y, time and value, "
            "separated by commas, semicolons or tabs"
        )
    return complete[0] if complete else scores.index(max(scores))


def _columns(header: Row, source: str) -> dict[str, int]:
    """Return the position of each known column."""
    number, cells = header
    columns: dict[str, int] = {}
    faults = []
    for index, cell in enumerate(cells):
        if (name := column_of(cell)) is None:
            continue
        if name in columns:
            faults.append(f"both {cells[columns[name]]!r} and {cell!r} name the column {name}")
        columns[name] = index
    dimension = max((i + 1 for i, axis in enumerate(AXES) if axis in columns), default=0)
    needed = (*REQUIRED, *AXES[:dimension])
    faults += [f"the header has no column {name!r}" for name in needed if name not in columns]
    refuse_rows(source, ((number, cause) for cause in faults))
    return columns


def _cell(cells: list[Cell], index: int) -> Cell:
    return cells[index] if index < len(cells) else ""


def _rows_above(rows: list[Row], columns: dict[str, int]) -> Iterator[tuple[int, str]]:
    """Tell a title from data that a sort has moved above the header."""
    numeric = [index for name, index in columns.items() if name in (*AXES, "value")]
    for number, cells in rows:
        if len(numeric) > 1 and all(is_number(_cell(cells, index)) for index in numeric):
            yield number, "this looks like data, but stands above the header"


def _long_rows(body: list[Row], header: Row, delimiter: str | None) -> Iterator[tuple[int, str]]:
    """Find rows whose cells may have slipped into the wrong columns."""
    if delimiter is None:
        return
    width = len(header[1])
    # An unquoted decimal comma pushes an empty last cell out too, unless all rows end in a comma.
    uneven = delimiter == "," and len({len(cells) for _, cells in body}) > 1
    hint = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
    for number, cells in body:
        if len(cells) > width and (uneven or any(str(cell).strip() for cell in cells[width:])):
            yield number, f"it has {len(cells)} cells, but the header has {width}{hint}"


def _name(cell: Cell) -> str:
    name = cell.strip() if isinstance(cell, str) else f"{cell:.15g}"
    return name[1:] if name.startswith("'") and name[1:].startswith(FORMULA_MARKS) else name


def _unreadable_names(
    rows: list[int], names: list[str], guessed_encoding: bool
) -> Iterator[tuple[int, str]]:
    first_rows = dict(zip(reversed(names), reversed(rows), strict=True))
    for name, row in first_rows.items():
        foreign = sum(not letter.isascii() for letter in name)
        # Western words have few accents. Other scripts, read as Windows-1252, have little else.
        if guessed_encoding and (2 * foreign > len(name) or "\ufffd" in name):
            yield row, f"the quantity {name!r} is in an unknown code page; save the file as UTF-8"
        elif any(letter < " " for letter in fold(name)):
            yield row, f"the quantity {name!r} holds a control character"


def _report_unused(header: Row, body: list[Row], columns: dict[str, int], source: str) -> None:
    width = max(len(cells) for _, cells in body)
    unused = [
        repr(_cell(header[1], index)) if _cell(header[1], index) else f"number {index + 1}"
        for index in sorted(set(range(width)) - set(columns.values()))
        if any(str(_cell(cells, index)).strip() for _, cells in body)
    ]
    if unused and is_root():
        logger.warning("%s: these columns are not used: %s", source, ", ".join(unused))

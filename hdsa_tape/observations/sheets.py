"""From the bytes of a text file or a workbook to numbered rows of cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.observations.header import SEARCHED_ROWS, Cell, Row, is_empty, likeness

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000
DELIMITERS = (",", ";", "\t")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, with what the file's form says about how to read them."""

    rows: list[Row]
    delimiter: str | None = None
    guessed_encoding: bool = False


def read_sheet(content: bytes, source: str, *, encoding: str | None, sheet: str | None) -> Sheet:
    """Split a file into cells. Its content, not its name, says which kind it is."""
    if len(content) > MAX_BYTES:
        raise InputError(f"{source} is larger than the limit of {MAX_BYTES // 10**6} MB")
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{source} is an xls or an encrypted workbook; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return Sheet(_workbook_rows(content, source, sheet))
    if sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {sheet!r}")
    text, guessed = decode(content, source, encoding)
    if max(text.count("\n"), text.count("\r")) > MAX_ROWS:
        raise _too_many_rows(source)
    lines = io.StringIO(text, newline=None).readlines()
    try:
        start, delimiter = _find_header(lines)
        return Sheet(list(_text_rows(lines, start, delimiter, source)), delimiter, guessed)
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}") from None


def _too_many_rows(source: str) -> InputError:
    return InputError(f"{source} has more than the limit of {MAX_ROWS:,} rows")


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether any of it had to be taken as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:1000]
    if encoding is None and 4 * head.count(0) > len(head):  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text, guessed = content.decode(encoding or "utf-8"), False
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise InputError(f"{source} cannot be read as {encoding}: {error}") from None
        text, guessed = content.decode("utf-8", "surrogateescape").translate(_WESTERN), True
    return text.replace("\ufeff", ""), guessed


def _find_header(lines: list[str]) -> tuple[int, str]:
    """Return the line and the delimiter that give the likeliest header."""
    filled = (i for i, line in enumerate(lines) if line.strip(",; \t\n"))
    best, found = (False, 0), (0, DELIMITERS[0])
    for start in islice(filled, SEARCHED_ROWS):
        for delimiter in DELIMITERS:
            # A column's name may be wrapped over a few lines.
            score = likeness(next(_records(lines[start : start + 20], delimiter)))
            if score > best:
                best, found = score, (start, delimiter)
        if best[0]:
            break
    return found


def _records(lines: list[str], delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text_rows(lines: list[str], start: int, delimiter: str, source: str) -> Iterator[Row]:
    for number, line in enumerate(lines[:start], 1):  # one by one: a title's quotes need not pair
        if not is_empty(cells := next(_records([line], delimiter))):
            yield number, cells
    records = _records(lines[start:], delimiter)
    swallowed_row = re.compile(rf"\n.*{delimiter}[^\n{delimiter}]*\d")
    number = start + 1
    for cells in records:
        end = start + records.line_num
        if end > number and any(swallowed_row.search(cell) for cell in cells):
            raise InputError(f"{source}, row {number}: a quotation mark is not closed")
        if not is_empty(cells):
            yield number, cells
        number = end + 1


def _workbook_rows(content: bytes, source: str, name: str | None) -> list[Row]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"{source} unpacks to more than the limit of {MAX_BYTES // 10**6} MB; "
                    "save the table as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            stored, written = (_open_workbook(content, results) for results in (True, False))
            title = _choose_sheet(stored, source, name)
            return list(_sheet_rows(stored[title], written[title], source))
    except InputError:
        raise
    except Exception as error:  # openpyxl has no base class for the faults of a file
        raise InputError(f"{source} is not a readable xlsx workbook: {error}") from None


def _open_workbook(content: bytes, results: bool) -> Any:
    from openpyxl import load_workbook

    workbook = load_workbook(io.BytesIO(content), read_only=True, data_only=results)
    for sheet in workbook.worksheets:
        sheet.reset_dimensions()  # some programs state a range that leaves rows out
    return workbook


def _choose_sheet(workbook: Any, source: str, name: str | None) -> str:
    titles = [sheet.title for sheet in workbook.worksheets]
    if name is not None:
        if name not in titles:
            raise InputError(f"{source} has no sheet {name!r}, only {titles}")
        return name
    scores = {}
    for sheet in workbook.worksheets:
        rows = (row for row in islice(sheet.values, MAX_ROWS) if any(row))
        scores[sheet.title] = max(map(likeness, islice(rows, SEARCHED_ROWS)), default=(False, 0))
    tables = [title for title in titles if scores[title][0]]
    if len(tables) > 1:
        raise InputError(
            f"{source} has observations on several sheets, {tables}; "
            "put them on one, or choose with read_observations(sheet=...)"
        )
    return max(titles, key=scores.__getitem__)


def _sheet_rows(stored: Any, written: Any, source: str) -> Iterator[Row]:
    for number, (cells, formulas) in enumerate(zip(stored.rows, written.values, strict=True), 1):
        if number > MAX_ROWS:
            raise _too_many_rows(source)
        row = [_cell(cell, formula) for cell, formula in zip(cells, formulas, strict=True)]
        if not is_empty(row):
            yield number, row


def _cell(cell: Any, formula: Any) -> Cell:
    if cell.value is None:
        uncalculated = formula is not None and cell.data_type == "n"
        return "a formula that was never calculated" if uncalculated else ""
    return float(cell.value) if type(cell.value) in (int, float) else str(cell.value)

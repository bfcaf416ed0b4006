"""From the bytes of a file to lines of text, or to the rows of a workbook.

Text may be in UTF-8, UTF-16, UTF-32 or a Windows code page, and in gzip. Of a workbook, the one
sheet that has the header is read, and formulas give their saved values.
"""

from __future__ import annotations

import codecs
import gzip
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.observations.formats import ZIPPED, not_text, refuse_format
from hdsa_tape.observations.header import is_complete, known_names
from hdsa_tape.observations.numerals import Cell, Share
from hdsa_tape.observations.request import Request

Row = tuple[int, list[Cell]]
"""A row's number, as an editor or a spreadsheet shows it, and its cells."""
Span = tuple[int, int, int, int]
"""Merged cells: the first column from 0, the first row, the last column and the last row."""

MAX_BYTES = 100_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 16_384
MAX_CELLS = 20_000_000
SEARCHED_ROWS = 100
"""The header must be among this many rows that are neither empty nor comments."""
GZIP = b"\x1f\x8b"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WESTERN = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(0x80, 0x100)}


def is_empty(cells: Sequence[Cell]) -> bool:
    """Return whether a row holds nothing but white space."""
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def require_size(source: str, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    """Refuse a table that is too large, before its cells take up memory."""
    for count, limit, what, remedy in (
        (rows, MAX_ROWS, "rows", "thin or average the readings"),
        (columns, MAX_COLUMNS, "cells in a row", "give each reading a row of its own"),
        (max(cells, rows * columns), MAX_CELLS, "cells", "delete the columns that are not read"),
    ):
        if count > limit:
            raise InputError(f"{source} has more than the limit of {limit:,} {what}; {remedy}")


def unpack(content: bytes, source: str) -> bytes:
    """Return what a gzip file holds, without ever holding more than the limit."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            unpacked = stream.read(MAX_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{source} is not a readable gzip file: {error}") from None
    if len(unpacked) > MAX_BYTES:
        raise InputError(f"{source} unpacks to more than the limit of {MAX_BYTES // 10**6} MB")
    return unpacked


def text_lines(content: bytes, source: str, request: Request) -> tuple[list[str], bool]:
    """Return the lines of a text file, and whether any had to be taken as Windows-1252."""
    if request.sheet is not None:
        raise InputError(f"{source} is not a workbook, so it has no sheet {request.sheet!r}")
    text, guessed = decode(content, source, request.encoding)
    if len(re.findall("[\0-\x08\x0e-\x1f]", head := text[:2000])) > 3 + len(head) / 50:
        raise not_text(source)
    if not request.stored:
        require_size(source, rows=max(text.count("\n"), text.count("\r")))
    lines = io.StringIO(text.removesuffix("\x1a"), newline=None).readlines()
    for line in lines:
        if len(line) > MAX_COLUMNS:
            marks = max(*map(line.count, ",;\t|"), len(line.split(maxsplit=MAX_COLUMNS)) - 1)
            require_size(source, columns=marks + 1)
    return lines, guessed


def decode(content: bytes, source: str, encoding: str | None) -> tuple[str, bool]:
    """Return the text, and whether any of it had to be taken as Windows-1252."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    head = content[:1000]
    unmarked = encoding is None and 4 * head.count(0) > len(head)
    if unmarked:  # UTF-16 without its mark
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
        guessed = False
    except (ValueError, LookupError) as error:
        if unmarked:
            raise not_text(source) from None
        if encoding is not None:
            raise InputError(
                f"{source} cannot be read as {encoding} (see encoding=): {error}"
            ) from None
        text = content.decode("utf-8", "surrogateescape").translate(_WESTERN)
        guessed = True
    return text.replace("\ufeff", ""), guessed


def workbook_rows(content: bytes, source: str, request: Request) -> tuple[list[Row], list[Span]]:
    """Return the filled rows and the merged cells of the sheet that holds the observations."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = archive.namelist()
            if not any(re.match(r"xl/work.*\.xml$|.*workbook\.xml$", name) for name in members):
                refuse_format(content[:100] + " ".join(members).encode(), source, ZIPPED)
            if sum(member.file_size for member in archive.infolist()) > MAX_BYTES:
                raise InputError(
                    f"{source} unpacks to more than the limit of {MAX_BYTES // 10**6} MB; "
                    "save the table as CSV"
                )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            stored, written = (_open_workbook(content, results) for results in (True, False))
            title = _choose_sheet(stored, source, request)
            return list(_sheet_rows(stored[title], written[title], source)), _merged(stored[title])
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


def _choose_sheet(workbook: Any, source: str, request: Request) -> str:
    titles = [sheet.title for sheet in workbook.worksheets]
    if request.sheet is not None:
        if request.sheet not in titles:
            raise InputError(f"{source} has no sheet {request.sheet!r}, only {titles}")
        return request.sheet

    def likeness(row: Sequence[Any]) -> tuple[bool, int]:
        cells = [cell for cell in row if isinstance(cell, str)]
        return (True, 0) if is_complete(cells) else (False, len([*known_names(cells, request)]))

    scores = {}
    for sheet in workbook.worksheets:
        rows = (row for row in islice(sheet.values, 100 * SEARCHED_ROWS) if any(row))
        scores[sheet.title] = max(map(likeness, islice(rows, SEARCHED_ROWS)), default=(False, -1))
    best = max(scores.values())
    tables = [title for title in titles if scores[title] == best]
    if len(tables) > 1 and best[1] >= 0:
        raise InputError(
            f"{source} has observations on several sheets, {tables}; "
            "put them on one, or choose with read_observations(sheet=...)"
        )
    return tables[0]


def _sheet_rows(stored: Any, written: Any, source: str) -> Iterator[Row]:
    count = 0
    for number, (cells, formulas) in enumerate(zip(stored.rows, written.values, strict=True), 1):
        count += len(cells)
        require_size(source, rows=number, cells=count)
        row = [_cell(cell, formula) for cell, formula in zip(cells, formulas, strict=True)]
        if not is_empty(row):
            yield number, row


def _merged(sheet: Any) -> list[Span]:
    """Find the merged cells in the XML: openpyxl lists them only after it has built each cell."""
    from openpyxl.utils import range_boundaries

    with sheet._get_source() as stream:
        names = re.findall(rb"""mergeCell\s+ref=["'](\w+:\w+)""", stream.read())
    spans = (range_boundaries(name.decode()) for name in names)
    return [(left - 1, top, right - 1, bottom) for left, top, right, bottom in spans]


def _cell(cell: Any, formula: Any) -> Cell:
    if cell.value is None:
        uncalculated = formula is not None and cell.data_type == "n"
        return "a formula that was never calculated" if uncalculated else ""
    if type(cell.value) not in (int, float):
        return str(cell.value)
    return Share(cell.value) if cell.number_format.endswith("0%") else float(cell.value)

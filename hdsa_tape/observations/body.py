"""A table of a text file or a workbook, as columns of cells under their headings."""

from __future__ import annotations

import csv
import re
import sys
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import lines as text
from hdsa_tape.observations.header import Heading, heading, text_of
from hdsa_tape.observations.layout import SheetLayout, is_datum, text_layout, workbook_layout
from hdsa_tape.observations.numerals import Cell
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.sheets import (
    Row,
    Span,
    is_empty,
    require_size,
    text_lines,
    workbook_rows,
)
from hdsa_tape.observations.table import TEXTS, fold, listed
from hdsa_tape.progress import Progress

CHUNK = 500
"""Rows turned into columns at a time: so few that Python's collector seldom sees them."""
COLUMNS_SHOWN = 40
SHARED_CELLS = 8_000_000
"""Beyond this many, equal cells share one string: each would take 60 bytes."""


@dataclass
class Sheet:
    """The body of a table.

    Attributes
    ----------
    header_row, row
        The number of the header's row, None if there is none and 0 in a DataFrame; and that of
        each row of the body.
    columns
        The cells below each heading.
    short
        The numbers of the rows that end early.
    above
        The rows above the header.
    preamble
        Those rows as lines of text, and the comments among them.
    faults
        The rows whose cells may have slipped into the wrong columns, with the cause.
    """

    source: str
    headings: list[Heading]
    header_row: int | None
    delimiter: str | None
    guessed_encoding: bool = False
    row: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    columns: list[list[Cell]] = field(default_factory=list)
    short: list[int] = field(default_factory=list)
    above: list[Row] = field(default_factory=list)
    preamble: list[str] = field(default_factory=list)
    merged: list[Span] = field(default_factory=list)
    faults: list[tuple[int, str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def label(self, column: int) -> str:
        """Return a column's name for a message, or else its number."""
        return repr(name[:60]) if (name := self.headings[column].text) else f"number {column}"

    def sample(self, column: int) -> list[Cell]:
        """Return the first cells of a column that are filled."""
        return list(islice(filter(text_of, self.columns[column]), 50))

    def refusal(self, cause: str) -> InputError:
        """Return a refusal about columns, which shows those that the file has."""
        shown = [
            self.label(i) + "".join(f" ({text_of(cell)[:20]!r})" for cell in self.sample(i)[:1])
            if self.header_row is None
            else self.label(i)
            for i in range(min(len(self.headings), COLUMNS_SHOWN))
        ]
        more = len(self.headings) - len(shown)
        found = ", ".join(shown) + (f" and {more} more" if more else "")
        where = f", row {self.header_row}:" if self.header_row else ":"
        if self.header_row is None:
            where = " has no header row:"
        return InputError(f"{self.source}{where} {cause}. The columns found are {found or 'none'}")

    def only(self, keep: NDArray[np.bool_]) -> Sheet:
        """Return the sheet with some of its rows."""
        if keep.all():
            return self
        kept = np.flatnonzero(keep).tolist()
        columns = [list(map(column.__getitem__, kept)) for column in self.columns]
        return replace(self, row=self.row[keep], columns=columns)


def read_sheet(content: bytes, source: str, request: Request, progress: Progress) -> Sheet:
    """Split a file into cells. Its content, not its name, says which kind it is."""
    if content.startswith(b"PK\x03\x04"):
        rows, merged = workbook_rows(content, source, request)
        if not rows:
            raise InputError(f"{source} is empty")
        layout = workbook_layout(rows, request)
        sheet = _headed(source, layout, None if layout.header is None else rows[layout.header][0])
        ends = [right + 1 for _, first, right, _ in merged if first == sheet.header_row]
        sheet.headings += [heading("")] * (max(ends, default=0) - len(sheet.headings))
        require_size(source, len(rows), len(sheet.headings))
        top = layout.body if layout.header is None else layout.header
        sheet.above = rows[: layout.header or 0]
        sheet.preamble = [" ".join(map(text_of, cells)) for _, cells in rows[:top]]
        sheet.merged = merged
        repeated = [cells for _, cells in rows[layout.header or 0 : layout.body]]
        _fill(sheet, iter(rows[layout.body :]), repeated, request, progress, rows[-1][0])
        return sheet

    lines, guessed = text_lines(content, source, request)
    if not any(line.strip(',; \t\n"') for line in lines):
        raise InputError(f"{source} is empty")
    try:
        layout = text_layout(lines, request)
        sheet = _headed(source, layout, None if layout.header is None else layout.header + 1)
        sheet.guessed_encoding = guessed
        delimiter = str(layout.delimiter)
        width = len(layout.names)
        count = text.cell_count(lines, delimiter)
        if not request.stored:
            require_size(source, len(lines) - layout.body, width, count)
        sheet.preamble = [line for i, line in enumerate(lines[: layout.body]) if i != layout.header]
        top = layout.header or 0
        head = [text.split(line, delimiter, width) for line in lines[: layout.body]]
        sheet.above = [(i + 1, head[i]) for i in range(top) if not text.is_comment(lines[i])]
        if delimiter in (text.SPACE, text.SPACES):
            header = "" if layout.header is None else lines[top]
            body = text.spaced_rows(lines, layout.body, delimiter, width, header)
        else:
            body = text.delimited_rows(lines, layout.body, delimiter, source)
        repeated = [] if layout.header is None else [layout.names, *head[top:]]
        if count > SHARED_CELLS:
            body = ((number, [*map(sys.intern, map(str, cells))]) for number, cells in body)
        _fill(sheet, body, repeated, request, progress, len(lines))
    except csv.Error as error:
        raise InputError(f"{source} is not a table: {error}") from None
    return sheet


def _headed(source: str, layout: SheetLayout, row: int | None) -> Sheet:
    headings = [heading(name) for name in layout.names]
    for i, unit in enumerate(layout.units[: len(headings)]):
        if unit and not headings[i].unit:
            headings[i] = replace(headings[i], unit=unit)
    return Sheet(source, headings, row, layout.delimiter)


def _fill(
    sheet: Sheet,
    rows: Iterator[Row],
    repeated: list[list[Cell]],
    request: Request,
    progress: Progress,
    last: int,
) -> None:
    """Turn the rows into columns, without empty rows, comments and the headers of joined files."""
    width = len(sheet.headings)
    sheet.columns = [[] for _ in range(width)]
    numbers: list[int] = []
    # By index: the rows of another length, and those that may be no data.
    odd: dict[int, list[Cell]] = {}
    starts = {cells[0] for cells in repeated if cells}
    usual = text.USUAL if sheet.delimiter else ()
    while chunk := list(islice(rows, CHUNK)):
        kept = []
        for number, cells in chunk:
            first: Any = cells[0] if cells else ""
            if len(cells) != width or not usual or first[:1] not in usual or first in starts:
                if is_empty(cells) or (first in starts and cells in repeated):
                    continue
                if len(cells) != width or text_of(first).startswith(text.COMMENTS):
                    odd[len(numbers)] = cells
                    cells = [*cells, *[""] * width][:width]
            numbers.append(number)
            kept.append(cells)
        for column, more in zip(sheet.columns, zip(*kept, strict=True), strict=False):
            column.extend(more)
        progress.update(chunk[-1][0] / last, "splitting the lines")
    sheet.row = np.array(numbers, np.int64)
    keep = np.ones(len(numbers), bool)
    if width and not request.stored:
        keep[_comments(sheet, odd, request)] = False
        keep[_footer(sheet, odd, keep)] = False
    _check_lengths(sheet, {numbers[i]: cells for i, cells in odd.items() if keep[i]}, keep.sum())
    body = sheet.only(keep)
    sheet.row = body.row
    sheet.columns = body.columns


def _comments(sheet: Sheet, odd: dict[int, list[Cell]], request: Request) -> list[int]:
    """Tell comments, and rows that are commented out, from names such as `#1` and `% clay`."""
    marked = [i for i, cells in odd.items() if text_of(cells[0]).startswith(text.COMMENTS)]
    if not marked:
        return []
    others = {
        fold(t) for t in map(text_of, set(sheet.columns[0])) if not t.startswith(text.COMMENTS)
    }
    role = sheet.headings[0].role
    numeric = role not in ("", *TEXTS) or (sheet.header_row is None and any(map(is_datum, others)))
    comments = []
    lost = []
    for i in marked:
        name = text_of(odd[i][0])
        bare = fold(text.uncommented(name))
        spaced = sheet.delimiter in (text.SPACE, text.SPACES)
        fits = len(odd[i]) > 1 and (len(odd[i]) == len(sheet.headings) or not spaced)
        if fits and any(map(is_datum, odd[i][1:])):
            numbered = re.fullmatch(r"#\d\w*", name) and not numeric
            named = bare not in others if role == "quantity" else not others and not is_datum(bare)
            if name in request.stations or numbered or (named and bare):
                continue
            lost.append(sheet.row[i])
        comments.append(i)
    if lost:
        sheet.notes.append(f"rows that are comments are not read: {listed(lost)}")
    return comments


def _footer(sheet: Sheet, odd: dict[int, list[Cell]], keep: NDArray[np.bool_]) -> list[int]:
    """Find the lines of words that end a file, such as a credit or a logger's "END OF DATA"."""
    footer = []
    for i in np.flatnonzero(keep)[:0:-1][:20].tolist():
        cells = [*filter(None, map(text_of, odd.get(i) or [c[i] for c in sheet.columns]))]
        line = " ".join(cells)
        spaced = sheet.delimiter in (text.SPACE, text.SPACES) and i in odd
        words = len(re.findall(r"[^\W\d]{2,}", line)) > 1 and not any(map(is_datum, cells))
        words |= not any(map(str.isalnum, line))  # a rule, or a fence of Markdown
        if not (words and (len(cells) == 1 or spaced)) or re.search(r"\d[,;\t |]+[-\d]", line):
            break
        footer.append(i)
    if footer:
        sheet.notes.append(f"the words below the table are not read: {listed(sheet.row[footer])}")
    return footer


def _check_lengths(sheet: Sheet, odd: dict[int, list[Cell]], size: int) -> None:
    width = len(sheet.headings)
    delimiter = sheet.delimiter
    lengths = {len(cells) for cells in odd.values()} | ({width} if len(odd) < size else set())
    # An unquoted decimal comma pushes an empty last cell out too, unless all rows end in a comma.
    uneven = delimiter == "," and len(lengths) > 1
    hint = "; with decimal commas, separate the columns by semicolons" if delimiter == "," else ""
    spaced = delimiter in (text.SPACE, text.SPACES)
    if spaced:
        hint = "; between spaces, write NA for a gap and put a name of several words in quotes"
    for number, cells in odd.items():
        long = len(cells) > width and (uneven or not is_empty(cells[width:]))
        if delimiter is not None and (long or (spaced and len(cells) < width)):
            sheet.faults.append(
                (number, f"it has {len(cells)} cells, but the header has {width}{hint}")
            )
        elif len(cells) < width:
            sheet.short.append(number)

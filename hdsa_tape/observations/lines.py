"""Splitting lines of text into cells, at a delimiter or at spaces.

The delimiter is a comma, a semicolon, a tab, | or spaces. A line that starts with #, %, ! or // is
a comment. The header may be one, and `#1` is a station's name.
"""

from __future__ import annotations

import csv
import re
import string
from collections.abc import Iterator, Sequence
from itertools import islice, repeat
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.observations.dates import is_clock, is_date
from hdsa_tape.observations.numerals import Cell
from hdsa_tape.observations.sheets import Row

SPACE = " "
SPACES = "  "
"""Any white space; and two spaces or more, between cells that may hold single ones."""
DELIMITERS = (",", ";", "\t", "|", SPACE, SPACES)
COMMENTS = ("#", "%", "!", "//")
USUAL = frozenset(string.ascii_letters + string.digits + "+-.")
"""A row of full width that starts with one of these is neither empty nor a comment."""
_WORD = re.compile(r'"([^"]*)"(?!\S)|(\S+)')
_NAME = re.compile(r'"([^"]*)"(?!\S)|((?:[^\s(\[]+ ?)?[(\[][^)\]]*[)\]]\S*|\S+)')


def is_comment(line: Cell) -> bool:
    """Return whether a line starts as a comment does. `#1` is the name of a station."""
    text = line.lstrip(' \t"') if isinstance(line, str) else ""
    return text.startswith(COMMENTS) and not re.match(r"#\d", text)


def uncommented(line: str) -> str:
    """Return a comment without its mark, and without a label such as "columns:"."""
    return re.sub(r"(?i)^\s*[#%!/]+ *(?:(?:columns|fields|variables) ?[:=])? *", "", line)


def split(line: str, delimiter: str, width: int = 0) -> list[Any]:
    """Return the cells of one line. At spaces, `width` says whether a date keeps its clock."""
    if delimiter not in (SPACE, SPACES):
        return next(_records([line], delimiter), [])
    if delimiter == SPACES:
        return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    cells = [quoted or word for quoted, word in _WORD.findall(line)]
    if 0 < width < len(cells):
        remark = next((i for i in range(width, len(cells)) if cells[i].startswith("#")), None)
        cells = cells[:remark]
        for i in range(len(cells) - 1):
            if i + 1 < len(cells) > width and is_date(cells[i]) and is_clock(cells[i + 1]):
                cells[i : i + 2] = [f"{cells[i]} {cells[i + 1]}"]
    return cells


def split_names(lines: Sequence[str], delimiter: str) -> list[Any]:
    """Return the cells of the header that starts these lines. A name may be wrapped over a few."""
    if delimiter == SPACE:  # a unit in brackets belongs to the name before it
        return [quoted or name for quoted, name in _NAME.findall(lines[0])]
    return split(lines[0], SPACES) if delimiter == SPACES else next(_records(lines, delimiter), [])


def _records(lines: Any, delimiter: str) -> Any:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def cell_count(lines: list[str], delimiter: str) -> int:
    """Return about how many cells some lines have, without keeping any."""
    if delimiter in (SPACE, SPACES):
        return sum(map(len, map(str.split, lines)))
    return len(lines) + sum(map(str.count, lines, repeat(delimiter)))


def delimited_rows(lines: list[str], start: int, delimiter: str, source: str) -> Iterator[Row]:
    """Yield the rows from one line on. A cell in quotes may hold line breaks."""
    # The quotation marks of a comment need not pair.
    rest = islice(lines, start, None)
    records = _records(
        (x.replace('"', "") if x[0] == "#" and x.count('"') % 2 else x for x in rest), delimiter
    )
    mark = re.escape(delimiter)
    swallowed_row = re.compile(rf"\n.*{mark}[^\n{mark}]*\d")
    number = start + 1
    for cells in records:
        end = start + records.line_num
        if end > number and any(swallowed_row.search(cell) for cell in cells):
            raise InputError(f"{source}, row {number}: a quotation mark is not closed")
        yield number, cells
        number = end + 1


def spaced_rows(
    lines: list[str], start: int, delimiter: str, width: int, header: str
) -> Iterator[Row]:
    """Yield the rows from one line on. A row stays short if its empty cells cannot be placed."""
    filled = [line for line in lines[start : start + 200] if line.strip() and not is_comment(line)]
    full = [line for line in filled if len(line.split()) == width]
    runs = {run for line in (*full, header) for run in re.findall(" +", line.strip())}
    spans = _spans(full, header, width) if runs - {" "} else []
    for number, line in enumerate(islice(lines, start, None), start + 1):
        cells: list[Any] = line.split()
        if len(cells) != width or '"' in line or delimiter == SPACES:
            cells = split(line, delimiter, width)
        if 0 < len(cells) < width:
            if len(runs) == 1 and len(exact := split_at_each(line, *runs)) == width:
                cells = exact
            elif spans:
                cells = _aligned(line, spans) or cells
        yield number, cells


def split_at_each(line: str, run: str = " ") -> list[str]:
    """Split as a program wrote it: each run of spaces ends a cell, and two leave one empty."""
    return next(csv.reader([line.replace(run, " ")], delimiter=" "), [])


def _spans(full: list[str], header: str, width: int) -> list[tuple[int, int]]:
    """Return where each column stands in a line, if the columns are aligned."""
    places = [[word.span() for word in re.finditer(r"\S+", line)] for line in full]
    if len(names := [name.span() for name in _NAME.finditer(header)]) == width:
        places.append(names)
    spans = [(min(c)[0], max(end for _, end in c)) for c in zip(*places, strict=True)]
    apart = all(left[1] <= right[0] for left, right in zip(spans, spans[1:], strict=False))
    return spans if apart and len(places) > 1 else []


def _aligned(line: str, spans: list[tuple[int, int]]) -> list[str] | None:
    cells = [""] * len(spans)
    for word in re.finditer(r"\S+", line):
        under = [
            i for i, (start, end) in enumerate(spans) if start < word.end() and word.start() < end
        ]
        if len(under) != 1 or cells[under[0]]:
            return None
        cells[under[0]] = word[0]
    return cells

"""Finding the header of a table, its row of units and its delimiter.

A header is a row of names that is as wide as the rows of numbers below it. Names that we know
choose among such rows, so that a title or a comment is not taken for one.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from itertools import islice

from hdsa_tape.observations import units, zones
from hdsa_tape.observations.dates import is_clock, is_date, is_since, order_of
from hdsa_tape.observations.header import heading, is_complete, known_names, text_of
from hdsa_tape.observations.lines import (
    DELIMITERS,
    SPACE,
    SPACES,
    is_comment,
    split,
    split_at_each,
    split_names,
    uncommented,
)
from hdsa_tape.observations.numerals import Cell, is_gap, is_number
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.sheets import SEARCHED_ROWS, Row

COMPARED_ROWS = 20
"""How many rows below a header must fit it."""
SEARCHED_COMMENTS = 50
"""How far above the data a header may stand in a comment."""
_FIRM = DELIMITERS[:3]
_PROSE = re.compile(
    r"(?i)\b(at|of|the|and|for|is|are|from|to|with|by|was|were|on)\b|[.:]\s*$|[,;:] "
)
_RDB_FORMAT = re.compile(r"\d*[sdn]")


@dataclass(frozen=True)
class SheetLayout:
    """Where a table's parts are. Places count lines, or a workbook's filled rows, from 0.

    Attributes
    ----------
    header, body
        The place of the header, None if there is none; and the first place after it and its units.
    names, units
        One a column, and empty where the file has none.
    """

    header: int | None
    body: int
    names: list[Cell]
    delimiter: str | None
    units: list[str] = field(default_factory=list)


@lru_cache(1 << 16)
def is_datum(cell: Cell) -> bool:
    """Return whether a cell is a number, a date or a time of day."""
    return is_number(cell) or is_date(cell) or is_clock(cell)


def text_layout(lines: list[str], request: Request) -> SheetLayout:
    """Return the layout of lines of text."""

    def names(place: int, delimiter: str | None) -> list[Cell]:
        line = lines[place]
        block = [uncommented(line)] if is_comment(line) else lines[place : place + 20]
        return split_names(block, str(delimiter))

    return _Search(
        (place for place, line in enumerate(lines) if line.strip(',; \t\n"')),
        lambda place: is_comment(lines[place]),
        names,
        lambda place, delimiter, width: _cells(lines[place], str(delimiter), width),
        DELIMITERS,
        request,
        lambda place: bool(_PROSE.search(re.sub(r"[(\[].*?[)\]]", "", uncommented(lines[place])))),
    ).layout()


def _cells(line: str, delimiter: str, width: int) -> list[Cell]:
    cells = split(line, delimiter, width)
    if delimiter == SPACE and len(cells) < width == len(exact := split_at_each(line)):
        return [*exact]
    return cells


def workbook_layout(rows: list[Row], request: Request) -> SheetLayout:
    """Return the layout of a workbook's rows."""
    return _Search(
        iter(range(len(rows))),
        lambda place: False,
        lambda place, _: rows[place][1],
        lambda place, *_: rows[place][1],
        (None,),
        request,
        lambda place: False,
    ).layout()


def _width(cells: Sequence[Cell]) -> int:
    """Return the number of cells up to the last that is filled."""
    return max((i for i, cell in enumerate(cells, 1) if text_of(cell)), default=0)


def _is_unit(cell: Cell) -> bool:
    text = text_of(cell)
    unit = units.tidy(text)
    marked = text.startswith(("(", "[")) or _RDB_FORMAT.fullmatch(text) or order_of(unit)
    zoned = zones.named_in(unit) == unit
    return bool(marked or zoned or units.kind_of(unit) or is_since(unit))


class _Search:
    """The first rows of a file, tried as headers under each delimiter."""

    def __init__(
        self,
        filled: Iterator[int],
        is_comment: Callable[[int], bool],
        names: Callable[[int, str | None], list[Cell]],
        cells: Callable[[int, str | None, int], list[Cell]],
        delimiters: Sequence[str | None],
        request: Request,
        is_prose: Callable[[int], bool],
    ) -> None:
        self.names = cache(names)
        self.cells = cache(cells)
        self.is_prose = is_prose
        self.delimiters = delimiters
        self.request = request
        self.plain: list[int] = []
        self.comments: list[int] = []
        for place in islice(filled, 100 * SEARCHED_ROWS):
            (self.comments if is_comment(place) else self.plain).append(place)
            if len(self.plain) == SEARCHED_ROWS + COMPARED_ROWS:
                break

    def layout(self) -> SheetLayout:
        searched = self.plain[:SEARCHED_ROWS]
        found = self._complete(searched) or self._complete_comment()
        if found is None:
            known, found = self._best(self._fitting(searched))
            if known < 2:
                first = self._first_data()
                above = [place for place in self.comments if place < first][-SEARCHED_COMMENTS:]
                more, other = self._best(self._commented(above, first))
                # A title may stand above a header that is a comment.
                if other and (not found or (more > known and other.body > found.body)):
                    found = other
                found = found or self._named(searched)
        return self._with_units(found) if found else self._bare()

    def _known(self, cells: list[Cell]) -> int:
        return len({heading(cells[i]).name.lower() for i in known_names(cells, self.request)})

    def _below(self, place: int) -> list[int]:
        return [other for other in self.plain if other > place][:COMPARED_ROWS]

    def _data(self, place: int, delimiter: str | None, width: int) -> list[list[Cell]]:
        """Return the rows of data that start within three rows below a place."""
        rows = [self.cells(other, delimiter, width) for other in self._below(place)]
        if not any(any(map(is_datum, cells)) for cells in rows[:3]):
            return []
        return [cells for cells in rows if any(map(is_datum, cells))]

    def _share(self, rows: list[list[Cell]]) -> float:
        """Return the share of data among the cells: it is greatest under the right delimiter."""
        cells = [cell for row in rows for cell in row if not is_gap(cell)]
        return sum(map(is_datum, cells)) / max(len(cells), 1)

    @staticmethod
    def _best(
        scored: Iterator[tuple[tuple[float, ...], SheetLayout]],
    ) -> tuple[float, SheetLayout | None]:
        first: dict[tuple[object, ...], tuple[tuple[float, ...], SheetLayout]] = {}
        for score, layout in scored:  # files joined end to end repeat their header
            first.setdefault((layout.delimiter, *layout.names), (score, layout))
        score, best = max(first.values(), key=lambda pair: pair[0], default=((0,), None))
        return score[0], best

    def _complete(self, places: list[int]) -> SheetLayout | None:
        """Find the first row with our own names. It is the header even if the rows do not fit."""
        for place in places:
            options = {d: self.names(place, d) for d in self.delimiters if d is None or d in _FIRM}
            if complete := [d for d, names in options.items() if is_complete(names)]:
                delimiter = max(complete, key=lambda d: self._known(options[d]))
                return self._refitted(SheetLayout(place, place + 1, options[delimiter], delimiter))
        return None

    def _complete_comment(self) -> SheetLayout | None:
        """Find our own names in a comment that data follow, and not another header."""
        first = self._first_data()
        found = self._complete([p for p in self.comments if p < first][-SEARCHED_COMMENTS:])
        if found and (below := self._below(found.body - 1)):
            cells = self.cells(below[0], found.delimiter, len(found.names))
            fits = len(cells) == len(found.names) or not self.request.columns
            return found if fits and any(map(is_datum, cells)) else None
        return found

    def _refitted(self, layout: SheetLayout) -> SheetLayout:
        """Try other delimiters for the body, if the header is a comment or tabs only align it."""
        place = layout.body - 1
        delimiter = layout.delimiter
        width = len([name for name in layout.names if text_of(name)])
        rows = self._data(place, delimiter, width)
        if rows and all(len(cells) == len(layout.names) == width for cells in rows):
            return layout
        others = DELIMITERS if place in self.comments else (SPACE,) if delimiter == "\t" else ()
        for other in others:
            fresh = self._data(place, other, width)
            numbers = sum(is_datum(cell) for cells in fresh for cell in cells)
            better = numbers > sum(is_datum(cell) for cells in rows for cell in cells)
            slipped = any(_width(cells) > len(layout.names) for cells in rows)
            if fresh and all(len(cells) == width for cells in fresh) and (better or slipped):
                return replace(layout, delimiter=other, names=[*filter(text_of, layout.names)])
        return layout

    def _fitting(self, places: list[int]) -> Iterator[tuple[tuple[float, ...], SheetLayout]]:
        first = self._first_data()
        for place in places:
            for order, delimiter in enumerate(self.delimiters):
                names = self.names(place, delimiter)
                if len([name for name in names if text_of(name)]) < 2:
                    continue
                numbers = [text_of(name) for name in names if is_datum(name)]
                # A row of data may hold a name that we know, as a quantity called t does.
                stations = self.request.stations.keys() & set(numbers)
                if numbers and not stations and place > first:
                    continue
                known = [*known_names(names, self.request)]
                numeric = bool(numbers)
                if not known and (numeric or all(map(_is_unit, names))):
                    continue
                width = _width(names)
                spaced = delimiter in (SPACE, SPACES)
                bodies = [SPACE, SPACES] if delimiter == SPACES else [delimiter]
                for body in bodies:
                    rows = self._data(place, body, width)
                    fit = sum(
                        len(cells) == width if spaced else len(cells) > 1 and _width(cells) <= width
                        for cells in rows
                    )
                    # Stations may be numbers. A name that we know then stands above numbers.
                    over = (i < len(row) and is_datum(row[i]) for row in rows for i in known)
                    if rows and 2 * fit >= len(rows) and (not numeric or 2 * sum(over) > len(rows)):
                        exact = any(len(cells) >= width for cells in rows)
                        score = (self._known(names), exact, place, not spaced, self._share(rows))
                        yield (*score, -order), SheetLayout(place, place + 1, names, body)

    def _first_data(self) -> int:
        """Return the place of the first row that is half numbers or more."""
        for place in self.plain:
            rows = (self.cells(place, delimiter, 0) for delimiter in self.delimiters)
            if any(sum(map(is_datum, row)) > 1 and self._share([row]) >= 0.5 for row in rows):
                return place
        return self.plain[0] if self.plain else self.comments[-1] + 1 if self.comments else 0

    def _commented(
        self, places: list[int], first: int
    ) -> Iterator[tuple[tuple[float, ...], SheetLayout]]:
        for place in places:
            for order, delimiter in enumerate(self.delimiters):
                names = self.names(place, delimiter)
                names = names[: _width(names)]
                known = self._known(names)
                prose = delimiter == SPACE and self.is_prose(place)
                if len(names) < 2 or prose or any(map(is_datum, names)):
                    continue
                if not known and all(map(_is_unit, names)):
                    continue
                for body in self.delimiters:
                    rows = self._data(first - 1, body, len(names))
                    if 2 * sum(len(names) in (len(row), _width(row)) for row in rows) > len(rows):
                        score = (known, place, self._share(rows), -order)
                        yield score, SheetLayout(place, place + 1, names, body)

    def _named(self, places: list[int]) -> SheetLayout | None:
        """Find a header by its names alone, so that the rows that do not fit it can be named."""
        scored = (
            ((self._known(names), -place), SheetLayout(place, place + 1, names, delimiter))
            for place in places
            for delimiter in self.delimiters
            if not any(map(is_datum, names := self.names(place, delimiter)))
            and not (delimiter == SPACE and self.is_prose(place))
        )
        known, layout = self._best(scored)
        return layout if known > 1 else None

    def _bare(self) -> SheetLayout:
        first = self._first_data()
        tables = {d: self._data(first - 1, d, 0) for d in self.delimiters}
        widths = {d: max(map(_width, rows), default=0) for d, rows in tables.items()}
        best = max(tables, key=lambda d: (widths[d] > 1, self._share(tables[d])))
        if widths[best] == 1 and self._known(names := self.names(first, best)):
            return SheetLayout(
                first, first + 1, names, best
            )  # one column, such as a list of places
        return SheetLayout(None, first, [""] * widths[best], best)

    def _with_units(self, layout: SheetLayout) -> SheetLayout:
        """Pass over rows of units and of formats, and keep the units."""
        place = layout.body - 1
        width = len(layout.names)
        delimiter = layout.delimiter
        if any(isinstance(name, str) and "\n" in name for name in layout.names):
            place += sum(str(name).count("\n") for name in layout.names) if delimiter else 0
            layout = replace(layout, body=place + 1)
        rows = self._data(place, delimiter, width)
        if not rows or self.request.stored:
            return layout
        numeric = {i for row in rows for i, cell in enumerate(row) if is_datum(cell)}
        for other in sorted(p for p in (*self.plain, *self.comments) if p > place)[:2]:
            comment = other in self.comments
            options = (self.names(other, d) for d in self.delimiters if comment)
            listed = next((c for c in options if len(c) == width and all(map(_is_unit, c))), [])
            cells = [
                text_of(c) for c in (listed if comment else self.cells(other, delimiter, width))
            ]
            if re.fullmatch(r"[-=:+]{3,}", "".join(cells)):  # a rule below the names
                layout = replace(layout, body=other + 1)
                continue
            texts = [cells[i] for i in sorted(numeric) if i < len(cells) and not is_gap(cells[i])]
            measured = any(is_datum(cell) for cell in cells if cell != "1")
            if measured or not texts or cells == [*map(text_of, layout.names)]:
                break
            # One word among gaps may be a reading such as "dry"; a logger's "Avg" follows units.
            worded = len(texts) > 1 and not any(re.match(r"[<>+-]?\d*[.,]\d", t) for t in texts)
            second = bool(layout.units) and not any(t for i, t in enumerate(cells) if i == 0)
            if "1" in cells and not all(_is_unit(text) for text in texts if text != "1"):
                break
            if set(texts) == {"1"} or not (all(map(_is_unit, texts)) or worded or second):
                break
            if delimiter in (SPACE, SPACES) and len(cells) != width:
                if len(cells) != len(numeric):
                    break
                cells = [cells.pop(0) if i in numeric else "" for i in range(width)]
            formats = all(map(_RDB_FORMAT.fullmatch, cells)) and any(c[0].isdigit() for c in cells)
            stated = layout.units or ([] if formats else [units.tidy(cell) for cell in cells])
            layout = replace(layout, body=other + 1, units=stated)
        return layout

"""Numbers as people write them: with a decimal point or comma, and perhaps in groups of three.

If no number settles what 1,234 or 1.234 is, the usual mark is the decimal one: a comma between
semicolons, and otherwise a point.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Cell = str | float
"""Text, or a number that a workbook stores as one."""
GAPS = frozenset(("", ".", "?", "-", "--", "---", "–", "—", "na", "n/a", "n.a.", "#n/a", "#na"))
GAPS |= {"<na>", "nan", "-nan", "nat", "null", "none", "missing", "nodata", "no data", "\\n"}
"""How programs and people write that there is no number, in lower case."""


class Share(float):
    """A number that a workbook shows as a percentage."""


_OTHER = {".": ",", ",": "."}
_NUMERAL = {
    mark: re.compile(
        rf"[+-]?(?:\d+[{mark}]\d*|[{mark}]?\d+)(?:[eEdD][+-]?\d+)?"  # plain, or else in groups
        rf"|[+-]?[1-9]\d{{0,2}}([{_OTHER[mark]} '’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?",
        re.ASCII,
    )
    for mark in _OTHER
}
_PLAIN = {
    mark: str.maketrans({**dict.fromkeys(_OTHER[mark] + " '’"), mark: ".", "d": "e", "D": "e"})
    for mark in _OTHER
}
_GROUPS = {".": re.compile(r",\d{3},"), ",": re.compile(r"\.\d{3}\.")}  # 1,234,567 tells too
_LETTERS = "0123456789eE+- "
_TWO_READINGS = re.compile(r" *[+-]?[1-9]\d{0,2}[.,]\d{3} *")


def _tidy(text: str) -> str:
    if not text.isascii() and not any(c.isdigit() and not c.isdecimal() for c in text):
        # Full-width digits and no-break spaces; but not 10², which would become 102.
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return text.strip()


def _marks(text: str) -> list[str]:
    """Return the decimal marks under which the text is a number."""
    return [mark for mark, numeral in _NUMERAL.items() if numeral.fullmatch(text)]


def is_number(cell: Cell) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    return not isinstance(cell, str) or bool(_marks(_tidy(cell)))


def is_gap(cell: Cell) -> bool:
    """Return whether a cell says that it has no number."""
    return isinstance(cell, str) and cell.strip().lower() in GAPS


class Numerals:
    """Reads the numbers of one file.

    Most numbers, such as 0,5 or 1,234.5, have one reading. 1,234 and 1.234 have two. They are read
    as decimals if the file's other numbers use that mark alone or, where those say nothing, if it
    is the mark that goes with the delimiter. Failing that, the numbers that are not read may
    settle it. Otherwise they are refused.

    Parameters
    ----------
    columns
        All the cells that will be read.
    gaps
        More words that stand for no number, in lower case.
    decimal
        The mark, if the user states it.
    others
        The cells that will not be read.
    """

    def __init__(
        self,
        columns: Sequence[Sequence[Cell]],
        delimiter: str | None,
        gaps: Collection[str],
        decimal: str | None,
        others: Iterable[Sequence[Cell]],
    ) -> None:
        self._gaps = gaps
        self._stated = decimal
        self.doubt: str | None = None
        if delimiter is None:
            columns = [[cell for cell in cells if isinstance(cell, str)] for cells in columns]
        self._decimal_marks = {decimal} if decimal else _evident(columns)
        if self._decimal_marks:
            return
        usual = "," if delimiter == ";" else "."
        held = {mark for mark in _OTHER for cells in columns if mark in "".join(map(str, cells))}
        self._decimal_marks = {usual}
        if held and _evident(others) == {_OTHER[usual]}:
            self._decimal_marks = {usual} if usual in held else held
            self.doubt = (
                f"{min(self._decimal_marks)!r} is taken for the decimal mark, which the numbers "
                "that are read leave open; decimal= can say otherwise"
            )

    def column(self, cells: Sequence[Cell]) -> tuple[NDArray[np.float64], list[tuple[int, str]]]:
        """Return the numbers, NaN at a gap, and the index and fault of each bad cell."""
        numbers = self._plain(cells)
        faults = []
        outcomes: dict[Cell, float | str] = {}
        for i in np.flatnonzero(np.isnan(numbers)).tolist():
            if (outcome := outcomes.get(cells[i])) is None:
                outcome = outcomes[cells[i]] = self._read(cells[i])
            if isinstance(outcome, str):
                faults.append((i, outcome))
            else:
                numbers[i] = outcome
        return numbers, faults

    def _plain(self, cells: Sequence[Any]) -> NDArray[np.float64]:
        """Read quickly what `float` reads rightly, and leave NaN for the rest."""
        mark = next(iter(self._decimal_marks)) if len(self._decimal_marks) == 1 else ""
        letters = _LETTERS + mark
        try:
            if not "".join(cells).translate(dict.fromkeys(map(ord, letters))):
                texts = (cell.replace(",", ".") for cell in cells) if mark == "," else cells
                return np.fromiter(map(float, texts), float, len(cells))
        except (TypeError, ValueError):
            pass

        def number(cell: Any) -> float:
            try:
                return math.nan if cell.strip(letters) else float(cell.replace(",", "."))
            except ValueError:
                return math.nan
            except AttributeError:  # a workbook's number
                return cell

        return np.fromiter(map(number, cells), float, len(cells))

    def _read(self, cell: Cell) -> float | str:
        """Return a cell's number, NaN if it is a gap, or else why there is none."""
        if not isinstance(cell, str):
            return cell
        text = _tidy(cell)
        if is_gap(text) or text.casefold() in self._gaps:
            return math.nan
        if not (marks := _marks(text)):
            return f"{text[:40]!r} is not a number"
        mark = marks[0]
        if len(marks) == 2 and ("." in text or "," in text):
            mark = "." if "." in text else ","
            if self._stated:
                mark = self._stated
            elif self._decimal_marks != {mark}:
                return (
                    f"{text!r} is ambiguous, as {mark!r} may mark decimals or thousands; "
                    f"write {text}0 or {text.replace(mark, '')}, or name the mark with decimal="
                )
        return float(text.translate(_PLAIN[mark]))


def _evident(columns: Iterable[Any]) -> set[str]:
    """Return the marks that some number of these columns of text can only have as decimal."""
    evident: set[str] = set()
    for texts in columns:
        joined = "\n".join(texts)
        for mark in set(_OTHER) - evident:
            if mark in joined or not joined.isascii() or _GROUPS[mark].search(joined):
                telling = (t for t in texts if not _TWO_READINGS.fullmatch(t))
                if any(_marks(_tidy(t)) == [mark] for t in telling if _may_hold(t, mark)):
                    evident.add(mark)
    return evident


def _may_hold(text: str, mark: str) -> bool:
    return mark in text or not text.isascii() or text.count(_OTHER[mark]) > 1

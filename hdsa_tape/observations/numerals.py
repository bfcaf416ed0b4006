"""Numbers as people write them: with a decimal point or comma, and perhaps in groups of three."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable

from hdsa_tape.observations.header import Cell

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


class Numerals:
    """Reads the numbers of one file.

    Most numbers, such as 0,5 or 1,234.5, have one reading. 1,234 and 1.234 have two. They are read
    as decimals if the file's other numbers use that mark alone or, where those say nothing, if it
    is the mark that goes with the delimiter. Otherwise they are refused.
    """

    def __init__(self, cells: Iterable[Cell], delimiter: str | None) -> None:
        self._marks = {cell: _marks(_tidy(cell)) for cell in set(cells) if isinstance(cell, str)}
        evident = {marks[0] for marks in self._marks.values() if len(marks) == 1}
        self._decimal_marks = evident or {"," if delimiter == ";" else "."}

    def read(self, cell: Cell) -> float:
        """Return a cell's number, or NaN if it is empty. A ValueError says why there is none."""
        if not isinstance(cell, str):
            return cell
        text, marks = _tidy(cell), self._marks[cell]
        if not text:
            return math.nan
        if not marks:
            raise ValueError(f"{text[:40]!r} is not a number")
        mark = marks[0]
        if len(marks) == 2 and ("." in text or "," in text):
            mark = "." if "." in text else ","
            if self._decimal_marks != {mark}:
                raise ValueError(
                    f"{text!r} is ambiguous, as {mark!r} may mark decimals or thousands; "
                    f"write {text}0 or {text.replace(mark, '')}"
                )
        return float(text.translate(_PLAIN[mark]))

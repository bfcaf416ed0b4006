"""Finding the header of a table, and the columns that it names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hdsa_tape.observations.table import AXES, fold

Cell = str | float
"""Text, or a number that a workbook stores as one."""
Row = tuple[int, list[Cell]]
"""A row's number, as an editor or a spreadsheet shows it, and its cells."""

SEARCHED_ROWS = 100
"""The header must be among this many rows that are not empty."""
REQUIRED = ("quantity", "value")
_SPELLINGS = {
    "quantity": "quantity variable",
    **{axis: f"{axis} {axis}coordinate {axis}coord" for axis in AXES},
    "station": "station",
    "experiment": "experiment",
    "time": "time t",
    "value": "value measurement",
    "standard_deviation": "standarddeviation std stdev stddev sd sigma σ deviation",
}
_COLUMNS = {word: column for column, words in _SPELLINGS.items() for word in words.split()}
_UNIT = re.compile(r"[(\[].*[)\]]$")


def column_of(cell: Cell) -> str | None:
    """Return the column that a header cell names, whatever its case, spacing and unit."""
    if not isinstance(cell, str) or len(cell) > 100:
        return None
    return _COLUMNS.get(re.sub(r"[\W_]", "", _UNIT.sub("", fold(cell))))


def likeness(cells: Sequence[Cell]) -> tuple[bool, int]:
    """Return whether a row has the required columns, and how many known ones it has."""
    columns = {column_of(cell) for cell in cells} - {None}
    return columns.issuperset(REQUIRED), len(columns)


def is_empty(cells: Sequence[Cell]) -> bool:
    """Return whether a row holds nothing but white space."""
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)

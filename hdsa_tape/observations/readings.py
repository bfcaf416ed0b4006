"""What any kind of file is read into, before it becomes a table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.observations import units
from hdsa_tape.observations.entries import coded
from hdsa_tape.observations.projections import Georeference, MapProjection
from hdsa_tape.observations.table import fold

DEVIATION = "standard_deviation"
MULTIPLE = re.compile(r"(?i)\b(1\.\d+|[2-9]|two|three)[ -]?(σ|sigma|sd)|\b9\d ?%")
"""Words for an error that is several standard deviations."""


@dataclass
class Readings:
    """What a file holds, before it is a table.

    Attributes
    ----------
    numbers, names
        Our columns, with an entry a row; one name may stand for all rows. A gap is a NaN value.
    units
        Of the columns of numbers, where the file states them. The name `unit` has one a row.
    calendar
        That of times which count from a date.
    unused_note
        The note that lists the columns which are not read, if there are any.
    value_units
        By quantity, the unit that its values were brought to, if its rows state several.
    converted_from
        The unit that the values had before `unit=` was applied.
    description
        The name of the values in the file, and whatever else it says that they are.
    projection
        The one that brought the places to the mesh's system, once that is done.
    """

    source: str
    row: NDArray[np.int64]
    numbers: dict[str, NDArray[np.float64]]
    names: dict[str, Any]
    units: dict[str, str]
    notes: list[str] = field(default_factory=list)
    calendar: str = "standard"
    unused_note: str | None = None
    value_units: dict[str, str] = field(default_factory=dict)
    converted_from: str = ""
    georeference: Georeference = field(default_factory=Georeference)
    description: str = ""
    projection: MapProjection | None = None

    def keep(self, rows: NDArray[np.bool_]) -> None:
        """Drop the other rows."""
        self.row = self.row[rows]
        self.numbers = {name: column[rows] for name, column in self.numbers.items()}
        self.names = {k: v if isinstance(v, str) else v[rows] for k, v in self.names.items()}

    def groups(self, name: str) -> Iterator[tuple[str, Any]]:
        """Yield each distinct entry of a column of names, with the indices of its rows."""
        tidy = {"quantity": fold, "unit": units.tidy}.get(name, str)
        names, codes = coded(self.names.get(name, ""), len(self.row), tidy)
        order = np.argsort(codes, kind="stable")
        yield from zip(names, np.split(order, np.cumsum(np.bincount(codes))[:-1]), strict=True)


def fill_faults(name: str, found: Any, rows: Any) -> Iterator[tuple[int, str]]:
    """Yield the first row of each of the fill values of a column, with what to do about it."""
    marks, first, counts = np.unique(found, return_index=True, return_counts=True)
    for mark, row, count in zip(marks, rows[first], counts, strict=True):
        others = f", here and in {count - 1:,} more," if count > 1 else ""
        yield (
            row,
            f"the {name.replace('_', ' ')} {mark:.10g}{others} looks like a fill value; "
            f"skip it with missing={mark:.10g}, or pass missing=() if it is real",
        )

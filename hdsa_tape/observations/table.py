"""The table of point observations. It needs neither a mesh nor Firedrake."""

from __future__ import annotations

import csv
import io
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError

AXES = ("x", "y", "z")
FORMULA_MARKS = ("=", "+", "-", "@", "'")
"""A name that starts with one of these is written behind an apostrophe, to stay text in a sheet."""
FAULTS_SHOWN = 5
TEXTS = ("quantity", "station", "experiment")
COLUMNS = (*TEXTS, "coordinates", "value", "time", "standard_deviation")
Names = str | Sequence[str] | NDArray[Any]
Codes = NDArray[np.int64]


class DuplicateRowsError(InputError):
    """A refusal of a table that names, among its faults, two rows of one reading."""


def fold(name: str) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(folded.split())


def refuse_rows(
    source: str, faults: Iterable[tuple[int, str]], error: type[InputError] = InputError
) -> None:
    """Raise one error for all the (row, cause) pairs, if there are any."""
    ordered = sorted(set(faults))
    if ordered:
        shown = "; ".join(f"row {row}: {cause}" for row, cause in ordered[:FAULTS_SHOWN])
        hidden = len(ordered) - FAULTS_SHOWN
        if hidden > 0:
            shown += f"; and {hidden} more"
        raise error(f"{source}, {shown}")


def listed(rows: ArrayLike) -> str:
    """Name the first few of some rows, for a note."""
    distinct = np.unique(rows).tolist()
    shown = ", ".join(map(str, distinct[:FAULTS_SHOWN]))
    hidden = len(distinct) - FAULTS_SHOWN
    if hidden > 0:
        return f"rows {shown} and {hidden:,} more"
    if len(distinct) > 1:
        return f"rows {shown}"
    return f"row {shown}"


class Observations:
    """Measurements of named quantities at points, one a row.

    The rows are sorted by quantity, then experiment, then time, then position with x fastest, then
    station, so that nothing computed from the table depends on the order in which they were given.
    Each parameter from `quantity` to `row` is also a read-only attribute, an array with one entry a
    row. `a + b` joins two tables, and `table[table.time > 10]` keeps some rows.

    Parameters
    ----------
    quantity
        What was measured: one name, or one a row. Names are kept in lower case.
    coordinates
        Where, of shape (rows, dimension).
    value
        The measurements. They are 0 if left out, as in a list of wells or of candidate places.
    time
        When. NaN, the default, marks a steady quantity.
    standard_deviation
        Of the noise. NaN, the default, leaves it to the problem, for a whole quantity.
    station, experiment
        The name of the well or sensor, and of the test in which it was read: one name, or one a
        row. They keep their case, and are empty if there are none.
    row, source
        Where each measurement came from, for messages: its row, and the name of the file.
    skipped, notes
        How many gaps the file had, and sentences on what was done in reading it.
    """

    __iter__ = None  # or Python would iterate by table[0], table[1], ...

    def __init__(
        self,
        quantity: Names,
        coordinates: ArrayLike,
        value: ArrayLike = 0.0,
        *,
        time: ArrayLike = np.nan,
        standard_deviation: ArrayLike = np.nan,
        station: Names = "",
        experiment: Names = "",
        row: ArrayLike | None = None,
        source: str = "observations",
        skipped: int = 0,
        notes: Sequence[str] = (),
    ) -> None:
        points = _column("coordinates", coordinates, None)
        if points.ndim != 2 or points.shape[1] > len(AXES):
            raise InputError(
                f"{source}: coordinates must have shape (rows, dimension) with at most three "
                f"dimensions, not {points.shape}"
            )
        size = len(points)
        if size == 0:
            raise InputError(f"{source} has no rows of data")
        names, codes = coded("quantity", quantity, size, lambda name: fold(str(name)))
        stations, at = coded("station", station, size, _label)
        experiments, during = coded("experiment", experiment, size, _label)
        times = _column("time", time, size)
        rows = _column("row", np.arange(1, size + 1) if row is None else row, size, np.int64)
        order = np.lexsort((rows, at, *points.T, times, during, codes))

        def arranged(column: NDArray[Any]) -> NDArray[Any]:
            result = column[order]
            result.flags.writeable = False
            return result

        self.source = source
        self.skipped = skipped
        self.notes = tuple(notes)
        self.quantities: tuple[str, ...] = tuple(names)
        self.quantity = arranged(names[codes])
        self.station = arranged(stations[at])
        self.experiment = arranged(experiments[during])
        self.coordinates = arranged(points + 0.0)  # −0 and 0 are one place
        self.time = arranged(times + 0.0)
        self.value = arranged(_column("value", value, size))
        self.standard_deviation = arranged(_column("standard_deviation", standard_deviation, size))
        self.row = arranged(rows)
        duplicates = set(self._duplicates(codes[order], during[order], at[order]))
        faults = sorted({*self._faults(codes[order]), *duplicates})
        if duplicates.intersection(faults[:FAULTS_SHOWN]):
            refuse_rows(source, faults, DuplicateRowsError)
        refuse_rows(source, faults)

    @classmethod
    def from_grid(
        cls,
        quantity: str,
        points: ArrayLike,
        values: ArrayLike,
        *,
        times: ArrayLike | None = None,
        standard_deviation: float = np.nan,
    ) -> Observations:
        """Tabulate fixed sensors: `values` has shape (times, points), or (points,) if steady."""
        points = np.asarray(points)
        values = np.asarray(values)
        when = np.atleast_1d(np.nan if times is None else times)
        shape = (len(points),) if times is None else (len(when), len(points))
        if values.shape != shape:
            raise InputError(f"the values of {quantity!r} have shape {values.shape}, not {shape}")
        return cls(
            quantity,
            np.concatenate([points] * len(when)),
            values.ravel(),
            time=np.repeat(when, len(points)),
            standard_deviation=standard_deviation,
        )

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        counts = ", ".join(f"{np.sum(self.quantity == q)} of {q!r}" for q in self.quantities)
        return f"<Observations in {self.coordinates.shape[1]}D: {counts}>"

    def __add__(self, other: Observations) -> Observations:
        if not isinstance(other, Observations):
            return NotImplemented
        if self.coordinates.shape[1] != other.coordinates.shape[1]:
            raise InputError(f"cannot join tables of different dimensions: {self} and {other}")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in COLUMNS
        }
        return Observations(
            **joined, skipped=self.skipped + other.skipped, notes=self.notes + other.notes
        )

    def __getitem__(self, rows: ArrayLike | slice) -> Observations:
        """Return the rows that a mask, a list of indices or a slice picks, sorted as ever."""
        try:
            picked = np.arange(len(self))[rows if isinstance(rows, slice) else np.asarray(rows)]
        except IndexError as error:
            raise InputError(f"cannot pick these rows of {self}: {error}") from None
        if picked.ndim != 1:
            raise InputError("rows are picked by a mask, a list or a slice: table[table.time > 0]")
        if not picked.size:
            raise InputError(f"none of the rows of {self.source} is picked")
        return self._with({name: getattr(self, name)[picked] for name in (*COLUMNS, "row")})

    def select(self, quantity: str) -> Observations:
        """Return the rows of one quantity."""
        if fold(quantity) not in self.quantities:
            found = ", ".join(map(repr, self.quantities))
            raise InputError(f"{self.source} has no rows of {quantity!r}, only of {found}")
        return self if len(self.quantities) == 1 else self[self.quantity == fold(quantity)]

    def replace(self, **columns: Any) -> Observations:
        """Return the table with other entries in some columns: one for all rows, or one a row.

        `table.replace(time=table.time * 60, standard_deviation=0.01)` turns minutes into seconds
        and states the noise. The new table is sorted again.
        """
        if unknown := [name for name in columns if name not in COLUMNS]:
            raise InputError(f"a table has no column {unknown[0]!r}, only {', '.join(COLUMNS)}")
        return self._with({name: getattr(self, name) for name in (*COLUMNS, "row")} | columns)

    def to_csv(self) -> str:
        """Return the table as CSV text, which `read_observations` reads back to the last bit."""
        cells = {}
        for name in TEXTS:
            texts = getattr(self, name).tolist()
            safe = {t: "'" + t if t.startswith(FORMULA_MARKS) else t for t in set(texts)}
            if any(safe):
                cells[name] = list(map(safe.__getitem__, texts))
        numbers = dict(zip(AXES, self.coordinates.T, strict=False))
        numbers.update(time=self.time, value=self.value, standard_deviation=self.standard_deviation)
        for name, column in numbers.items():
            if not np.isnan(column).all():
                cells[name] = _numerals(column)
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(cells)
        writer.writerows(zip(*cells.values(), strict=True))
        return text.getvalue()

    def _with(self, columns: dict[str, Any]) -> Observations:
        return Observations(**columns, source=self.source, skipped=self.skipped, notes=self.notes)

    def _faults(self, quantity: Codes) -> Iterable[tuple[int, str]]:
        deviation = self.standard_deviation
        unstated = np.isnan(deviation)
        checks = {
            "the quantity is missing": (quantity == 0) & (self.quantities[0] == ""),
            "a coordinate is not finite": ~np.isfinite(self.coordinates).all(axis=1),
            "the time is not finite": np.isinf(self.time),
            "the value is missing or not finite": ~np.isfinite(self.value),
            "the standard deviation must be positive": (deviation <= 0) | np.isinf(deviation),
        }
        checks["the standard deviation is missing, though other rows of this quantity have one"] = (
            unstated & np.isin(quantity, quantity[~unstated])
        )
        for cause, failed in checks.items():
            yield from ((row, cause) for row in self.row[failed].tolist())

    def _duplicates(self, quantity: Codes, *labels: Codes) -> Iterable[tuple[int, str]]:
        key = (quantity, *labels, np.nan_to_num(self.time, nan=np.inf), *self.coordinates.T)
        repeated = np.logical_and.reduce([column[1:] == column[:-1] for column in key])
        pairs = (self.row[:-1][repeated].tolist(), self.row[1:][repeated].tolist())
        for first, second in zip(*pairs, strict=True):
            yield second, f"a duplicate of row {first} in quantity, place and time"


def _label(name: object) -> str:
    return "" if name is None or name != name else " ".join(str(name).split())


def coded(
    name: str, entries: Names, size: int, tidy: Callable[[Any], str]
) -> tuple[NDArray[Any], Codes]:
    """Return the distinct names of a column in order, and each row's index among them."""
    spellings = [entries] if isinstance(entries, str) else _column(name, entries, size, object)
    tidied = {spelling: tidy(spelling) for spelling in set(spellings)}
    index = {text: i for i, text in enumerate(sorted(set(tidied.values())))}
    code = {spelling: index[text] for spelling, text in tidied.items()}
    codes = np.fromiter(map(code.__getitem__, spellings), np.int64, len(spellings))
    return np.array(list(index), dtype=object), np.broadcast_to(codes, (size,))


def _numerals(column: NDArray[np.float64]) -> list[str]:
    """Write each distinct number once: places and times repeat, and `repr` is slow."""
    bits, index = np.unique(np.ascontiguousarray(column).view(np.int64), return_inverse=True)
    texts = ["" if x != x else repr(x) for x in bits.view(float).tolist()]
    return list(map(texts.__getitem__, index.tolist()))


def _column(name: str, entries: Any, size: int | None, kind: type = float) -> NDArray[Any]:
    try:
        column: NDArray[Any] = np.asarray(entries, dtype=kind)
        return column if size is None else np.broadcast_to(column, (size,))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} of the observations needs one entry a row: {error}") from None


def codes(*columns: Iterable[Hashable]) -> Indices:
    """Number the distinct combinations of some columns, in the order in which they appear."""
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in zip(*columns, strict=True)])

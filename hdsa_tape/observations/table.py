"""The table of point observations. It needs neither a mesh nor Firedrake."""

from __future__ import annotations

import csv
import io
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_tape.errors import InputError

AXES = ("x", "y", "z")
FORMULA_MARKS = ("=", "+", "-", "@", "'")
"""A name that starts with one of these is written behind an apostrophe, to stay text in a sheet."""
FAULTS_SHOWN = 5


def fold(name: str) -> str:
    """Return a name without the differences of case, spacing and Unicode form."""
    folded = unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", name).casefold())
    return " ".join(folded.split())


def refuse_rows(source: str, faults: Iterable[tuple[int, str]]) -> None:
    """Raise one InputError for all the (row, cause) pairs, if there are any."""
    ordered = sorted(faults)
    if ordered:
        shown = "; ".join(f"row {row}: {cause}" for row, cause in ordered[:FAULTS_SHOWN])
        hidden = len(ordered) - FAULTS_SHOWN
        raise InputError(f"{source}, {shown}" + (f"; and {hidden} more" if hidden > 0 else ""))


class Observations:
    """Measurements of named quantities at points, one a row.

    The rows are sorted by quantity, then time, then position with x fastest, so that nothing
    computed from the table depends on the order in which they were given. Each parameter is also
    a read-only attribute, an array with one entry a row. `a + b` joins two tables.

    Parameters
    ----------
    quantity
        What was measured: one name, or one a row. Names are kept in lower case.
    coordinates
        Where, of shape (rows, dimension).
    value
        The measurements.
    time
        When. NaN, the default, marks a steady quantity.
    standard_deviation
        Of the noise. NaN, the default, leaves it to the problem, for a whole quantity.
    row, source
        Where each measurement came from, for messages: its row, and the name of the file.
    """

    def __init__(
        self,
        quantity: str | Sequence[str] | NDArray[Any],
        coordinates: ArrayLike,
        value: ArrayLike,
        *,
        time: ArrayLike = np.nan,
        standard_deviation: ArrayLike = np.nan,
        row: ArrayLike | None = None,
        source: str = "observations",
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
        spellings = _column("quantity", quantity, size, object)
        folded = {name: fold(str(name)) for name in set(spellings)}
        names = sorted(set(folded.values()))
        code = {name: index for index, name in enumerate(names)}
        codes = np.array([code[folded[name]] for name in spellings])
        times = _column("time", time, size)
        rows = _column("row", np.arange(1, size + 1) if row is None else row, size, np.int64)
        order = np.lexsort((rows, *points.T, times, codes))

        def arranged(column: NDArray[Any]) -> NDArray[Any]:
            result = column[order]
            result.flags.writeable = False
            return result

        self.source = source
        self.quantities: tuple[str, ...] = tuple(names)
        self.quantity = arranged(np.array(names, dtype=object)[codes])
        self.coordinates = arranged(points + 0.0)  # −0 and 0 are one place
        self.time = arranged(times + 0.0)
        self.value = arranged(_column("value", value, size))
        self.standard_deviation = arranged(_column("standard_deviation", standard_deviation, size))
        self.row = arranged(rows)
        refuse_rows(source, self._faults())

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
        points, values = np.asarray(points), np.asarray(values)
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
        theirs = other._columns()
        joined = {name: np.concatenate([v, theirs[name]]) for name, v in self._columns().items()}
        return Observations(**joined, row=None, source="observations")

    def select(self, quantity: str) -> Observations:
        """Return the rows of one quantity."""
        keep = self.quantity == fold(quantity)
        if not keep.any():
            found = ", ".join(map(repr, self.quantities))
            raise InputError(f"{self.source} has no rows of {quantity!r}, only of {found}")
        columns = {name: column[keep] for name, column in self._columns().items()}
        return Observations(**columns, row=self.row[keep], source=self.source)

    def to_csv(self) -> str:
        """Return the table as CSV text, which `read_observations` reads back to the last bit."""
        columns = dict(zip(AXES, self.coordinates.T, strict=False))
        columns.update(time=self.time, value=self.value, standard_deviation=self.standard_deviation)
        columns = {name: column for name, column in columns.items() if not np.isnan(column).all()}
        names = ("'" + name if name.startswith(FORMULA_MARKS) else name for name in self.quantity)
        cells = (["" if x != x else repr(x) for x in c.tolist()] for c in columns.values())
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["quantity", *columns])
        writer.writerows(zip(names, *cells, strict=True))
        return text.getvalue()

    def _columns(self) -> dict[str, NDArray[Any]]:
        names = ("quantity", "coordinates", "value", "time", "standard_deviation")
        return {name: getattr(self, name) for name in names}

    def _faults(self) -> Iterable[tuple[int, str]]:
        deviation = self.standard_deviation
        unstated = np.isnan(deviation)
        checks = {
            "the quantity is missing": self.quantity == "",
            "a coordinate is not finite": ~np.isfinite(self.coordinates).all(axis=1),
            "the time is not finite": np.isinf(self.time),
            "the value is missing or not finite": ~np.isfinite(self.value),
            "the standard deviation must be positive": (deviation <= 0) | np.isinf(deviation),
        }
        stated = set(self.quantity[~unstated])
        checks["the standard deviation is missing, though other rows of this quantity have one"] = (
            unstated & np.array([name in stated for name in self.quantity])
        )
        for cause, failed in checks.items():
            yield from ((row, cause) for row in self.row[failed])

        time = np.nan_to_num(self.time, nan=np.inf)
        repeated = (
            (self.quantity[1:] == self.quantity[:-1])
            & (time[1:] == time[:-1])
            & (self.coordinates[1:] == self.coordinates[:-1]).all(axis=1)
        )
        for i in np.flatnonzero(repeated):
            yield self.row[i + 1], f"a duplicate of row {self.row[i]} in quantity, place and time"


def _column(name: str, entries: Any, size: int | None, kind: type = float) -> NDArray[Any]:
    try:
        column: NDArray[Any] = np.asarray(entries, dtype=kind)
        return column if size is None else np.broadcast_to(column, (size,))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} of the observations needs one entry a row: {error}") from None

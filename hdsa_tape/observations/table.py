"""The table of point observations. It needs neither a mesh nor Firedrake."""

from __future__ import annotations

import os
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hdsa_tape import validation
from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.errors import InputError
from hdsa_tape.observations.components import (
    component_deviations,
    component_names,
    component_quantities,
)
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.csv_text import csv_text
from hdsa_tape.observations.entries import Codes, as_names, as_numbers, coded, label
from hdsa_tape.progress import say

AXES = ("x", "y", "z")
FAULTS_SHOWN = 5
TEXTS = ("quantity", "station", "experiment")
COLUMNS = (*TEXTS, "coordinates", "value", "time", "standard_deviation")
Names = str | Sequence[str] | NDArray[Any]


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
    row. `a + b` joins two tables, and `table[table.time > 10]` keeps some rows. A row whose value,
    place or time is masked is a gap: it is left out, and counted in `skipped`.

    Parameters
    ----------
    quantity
        What was measured: one name, or one a row. Names are kept in lower case.
    coordinates
        Where, of shape (rows, dimension).
    value
        The measurements. They are 0 if left out, as in a list of wells or of candidate places.
        A vector's have the shape (rows, 2) or (rows, 3). Each component then gets rows of its own,
        as the quantities `velocity_x`, `velocity_y` and `velocity_z` do for "velocity".
    time
        When. NaN, the default, marks a steady quantity.
    standard_deviation
        Of the noise. NaN, the default, leaves it to the problem, for a whole quantity. A vector
        may have one for each component, or for each of its values.
    station, experiment
        The name of the well or sensor, and of the test in which it was read: one name, or one a
        row. They keep their case, and are empty if there are none.
    row, source
        Where each measurement came from, for messages: its row, and the name of the file.
    skipped, notes
        How many gaps the file had, and sentences on what was done in reading it.

    Attributes
    ----------
    crs : str or None
        The coordinate system of the places, if `read_observations` knew it.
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
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"source must be a name, not {source!r}")
        self.source = source
        self._conventions = Conventions()
        self.skipped = validation.whole("skipped", validation.counted(skipped))
        self.notes = _sentences(notes)
        points = as_numbers("coordinates", coordinates)
        if points.ndim != 2 or points.shape[1] > len(AXES):
            raise InputError(
                f"{source}: coordinates must have shape (rows, dimension) with at most three "
                f"dimensions, not {points.shape}"
            )
        size = len(points)
        if size == 0:
            raise InputError(f"{source} has no rows of data")
        values = as_numbers("value", value)
        if values.ndim == 2 and len(values) == size and 1 < values.shape[1] <= len(AXES):
            count = values.shape[1]
            quantity = component_quantities(quantity, size, count)
            standard_deviation = component_deviations(standard_deviation, size, count)
            each = np.tile(np.arange(size), count)
            station = np.broadcast_to(as_names("station", station, size), size)[each]
            experiment = np.broadcast_to(as_names("experiment", experiment, size), size)[each]
            time = as_numbers("time", time, size)[each]
            row = each + 1 if row is None else as_numbers("row", row, size)[each]
            points = points[each]
            values = values.T.ravel()
            size *= count
        values = as_numbers("value", values, size)
        times = as_numbers("time", time, size)
        deviations = as_numbers("standard_deviation", standard_deviation, size).filled(np.nan)
        rows = as_numbers("row", np.arange(1, size + 1) if row is None else row, size).data
        if not (np.abs(rows) < 2**53).all() or (rows % 1).any():
            raise InputError("row must hold whole numbers")
        rows = rows.astype(np.int64)

        masked = values.mask | times.mask | np.any(points.mask, axis=1)
        if masked.all():
            raise InputError(f"{source} has no readings: all {size:,} rows are masked")
        if masked.any():
            self.skipped += int(masked.sum())
            self.notes += (f"{source}: what is masked was skipped: {listed(rows[masked])}",)
        kept = np.flatnonzero(~masked)

        def named(name: str, entries: Names, tidy: Any) -> tuple[NDArray[Any], Codes]:
            given = as_names(name, entries, size)
            return coded(given[kept] if len(given) > 1 else given, len(kept), tidy)

        names, codes = named("quantity", quantity, lambda name: fold(label(name)))
        stations, at = named("station", station, label)
        experiments, during = named("experiment", experiment, label)
        order = np.lexsort((rows[kept], at, *points.data[kept].T, times.data[kept], during, codes))
        picked = kept[order]

        def arranged(column: NDArray[Any], by: Indices) -> NDArray[Any]:
            result = column[by]
            result.flags.writeable = False
            return result

        self.quantities: tuple[str, ...] = tuple(names)
        self.quantity = arranged(names[codes], order)
        self.station = arranged(stations[at], order)
        self.experiment = arranged(experiments[during], order)
        self.coordinates = arranged(points.data + 0.0, picked)  # −0 and 0 are one place
        self.time = arranged(times.data + 0.0, picked)
        self.value = arranged(values.data, picked)
        self.standard_deviation = arranged(deviations, picked)
        self.row = arranged(rows, picked)
        self._given = picked  # each row's place in the order in which they were given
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
        """Tabulate fixed sensors: `values` has shape (times, points), or (points,) if steady.

        A vector's components are a last dimension.
        """
        points = as_numbers("points", points)
        values = as_numbers("values", values)
        when = np.ma.atleast_1d(as_numbers("times", np.nan if times is None else times))
        if points.ndim != 2:
            raise InputError(f"points must have shape (points, dimension), not {points.shape}")
        shape = (len(points),) if times is None else (len(when), len(points))
        components = values.shape[len(shape) :]
        if values.shape[: len(shape)] != shape or components not in ((), (2,), (3,)):
            raise InputError(
                f"the values of {quantity!r} have shape {values.shape}, not {shape} as the times "
                "and the points need"
            )
        return cls(
            quantity,
            points[np.tile(np.arange(len(points)), len(when))],
            values.reshape(-1, *components),
            time=when.repeat(len(points)),
            standard_deviation=standard_deviation,
        )

    @property
    def crs(self) -> str | None:
        """The coordinate system of the places as text, such as "EPSG:3031", if it is known."""
        return self._conventions.crs

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        counts = ", ".join(f"{np.sum(self.quantity == q)} of {q!r}" for q in self.quantities)
        return f"<Observations in {self.coordinates.shape[1]}D: {counts}>"

    def __add__(self, other: Observations) -> Observations:
        if not isinstance(other, Observations):
            raise InputError(
                f"only Observations can be added to {self}, not {type(other).__name__}"
            )
        if self.coordinates.shape[1] != other.coordinates.shape[1]:
            raise InputError(f"cannot join tables of different dimensions: {self} and {other}")
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in COLUMNS
        }
        table = Observations(
            **joined, skipped=self.skipped + other.skipped, notes=self.notes + other.notes
        )
        given = np.concatenate([self._given, self._given.max() + 1 + other._given])
        table._given = given[table._given]
        systems = {self.crs, other.crs} - {None}
        if len(systems) > 1 and all(str(system).startswith("EPSG:") for system in systems):
            say(f"tables in {self.crs} and in {other.crs} are joined; read both with one crs=")
        stated = [
            {name: own._conventions.units.get(name) for name in own.quantities}
            for own in (self, other)
        ]
        # A quantity keeps its unit, unless the other table has it in another, or in none.
        agreed = {
            name: unit
            for name, unit in (stated[0] | stated[1]).items()
            if unit and stated[0].get(name, unit) == unit
        }
        places = self._conventions, other._conventions
        table._conventions = Conventions(units=agreed).with_places_of(*places)
        return table

    def __getitem__(self, rows: ArrayLike | slice) -> Observations:
        """Return the rows that a mask, a list of indices or a slice picks, sorted as ever."""
        try:
            index: Any = rows if isinstance(rows, slice) else np.ma.asarray(rows)
            if isinstance(index, np.ma.MaskedArray) and index.mask.any():
                index = index.filled(False) if index.dtype == bool else index.compressed()
            picked = np.arange(len(self))[index]
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot pick these rows of {self}: {error}") from None
        if picked.ndim != 1:
            raise InputError("rows are picked by a mask, a list or a slice: table[table.time > 0]")
        if not picked.size:
            raise InputError(f"none of the rows of {self.source} is picked")
        table = self._with(picked, {})
        table._conventions = self._conventions
        return table

    def select(self, quantity: str) -> Observations:
        """Return the rows of one quantity, or of all the components of a vector."""
        if not isinstance(quantity, str):
            raise InputError(f"quantity must be a name, not {quantity!r}")
        names = {fold(quantity)}
        if names.isdisjoint(self.quantities):
            names = set(component_names(fold(quantity)))
        if names.isdisjoint(self.quantities):
            found = ", ".join(map(repr, self.quantities))
            raise InputError(f"{self.source} has no rows of {quantity!r}, only of {found}")
        if names.issuperset(self.quantities):
            return self
        return self[np.any([self.quantity == name for name in names], axis=0)]

    def replace(self, **columns: Any) -> Observations:
        """Return the table with other entries in some columns: one for all rows, or one a row.

        `table.replace(time=table.time * 60, standard_deviation=0.01)` turns minutes into seconds
        and states the noise. The new table is sorted again.
        """
        if unknown := [name for name in columns if name not in COLUMNS]:
            raise InputError(f"a table has no column {unknown[0]!r}, only {', '.join(COLUMNS)}")
        table = self._with(slice(None), columns)
        if columns.keys().isdisjoint({"quantity", "time", "value"}):  # else they may be rescaled
            table._conventions = self._conventions
        places = Conventions() if "coordinates" in columns else self._conventions
        table._conventions = table._conventions.with_places_of(places)
        return table

    def to_csv(self) -> str:
        """Return the table as CSV text, which `read_observations` reads back to the last bit."""
        numbers = dict(zip(AXES, self.coordinates.T, strict=False))
        numbers.update(time=self.time, value=self.value, standard_deviation=self.standard_deviation)
        return csv_text({name: getattr(self, name) for name in TEXTS}, numbers)

    def _with(self, rows: Indices | slice, changed: dict[str, Any]) -> Observations:
        columns = {name: getattr(self, name)[rows] for name in (*COLUMNS, "row")} | changed
        table = Observations(**columns, source=self.source, skipped=self.skipped, notes=self.notes)
        table._given = self._given[rows][table._given]
        return table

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


def as_given(table: Observations, rows: Mask) -> Indices:
    """Return the place of each of some rows among those, before the table sorted them."""
    return table._given[rows].argsort().argsort()


def _sentences(notes: Any) -> tuple[str, ...]:
    sentences = tuple(notes) if validation.is_listed(notes) else (notes,)
    if not all(isinstance(note, str) for note in sentences):
        raise validation.refusal("notes", "sentences", notes)
    return sentences


def codes(*columns: Iterable[Hashable]) -> Indices:
    """Number the distinct combinations of some columns, in the order in which they appear."""
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(key, len(known)) for key in zip(*columns, strict=True)])

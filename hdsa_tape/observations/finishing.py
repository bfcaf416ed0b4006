"""The last steps for any kind of file: gaps, fill values, units, places and times.

A file is made to agree with itself: its deviations are brought to the unit of its values, y and z
to that of x, and the rows of one quantity to the unit in the header, or else to that of most rows.
A relative deviation becomes an absolute one. `std (%)` is relative if the values have a dimension,
or have no unit and exceed 100. It is absolute if they are in %, and is refused otherwise.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import dates, units
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.fills import UNMISTAKABLE, among, far_outside, fills, outliers
from hdsa_tape.observations.projections import MapProjection
from hdsa_tape.observations.readings import DEVIATION, Readings, fill_faults
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import (
    AXES,
    DuplicateRowsError,
    Observations,
    fold,
    listed,
    refuse_rows,
)
from hdsa_tape.observations.value_units import agree_on_values, convert_to_unit


def finish(readings: Readings, request: Request) -> Observations:
    """Return the table, whose notes say what was done to make it."""
    skipped = _skip_gaps(readings, request)
    if request.missing != ():
        refuse_rows(readings.source, _fill_values(readings))
        _note_outliers(readings)
    if skipped:
        count = f"{len(skipped):,} " + ("gap was" if len(skipped) == 1 else "gaps were")
        readings.notes.append(f"{count} skipped: {listed(skipped)}")
    _agree_on_lengths(readings)
    agree_on_values(readings, request)
    convert_to_unit(readings, request)
    readings.projection = _project(readings, request)
    _place(readings, request)
    _count_time(readings, request)
    numbers = readings.numbers
    names = readings.names
    size = len(readings.row)
    axes = [numbers[axis] for axis in AXES if axis in numbers]
    try:
        table = Observations(
            names["quantity"],
            np.reshape(axes, (len(axes), size)).T,
            numbers["value"],
            time=numbers.get("time", np.nan),
            standard_deviation=numbers.get(DEVIATION, np.nan),
            station=names.get("station", ""),
            experiment=names.get("experiment", ""),
            row=readings.row,
            source=readings.source,
            skipped=len(skipped),
            notes=[f"{readings.source}: {note}" for note in readings.notes],
        )
    except DuplicateRowsError as error:
        # Rows look alike when the column that tells them apart was not read.
        if readings.unused_note is None:
            raise
        raise InputError(
            f"{error}. If another column tells them apart, give it in columns= as the time, z, "
            f"the station or the experiment; {readings.unused_note}"
        ) from None
    table._conventions = _conventions(readings, request, table.quantities)
    return table


def _conventions(readings: Readings, request: Request, quantities: Iterable[str]) -> Conventions:
    stated = readings.units.get("time", "")
    time_unit = request.time_unit or (stated if units.kind_of(stated) == "time" else None)
    origin = None if request.origin is None else str(request.origin)
    of_values = readings.units.get("value", "")
    by_quantity = {name: readings.value_units.get(name, of_values) for name in quantities}
    conventions = Conventions(time_unit, origin, request.time_zone, by_quantity)
    if readings.projection is None:
        return conventions
    return conventions.with_places_of(readings.projection.conventions)


def _skip_gaps(readings: Readings, request: Request) -> list[int]:
    numbers = readings.numbers
    marks = request.missing or ()
    if not len(readings.row):
        raise InputError(f"{readings.source} has no rows of data")
    valued = request.columns.get("value") != ()
    gap = np.isnan(numbers["value"]) | (among(numbers["value"], marks) & valued)
    if DEVIATION in numbers:
        numbers[DEVIATION] = np.where(among(numbers[DEVIATION], marks), np.nan, numbers[DEVIATION])
    # With missing=0 or missing=-99, a place or a time may still be that number.
    for name in {*AXES, "time"} & set(numbers):
        column = np.where(gap, np.nan, numbers[name])
        gap |= far_outside(column, among(column, marks) & (np.abs(column) >= 999))
    if gap.all():
        raise InputError(f"{readings.source} has no readings: all {len(gap):,} values are gaps")
    skipped = readings.row[gap].tolist()
    if skipped:
        readings.keep(~gap)
    return skipped


def _fill_values(readings: Readings) -> Iterator[tuple[int, str]]:
    """Yield the first row of each fill value."""
    for name, column in readings.numbers.items():
        found = among(column, UNMISTAKABLE)
        if name == "value":
            for _, rows in readings.groups("quantity"):
                found[rows] = fills(column[rows])
        elif name != DEVIATION:
            found = far_outside(column, found)
        yield from fill_faults(name, column[found], readings.row[found])


def _note_outliers(readings: Readings) -> None:
    values = readings.numbers["value"]
    for quantity, rows in readings.groups("quantity"):
        far = rows[outliers(values[rows])]
        for mark in np.unique(values[far]):
            where = listed(readings.row[far[values[far] == mark]])
            readings.notes.append(
                f"{mark:.10g} in {where} lies far from the other values of {quantity!r}; if it "
                f"marks a gap, say so with missing={mark:.10g}"
            )


def _agree_on_lengths(readings: Readings) -> None:
    stated = {axis: readings.units.get(axis, "") for axis in AXES if axis in readings.numbers}
    lengths = [(axis, unit) for axis, unit in stated.items() if units.kind_of(unit) == "length"]
    for axis, unit in lengths[1:]:
        first, target = lengths[0]
        if units.same(unit, target):
            continue
        if not (factors := units.conversion(unit, target)):
            raise InputError(
                f"{readings.source}: {axis} in {unit} cannot be converted to {target}, the unit "
                f"of {first}, as M may be mega or milli; write mm or km"
            )
        readings.numbers[axis] = readings.numbers[axis] * factors[0]
        readings.units[axis] = target
        readings.notes.append(f"{axis} is converted from {unit} to {target}, the unit of {first}")


def _project(readings: Readings, request: Request) -> MapProjection:
    """Bring the file's own places to the mesh's system."""
    numbers = readings.numbers
    unit = readings.units.get("x", "")
    projection = MapProjection(readings.source, readings.georeference, unit, request)
    axes = [axis for axis in AXES[:2] if axis in numbers]
    if axes:
        given = np.column_stack([numbers[axis] for axis in axes])
        points = projection.placed(given, readings.row)
        numbers.update(zip(axes, points.T, strict=True))
        readings.notes += projection.notes(points)
    if "z" in numbers and (request.crs or request.mesh_unit):
        numbers["z"] = numbers["z"] * projection.scale(readings.units.get("z", ""))
    return projection


def _place(readings: Readings, request: Request) -> None:
    """Add the coordinates of `position=` or `stations=`. The file may add a depth to them."""
    if request.position is not None:
        option = "position="
        points = np.tile(request.position, (len(readings.row), 1))
    elif request.stations:
        option = "stations="
        points = _station_points(readings, request)
    else:
        return
    for axis, given in zip(AXES, points.T, strict=False):
        in_file = readings.numbers.get(axis, given)
        cause = (
            f"{axis} is not that of {option}; leave that out, or the file's column with "
            f"columns={{{axis!r}: None}}"
        )
        differs = ~np.isclose(in_file, given, rtol=1e-9, atol=0) & ~np.isnan(in_file)
        refuse_rows(readings.source, ((row, cause) for row in readings.row[differs][:1]))
        readings.numbers[axis] = given


def _station_points(readings: Readings, request: Request) -> NDArray[np.float64]:
    known = request.stations
    spellings: dict[str, list[str]] = {}
    for name in known:
        spellings.setdefault(fold(name), []).append(name)
    points = np.zeros((len(readings.row), len(next(iter(known.values())))))
    names = np.empty(len(points), object)
    faults = []
    shown = ", ".join(map(repr, list(known)[:8])) + (", ..." if len(known) > 8 else "")
    for name, rows in readings.groups("station"):
        matches = [name] if name in known else spellings.get(fold(name), [])
        if len(matches) == 1:
            points[rows] = known[matches[0]]
            names[rows] = matches[0]
        else:
            cause = f"the station {name!r} is not in stations=, which has {shown}"
            faults.append((readings.row[rows].min(), cause if name else "the station is missing"))
    refuse_rows(readings.source, faults)
    readings.names["station"] = names
    return points


def _count_time(readings: Readings, request: Request) -> None:
    """Bring times that the file gives as numbers in a stated unit to `time_unit=`."""
    unit = readings.units.get("time", "")
    target = request.time_unit
    if "time" not in readings.numbers:
        return
    times = readings.numbers["time"]
    if dates.is_since(unit) and (request.origin is not None or target):
        dates.require_origin(readings.source, f"{times[0]:g} {unit}", request)
        counted = dates.recounted(times, unit, readings.calendar, request, readings.notes)
        readings.numbers["time"] = counted
    elif unit and not target and request.like is not None:
        readings.notes.append(
            f"its times are in {unit}, and are taken as they stand, as the data's unit is unknown"
        )
    elif target and not unit and not np.isnan(times).all():
        readings.notes.append(
            f"the time has no unit, and is taken to be in {target}; to state another, write it "
            "after the column's name or number, as in columns={'time': 't (min)'}"
        )
    elif target and unit and not units.same(unit, target):
        factors = units.conversion(unit, target)
        # Pint takes these for hectohours, decidays and so on.
        if not factors or unit in ("hh", "hs", "dd", "ds"):
            raise InputError(
                f"{readings.source}: its times in {unit} cannot be converted to {target}; state "
                "their unit after the column's number from 0, as in columns={'time': '0 (min)'}"
            )
        # 90 min are 1.5 h exactly if divided by 60, and not if multiplied by its reciprocal.
        back = (units.conversion(target, unit) or factors)[0]
        readings.numbers["time"] = times * factors[0] if factors[0] >= 1 else times / back
        readings.notes.append(f"the time is converted from {unit} to {target}")

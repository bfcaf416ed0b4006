"""The units of the values that a file holds, and of their deviations."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.observations import units
from hdsa_tape.observations.entries import coded
from hdsa_tape.observations.header import FRACTION_OF_VALUE, PERCENT_OF_VALUE
from hdsa_tape.observations.readings import DEVIATION, MULTIPLE, Readings
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import listed, refuse_rows


def agree_on_values(readings: Readings, request: Request) -> None:
    """Bring the values of each quantity, and their deviations, to one unit."""
    if request.file_unit and "unit" not in readings.names and not readings.units.get("value"):
        readings.units["value"] = units.tidy(request.file_unit)
    if "unit" not in readings.names and not readings.units.get(DEVIATION):
        return
    size = len(readings.row)
    stated = readings.units.get("value", "")
    names, codes = coded(readings.names.get("unit", ""), size, units.tidy)
    for quantity, rows in readings.groups("quantity"):
        counts = np.bincount(codes[rows], minlength=len(names))
        present = {names[i]: int(counts[i]) for i in np.flatnonzero(counts) if names[i]}
        target = stated or _commonest(present)
        if request.like is not None:
            target = request.like.units.get(quantity) or target
        readings.value_units[quantity] = target
        for unit in present:
            in_unit = rows[names[codes[rows]] == unit] if len(names) > 1 else rows
            _convert_values(readings, quantity, in_unit, unit, target)
        if not stated and not all(units.same(unit, target) for unit in present):
            cause = f"the unit is missing, and {quantity!r} comes in {' and '.join(present)}"
            blank = readings.row[rows[names[codes[rows]] == ""]]
            refuse_rows(readings.source, ((row, cause) for row in blank))
        if readings.units.get(DEVIATION) and not np.isnan(readings.numbers[DEVIATION][rows]).all():
            if readings.units[DEVIATION] in ("%", PERCENT_OF_VALUE, FRACTION_OF_VALUE):
                _scale_deviations(readings, quantity, rows, target, request)
            else:
                _convert_deviations(readings, quantity, rows, target)


def _commonest(counts: dict[str, int]) -> str:
    """Return the unit of most rows. Of two as common, take the metre, whatever the rows' order."""
    return max(
        counts, key=lambda unit: (counts[unit], units.same(unit, "m"), -len(unit)), default=""
    )


def _convert_values(readings: Readings, quantity: str, rows: Any, unit: str, target: str) -> None:
    levels = {units.datum(unit), units.datum(target)} - {""}
    if len(levels) < 2 and units.same(unit, target):
        return
    factors = units.conversion(unit, target) if len(levels) < 2 else None
    if factors is None:
        raise InputError(
            f"{readings.source}, row {readings.row[rows].min()}: {quantity!r} is in {unit} here "
            f"and in {target} elsewhere, and one cannot be converted to the other"
        )
    numbers = readings.numbers
    scale, offset = factors
    numbers["value"][rows] = numbers["value"][rows] * scale + offset
    if DEVIATION in numbers and not readings.units.get(DEVIATION):
        numbers[DEVIATION][rows] *= scale
    where = listed(readings.row[rows])
    readings.notes.append(f"{quantity!r} is converted from {unit} to {target} in {where}")


def _scale_deviations(
    readings: Readings, quantity: str, rows: Any, target: str, request: Request
) -> None:
    """Turn relative deviations into absolute ones. A bare % may also be the values' own unit."""
    unit = readings.units[DEVIATION]
    if unit == "%" and units.same(target, "%"):
        return
    values = readings.numbers["value"][rows]
    given = readings.numbers[DEVIATION][rows]
    no_percentages = np.abs(values).max() > 100
    if target:
        no_percentages = "%" not in target and units.has_dimension(target)
    remedy = None
    if request.columns.get("value") == ():
        remedy = "with no values to take a share of, give it in their unit"
    elif unit == "%" and not no_percentages:
        remedy = (
            f"if it is relative, write ({PERCENT_OF_VALUE}) after its name or number in columns=; "
            "if the values are percentages too, write (%) after theirs"
        )
    elif unit == FRACTION_OF_VALUE and np.nanmax(given) >= 1:
        remedy = f"if it is in %, write ({PERCENT_OF_VALUE}) after its name or number in columns="
    if remedy:
        first = np.nanargmax(given)
        kind = "relative" if unit == FRACTION_OF_VALUE else "in %"
        raise InputError(
            f"{readings.source}, row {readings.row[rows[first]]}: the values of {quantity!r} are "
            f"in {target or 'no stated unit'}, but their standard deviation is {kind} "
            f"({given[first]:g}); {remedy}"
        )
    whole = 1 if unit == FRACTION_OF_VALUE else 100
    readings.numbers[DEVIATION][rows] = np.abs(values) * given / whole
    readings.notes.append(
        f"the standard deviation of {quantity!r} is relative ({unit}), and is multiplied out"
    )


def _convert_deviations(readings: Readings, quantity: str, rows: Any, target: str) -> None:
    unit = readings.units[DEVIATION]
    if MULTIPLE.search(unit):
        raise InputError(
            f"{readings.source}: the standard deviation is marked {unit!r}, and so is a multiple "
            "of one; divide it, or leave it out with columns={'standard_deviation': None}"
        )
    if units.same(unit, target):
        return
    if target and (factors := units.conversion(unit, target)):
        readings.numbers[DEVIATION][rows] *= factors[0]
        note = f"is converted from {unit} to {target}"
    elif target and (re.search("[%‰]", unit) or (units.is_known(unit) and units.is_known(target))):
        raise InputError(
            f"{readings.source}: the values of {quantity!r} are in {target}, but their standard "
            f"deviation is in {unit}; give it in {target}, or leave it out with "
            "columns={'standard_deviation': None}"
        )
    else:
        note = f"is marked {unit!r}; it is taken as it stands, to be in the values' unit"
    readings.notes.append(f"the standard deviation of {quantity!r} {note}")


def convert_to_unit(readings: Readings, request: Request) -> None:
    """Bring the values and their deviations to `unit=`."""
    if request.unit is None:
        return
    for quantity, rows in readings.groups("quantity"):
        unit = readings.value_units.get(quantity, readings.units.get("value", ""))
        unit = readings.converted_from = unit or units.tidy(request.file_unit or "")
        scale, offset = units.to_wanted(readings.source, unit, request.unit, readings.notes)
        readings.numbers["value"][rows] = readings.numbers["value"][rows] * scale + offset
        if DEVIATION in readings.numbers:
            readings.numbers[DEVIATION][rows] *= scale
        readings.value_units[quantity] = request.unit

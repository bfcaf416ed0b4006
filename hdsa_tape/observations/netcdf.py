"""Readings from a variable of an xarray Dataset, by the CF conventions."""

from __future__ import annotations

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import axes, dates, sheets
from hdsa_tape.observations.entries import label
from hdsa_tape.observations.fills import among
from hdsa_tape.observations.header import heading, key
from hdsa_tape.observations.layers import DEGREES, Layers
from hdsa_tape.observations.numerals import is_number
from hdsa_tape.observations.readings import DEVIATION, MULTIPLE, Readings
from hdsa_tape.observations.request import Request

Floats = NDArray[np.float64]
_GAP_MARKS = ("fillvalue", "missingvalue", "missing", "nodata", "nodatavalue")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_UNAPPLIED = re.compile(r"(?i)former .*|slope|intercept|scale|offset|scaling_factor")
_UNWRITTEN = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "u8": 18446744073709551614.0,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
"""What NetCDF leaves in a cell that was never written, unless `_FillValue` says otherwise."""


def decoded(dataset: Any) -> Any:
    """Have xarray apply fill values, packing, text and `coordinates`, without loading anything."""
    import xarray as xr

    dataset = dataset.copy()
    for variable in dataset.variables.values():
        for name in {"scale_factor", "add_offset"} & set(variable.attrs):
            # Or xarray would unpack in single precision.
            variable.attrs[name] = float(np.ravel(variable.attrs[name])[0])
    # xarray loads an axis at once. Values along so long a one will be refused.
    long = [name for name, size in dataset.sizes.items() if size > sheets.MAX_ROWS]
    return xr.decode_cf(dataset, decode_times=False, decode_timedelta=False, drop_variables=long)


def _complete(variable: Any, given: Any, shared: dict[Any, Any]) -> None:
    """Give a variable the file's own mark for gaps, and drop limits that no longer hold."""
    if not _marks(variable.attrs | variable.encoding):
        # In a whole file, "missing" may as well be a count.
        variable.attrs |= {name: shared[name] for name in shared if _is_shared_mark(name)}
    # Arithmetic keeps the limits but not the packing, and they may be in another unit by now.
    if "dtype" not in given.encoding and "scale_factor" not in given.attrs:
        for name in _LIMITS:
            if name in variable.attrs:
                variable.attrs[f"former {name}"] = variable.attrs.pop(name)


def _is_shared_mark(name: Any) -> bool:
    return key(str(name)) in set(_GAP_MARKS) - {"missing"}


def _marks(attributes: dict[Any, Any]) -> list[Any]:
    """Return the numbers that some attributes declare to be gaps. NaN needs no declaring."""
    marks = []
    for name, given in attributes.items():
        if key(str(name)) in _GAP_MARKS and given is not None:
            marks += list(np.ravel(given))
    numbers = [mark for mark in marks if not isinstance(mark, str) or is_number(mark)]
    return [mark for mark in numbers if not np.isnan(float(mark))]


def data_variables(dataset: Any) -> list[str]:
    """Return the names of the variables that may hold readings or their errors."""
    bounds = {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
    found = []
    for name, variable in dataset.data_vars.variables.items():
        role, rank = axes.role_of(name, variable)
        height = role == "z" and (variable.ndim > 1 or not rank)  # a grid of them is often z
        flags = {"flag_values", "flag_masks"} & set(variable.attrs)
        numeric = variable.ndim and variable.dtype.kind in "fiu"
        if numeric and (height or not role) and not flags and name not in bounds:
            found.append(name)
    return found


def read_variable(given: Any, source: str, request: Request) -> Readings:
    """Return the readings of one variable of a dataset, which may be decoded already."""
    dataset = decoded(given)
    for name, variable in dataset.data_vars.variables.items():
        _complete(variable, given.variables[name], given.attrs)
    names = [name for name in given.variables if name in dataset.variables]
    layers = Layers(source, "variables", names, request)
    variables = [dataset.variables[name] for name in names]
    data = [*map(names.index, data_variables(dataset))]
    aids = {j for i in data for j in _linked(variables, names, i)}
    aids |= {i for i in data if _standard(variables[i]).endswith(" standard_error")}
    # The user may want what would otherwise be an axis, such as the depth at some points.
    wanted = [names.index(name) for name in dataset.data_vars if name == request.quantity]
    value = layers.value([i for i in wanted if variables[i].ndim] or data, aids)
    grid = variables[value]
    layers.require_size(grid.shape, "xarray's sel or coarsen")

    quantity = request.quantity or names[value]
    readings = Readings(source, np.arange(1, grid.size + 1), {}, {"quantity": quantity}, {})
    chosen = {"value": value}
    linked = _linked(variables, names, value)
    error = _error(layers, variables, value, data, readings.notes)
    if error is not None:
        chosen[DEVIATION] = error
        readings.notes.append(f"the standard deviation is the variable {names[error]!r}")
    places = axes.choose_axes(dataset, layers, [*chosen.values()], readings.notes)
    _require_places(layers, variables, value, places)
    for role, i in (chosen | places).items():
        if not set(variables[i].dims) <= set(grid.dims):
            raise layers.refusal(f"{names[i]!r} has dimensions that {names[value]!r} lacks")
        variable = _counted(variables[i], layers) if role == "time" else variables[i]
        if variable.dtype.kind not in "fiub":
            raise layers.refusal(f"{names[i]!r} holds no real numbers")
        _take(readings, layers, role, variable, grid)
        described = str(variable.attrs.get("long_name", ""))
        layers.state_unit(readings, role, i, variable.attrs.get("units"), described)
        if role == DEVIATION:
            readings.numbers[role] /= float(variable.attrs.get("standard_error_multiplier", 1))
        if role == "time":
            readings.calendar = str(variable.attrs.get("calendar", "standard")).lower()

    if key(quantity) != key(names[value]) and "value" not in request.columns:
        readings.notes.append(f"its one variable, {names[value]!r}, is read as {quantity!r}")
    if unused := ", ".join(repr(names[i]) for i in linked if i != error):
        readings.notes.append(f"its quality flags or other ancillaries are not applied: {unused}")
    if unapplied := ", ".join(filter(_UNAPPLIED.fullmatch, map(str, grid.attrs))):
        readings.notes.append(f"these attributes of {names[value]!r} are not applied: {unapplied}")
    _take_stations(readings, layers, variables, grid)
    poles = any("rotated" in str(one.attrs.get("grid_mapping_name")) for one in variables)
    _note_axes(readings, {role: (names[i], variables[i]) for role, i in places.items()}, poles)
    _check_time(readings, variables[places["time"]].size if "time" in places else 0, request)
    return readings


def _error(
    layers: Layers, variables: list[Any], value: int, data: list[int], notes: list[str]
) -> int | None:
    """Return the variable of standard deviations. A variance or an interval is none."""
    linked = _linked(variables, layers.names, value)
    unfit = {}
    for i in set(data) - {value}:
        words = str(variables[i].attrs.get("long_name", ""))
        several = MULTIPLE.search(words) and "standard_error_multiplier" not in variables[i].attrs
        if several or "variance" in words.lower():
            unfit[i] = words
    error = layers.error(value, sorted({value, *data} - set(unfit)), linked, notes)
    if error is None and DEVIATION not in layers.request.columns:
        for i, words in unfit.items():
            notes.append(f"{layers.names[i]!r} is not taken for the standard deviation: {words}")
    return error


def _standard(variable: Any) -> str:
    return str(variable.attrs.get("standard_name", ""))


def _linked(variables: list[Any], names: list[str], value: int) -> dict[int, str]:
    """Return the variables that describe another, with what their attributes call them."""
    listed = str(variables[value].attrs.get("ancillary_variables", "")).split()
    error = f"{_standard(variables[value])} standard_error"
    return {
        i: f"{variable.attrs.get('long_name', '')} {_standard(variable)}"
        for i, variable in enumerate(variables)
        if i != value and (names[i] in listed or _standard(variable) == error)
    }


def _require_places(
    layers: Layers, variables: list[Any], value: int, places: dict[str, int]
) -> None:
    placed = {dim for i in places.values() for dim in variables[i].dims}
    loose = [dim for dim, size in variables[value].sizes.items() if size > 1 and dim not in placed]
    if loose or not ("x" in places or layers.request.position is not None):
        along = f" along {loose[0]!r}" if loose else ""
        raise layers.refusal(
            f"it is a NetCDF grid, but {layers.names[value]!r} has no coordinates{along}, so no "
            "place on the map; name them with columns={'x': ..., 'y': ...}"
        )


def _counted(time: Any, layers: Layers) -> Any:
    """Return times that xarray has decoded as numbers again, with their unit and calendar."""
    import xarray as xr

    if not axes.is_dated(time):
        return time
    if time.dtype.kind == "m":
        if layers.request.time_unit is None:
            raise layers.refusal("its times are durations; give the model's unit with time_unit=")
        return xr.Variable(time.dims, time.values / np.timedelta64(1, "s"), {"units": "s"})
    how = {"units": "seconds since 2000-01-01", "dtype": np.dtype(float)}
    return xr.coders.CFDatetimeCoder().encode(xr.Variable(time.dims, time.values, encoding=how))


def _take(readings: Readings, layers: Layers, role: str, variable: Any, grid: Any) -> None:
    """Keep a variable's cells, with the rules for gaps that xarray leaves to its users."""
    encoding = variable.encoding
    cells = variable.set_dims(grid.sizes).values.ravel().astype(float)
    kind = np.dtype(encoding.get("dtype", variable.dtype))
    packed = {"scale_factor", "add_offset"} & set(encoding) and kind.kind in "iu"
    stored = (cells - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1)
    stored = np.round(stored) if packed else stored

    # xarray compares exactly, and so misses a mark in double precision among single numbers.
    marks = _marks(variable.attrs | encoding)
    gap = among(stored, map(float, marks)) | _invalid(variable, kind, stored, cells)
    if packed:  # a mark in floats may be one of the unpacked numbers
        gap |= among(cells, (float(mark) for mark in marks if isinstance(mark, np.floating)))
    if encoding.get("_FillValue") is None and layers.request.missing != ():
        gap |= stored == _UNWRITTEN.get(kind.str[1:], np.nan)
    cells[gap] = np.nan
    if role in axes.ROLES:  # a curved grid has no coordinates where it has no cells
        readings.numbers[role] = cells
        readings.numbers["value"][np.isnan(cells)] = np.nan
        return
    layers.take(readings, role, cells, stored)
    if packed and not marks:
        layers.refuse_packed_fills(readings, role, stored)


def _invalid(
    variable: Any, kind: np.dtype[Any], stored: Floats, cells: Floats
) -> NDArray[np.bool_]:
    """Return which cells lie outside the valid range."""
    both = variable.attrs.get("valid_range", (None, None))
    if isinstance(both, str):  # JSON keeps whole numbers whole, and so packed
        both = map(json.loads, re.findall(r"-?\d[\d.eE+-]*", both))
    low, high = both
    limits = variable.attrs.get("valid_min", low), variable.attrs.get("valid_max", high)
    outside = np.zeros(len(cells), bool)
    for given, sign in zip(limits, (-1, 1), strict=True):
        if given is None:
            continue
        limit = float(np.ravel(given)[0])
        whole = np.asarray(given).dtype.kind in "iu"
        if whole and str(variable.encoding.get("_Unsigned")).lower() == "true":
            limit %= 2.0 ** (8 * kind.itemsize)
        # A limit in floats beside packed integers is one of the unpacked numbers.
        tested = cells if kind.kind in "iu" and not whole else stored
        outside |= sign * (tested - limit) > (0 if whole else 1e-7 * abs(limit))
    return outside


def _take_stations(readings: Readings, layers: Layers, variables: list[Any], grid: Any) -> None:
    """Keep the names of the stations, if the file holds series at named places."""
    named = [
        i
        for i, variable in enumerate(variables)
        if heading(layers.names[i]).role == "station"
        or variable.attrs.get("cf_role") == "timeseries_id"
        if variable.dtype.kind in "OUST" and variable.ndim == 1 and variable.dims[0] in grid.dims
    ]
    for role in ("station", "experiment"):
        found = layers.asked(role)
        if role == "station" and role not in layers.request.columns and named:
            found = named[0]
        if found is not None:
            cells = variables[found].set_dims(grid.sizes).values.ravel().tolist()
            texts = {cell: label(cell) for cell in set(cells)}
            readings.names[role] = np.array([texts[cell] for cell in cells], object)


def _note_axes(readings: Readings, places: dict[str, tuple[str, Any]], poles: bool) -> None:
    others = []
    for role, (name, variable) in places.items():
        down = str(variable.attrs.get("positive")).lower() == "down"
        if down or key(name) != role or (role == "z" and variable.ndim > 1):
            others.append(f"{role} is {name!r}" + (", which is positive down" if down else ""))
    if others:
        readings.notes.append(f"{'; '.join(others)}; columns= can name other variables")
    if "x" not in places:
        return
    geographic = axes.is_geographic(*places["x"])
    if axes.is_rotated(*places["x"]) or (poles and not geographic):
        readings.notes.append("x and y are rotated, and are not the true longitude and latitude")
    elif geographic or "degree" in readings.units["x"]:
        readings.notes.append(DEGREES)


def _check_time(readings: Readings, count: int, request: Request) -> None:
    unit = readings.units.get("time", "")
    if not dates.is_since(unit):
        if request.origin is not None:
            raise InputError(f"{readings.source} has no dates, so origin= does not apply")
    elif count == 1 and request.origin is None and request.time_unit is None:
        del readings.numbers["time"]
        readings.notes.append(
            "it has one date, and is read as steady; origin= would give it a time"
        )
    else:
        dates.require_origin(readings.source, f"{readings.numbers['time'][0]:g} {unit}", request)

"""A variable of an xarray Dataset as a grid, by the CF conventions."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.observations import axes, dates, sheets
from hdsa_tape.observations.entries import label
from hdsa_tape.observations.grid_mapping import choose_places
from hdsa_tape.observations.header import heading, key
from hdsa_tape.observations.layers import Cells, Coordinate, Floats, Index, Layers, window_of
from hdsa_tape.observations.packing import (
    gap_marks,
    is_packed,
    is_shared_mark,
    stored_type,
    unpacked,
)
from hdsa_tape.observations.projections import Georeference
from hdsa_tape.observations.readings import DEVIATION, MULTIPLE, Readings
from hdsa_tape.observations.request import Request

_LIMITS = ("valid_range", "valid_min", "valid_max")
_UNAPPLIED = re.compile(r"(?i)former .*|slope|intercept|scale|offset|scaling_factor")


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
    if not gap_marks(variable.attrs | variable.encoding):
        # In a whole file, "missing" may as well be a count.
        variable.attrs |= {name: shared[name] for name in shared if is_shared_mark(name)}
    # Arithmetic keeps the limits but not the packing, and they may be in another unit by now.
    if "dtype" not in given.encoding and "scale_factor" not in given.attrs:
        for name in _LIMITS:
            if name in variable.attrs:
                variable.attrs[f"former {name}"] = variable.attrs.pop(name)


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


class DataVariable:
    """The `Grid` of the variable that a request asks for. The dataset may be decoded already."""

    affine: Floats | None = None

    def __init__(self, given: Any, source: str, request: Request) -> None:
        dataset = decoded(given)
        for name, variable in dataset.data_vars.variables.items():
            _complete(variable, given.variables[name], given.attrs)
        names = [name for name in given.variables if name in dataset.variables]
        layers = self.layers = Layers(source, "variables", names, request)
        variables = self._variables = [dataset.variables[name] for name in names]
        data = [*map(names.index, data_variables(dataset))]
        aids = {j for i in data for j in _linked(variables, names, i)}
        aids |= {i for i in data if _standard(variables[i]).endswith(" standard_error")}
        # The user may want what would otherwise be an axis, such as the depth at some points.
        wanted = [names.index(name) for name in dataset.data_vars if name == request.quantity]
        if request.is_any_layer:
            wanted = sorted(data, key=lambda i: -variables[i].ndim)
        value = layers.value([i for i in wanted if variables[i].ndim] or data, aids)
        grid = self._grid = variables[value]
        if not (request.is_field or request.is_cropped):
            layers.require_size(grid.shape)  # before any axis is loaded
        self.shape = grid.shape
        self.name = names[value]
        self.description = f"{self.name} {grid.attrs.get('long_name', '')} {_standard(grid)}"
        self.unit = layers.unit("value", value, grid.attrs.get("units"))
        is_small = stored_type(grid).itemsize == 1 and not is_packed(grid)
        self.has_classes = is_small or "flag_meanings" in grid.attrs or "flag_values" in grid.attrs
        self.notes: list[str] = []

        self._chosen = {"value": value}
        error = _error(layers, variables, value, data, self.notes)
        if error is not None:
            self._chosen[DEVIATION] = error
            self.notes.append(f"the standard deviation is the variable {names[error]!r}")
        taken = [*self._chosen.values()]
        self._places, system = choose_places(dataset, layers, taken, self.notes)
        _require_places(layers, variables, value, self._places)
        for role, i in (self._chosen | self._places).items():
            if not set(variables[i].dims) <= set(grid.dims):
                raise layers.refusal(f"{names[i]!r} has dimensions that {self.name!r} lacks")
            is_date = role == "time" and axes.is_dated(variables[i])
            if variables[i].dtype.kind not in "fiub" and not is_date:
                raise layers.refusal(f"{names[i]!r} holds no real numbers")
        self._note_values()
        self.georeference = self._note_axes(system)

    def coordinates(self, roles: Collection[str]) -> dict[str, Coordinate]:
        found = {}
        for role, i in self._places.items():
            if role not in roles:
                continue
            variable = self._variables[i].squeeze()
            if role == "time" and variable.ndim:
                name = variable.dims[0]
                raise InputError(
                    f"{self.layers.source}: {self.name!r} has {variable.size:,} times, and a field "
                    f"is of one. Choose it first, as in xarray.open_dataset(file).isel({name}=0)"
                )
            if variable.ndim:
                values = unpacked(variable, variable.values, self.layers.request)[0]
                dims = tuple(map(self._grid.dims.index, variable.dims))
                unit = self.layers.unit(role, i, variable.attrs.get("units"))
                found[role] = Coordinate(dims, values.reshape(variable.shape), unit)
        return found

    def at(self, index: Index) -> Cells:
        window, within = window_of(index)
        loaded = self._grid[window].values[within]
        return self.layers.cells(*unpacked(self._grid, loaded, self.layers.request))

    def readings(self, chosen: list[Indices]) -> Readings:
        layers = self.layers
        request = layers.request
        rows = layers.rows(chosen, self.shape)
        window = dict(zip(self._grid.dims, map(_as_slice, chosen), strict=True))
        variables = [one.isel(window, missing_dims="ignore") for one in self._variables]
        grid = variables[self._chosen["value"]]
        names = {"quantity": request.quantity or self.name}
        readings = Readings(layers.source, rows, {}, names, {}, self.notes)
        for role, i in (self._chosen | self._places).items():
            variable = variables[i]
            if role == "time":
                variable = _counted(variable, layers)
                readings.calendar = str(variable.attrs.get("calendar", "standard")).lower()
            loaded = variable.set_dims(grid.sizes).values
            cells, stored, may_hide_fills = unpacked(variable, loaded, request)
            if role in axes.ROLES:  # a curved grid has no coordinates where it has no cells
                readings.numbers[role] = cells
                readings.numbers["value"][np.isnan(cells)] = np.nan
            else:
                layers.take(readings, role, layers.cells(cells, stored, may_hide_fills))
            described = str(variable.attrs.get("long_name", ""))
            layers.state_unit(readings, role, i, variable.attrs.get("units"), described)
            if role == DEVIATION:
                readings.numbers[role] /= float(variable.attrs.get("standard_error_multiplier", 1))
        _take_stations(readings, layers, variables, grid)
        times = self._variables[self._places["time"]].size if "time" in self._places else 0
        _check_time(readings, times, request)
        readings.georeference = self.georeference
        readings.description = self.description
        return readings

    def _note_values(self) -> None:
        request = self.layers.request
        names = self.layers.names
        quantity = request.quantity or self.name
        is_named = "value" in request.columns or request.component is not None
        if key(quantity) != key(self.name) and not is_named:
            self.notes.append(f"its one variable, {self.name!r}, is read as {quantity!r}")
        linked = _linked(self._variables, names, self._chosen["value"])
        unused = ", ".join(repr(names[i]) for i in linked if i != self._chosen.get(DEVIATION))
        if unused:
            self.notes.append(f"its quality flags or other ancillaries are not applied: {unused}")
        if unapplied := ", ".join(filter(_UNAPPLIED.fullmatch, map(str, self._grid.attrs))):
            self.notes.append(f"these attributes of {self.name!r} are not applied: {unapplied}")

    def _note_axes(self, system: Any) -> Georeference:
        """Say which variables are the axes, and return what they are."""
        layers = self.layers
        places = {role: (layers.names[i], self._variables[i]) for role, i in self._places.items()}
        others = []
        for role, (name, variable) in places.items():
            down = str(variable.attrs.get("positive")).lower() == "down"
            if down or key(name) != role or (role == "z" and variable.ndim > 1):
                others.append(f"{role} is {name!r}" + (", which is positive down" if down else ""))
        if others:
            self.notes.append(f"{'; '.join(others)}; columns= can name other variables")
        if "x" not in places:
            return Georeference(system)
        x = places["x"][1]
        poles = any("rotated" in str(one.attrs.get("grid_mapping_name")) for one in self._variables)
        geographic = axes.is_geographic(*places["x"])
        rotated = axes.is_rotated(*places["x"]) or (poles and not geographic)
        if rotated and layers.request.crs is None:
            self.notes.append("x and y are rotated, and are not the true longitude and latitude")
        unit = layers.unit("x", self._places["x"], x.attrs.get("units"))
        is_aligned = x.ndim == 1 and "y" in places and places["y"][1].dims != x.dims
        return Georeference(system, (geographic or "degree" in unit) and not rotated, is_aligned)


def _as_slice(cells: Indices) -> slice | Indices:
    """Return evenly spaced cells as a slice, for which a file loads no others."""
    steps = np.unique(np.diff(cells))
    if len(steps) != 1:
        return cells
    return slice(int(cells[0]), int(cells[-1]) + 1, int(steps[0]))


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

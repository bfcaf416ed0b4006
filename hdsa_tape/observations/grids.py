"""Readings from NetCDF and GeoTIFF grids, one at the centre of each cell."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.errors import InputError
from hdsa_tape.observations import dates, units
from hdsa_tape.observations.fills import among
from hdsa_tape.observations.header import find, heading, key
from hdsa_tape.observations.readings import DEVIATION, Readings
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.sheets import MAX_ROWS
from hdsa_tape.observations.table import AXES

_KINDS = {
    b"CDF\x01": ("a NetCDF file", "xarray"),
    b"CDF\x02": ("a NetCDF file", "xarray"),
    b"CDF\x05": ("a NetCDF file (CDF-5)", "xarray"),
    b"\x89HDF": ("a NetCDF-4 or HDF5 file", "xarray h5netcdf h5py"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ("a TIFF image", "rasterio")),
}
_ERRORS = ("err", "error", "sd", "std", "stddev", "stderr", "sigma", "uncertainty", "unc")
_AXIS_NAMES = {
    "x": ("lon", "longitude", "projection_x_coordinate"),
    "y": ("lat", "latitude", "projection_y_coordinate"),
    "z": ("depth", "height", "altitude"),
    "time": ("time",),
}
_DEGREES = "x and y are longitude and latitude, in degrees"


def is_grid(start: bytes) -> bool:
    """Return whether a file starts as NetCDF or TIFF does."""
    return start[:4] in _KINDS


def read_grid(file: Path | bytes, start: bytes, source: str, request: Request) -> Readings:
    """Return the readings of one variable or band. A file is opened lazily, and sized first."""
    kind, packages = _KINDS[start[:4]]
    try:
        library, *_ = map(import_module, packages.split())
    except ImportError as error:
        raise InputError(
            f"{source} is {kind}, and reading it needs {error.name}: pip install 'hdsa-tape[grids]'"
        ) from None
    if request.sheet is not None:
        raise InputError(f"{source} is {kind}, so it has no sheet {request.sheet!r}")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as of no georeference, which is refused below
            if packages == "rasterio":
                opened = io.BytesIO(file) if isinstance(file, bytes) else file
                with library.open(opened, driver="GTiff") as image:
                    readings = _from_image(image, source, request)
            else:
                how = {"engine": "h5netcdf" if "h5" in packages else "scipy", "decode_cf": False}
                opened = io.BytesIO(file) if isinstance(file, bytes) else file
                with library.open_dataset(opened, create_default_indexes=False, **how) as dataset:
                    readings = _from_dataset(dataset, source, request)
    except InputError:
        raise
    except Exception as error:  # the libraries have no base class for the faults of a file
        raise InputError(f"{source} is {kind}, but cannot be read: {error}") from None
    _drop_unweighted(readings, request)
    return readings


def _require_size(source: str, shape: Sequence[int], remedy: str) -> None:
    if (size := int(np.prod(shape, dtype=object))) > MAX_ROWS:
        raise InputError(
            f"{source} has {' × '.join(map(str, shape))} = {size:,} cells, more than the limit of "
            f"{MAX_ROWS:,} rows; crop it to the mesh or coarsen it first, as with {remedy}"
        )


def _refusal(source: str, cause: str, names: Sequence[str], what: str) -> InputError:
    found = ", ".join(repr(name) if name else f"number {i}" for i, name in enumerate(names))
    return InputError(f"{source}: {cause}. The {what} found are {found or 'none'}")


def _asked(source: str, request: Request, role: str, names: list[str], what: str) -> int | None:
    for reference in request.columns.get(role, ())[:1]:
        if len(found := find([heading(name) for name in names], reference)) != 1:
            cause = f"{reference!r}, which columns= gives for {role}, is not one of its {what}"
            raise _refusal(source, cause, names, what)
        return found[0]
    return None


def _is_error_of(error: str, name: str) -> bool:
    stems = {key(name), key(name).removeprefix("v")} - {""}  # ice velocities: ERRX goes with VX
    return any(key(error) in (stem + mark, mark + stem) for stem in stems for mark in _ERRORS)


def _choose(
    source: str, request: Request, names: list[str], layers: list[int], what: str
) -> tuple[int, int | None]:
    """Return which of the layers holds the values, and which their standard deviation."""
    value, error = (_asked(source, request, role, names, what) for role in ("value", DEVIATION))
    if value is None:
        named = find([heading(names[i]) for i in layers], request.quantity or "")
        errors = {i for i in layers for j in layers if _is_error_of(names[i], names[j])}
        errors |= {i for i in layers if i == error or key(names[i]) in _ERRORS}
        others = [layers[i] for i in named if names[layers[i]]] or [
            i for i in layers if i not in errors
        ]
        if len(others) != 1:
            cause = "say which to read with quantity= or columns={'value': ...}"
            raise _refusal(source, cause, names, what)
        value = others[0]
    if DEVIATION not in request.columns:
        candidates = [i for i in layers if _is_error_of(names[i], names[value])]
        if not candidates and len(layers) == 2:
            candidates = [i for i in layers if key(names[i]) in _ERRORS]
        error = candidates[0] if len(candidates) == 1 and candidates[0] != value else None
    return value, error


def _from_image(image: Any, source: str, request: Request) -> Readings:
    if image.transform.is_identity:
        raise InputError(
            f"{source} is a TIFF image without a georeference, so its pixels have no place on the "
            "map; give it one, as with gdal_translate -a_ullr, or a world file beside it"
        )
    _require_size(source, image.shape, "gdal_translate -projwin or gdalwarp -tr")
    names = [name or "" for name in image.descriptions]
    value, error = _choose(source, request, names, list(range(image.count)), "bands")
    down, across = (index.ravel() + 0.5 for index in np.indices(image.shape))
    t = image.transform
    places = {"x": t.c + t.a * across + t.b * down, "y": t.f + t.d * across + t.e * down}
    quantity = request.quantity or names[value] or Path(source).name.split(".")[0]
    readings = Readings(source, np.arange(1, down.size + 1), places, {"quantity": quantity}, {})
    for role, band in (("value", value), (DEVIATION, error)):
        if band is not None:
            cells = image.read(band + 1, masked=True).astype(float)
            readings.numbers[role] = cells.filled(np.nan).ravel()
            readings.units[role] = units.tidy(image.units[band] or "")
            if (image.scales[band], image.offsets[band]) != (1, 0):
                readings.packing[role] = image.scales[band], image.offsets[band]
    if error is not None:
        readings.notes.append(f"the standard deviation is the band {names[error] or error!r}")
    if image.crs and image.crs.is_geographic:
        readings.notes.append(_DEGREES)
    return readings


def _from_dataset(dataset: Any, source: str, request: Request) -> Readings:
    names = [str(name) for name in dataset.variables]
    variables = [dataset.variables[name] for name in names]
    ranks = {
        role: [_axis_rank(role, *pair) for pair in zip(names, variables, strict=True)]
        for role in _AXIS_NAMES
    }
    aids = " ".join(
        str(v.attrs.get(word, "")) for v in variables for word in ("bounds", "coordinates")
    ).split()
    flags = [i for i, v in enumerate(variables) if {"flag_values", "flag_masks"} & set(v.attrs)]
    linked = {
        i: [
            j
            for j, name in enumerate(names)
            if name in str(v.attrs.get("ancillary_variables", "")).split()
        ]
        for i, v in enumerate(variables)
    }
    layers = [
        i
        for i, v in enumerate(variables)
        if v.ndim
        and v.dtype.kind in "fiu"
        and names[i] not in (*v.dims, *aids)
        and i not in flags
        # A grid of heights is often called z.
        and not any(ranks[role][i] for role in ("x", "y", "time"))
        and not (ranks["z"][i] and v.ndim == 1)
    ]
    stated = [
        i
        for i in layers
        if str(variables[i].attrs.get("standard_name")).endswith(" standard_error")
    ]
    value, error = _choose(
        source, request, names, [i for i in layers if i not in stated], "variables"
    )
    if error is None and DEVIATION not in request.columns:
        error = next((i for i in linked[value] if i in stated), None)
    grid = variables[value]
    _require_size(source, grid.shape, "xarray's sel or coarsen")

    chosen = {"value": value} | ({} if error is None else {DEVIATION: error})
    for role, rank in ranks.items():
        fitting = [i for i, v in enumerate(variables) if rank[i] and set(v.dims) <= set(grid.dims)]
        # One level is a map, not a volume.
        fitting = [
            i
            for i in fitting
            if i not in chosen.values() and (role != "z" or variables[i].size > 1)
        ]
        asked = _asked(source, request, role, names, "variables")
        if asked is not None or (fitting and role not in request.columns):
            chosen[role] = max(fitting, key=rank.__getitem__) if asked is None else asked
    if "z" in chosen and "y" not in chosen and "z" not in request.columns and "x" in chosen:
        chosen["y"] = chosen.pop("z")  # a vertical section
    axes = [role for role in chosen if role in _AXIS_NAMES]
    placed = {dim for role in axes for dim in variables[chosen[role]].dims}
    loose = [dim for dim, size in grid.sizes.items() if size > 1 and dim not in placed]
    if loose or not ("x" in chosen or request.position is not None):
        along = f" along {loose[0]!r}" if loose else ""
        cause = (
            f"it is a NetCDF file, but {names[value]!r} has no coordinates{along}, so no place on "
            "the map; name them with columns={'x': ..., 'y': ...}"
        )
        raise _refusal(source, cause, names, "variables")

    quantity = request.quantity or names[value]
    readings = Readings(source, np.arange(1, grid.size + 1), {}, {"quantity": quantity}, {})
    for role, i in chosen.items():
        if not set(variables[i].dims) <= set(grid.dims):
            cause = f"{names[i]!r} has dimensions that {names[value]!r} lacks"
            raise _refusal(source, cause, names, "variables")
        attributes = variables[i].attrs
        numbers = _masked(variables[i].set_dims(grid.sizes).values.ravel(), attributes)
        packing = float(attributes.get("scale_factor", 1)), float(attributes.get("add_offset", 0))
        if role in _AXIS_NAMES:
            numbers = numbers * packing[0] + packing[1]
        elif packing != (1, 0):
            readings.packing[role] = packing
        readings.numbers[role] = numbers
        readings.units[role] = units.tidy(str(attributes.get("units", "")))
    if key(quantity) != key(names[value]) and "value" not in request.columns:
        readings.notes.append(f"its one variable, {names[value]!r}, is read as {quantity!r}")
    readings.names |= _stations(dataset, grid) if request.columns.get("station") != () else {}
    for role in axes:  # a curved grid has no coordinates where it has no cells
        readings.numbers["value"][np.isnan(readings.numbers[role])] = np.nan
    if error is not None:
        readings.notes.append(f"the standard deviation is the variable {names[error]!r}")
    if "x" in chosen and (
        "degree" in readings.units["x"] or key(names[chosen["x"]]).startswith("lon")
    ):
        readings.notes.append(_DEGREES)
    _check_time(readings, variables[chosen["time"]] if "time" in chosen else None, request)
    return readings


def _stations(dataset: Any, grid: Any) -> dict[str, NDArray[Any]]:
    """Return the names of the stations, if the file holds series at named places."""
    for name, variable in dataset.variables.items():
        named = (heading(str(name)).meaning() or ("",))[0] == "station"
        if not (named or variable.attrs.get("cf_role") == "timeseries_id"):
            continue
        dims = variable.dims[:1]
        texts = variable.values
        if variable.dtype.kind in "OUS" and dims and dims[0] in grid.dims:
            # Classic NetCDF has a name as a row of single bytes.
            texts = [b"".join(row) for row in texts] if texts.ndim == 2 else texts
            texts = [t.decode(errors="replace") if isinstance(t, bytes) else t for t in texts]
            column = type(grid)(dims, np.array(texts, object))
            return {"station": column.set_dims(grid.sizes).values.ravel()}
    return {}


def _axis_rank(role: str, name: str, variable: Any) -> int:
    """Return how surely a variable is an axis, 0 if it is not. x is preferred to a longitude."""
    if variable.dtype.kind not in "fiu":
        return 0
    meaning = heading(name).meaning()
    attributes = variable.attrs
    if meaning and meaning[0] == role and (name != "T" or variable.dims == ("T",)):
        return 3 if variable.ndim < 2 or role != "time" else 0
    if str(attributes.get("axis", "")).lower() == role[0]:
        return 2
    named = {name.lower(), str(attributes.get("standard_name"))} & set(_AXIS_NAMES[role])
    return int(bool(named) and (role in AXES[:2] or variable.ndim < 2))


def _masked(stored: NDArray[Any], attributes: Mapping[str, Any]) -> NDArray[np.float64]:
    """Return the numbers as stored, with NaN for those that the CF conventions call missing."""
    marks = [np.ravel(attributes.get(name, ())) for name in ("_FillValue", "missing_value")]
    numbers = stored.astype(float)
    gap = among(numbers, np.concatenate(marks).astype(float).tolist())
    if str(attributes.get("_Unsigned")).lower() == "true" and stored.dtype.kind == "i":
        numbers %= 2.0 ** (8 * stored.dtype.itemsize)
    else:
        low, high = attributes.get("valid_range", (-np.inf, np.inf))
        limits = np.array([attributes.get("valid_min", low), attributes.get("valid_max", high)])
        # A range in floats beside packed integers is one of the unpacked numbers.
        unpacked = (
            stored.dtype.kind in "iu" and limits.dtype.kind == "f" and "valid_range" in attributes
        )
        scale = attributes.get("scale_factor", 1)
        offset = attributes.get("add_offset", 0)
        tested = numbers * scale + offset if unpacked else numbers
        gap |= (tested < float(limits[0])) | (tested > float(limits[1]))
    return np.where(gap, np.nan, numbers)


def _check_time(readings: Readings, time: Any, request: Request) -> None:
    source = readings.source
    unit = readings.units.get("time", "")
    if not dates.is_since(unit):
        if request.origin is not None:
            raise InputError(f"{source} has no dates, so origin= does not apply")
        return
    if time.size == 1 and request.origin is None and request.time_unit is None:
        del readings.numbers["time"]
        readings.notes.append(
            "it has one date, and is read as steady; origin= would give it a time"
        )
        return
    example = f"{readings.numbers['time'][0]:g} {unit}"
    dates.require_origin(source, example, request.origin, request.time_unit)
    calendar = str(time.attrs.get("calendar", "standard")).lower()
    if calendar not in ("standard", "gregorian", "proleptic_gregorian"):
        raise InputError(f"{source} has the calendar {calendar!r}, whose days are not real dates")


def _drop_unweighted(readings: Readings, request: Request) -> None:
    """Make a gap of a cell without an error: nobody can fill it in, as one would in a table."""
    if DEVIATION in readings.numbers:
        scale, offset = readings.packing.get(DEVIATION, (1, 0))
        deviation = readings.numbers[DEVIATION] * scale + offset
        marked = among(readings.numbers[DEVIATION], request.missing or ())
        readings.numbers["value"][np.isnan(deviation) | (deviation == 0) | marked] = np.nan

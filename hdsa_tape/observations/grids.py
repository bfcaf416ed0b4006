"""Readings from NetCDF and GeoTIFF grids, one at the centre of each cell."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.observations import axes
from hdsa_tape.observations.header import find, heading
from hdsa_tape.observations.layers import DEGREES, Layers
from hdsa_tape.observations.netcdf import data_variables, decoded, read_variable
from hdsa_tape.observations.readings import DEVIATION, Readings
from hdsa_tape.observations.request import Request

_KINDS = {
    **dict.fromkeys((b"CDF\x01", b"CDF\x02"), ("a NetCDF file", "xarray")),
    b"\x89HDF": ("a NetCDF-4 or HDF5 file", "xarray h5netcdf h5py"),
    **dict.fromkeys((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), ("a TIFF image", "rasterio")),
}
_PLAIN_HDF5 = "If it is HDF5 and no NetCDF, load its arrays with h5py and pass them to Observations"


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
    grouped = "h5" in packages
    if request.sheet is not None and not grouped:
        raise InputError(f"{source} is {kind}, so it has no sheet {request.sheet!r}")
    opened = io.BytesIO(file) if isinstance(file, bytes) else file
    remedy = f". {_PLAIN_HDF5}" if grouped else ""
    with _refusing(f"{source} is {kind}, but cannot be read", remedy), ExitStack() as stack:
        if packages == "rasterio":
            image = stack.enter_context(library.open(opened, driver="GTiff"))
            return _from_image(image, source, request)
        if not grouped:
            how = {"engine": "scipy", "decode_cf": False, "create_default_indexes": False}
            dataset = stack.enter_context(library.open_dataset(opened, **how))
            return read_variable(dataset, source, request)
        how = {"engine": "h5netcdf", "decode_cf": False, "create_default_indexes": False}
        groups = library.open_groups(opened, phony_dims="sort", **how)
        for group in groups.values():
            stack.enter_context(group)
        return _from_groups(groups, source, request)


def read_dataset(given: Any, source: str, request: Request) -> Readings:
    """Return the readings of an xarray Dataset or DataArray, whether decoded or not."""
    with _refusing(f"{source} cannot be read"):
        if hasattr(given, "to_dataset"):
            given = given.to_dataset(name=str(given.name or request.quantity or "value"))
        stacked = [
            dim for dim in given.dims if dim in given.indexes and given.indexes[dim].nlevels > 1
        ]
        given = given.reset_index(stacked)
        given = given.rename({name: str(name) for name in given.variables if name != str(name)})
        return read_variable(given, source, request)


@contextmanager
def _refusing(cause: str, remedy: str = "") -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # such as of no georeference, which we refuse
            yield
    except InputError:
        raise
    except Exception as error:  # the libraries have no base class for the faults of a file
        raise InputError(f"{cause}: {error}{remedy}") from None


def _from_groups(groups: dict[str, Any], source: str, request: Request) -> Readings:
    """Read the group that holds the values, with the axes that other groups hold for it."""
    data = {path: data_variables(decoded(group)) for path, group in groups.items()}
    paths = [path for path in groups if data[path]]
    asked = (*request.columns.get("value", ()), request.quantity or "")[0]
    named = [path for path in paths if find([*map(heading, data[path])], asked)]
    if request.sheet is not None:
        named = paths = [path for path in groups if path.strip("/") == request.sheet.strip("/")]
    paths = named or paths
    if not paths and request.sheet is None:
        if not groups["/"].data_vars:
            raise InputError(f"{source} has no variable of numbers. {_PLAIN_HDF5}")
        paths = ["/"]  # all are named like axes, as the x, y and z of soundings are
    if len(paths) != 1 and "/" not in paths:
        shown = [path for path in groups if data[path]]
        raise InputError(f"{source} has variables in the groups {shown}; choose one with sheet=")

    path = min(paths)
    dataset = groups[path]
    for other in sorted(groups, key=lambda other: (not path.startswith(other), -len(other))):
        for name, variable in groups[other].variables.items():
            fits = variable.sizes.items() <= dataset.sizes.items() and name not in dataset.variables
            if fits and path != "/" and axes.role_of(name, variable)[0]:
                dataset = dataset.assign({name: variable})
    try:
        readings = read_variable(dataset, source, request)
    except InputError as error:
        if any(str(dim).startswith("phony_dim") for dim in dataset.dims):
            raise InputError(f"{error}. {_PLAIN_HDF5}") from None
        raise
    if path != "/":
        readings.notes.append(f"the group {path!r} is read")
    return readings


def _from_image(image: Any, source: str, request: Request) -> Readings:
    if image.transform.is_identity:
        raise InputError(
            f"{source} is a TIFF image without a georeference, so its pixels have no place on the "
            "map; give it one, as with gdal_translate -a_ullr, or a world file beside it"
        )
    names = [name or "" for name in image.descriptions]
    layers = Layers(source, "bands", names, request)
    layers.require_size(image.shape, "gdal_translate -projwin or gdalwarp -tr")
    bands = list(range(image.count))
    value = layers.value(bands)
    down, across = (index.ravel() + 0.5 for index in np.indices(image.shape))
    t = image.transform
    places = {"x": t.c + t.a * across + t.b * down, "y": t.f + t.d * across + t.e * down}
    quantity = request.quantity or names[value] or Path(source).name.split(".")[0]
    readings = Readings(source, np.arange(1, down.size + 1), places, {"quantity": quantity}, {})
    error = layers.error(value, bands, {}, readings.notes)
    for role, band in (("value", value), (DEVIATION, error)):
        if band is None:
            continue
        if "complex" in image.dtypes[band]:
            raise layers.refusal(f"the band {names[band] or band!r} holds no real numbers")
        stored = image.read(band + 1, masked=True).astype(float).filled(np.nan).ravel()
        scale = image.scales[band]
        offset = image.offsets[band]
        layers.take(readings, role, stored * scale + offset, stored)
        if (scale, offset) != (1, 0) and image.nodata is None:
            layers.refuse_packed_fills(readings, role, stored)
        layers.state_unit(readings, role, band, image.units[band])
    if error is not None:
        readings.notes.append(f"the standard deviation is the band {names[error] or error!r}")
    if image.crs and image.crs.is_geographic:
        readings.notes.append(DEGREES)
    return readings

"""Maps on a grid: as an xarray Dataset by the CF conventions, and that as NetCDF or GeoTIFF."""

from __future__ import annotations

import io
import math
import os
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.extras import require
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array
from hdsa_tape.storage.atomic import atomic, require_room
from hdsa_tape.storage.export_grid import ExportGrid
from hdsa_tape.storage.export_names import Layer
from hdsa_tape.storage.provenance import version

if TYPE_CHECKING:
    from xarray import Dataset

_POINTS_AT_ONCE = 200_000
_MOST_BANDS = 65_535
_UNEVEN = 1e-2  # of a pixel, which coordinates in single precision need
_RAISED = "⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹"
_POWERS = str.maketrans(_RAISED, "+-0123456789")


def dataset_of(layers: Sequence[Layer], grid: ExportGrid) -> Dataset:
    """Return the layers at the centres of the pixels, with NaN outside the mesh."""
    xr = require("xarray", "grids", "A map on a grid")
    values = _sampled(layers, grid)
    if np.isnan(values).all():
        raise InputError(
            "No point of the grid lies on the mesh. See that grid= is fine enough and covers it, "
            "and that crs= and mesh_unit= are the mesh's."
        )
    names = "xyz"[: len(grid.axes)]
    dataset = xr.Dataset(
        coords={
            name: (name, axis, _axis_attributes(name, grid))
            for name, axis in zip(names, grid.axes, strict=True)
        },
        attrs={"Conventions": "CF-1.8", "source": f"hdsa-tape {version('hdsa-tape')}"},
    )
    for name in names:
        dataset[name].encoding["_FillValue"] = None
    if grid.crs is not None:
        dataset.coords["crs"] = ((), np.int32(0), grid.crs.to_cf())
    for layer, own in zip(layers, values, strict=True):
        attributes = _attributes(layer)
        if grid.crs is not None:
            attributes["grid_mapping"] = "crs"
        dataset[layer.name] = (tuple(reversed(names)), own.reshape(grid.shape), attributes)
    return dataset


def _sampled(layers: Sequence[Layer], grid: ExportGrid) -> Array:
    count = math.prod(grid.shape)
    values = np.empty((len(layers), count))
    maps = list(dict.fromkeys(layer.map for layer in layers))
    domains = list(dict.fromkeys(entry.domain for entry in maps))
    for start in range(0, count, _POINTS_AT_ONCE):
        stop_if_interrupted()
        stop = min(start + _POINTS_AT_ONCE, count)
        points = grid.points(start, stop)
        located = {domain: domain.locate(points) for domain in domains}
        found = {entry: entry.sample(points, located[entry.domain]) for entry in maps}
        for row, layer in zip(values, layers, strict=True):
            row[start:stop] = found[layer.map].reshape(len(points), -1)[:, layer.component]
    return values


def _axis_attributes(name: str, grid: ExportGrid) -> dict[str, str]:
    attributes = {"axis": name.upper(), "long_name": name}
    if name == "z":  # that of an extruded mesh is often a share of the thickness
        return attributes | {"long_name": "z, as the mesh has it"}
    if grid.crs is not None:
        by_axis = {entry.get("axis"): entry for entry in grid.crs.cs_to_cf()}
        return attributes | by_axis.get(name.upper(), {})
    return attributes | ({"units": grid.unit} if grid.unit else {})


def _attributes(layer: Layer) -> dict[str, str]:
    entry = layer.map
    attributes = {"long_name": layer.long_name}
    remarks = []
    if entry.density:  # which has no unit that CF could name
        remarks.append(f"Its values are the {entry.unit}.")
    elif entry.unit:
        attributes["units"] = _plain_unit(entry.unit)
    if entry.boundary is not None:
        remarks.append(
            "Only the boundary acts. Its part is spread over the cells beside it, so the values "
            "depend on how thick those are, but their integral across them does not."
        )
    if entry.signed:
        remarks.append("A signed change: positive is an increase.")
    if entry.deviation:
        remarks.append("A standard deviation, interpolated between those at the mesh's nodes.")
    if entry.shape:
        remarks.append("Its components are the mesh's own, and are not turned to east and north.")
    remarks += filter(None, [entry.scope, entry.caveat])
    return attributes | ({"comment": " ".join(remarks)} if remarks else {})


def _plain_unit(unit: str) -> str:
    """Write powers as CF does: m² is m2, but 10³ must not become 103."""
    return re.sub(f"(?<=[0-9])(?=[{_RAISED}])", "^", unit).translate(_POWERS)


def checked_file(file: str, force: bool) -> Path:
    """Refuse, before any work, a file that could not be written."""
    path = Path(file).expanduser()
    if path.suffix.lower() not in _WRITERS:
        raise InputError(f"The file {path} must end in .nc for NetCDF, or in .tif for GeoTIFF.")
    for package in ("xarray", "rasterio" if is_geotiff(path) else "h5netcdf"):
        require(package, "grids", f"Writing {path.name}")
    if os.path.isdir(path):
        raise InputError(f"cannot write the file {path}: it is a folder")
    if os.path.lexists(path) and not force:
        raise InputError(f"{path} already exists: use force=True, or --force, to replace it")
    require_room(path, 1)
    return path


def is_geotiff(path: Path) -> bool:
    """Say whether a file is to be a GeoTIFF, and not NetCDF."""
    return _WRITERS[path.suffix.lower()] is _geotiff


def require_raster(grid: ExportGrid, layers: int) -> None:
    """Refuse a grid that a GeoTIFF cannot hold."""
    if len(grid.axes) < 2:
        raise InputError("A GeoTIFF needs two axes, and this mesh has one. Write a .nc file.")
    for axis in grid.axes[:2]:
        even = np.linspace(axis[0], axis[-1], len(axis))
        if abs(axis - even).max() > _UNEVEN * abs(even[1] - even[0]):
            raise InputError("A GeoTIFF needs an evenly spaced grid=. Write a .nc file.")
    if layers * math.prod(grid.shape[:-2]) > _MOST_BANDS:
        raise InputError("A GeoTIFF cannot hold a band for each map and level. Write a .nc file.")


def write_dataset(dataset: Dataset, path: Path) -> None:
    """Write a file whole or not at all. It is made in memory, as HDF5 crashes on a full disk."""
    content = _WRITERS[path.suffix.lower()](dataset)
    with atomic(path) as file:
        file.write(content)


def _netcdf(dataset: Dataset) -> bytes:
    buffer: Any = io.BytesIO()
    encoding = {name: {"zlib": True, "complevel": 1} for name in dataset.data_vars}
    dataset.to_netcdf(buffer, engine="h5netcdf", encoding=encoding)
    return bytes(buffer.getvalue())


def _geotiff(dataset: Dataset) -> bytes:
    """Return a north-up image with a band for each variable, and for each of its levels."""
    rasterio = require("rasterio", "grids", "A GeoTIFF")
    dataset = dataset.sortby("x").sortby("y", ascending=False)
    x = dataset.x.values
    y = dataset.y.values
    width = np.ptp(x) / (len(x) - 1)
    height = np.ptp(y) / (len(y) - 1)
    bands = []
    for name, variable in dataset.data_vars.items():
        if "z" in variable.dims:
            bands += [(f"{name} at z = {level.z.item():g}", level) for level in variable]
        else:
            bands.append((str(name), variable))
    profile = {"driver": "GTiff", "dtype": "float64", "nodata": np.nan, "interleave": "band"}
    profile |= {"compress": "deflate", "predictor": 3, "tiled": True, "bigtiff": "if_safer"}
    profile |= {"width": len(x), "height": len(y), "count": len(bands)}
    west = x[0] - width / 2
    north = y[0] + height / 2
    transform = rasterio.Affine(width, 0, west, 0, -height, north)
    crs = dataset.crs.attrs["crs_wkt"] if "crs" in dataset.coords else None
    with rasterio.MemoryFile() as memory:
        with memory.open(transform=transform, crs=crs, **profile) as image:
            about = {key: text for key, text in dataset.attrs.items() if key != "Conventions"}
            image.update_tags(**about)
            for number, (name, band) in enumerate(bands, 1):
                image.write(band.values, number)
                image.set_band_description(number, name)
                image.set_band_unit(number, band.attrs.get("units", ""))
                tags = {key: text for key, text in band.attrs.items() if key != "grid_mapping"}
                image.update_tags(number, **tags)
        return bytes(memory.read())


_WRITERS: dict[str, Callable[[Dataset], bytes]] = {
    ".nc": _netcdf,
    ".nc4": _netcdf,
    ".tif": _geotiff,
    ".tiff": _geotiff,
}

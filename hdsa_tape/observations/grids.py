"""Opens the grid that a request asks for, in a NetCDF file, a GeoTIFF or an xarray object."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from hdsa_tape.errors import InputError
from hdsa_tape.extras import require
from hdsa_tape.observations import axes
from hdsa_tape.observations.geotiff import Band
from hdsa_tape.observations.header import find, heading
from hdsa_tape.observations.layers import Grid
from hdsa_tape.observations.netcdf import DataVariable, data_variables, decoded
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


@contextmanager
def opened_file(file: Path | bytes, start: bytes, source: str, request: Request) -> Iterator[Grid]:
    """Yield one variable or band. Whatever fails while it is open is a fault of the file."""
    kind, packages = _KINDS[start[:4]]
    purpose = f"{source} is {kind}, and reading it"
    library, *_ = [require(package, "grids", purpose) for package in packages.split()]
    grouped = "h5" in packages
    if request.sheet is not None and not grouped:
        raise InputError(f"{source} is {kind}, so it has no sheet {request.sheet!r}")
    opened = io.BytesIO(file) if isinstance(file, bytes) else file
    remedy = f". {_PLAIN_HDF5}" if grouped else ""
    with _refusing(f"{source} is {kind}, but cannot be read", remedy), ExitStack() as stack:
        if packages == "rasterio":
            image = stack.enter_context(library.open(opened, driver="GTiff"))
            yield Band(image, source, request)
        elif not grouped:
            how = {"engine": "scipy", "decode_cf": False, "create_default_indexes": False}
            dataset = stack.enter_context(library.open_dataset(opened, **how))
            yield DataVariable(dataset, source, request)
        else:
            how = {"engine": "h5netcdf", "decode_cf": False, "create_default_indexes": False}
            groups = library.open_groups(opened, phony_dims="sort", **how)
            for group in groups.values():
                stack.enter_context(group)
            yield _from_groups(groups, source, request)


@contextmanager
def opened_dataset(given: Any, source: str, request: Request) -> Iterator[Grid]:
    """Yield a variable of an xarray Dataset, or a DataArray, whether decoded or not."""
    if request.sheet is not None:
        raise InputError(f"sheet= is for a file, and not for {source}")
    with _refusing(f"{source} cannot be read"):
        if hasattr(given, "to_dataset"):
            given = given.to_dataset(name=str(given.name or request.quantity or "value"))
        stacked = [
            dim for dim in given.dims if dim in given.indexes and given.indexes[dim].nlevels > 1
        ]
        given = given.reset_index(stacked)
        given = given.rename({name: str(name) for name in given.variables if name != str(name)})
        yield DataVariable(given, source, request)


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


def _from_groups(groups: dict[str, Any], source: str, request: Request) -> Grid:
    """Open the group that holds the values, with the axes that other groups hold for it."""
    data = {path: data_variables(decoded(group)) for path, group in groups.items()}
    paths = [path for path in groups if data[path]]
    asked = (*request.columns.get("value", ()), request.quantity or "")[0]
    if request.component is not None:
        asked = request.component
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
        grid = DataVariable(dataset, source, request)
    except InputError as error:
        if any(str(dim).startswith("phony_dim") for dim in dataset.dims):
            raise InputError(f"{error}. {_PLAIN_HDF5}") from None
        raise
    if path != "/":
        grid.notes.append(f"the group {path!r} is read")
    return grid

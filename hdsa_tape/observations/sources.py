"""Tells what kind of file or object the user has given, and opens it."""

from __future__ import annotations

import os
import sys
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.observations.body import read_sheet
from hdsa_tape.observations.cropping import chosen_cells
from hdsa_tape.observations.formats import BINARY, WORDED, refuse_format
from hdsa_tape.observations.frames import frame_sheet, stations_frame
from hdsa_tape.observations.grids import is_grid, opened_dataset, opened_file
from hdsa_tape.observations.layers import Grid
from hdsa_tape.observations.readings import Readings
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.sheets import GZIP, MAX_BYTES, unpack
from hdsa_tape.observations.tabulate import tabulate
from hdsa_tape.progress import Progress

File = str | os.PathLike[str]


def is_frame(given: Any) -> bool:
    """Return whether something is a DataFrame or a Series."""
    return _is_of(given, "pandas", "DataFrame", "Series")


def is_xarray(given: Any) -> bool:
    """Return whether something is a Dataset or a DataArray."""
    return _is_of(given, "xarray", "Dataset", "DataArray")


def _is_of(given: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)  # nobody has such an object before the library is loaded
    return module is not None and isinstance(given, tuple(getattr(module, k) for k in kinds))


def opened_grid(file: Any, request: Request) -> AbstractContextManager[Grid]:
    """Open a file or an xarray object that must be a grid."""
    if is_xarray(file):
        return opened_dataset(file, f"the {type(file).__name__}", request)
    if not isinstance(file, str | bytes | os.PathLike):
        raise validation.refusal("file", "a path, or an xarray Dataset or DataArray", file)
    source = os.fsdecode(file)
    content, is_unpacked = _content(source, request)
    if not is_grid(content):
        refuse_format(content, source, WORDED)
        raise InputError(f"{source} is neither NetCDF nor GeoTIFF; read_observations reads tables")
    return opened_file(content if is_unpacked else Path(source).resolve(), content, source, request)


def readings_of(file: Any, request: Request) -> Readings:
    """Return what a file, a DataFrame or an xarray object holds."""
    source = f"the {type(file).__name__}"
    if request.stations and is_xarray(file):
        # Its places are names, so it is a table and no grid.
        file = stations_frame(file, source)
    if isinstance(file, str | bytes | os.PathLike):
        readings = _read_file(os.fsdecode(file), request)
    elif is_frame(file):
        request.require_no_thinning(source)
        with Progress(f"Reading {source}") as progress:
            readings = tabulate(frame_sheet(file, source), request, progress)
    elif is_xarray(file):
        with opened_dataset(file, source, request) as grid:
            readings = grid.readings(chosen_cells(grid))
    else:
        raise InputError(
            "file must be a path, a pandas DataFrame, or an xarray Dataset or DataArray, not "
            f"{type(file).__name__}"
        )
    if request.sheet is not None and not isinstance(file, str | bytes | os.PathLike):
        raise InputError(f"sheet= is for a file, and not for {source}")
    return readings


def _content(source: str, request: Request) -> tuple[bytes, bool]:
    """Return a table's bytes or the start of a grid's, and whether they came out of gzip."""
    try:
        with open(source, "rb") as stream:
            content = stream.read(4096)
            refuse_format(content, source, BINARY)
            if not is_grid(content):
                content += stream.read(-1 if request.stored else MAX_BYTES)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"cannot read the data file {source}: {cause}") from None
    if len(content) > MAX_BYTES and not request.stored:
        raise InputError(f"{source} is larger than the limit of {MAX_BYTES // 10**6} MB")
    if packed := content.startswith(GZIP):
        content = unpack(content, source)
        refuse_format(content, source, BINARY)
    return content, packed


def _read_file(source: str, request: Request) -> Readings:
    content, is_unpacked = _content(source, request)
    if is_grid(content):
        file = content if is_unpacked else Path(source).resolve()
        with opened_file(file, content, source, request) as grid:
            return grid.readings(chosen_cells(grid))
    request.require_no_thinning(source)
    try:
        with Progress(f"Reading {Path(source).name}") as progress:
            return tabulate(read_sheet(content, source, request, progress), request, progress)
    except InputError:
        refuse_format(content, source, WORDED)
        raise

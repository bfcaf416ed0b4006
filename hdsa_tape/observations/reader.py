"""Reading observations from tables and grids, as people save them."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from hdsa_tape.errors import InputError
from hdsa_tape.observations.body import read_sheet
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.formats import BINARY, WORDED, refuse_format
from hdsa_tape.observations.frames import frame_sheet, stations_frame
from hdsa_tape.observations.grids import is_grid, read_dataset, read_grid
from hdsa_tape.observations.readings import Readings, finish
from hdsa_tape.observations.request import (
    Point,
    Request,
    checked_columns,
    checked_missing,
    checked_point,
    checked_stations,
)
from hdsa_tape.observations.sheets import GZIP, MAX_BYTES, unpack
from hdsa_tape.observations.table import Observations
from hdsa_tape.observations.tabulate import tabulate
from hdsa_tape.progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

File = str | os.PathLike[str]


def read_observations(
    file: File | pd.DataFrame | xr.Dataset | xr.DataArray,
    *,
    columns: Mapping[str, str | int | Sequence[str | int] | None] | None = None,
    quantity: str | None = None,
    position: ArrayLike | None = None,
    stations: File | Mapping[Any, ArrayLike] | Observations | pd.DataFrame | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    origin: str | date | None = None,
    time_unit: str | None = None,
    time_zone: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """Read measurements from a text table, an xlsx workbook, or a NetCDF or GeoTIFF grid.

    A table with the columns quantity, x, y, z (as many as there are dimensions), time, value and
    standard_deviation needs no option; the last two may be left out. Gaps are skipped and counted,
    and what cannot be read for certain raises an InputError that names the row. The limits are a
    million rows and, for a table, 20 million cells and 100 MB. Under MPI every rank reads the file.

    Parameters
    ----------
    file
        The file. Its kind, encoding, delimiter and decimal mark are detected, and so is gzip.
        A pandas DataFrame is read as a table, and an xarray Dataset or DataArray as a grid.
    columns
        The file's column for each of ours, as in `{"x": "east", "value": "head_m"}`: a name, with
        or without its unit, or a number from 0. None leaves a column out, and a list joins a date
        to its time of day. Ours are also `station`, `experiment` and `unit`.
    quantity
        What was measured. It names the rows of a table that has no such column, and picks rows
        from one that has. A column of this name holds the values.
    position
        Where all the readings were taken.
    stations
        Where each named station is: a file of names and coordinates, or `{name: (x, y)}`. The
        table names a station in each row, or has a column for each.
    missing
        The numbers or words that mark a gap, such as -9999. Other numbers that look like fill
        values are refused, unless this is `()`.
    origin
        The date of time 0, for a file with dates. Unless it states a time zone, it is in the one
        that the file names for its dates, or else in UTC.
    time_unit
        The model's unit of time: "s", "min", "h", "d", "week" or "year". Dates are counted in it,
        and times whose unit the file states are converted to it.
    time_zone
        That of dates without an offset, such as "UTC+1" or "Europe/Paris". By default it is the
        one that the file names, or else UTC.
    decimal
        "." or ",", needed only where no number settles what 1.234 or 1,234 is.
    encoding
        The code page of a text file, needed only for names outside Windows-1252.
    sheet
        The sheet of a workbook, or the group of a NetCDF file, if several hold observations.
    """
    request = Request(
        columns=checked_columns(columns),
        quantity=quantity,
        position=None if position is None else checked_point(position, "position="),
        missing=checked_missing(missing),
        origin=origin,
        time_unit=time_unit,
        time_zone=time_zone,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    if stations is not None:
        request = replace(request, stations=_stations(stations, encoding))
    return _read(file, request)


def read_stored(file: File) -> Observations:
    """Read back what `to_csv` wrote: with `missing=()`, no comments and no limit on its size."""
    return _read(file, Request(missing=(), stored=True))


def read_candidates(file: File | pd.DataFrame, data: Observations | None) -> Observations:
    """Read a table without values, in the units and by the clock of the data that it goes with."""
    like = Conventions() if data is None else data._conventions
    request = Request(
        columns={"value": ()},
        quantity=data.quantities[0] if data and len(data.quantities) == 1 else None,
        origin=like.origin,
        time_unit=like.time_unit,
        time_zone=like.time_zone,
        like=like,
    )
    return _read(file, request)


def is_frame(given: Any) -> bool:
    """Return whether something is a DataFrame or a Series."""
    return _is_of(given, "pandas", "DataFrame", "Series")


def _is_of(given: Any, library: str, *kinds: str) -> bool:
    module = sys.modules.get(library)  # nobody has such an object before the library is loaded
    return module is not None and isinstance(given, tuple(getattr(module, k) for k in kinds))


def _read(file: Any, request: Request) -> Observations:
    source = f"the {type(file).__name__}"
    if request.stations and _is_of(file, "xarray", "Dataset", "DataArray"):
        # Its places are names, so it is a table and no grid.
        file = stations_frame(file, source)
    if isinstance(file, str | bytes | os.PathLike):
        readings = _read_file(os.fsdecode(file), request)
    elif is_frame(file):
        with Progress(f"Reading {source}") as progress:
            readings = tabulate(frame_sheet(file, source), request, progress)
    elif _is_of(file, "xarray", "Dataset", "DataArray"):
        readings = read_dataset(file, source, request)
    else:
        raise InputError(
            "file must be a path, a pandas DataFrame, or an xarray Dataset or DataArray, not "
            f"{type(file).__name__}"
        )
    if request.sheet is not None and not isinstance(file, str | bytes | os.PathLike):
        raise InputError(f"sheet= is for a file, and not for {source}")
    return finish(readings, request)


def _read_file(source: str, request: Request) -> Readings:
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
    if is_grid(content):
        return read_grid(content if packed else Path(source).resolve(), content, source, request)
    try:
        with Progress(f"Reading {Path(source).name}") as progress:
            return tabulate(read_sheet(content, source, request, progress), request, progress)
    except InputError:
        refuse_format(content, source, WORDED)
        raise


def _stations(stations: Any, encoding: str | None) -> dict[str, Point]:
    if isinstance(stations, Mapping):
        return checked_stations(stations.items())
    if isinstance(stations, str | os.PathLike) or is_frame(stations):
        roles = ("value", "standard_deviation", "quantity", "time", "unit", "experiment")
        unused = dict.fromkeys(roles, ())
        try:
            stations = _read(stations, Request(columns=unused, encoding=encoding))
        except InputError as error:
            # The options that the message offers are not this file's.
            raise InputError(
                f"in the list of stations: {error}. To read it with options of its own, pass "
                "stations=read_observations(file, columns={'value': None, ...})"
            ) from None
    if not isinstance(stations, Observations):
        raise InputError(f"stations= must be a file or a dict, not {type(stations).__name__}")
    if not all(stations.station):
        raise InputError(
            f"{stations.source} must name each station, in a column such as 'station' or 'well'"
        )
    return checked_stations(zip(stations.station, stations.coordinates, strict=True))

"""Reading observations from tables and grids, as people save them."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape import validation
from hdsa_tape.errors import InputError
from hdsa_tape.observations.components import component_names
from hdsa_tape.observations.conventions import Conventions
from hdsa_tape.observations.finishing import finish
from hdsa_tape.observations.projections import Georeference, MapProjection
from hdsa_tape.observations.readings import DEVIATION
from hdsa_tape.observations.request import (
    Point,
    Request,
    checked_columns,
    checked_components,
    checked_missing,
    checked_point,
    checked_stations,
)
from hdsa_tape.observations.sources import File, is_frame, is_xarray, readings_of
from hdsa_tape.observations.systems import checked_system
from hdsa_tape.observations.table import Observations
from hdsa_tape.observations.vectors import Part, by_component, joined, with_errors
from hdsa_tape.progress import say

if TYPE_CHECKING:
    import firedrake as fd
    import pandas as pd
    import xarray as xr


def read_observations(
    file: File | pd.DataFrame | xr.Dataset | xr.DataArray | Sequence[File | xr.DataArray],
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
    components: Sequence[str | int] | None = None,
    standard_deviation: float | File | Sequence[float | File] | None = None,
    unit: str | None = None,
    crs: Any = None,
    file_crs: Any = None,
    along: str | None = None,
    file_unit: str | None = None,
    mesh_unit: str | None = None,
    within: fd.MeshGeometry | None = None,
    every: int = 1,
) -> Observations:
    """Read measurements from a text table, an xlsx workbook, or a NetCDF or GeoTIFF grid.

    A table with the columns quantity, x, y, z (as many as there are dimensions), time, value and
    standard_deviation needs no option; the last two may be left out. Gaps are skipped and counted,
    and what cannot be read for certain raises an InputError that names the row. The limits are a
    million rows and, for a table, 20 million cells and 100 MB. Under MPI every rank reads the file.

    Each cell of a grid gives a row, at its centre, counted from 1 in the order of storage. The
    file's scale, offset, marks for no data and valid range are applied, and so is NetCDF's default
    fill. Quality flags are not, nor is the valid range of an xarray object that you have computed
    with. Axes are known by their CF attributes, or else by their names, and may have two
    dimensions. Times may be in any CF calendar, and `origin` is then a date of that calendar. An
    error that goes with the values, by `ancillary_variables` or by its name, is their standard
    deviation. It is preferred to a scatter such as `STDX`; a variance or a 95% interval is not
    taken, and cells without an error are gaps.

    Parameters
    ----------
    file
        The file. Its kind, encoding, delimiter and decimal mark are detected, and so is gzip.
        A pandas DataFrame is read as a table, and an xarray Dataset or DataArray as a grid.
        A list gives one for each component of a vector.
    columns
        The file's column for each of ours, as in `{"x": "east", "value": "head_m"}`: a name, with
        or without its unit, or a number from 0. None leaves a column out, and a list joins a date
        to its time of day; three to six are the year, month, day, hour, minute and second. Brackets
        add a unit or the order of a date, as in "2 (min)" or "date (dd/mm/yyyy)". Ours are also
        `station`, `experiment` and `unit`. `{"value": None}` reads a table of places alone.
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
    components
        The columns, variables or bands of a vector, along x, y and z: `("vx", "vy")`. They become
        the quantities `velocity_x` and `velocity_y` of `quantity="velocity"`, which `Sensors`
        observes as one. Each takes the error that is named after it, such as `vx_err` or `ERRX`, or
        its own entry of a list in `columns={"standard_deviation": ...}`.
    standard_deviation
        A number in the unit of the result, the name of a column or variable, or a file with a map
        of it on the same grid; or a list with one for each component. A map that states no unit is
        in that of the values' file.
    unit
        The model's unit for the values, such as "m/s". They and their errors are converted to it.
    crs
        The mesh's coordinate system: anything that pyproj takes, such as "EPSG:3031". Longitudes
        and latitudes, and places in another system or unit, are brought to it. Longitudes and
        latitudes are those of WGS 84, unless the file says otherwise. Without `crs`, places stay
        as they are.
    file_crs
        The file's system, if it states none or a wrong one; also that of `position` and `stations`.
    along
        The directions of a vector's components, if their names leave it open: "east_north", the
        axes of the "file", or those of the "mesh". They are turned to the mesh's, and keep their
        speed. Errors that differ between the components become correlated by that. Each keeps its
        right variance, but the correlation is left out, and a note gives its size.
    file_unit
        That of the values, if the file states none, as GeoTIFFs seldom do. `unit` then needs it,
        unless that is "m".
    mesh_unit
        That of the mesh's coordinates, such as "km", if it is not that of `crs` or of the file.
    within
        A mesh. Only the rows on it are kept, and of a grid of any size only the cells round it are
        loaded. For a mesh in degrees, longitudes are counted as it does. Call it on all ranks.
    every
        Take only every nth cell of a grid, along x and along y. Nothing is averaged, so each
        keeps its own error.
    """
    names = checked_components(components)
    count = len(file) if isinstance(file, list | tuple) else len(names)
    checked = checked_columns(columns, max(count, 1))
    if _are_names(standard_deviation):
        checked |= checked_columns({DEVIATION: standard_deviation}, max(count, 1))
        standard_deviation = None
    request = Request(
        columns=checked,
        quantity=quantity,
        position=None if position is None else checked_point(position, "position="),
        missing=checked_missing(missing),
        origin=origin,
        time_unit=time_unit,
        time_zone=time_zone,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
        components=names,
        along=along,
        crs=checked_system("crs", crs),
        file_crs=checked_system("file_crs", file_crs),
        unit=unit,
        file_unit=file_unit,
        mesh_unit=mesh_unit,
        every=validation.whole("every", every, 1),
    )
    if within is not None:
        from hdsa_tape.observations import arguments  # which loads Firedrake

        request = replace(request, bounds=arguments.mesh_bounds(within))
    if stations is not None:
        request = replace(request, stations=_stations(stations, request))
    if request.position is not None:
        request = replace(request, position=_projected("position=", [request.position], request)[0])
    table = _told(_read_components(file, request, standard_deviation))
    if within is not None and table.coordinates.shape[1] == within.geometric_dimension:
        return table[arguments.rows_within(table, within, arguments.TOLERANCE)]
    return table


def read_stored(file: File) -> Observations:
    """Read back what `to_csv` wrote: with `missing=()`, no comments and no limit on its size."""
    return _read(file, Request(missing=(), stored=True))


def read_candidates(
    file: File | pd.DataFrame, data: Observations | None, vector: str | None = None
) -> Observations:
    """Read a table without values, in the units and by the clock of the data that it goes with.

    `vector` is the name of the one whose components are all that the data hold.
    """
    like = Conventions() if data is None else data._conventions
    quantity = data.quantities[0] if data and len(data.quantities) == 1 else vector
    if vector is not None and like.units:
        like = replace(like, units={vector: next(iter(like.units.values())), **like.units})
    request = Request(
        columns={"value": ()},
        quantity=quantity,
        origin=like.origin,
        time_unit=like.time_unit,
        time_zone=like.time_zone,
        like=like,
        crs=checked_system("crs", like.crs),
    )
    return _read(file, request)


def _read(file: Any, request: Request) -> Observations:
    return _told(finish(readings_of(file, request), request))


def _told(table: Observations) -> Observations:
    for note in table.notes:
        say(note)
    return table


def _are_names(given: Any) -> bool:
    """Return whether `standard_deviation=` names columns or variables, and not files."""
    each = given if isinstance(given, list | tuple) else [given]
    words = [one for one in each if isinstance(one, str) and not Path(one).suffix]
    return len(words) == len(each) > 0 and not any(map(os.path.isfile, words))


def _read_components(file: Any, request: Request, errors: Any) -> Observations:
    wanted = by_component(file, request)
    if len(wanted) == 1:
        return _read_part(file, request, errors).table
    if request.quantity is None:
        raise InputError(
            "With components=, or a file for each, the vector needs a name: give quantity=, such "
            "as 'velocity'"
        )
    if not isinstance(errors, list | tuple):
        errors = [errors] * len(wanted)
    if len(errors) != len(wanted):
        raise validation.refusal(DEVIATION, f"one for all components, or {len(wanted)}", errors)
    names = component_names(request.quantity)
    parts = []
    for name, (one, asked), error in zip(names, wanted, errors, strict=False):
        parts.append(_read_part(one, asked, error, name))
    return joined(parts, request)


def _read_part(file: Any, request: Request, error: Any, name: str | None = None) -> Part:
    """Read a scalar, or the component that is to have this name, with any error that is given."""
    if error is not None:
        request = replace(request, columns={**request.columns, DEVIATION: ()})
    readings = readings_of(file, request)
    if name is not None:
        readings.names["quantity"] = name
    table = finish(readings, request)
    if isinstance(error, str | os.PathLike) or is_xarray(error):
        columns = {role: given for role, given in request.columns.items() if role != "value"}
        asked = replace(request, columns=columns, quantity=None, component=None)
        # Only a scale applies to an error, so it is converted later, and not as a value is.
        asked = replace(asked, unit=None, file_unit=readings.converted_from or request.file_unit)
        try:
            table = with_errors(table, finish(readings_of(error, asked), asked))
        except InputError as fault:
            raise InputError(f"in the map of standard_deviation=: {fault}") from None
    elif error is not None:
        table = table.replace(standard_deviation=validation.positive(DEVIATION, error))
    return Part(table, readings.description, cast(MapProjection, readings.projection))


def _projected(option: str, places: list[Point], request: Request) -> list[Point]:
    """Return the places that an option gives in the mesh's system."""
    points = np.array(places)
    if request.file_crs is None:  # they are the mesh's own, also in their unit
        request = replace(request, mesh_unit=None)
    projection = MapProjection(option, Georeference(), "", request)
    points[:, :2] = projection.placed(points[:, :2], np.arange(1, len(points) + 1))
    return list(points)


def _stations(stations: Any, request: Request) -> dict[str, Point]:
    if isinstance(stations, Mapping):
        given = checked_stations(stations.items())
        return dict(zip(given, _projected("stations=", [*given.values()], request), strict=True))
    if isinstance(stations, str | os.PathLike) or is_frame(stations):
        roles = ("value", "standard_deviation", "quantity", "time", "unit", "experiment")
        unused = dict.fromkeys(roles, ())
        try:
            systems = {"crs": request.crs, "file_crs": request.file_crs}
            systems |= {"mesh_unit": request.mesh_unit, "bounds": request.bounds}
            stations = _read(stations, Request(unused, encoding=request.encoding, **systems))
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

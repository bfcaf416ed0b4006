"""The coordinate system of a NetCDF variable, and which of its x and y can be projected."""

from __future__ import annotations

import math
import re
from typing import Any

import numpy as np

from hdsa_tape.errors import InputError
from hdsa_tape.observations import units
from hdsa_tape.observations.axes import choose_axes, is_geographic, is_projected
from hdsa_tape.observations.layers import Layers
from hdsa_tape.observations.projections import Georeference, MapProjection
from hdsa_tape.observations.systems import ALSO_STATED

_MAPPING = {"grid_mapping_name", "crs_wkt", "spatial_ref", "proj4text", "proj4"}
_SYSTEM_TEXTS = ("crs", "crs_wkt", "spatial_ref", "proj4", "proj4text", "proj4_string", "epsg")
_MOST_CURVED_CELLS = 10**7  # as longitudes and latitudes of two dimensions are loaded whole


def choose_places(
    dataset: Any, layers: Layers, taken: list[int], notes: list[str]
) -> tuple[dict[str, int], Any]:
    """Return the variable for each axis of the first of those `taken`, and the file's system.

    Beside x and y of an unknown system, only longitude and latitude can be projected. But they may
    show that x and y are the mesh's, as in a DataArray that has lost its grid mapping.
    """
    request = layers.request
    grid = dataset.variables[layers.names[taken[0]]]
    system = _system_of(dataset, grid)
    needs_degrees = request.crs is not None and not (system or request.file_crs)
    if needs_degrees:
        both = [choose_axes(dataset, layers, taken, [], wanted) for wanted in (False, True)]
        own, degrees = ([one[axis] for axis in "xy" if axis in one] for one in both)
        if _are_comparable(dataset, layers, own, degrees):
            if _agree(dataset, layers, own, degrees):
                return both[0], request.crs.to_wkt()
            if math.prod(dataset.variables[layers.names[i]].size for i in own) > _MOST_CURVED_CELLS:
                raise InputError(
                    f"{layers.source}: by its longitudes and latitudes, x and y are not those of "
                    "crs=; give their system with file_crs="
                )
    return choose_axes(dataset, layers, taken, notes, needs_degrees), system


def _are_comparable(dataset: Any, layers: Layers, own: list[int], degrees: list[int]) -> bool:
    """Return whether a grid has axes x and y, and also the degrees of each of its cells."""
    if len({*own, *degrees}) != 4:
        return False
    x, y, lon, lat = (dataset.variables[layers.names[i]] for i in (*own, *degrees))
    is_grid = x.ndim == y.ndim == 1 and x.dims != y.dims and min(x.size, y.size) > 1
    is_covered = set(lon.dims) == set(lat.dims) == {*x.dims, *y.dims}
    return is_grid and is_covered and is_geographic(layers.names[degrees[0]], lon)


def _agree(dataset: Any, layers: Layers, own: list[int], degrees: list[int]) -> bool:
    """Return whether some cells' degrees project onto their x and y, to a tenth of a cell."""
    x, y, lon, lat = (dataset.variables[layers.names[i]] for i in (*own, *degrees))
    sample = {one.dims[0]: slice(None, None, max((one.size - 1) // 4, 1)) for one in (x, y)}
    along = [one.values[sample[one.dims[0]]] for one in (x, y)]
    given = np.reshape(np.meshgrid(*along), (2, -1)).T
    true = [one.isel(sample).transpose(*y.dims, *x.dims).values.ravel() for one in (lon, lat)]
    unit = layers.unit("x", own[0], x.attrs.get("units"))
    as_given = MapProjection(layers.source, Georeference(), unit, layers.request)
    from_degrees = MapProjection(layers.source, Georeference(in_degrees=True), "", layers.request)
    misses = as_given.to_mesh(given.astype(float)) - from_degrees.to_mesh(np.column_stack(true))
    cell = np.abs(np.diff(as_given.to_mesh(x[:2].values.astype(float)[:, None]), axis=0)).item()
    known = np.isfinite(misses).all(axis=1)
    return bool(known.sum() > 2 and np.abs(misses[known]).max() < cell / 10)


def _system_of(dataset: Any, grid: Any) -> Any:
    """Return the attributes of a variable's grid mapping, or a text for its system, or None."""
    named = str(grid.attrs.get("grid_mapping", grid.encoding.get("grid_mapping", "")))
    mappings = {n: v for n, v in dataset.variables.items() if _MAPPING & set(v.attrs)}
    found = mappings.get(named.partition(":")[0].strip())
    if found is None and len(mappings) == 1:
        (found,) = mappings.values()
    places = {} if found is None else found.attrs, grid.attrs, dataset.attrs
    stated = (str(own[n]) for own in places for n in own if str(n).lower() in _SYSTEM_TEXTS)
    text = next(stated, None)
    if text is not None:
        text = re.sub(r"(?i)^\+init=(epsg:\d+)$", r"\1", text)  # pyproj warns of that form
    if found is not None and found.attrs.keys() & (_MAPPING - {"proj4text", "proj4"}):
        return _in_metres(dict(found.attrs), dataset) | {ALSO_STATED: text}
    return text


def _in_metres(mapping: dict[str, Any], dataset: Any) -> dict[str, Any]:
    """CF states a false easting in the unit of x, and pyproj takes it for metres."""
    stated = (v.attrs.get("units") for v in dataset.variables.values() if is_projected(v))
    if units.same(str(next(stated, "")), "km"):
        for name in mapping.keys() & {"false_easting", "false_northing"}:
            mapping[name] = 1000 * mapping[name]
    return mapping

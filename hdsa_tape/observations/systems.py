"""Coordinate systems, as pyproj holds them: their sources, their names and their units."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Any

from hdsa_tape import validation
from hdsa_tape.extras import require
from hdsa_tape.observations import units

ALSO_STATED = "also_stated"
"""The key under which a grid mapping holds any text that its file has for the system."""


def checked_system(option: str, given: Any) -> Any:
    """Return pyproj's CRS for what the user gave, or None."""
    if given is None:
        return None
    pyproj = require("pyproj", "grids", f"{option}=")
    takes = "the coordinate system of a map, such as 'EPSG:3031'"
    try:
        system = _flat(pyproj.CRS.from_user_input(given))
    except Exception:  # pyproj passes on whatever an odd object raises
        raise validation.refusal(option, takes, given) from None
    if system.is_geocentric or system.is_vertical:
        raise validation.refusal(option, takes, given)
    return system


def _flat(system: Any) -> Any:
    """Return a system without its heights. The subclasses of pyproj's CRS fail to do that."""
    return require("pyproj", "grids", "crs=").CRS(system.to_wkt()).to_2d()


def length_unit(system: Any) -> str | None:
    """Return the unit of a system's x and y, if it is a usual length."""
    if system.is_geographic:
        return None
    return usual_length(system.axis_info[0].unit_conversion_factor) or None


def usual_length(metres: float | None) -> str:
    return next((unit for unit in ("m", "km", "ft") if metres_in(unit) == metres), "")


def parsed_system(stated: str | dict[str, Any]) -> Any:
    """Return pyproj's CRS for a file's text, or for the attributes of its grid mapping."""
    pyproj = require("pyproj", "grids", "a coordinate system")
    if isinstance(stated, dict):
        return _from_mapping(pyproj, stated)
    return _flat(pyproj.CRS.from_user_input(stated))


def _from_mapping(pyproj: Any, mapping: dict[str, Any]) -> Any:
    """Return the system of a grid mapping, or the file's code for the same projection.

    The code knows the datum, which a mapping may lack or, as BedMachine's does, have wrong.
    """
    system = _flat(pyproj.CRS.from_cf(mapping))
    code = re.fullmatch(r"(?i)(epsg:)?(\d+)", mapping.get(ALSO_STATED) or "")
    if code and system.is_projected:
        with suppress(pyproj.exceptions.CRSError):
            coded = pyproj.CRS.from_epsg(code[2])
            if coded.is_projected and _conversion(coded) == _conversion(system):
                return _flat(coded)
    return system


def _conversion(system: Any) -> tuple[str, dict[str, float]]:
    operation = system.coordinate_operation
    return operation.method_name, {one.code: one.value for one in operation.params}


def system_text(system: Any) -> str:
    """Return the code of a system, or else its WKT."""
    code = system.to_authority(min_confidence=100)
    return ":".join(code) if code else str(system.to_wkt())


def is_in_true_degrees(system: Any) -> bool:
    return bool(system and system.is_geographic and not system.is_derived)


def system_name(system: Any) -> str:
    if is_in_true_degrees(system):
        return f"longitude and latitude ({system.name})"
    code = system.to_authority(min_confidence=100)
    if code:
        return ":".join(code)
    method = system.coordinate_operation
    return f"the projection {method.method_name!r}" if method else repr(system.name)


def metres_in(unit: str) -> float:
    """Return the size of a unit of length, or 0 for any other."""
    if units.kind_of(unit) != "length":
        return 0.0
    return (units.conversion(unit, "m") or (0.0,))[0]


def metres_of(system: Any) -> float:
    if system is None or system.is_geographic:
        return 0.0
    return float(system.axis_info[0].unit_conversion_factor)

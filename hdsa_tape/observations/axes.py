"""Which variables of a NetCDF file say where and when: by CF's attributes first, then by name."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from hdsa_tape.observations import dates, units
from hdsa_tape.observations.header import heading
from hdsa_tape.observations.layers import Layers

ROLES = ("x", "y", "time", "z")
_STANDARD = {
    "x": "projection_x_coordinate grid_longitude longitude",
    "y": "projection_y_coordinate grid_latitude latitude",
    "time": "time",
    "z": "depth height altitude",
}
_NAMES = {"x": "lon rlon", "y": "lat rlat", "time": "valid_time", "z": ""}
_GEOGRAPHIC = re.compile(r"(?i)degrees?_?(?:(e|east)|n|north)")


def is_dated(variable: Any) -> bool:
    """Return whether xarray has turned a variable into dates or durations."""
    if variable.dtype == object and variable.size:
        return hasattr(variable[(0,) * variable.ndim].values.item(), "calendar")
    return variable.dtype.kind in "mM"


def role_of(name: str, variable: Any) -> tuple[str, int]:
    """Return the axis that a variable may be, or "", and a rank that is higher if that is surer."""
    unit = str(variable.attrs.get("units", ""))
    standard = str(variable.attrs.get("standard_name", ""))
    axis = str(variable.attrs.get("axis", "")).lower()
    one = heading(name)
    named = one.role if one.role in ROLES else ""
    if variable.dtype.kind not in "fiu" and not is_dated(variable):
        return "", 0
    if is_dated(variable) or dates.is_since(unit) or axis == "t" or standard == "time":
        if standard.startswith("forecast_") or variable.dtype.kind == "m":
            return "time", 1
        return "time", 2 + (named == "time" or standard == "time" or axis == "t")
    stated = next((role for role in ROLES if standard in _STANDARD[role].split()), "")
    if degrees := _GEOGRAPHIC.fullmatch(unit):
        stated = "x" if degrees[1] else "y"
    if axis in ROLES:
        stated = axis
    if stated:
        return stated, 3 if named == stated else 1 + (axis == stated)
    if named == "time" and variable.dims != (name,):  # t may be a temperature
        timed = name != "T" and variable.ndim < 2 and units.kind_of(unit) in ("time", None)
        return ("time", 2) if timed or name == "time" else ("", 0)
    if named:
        return named, 3
    for role in ROLES:
        if name.lower() in f"{_STANDARD[role]} {_NAMES[role]}".split():
            return role, 1
    if variable.dims == (name,) and units.kind_of(unit) == "time":
        return "time", 1
    # A velocity, too, may say which way is positive.
    return "z" if "positive" in variable.attrs else "", 0


def is_geographic(name: str, variable: Any) -> bool:
    """Return whether a horizontal axis is the true longitude or latitude."""
    names = {name.lower(), str(variable.attrs.get("standard_name"))}
    stated = _GEOGRAPHIC.fullmatch(str(variable.attrs.get("units")))
    true = bool(stated or names & {"lon", "lat", "longitude", "latitude"})
    return true and not is_rotated(name, variable)


def is_rotated(name: str, variable: Any) -> bool:
    """Return whether a horizontal axis goes round a pole other than the Earth's."""
    words = " ".join(str(variable.attrs.get(word, "")) for word in ("standard_name", "long_name"))
    return bool(re.search(r"(?i)^r(lon|lat)\b|grid_l(ong|at)itude|rotated", f"{name} {words}"))


def _is_on_map(name: str, variable: Any) -> bool:
    """Return whether a horizontal axis gives true places: it is neither rotated nor an index."""
    unit = str(variable.attrs.get("units", ""))
    if is_geographic(name, variable):
        return True
    if is_rotated(name, variable) or unit.startswith("deg") or unit == "1":
        return False
    if variable.ndim != 1 or is_projected(variable) or units.kind_of(units.tidy(unit)):
        return True
    numbers = variable.values.astype(float)
    return bool((np.abs(np.diff(numbers)) != 1).any() or (numbers % 1).any())


def choose_axes(
    dataset: Any, layers: Layers, taken: list[int], notes: list[str], needs_degrees: bool
) -> dict[str, int]:
    """Return the variable for each axis of the values, which are the first of those `taken`."""
    names = layers.names
    variables = [dataset.variables[name] for name in names]
    grid = variables[taken[0]]
    listed = str(grid.encoding.get("coordinates", grid.attrs.get("coordinates", ""))).split()
    chosen: dict[str, int] = {}

    def belongs(role: str, i: int) -> bool:
        """Tell an axis from data that are only named like one, as a geopotential z is."""
        variable = variables[i]
        coordinate = names[i] in dataset.coords
        placed = {dim for j in chosen.values() for dim in variables[j].dims}
        spans = any(size > 1 and dim not in placed for dim, size in variable.sizes.items())
        unit = units.tidy(str(variable.attrs.get("units", "")))
        rank = role_of(names[i], variable)[1]
        if role == "time":
            named = heading(names[i]).role == "time" or rank == 3
            wanted = layers.request.origin is not None
            return spans or wanted or (named and variable.ndim < 2)
        stated = coordinate or "axis" in variable.attrs
        if role != "z":  # X and Y are also the parts of a magnetic field
            return stated or not units.has_dimension(unit) or bool(units.conversion(unit, "m"))
        other = unit and units.kind_of(unit) != "length" and not stated
        if variable.size == 1 or other:  # one level is a map, not a volume
            return False
        beside_x = "x" in chosen and variables[chosen["x"]].dims == variable.dims
        if variable.ndim == 1:
            return spans or rank > 0 or names[i] in listed
        return spans or (rank > 1 and (coordinate or beside_x))

    def score(role: str, i: int) -> tuple[Any, ...]:
        """Prefer a projection to degrees, and these to axes that are rotated or only count."""
        geographic = is_geographic(names[i], variables[i])
        mapped = role in ("time", "z") or _is_on_map(names[i], variables[i])
        like_x = role == "y" and geographic == is_geographic(names[x], variables[x])
        own = names[i] in (*listed, *grid.dims)
        # A file lists places of two dimensions where its own axes are not the true ones.
        true = own and variables[i].ndim > 1
        suits = geographic == needs_degrees
        return like_x, mapped, suits, true, role_of(names[i], variables[i])[1], own

    within = [
        i for i, v in enumerate(variables) if set(v.dims) <= set(grid.dims) and i not in taken
    ]
    for role in ROLES:
        x = chosen.get("x", taken[0])
        alike = [i for i in within if role_of(names[i], variables[i])[0] == role]
        fitting = [i for i in alike if i not in chosen.values() and belongs(role, i)]
        if (asked := layers.asked(role)) is not None:
            chosen[role] = asked
        elif fitting and role not in layers.request.columns:
            scores = {i: score(role, i) for i in fitting}
            chosen[role] = max(scores, key=scores.__getitem__)
            if role == "x":
                notes += _rivals(dataset, names[chosen[role]], [names[i] for i in fitting])
        elif alike and role not in layers.request.columns and variables[alike[0]].size > 1:
            notes.append(f"{names[alike[0]]!r} is not taken for the axis {role}; see columns=")
    if "z" in chosen and "y" not in chosen and "z" not in layers.request.columns and "x" in chosen:
        chosen["y"] = chosen.pop("z")  # a vertical section
    return chosen


def _rivals(dataset: Any, taken: str, candidates: list[str]) -> list[str]:
    """Return a note if x may run along the grid's own rows, and another variable has the places."""
    variable = dataset.variables[taken]
    if is_geographic(taken, variable) or is_projected(variable):
        return []
    others = [name for name in candidates if name != taken]
    others = [name for name in others if _is_on_map(name, dataset.variables[name])]
    if not others:
        return []
    return [f"x is {taken!r} and not {others[0]!r}; columns= can say otherwise"]


def is_projected(variable: Any) -> bool:
    return str(variable.attrs.get("standard_name")).startswith("projection")

"""The entries of θ and of z: a user's values in, rows for a table out."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from hdsa_tape.aliases import Estimate, Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.ranks import on_each

MAX_ROWS = 1000
"""The most rows that a stored table keeps, since θ may be a whole field."""


def require_names(space: Space, what: str, names: Any) -> None:
    """Refuse a name that is not a parameter's."""
    for name in names:
        if name not in space.parts:
            raise InputError(
                f"{what} names {name!r}, which is not a parameter. "
                f"The parameters are {list(space.parts)}."
            )


def from_names(space: Space, what: str, values: Any) -> Array:
    """Return the vector that holds, by name, one number for all entries, an array or a Function.

    A parameter that is not named is zero.
    """
    if not isinstance(values, Mapping):
        raise InputError(
            f"{what} must be a dictionary by parameter name, not a {type(values).__name__}."
        )
    require_names(space, what, values)
    vector = np.zeros(space.local_size)
    for name, part in space.parts.items():
        if name in values:
            vector[space.rows[name]] = _rows(space, part, f"{what}[{name!r}]", values[name])
    return vector


def _rows(space: Space, part: Part, what: str, value: Any) -> Array:
    if part.is_field and hasattr(value, "ufl_shape"):
        try:
            value = part.from_object(value)
        except Exception as error:
            raise InputError(f"{what} does not fit the parameter's space: {error}") from error
    size = part.local_size if part.is_field else part.size

    def convert() -> Array:
        try:
            array = np.asarray(value, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a number or an array, not {value!r:.40}.") from None
        if array.ndim and array.size != size:
            raise InputError(f"{what} needs one number or {size}, not {array.size}.")
        if not np.isfinite(array).all():
            raise InputError(f"{what} must be finite.")
        return np.broadcast_to(array.ravel(), size)[: part.local_size]

    return on_each(space.comm, convert)


def coefficients_of(space: Space, estimate: Estimate, what: str) -> Array:
    """Return the coefficients of a user's value of z, which may be given as those."""
    objects = list(estimate) if isinstance(estimate, list | tuple) else [estimate]
    try:
        if isinstance(estimate, np.ndarray) and estimate.shape == (space.local_size,):
            z = estimate.astype(float)
        elif len(objects) == len(space.parts):
            z = space.from_objects(objects)
        elif len(space.parts) == 1 and not next(iter(space.parts.values())).is_field:
            z = space.from_objects([estimate])  # the entries of one vector
        else:
            raise ValueError(f"it has {len(objects)} values, for {len(space.parts)} controls")
    except Exception as error:
        raise InputError(f"{what} does not fit the controls: {error}") from error
    if not np.isfinite(space.sizes(z)).all():
        raise InputError(f"{what} has values that are not finite")
    return z


def largest(space: Space, scores: Array, count: int) -> list[tuple[int, int]]:
    """Return the largest entries as (rank, local row), the same on every rank."""
    order = np.argsort(-scores, kind="stable")[:count]
    own = [(-scores[row], space.comm.rank, int(row)) for row in order]
    found = sorted(entry for entries in space.comm.allgather(own) for entry in entries)
    return [(rank, row) for _, rank, row in found[:count]]


def indicator(space: Space, places: list[tuple[int, int]]) -> Array:
    """Return the vector that is 1 at these places."""
    vector = np.zeros(space.local_size)
    vector[[row for rank, row in places if rank == space.comm.rank]] = 1
    return vector


def describe(
    result: Result, places: list[tuple[int, int]], columns: Mapping[str, Array]
) -> list[Record]:
    """Return for each place its parameter, position and location, and each column's value there.

    Positions in a field count through the ranks in order, as in `Result.leading`.
    """
    space = result.live.model.parameters
    own = {}
    for name, part in space.parts.items():
        rows = space.rows[name]
        locations = result.locations.get(name)
        offset = space.comm.exscan(part.local_size) or 0
        for rank, row in places:
            if rank == space.comm.rank and rows.start <= row < rows.stop:
                i = row - rows.start
                own[rank, row] = {
                    "parameter": name,
                    "position": offset + i,
                    "label": name if part.size == 1 else f"{name}[{offset + i}]",
                    "location": None if locations is None else locations[i].tolist(),
                    **{key: float(column[row]) for key, column in columns.items()},
                }
    found = {place: row for rows in space.comm.allgather(own) for place, row in rows.items()}
    return [found[place] for place in places]


def leading_rows(result: Result, scores: Array, columns: Mapping[str, Array]) -> list[Record]:
    """Return the rows of `describe` with the largest scores, descending."""
    return describe(result, largest(result.live.model.parameters, scores, MAX_ROWS), columns)


def local_indices(result: Result) -> Array:
    """Return a result's indices as a vector of the parameters' space."""
    return from_names(result.live.model.parameters, "indices", result.indices)


def sums_by_name(space: Space, x: Array) -> dict[str, float]:
    """Add up the entries of each parameter."""
    return {name: float(space.sum(x[rows].sum())) for name, rows in space.rows.items()}

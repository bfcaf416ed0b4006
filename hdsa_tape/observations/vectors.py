"""One table from several that share their places: a vector's components, or values and errors."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Mask
from hdsa_tape.errors import InputError
from hdsa_tape.observations import units
from hdsa_tape.observations.directions import turning
from hdsa_tape.observations.entries import coded
from hdsa_tape.observations.projections import Floats, MapProjection
from hdsa_tape.observations.readings import DEVIATION
from hdsa_tape.observations.request import Request
from hdsa_tape.observations.table import AXES, COLUMNS, Observations

_SLIGHT_CORRELATION = 0.05


class Part(NamedTuple):
    """A scalar or a component as it was read, and what its file says of it."""

    table: Observations
    description: str
    projection: MapProjection


def by_component(file: Any, request: Request) -> list[tuple[Any, Request]]:
    """Return the file and the request for each component. A scalar has one."""
    names = request.components
    if not isinstance(file, list | tuple):
        if not names:
            if request.along is not None:
                raise InputError("along= is for a vector: name its components with components=")
            return [(file, request)]
        if len(set(names)) < len(names):
            raise validation.refusal("components", "different names", names)
        file = [file] * len(names)
    if not 1 < len(file) <= len(AXES) or len(names) not in (0, len(file)):
        raise InputError(
            f"file must be a path, or a list with one for each component, not of {len(file)}"
        )
    if names and "value" in request.columns:
        raise InputError("components= names the values, so columns= must not")
    errors = request.columns.get(DEVIATION, ())
    if len(errors) not in (0, 1, len(file)):
        raise InputError(f"columns= needs one standard deviation, or one for each of {len(file)}")
    wanted = []
    for i, one in enumerate(file):
        columns = dict(request.columns)
        if len(errors) > 1:
            columns[DEVIATION] = (errors[i], *errors[:i], *errors[i + 1 :])
        component = names[i] if names else None
        wanted.append((one, replace(request, columns=columns, component=component)))
    return wanted


def with_errors(table: Observations, errors: Observations) -> Observations:
    """Return a table whose σ are the values of another. A row without one is a gap."""
    scale = _scale(errors, table)
    errors = errors[errors.value != 0]
    kept, used = _shared(table, errors)
    notes = [*table.notes, f"{table.source}: the standard deviation is from {errors.source}"]
    if not kept.all():
        notes.append(f"{table.source}: {np.sum(~kept):,} values have no error, and were skipped")
    result = table[kept].replace(standard_deviation=scale * errors.value[used])
    result.notes = tuple(notes)
    result.skipped += int(np.sum(~kept))
    return result


def joined(parts: list[Part], request: Request) -> Observations:
    """Return the table of a vector, in its first component's unit and along the mesh's axes."""
    tables = [part.table for part in parts]
    first = tables[0]
    source = " and ".join(dict.fromkeys(str(table.source) for table in tables))
    if len({table.coordinates.shape[1] for table in tables}) > 1:
        raise InputError(f"{source}: the components have places of different dimensions")
    notes: list[str] = []
    columns = []
    for table in tables:
        scale = _scale(table, first)
        columns.append({name: getattr(table, name) for name in (*COLUMNS, "row")})
        columns[-1] |= {name: scale * getattr(table, name) for name in ("value", DEVIATION)}
        if scale != 1:
            notes.append(f"{table.quantities[0]!r} is converted to {_unit(first)}")
    projection = parts[0].projection
    descriptions = [part.description for part in parts]
    along = turning(descriptions, projection, request.along, first.coordinates[:, :2], notes)
    skipped = sum(table.skipped for table in tables)
    if along is not None:
        shared = _shared(tables[0], tables[1])
        for i, kept in enumerate(shared):
            columns[i] = {name: column[kept] for name, column in columns[i].items()}
        if lone := sum(int(np.sum(~kept)) for kept in shared):
            skipped += lone
            notes.append(f"{lone:,} values lack the other component, and were skipped")
        _turn(columns[:2], projection.turns(columns[0]["coordinates"][:, :2], along), notes)
    earlier = dict.fromkeys(note for table in tables for note in table.notes)
    vector = Observations(
        **{name: np.concatenate([part[name] for part in columns]) for name in columns[0]},
        source=source,
        skipped=skipped,
        notes=[*earlier, *(f"{source}: {note}" for note in notes)],
    )
    by_quantity = dict.fromkeys(vector.quantities, _unit(first))
    vector._conventions = replace(first._conventions, units=by_quantity)
    return vector


def _turn(columns: list[dict[str, Any]], turns: Floats, notes: list[str]) -> None:
    """Replace v by T v, and the variances by the diagonal of C = T diag(σ²) Tᵀ."""
    values = np.einsum("pij,jp->ip", turns, [part["value"] for part in columns])
    given = np.array([part[DEVIATION] for part in columns])
    if np.isnan(given).any() and not np.isnan(given).all():
        raise InputError(
            "Only one component has a standard deviation, and turning them mixes the two; give "
            "both with standard_deviation= or columns="
        )
    covariance = np.einsum("pik,kp,pjk->ijp", turns, given**2, turns)
    deviations = np.sqrt([covariance[0, 0], covariance[1, 1]])
    correlation = np.abs(covariance[0, 1] / deviations.prod(axis=0)).max()
    if correlation > _SLIGHT_CORRELATION:
        notes.append(
            f"the turned components have their right errors, but the correlation between these, "
            f"of up to {correlation:.2f}, is left out"
        )
    for part, value, deviation in zip(columns, values, deviations, strict=True):
        part.update({"value": value, DEVIATION: deviation})


def _unit(table: Observations) -> str:
    return table._conventions.units.get(table.quantities[0], "")


def _scale(table: Observations, like: Observations) -> float:
    """Return the factor that brings one table's values to another's unit, if both state one."""
    if not _unit(table) or not _unit(like):
        return 1.0
    factors = units.conversion(_unit(table), _unit(like))
    if factors is None:
        raise InputError(
            f"{table.source}: {table.quantities[0]!r} in {_unit(table)} cannot be converted to "
            f"{_unit(like)}, the unit of {like.quantities[0]!r}"
        )
    return factors[0]


def _shared(one: Observations, other: Observations) -> tuple[Mask, Mask]:
    """Return the rows of each table that the other has too. Both sort them alike."""
    size = len(one) + len(other)
    rows = np.zeros(size, dtype=bool)
    if one.coordinates.shape[1] == other.coordinates.shape[1]:
        keys = [*np.concatenate([one.coordinates, other.coordinates]).T]
        keys.append(np.nan_to_num(np.concatenate([one.time, other.time]), nan=np.inf))
        for name in ("station", "experiment"):
            names = np.concatenate([getattr(one, name), getattr(other, name)])
            keys.append(coded(names, size, str)[1])
        order = np.lexsort(keys)
        pairs = np.all([key[order][1:] == key[order][:-1] for key in keys], axis=0)
        rows[order[1:][pairs]] = True
        rows[order[:-1][pairs]] = True
    if not rows.any():
        raise InputError(
            f"{one.quantities[0]!r} of {one.source} and {other.quantities[0]!r} of {other.source} "
            "have no place in common; bring them to one grid"
        )
    return rows[: len(one)], rows[len(one) :]

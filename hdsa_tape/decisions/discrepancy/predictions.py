"""A better model's predictions, read from any form in which it may give them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Comm
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.components import component_names
from hdsa_tape.observations.table import Observations, codes, fold
from hdsa_tape.ranks import on_each
from hdsa_tape.uncertainty.readings import FittedReadings


def read_predictions(readings: FittedReadings, given: Any, what: str, comm: Comm) -> Array:
    """Return a value for each reading, from an array, Observations, or states. `what` names it."""
    if isinstance(given, fd.Function | Mapping):
        given = _from_states(readings, _by_quantity(readings, given, what), what)
    return comm.bcast(on_each(comm, lambda: _checked(readings, given, what)))


def _by_quantity(readings: FittedReadings, given: Any, what: str) -> dict[str, Any]:
    names = list(dict.fromkeys(readings.quantity))
    if not isinstance(given, Mapping):
        given = {names[0].removesuffix("_x") if given.ufl_shape else names[0]: given}
    states: dict[str, Any] = {}
    for name, state in given.items():
        parts = _components(fold(str(name)), state)
        found = {part: value for part, value in parts.items() if part in names}
        states |= found or {fold(str(name)): state}
    if sorted(states) != sorted(names):
        raise InputError(f"{what} must be a dictionary with a state for each of {names}.")
    return states


def _components(name: str, state: Any) -> dict[str, fd.Function]:
    """Return those of a vector Function by the names that a table gives them."""
    if not isinstance(state, fd.Function) or len(state.ufl_shape) != 1:
        return {}
    space = state.function_space()
    if space.block_size == 1:
        return {}
    names = component_names(name, space.block_size)
    scalars = space.sub(0).collapse()
    return {
        part: fd.Function(scalars, val=state.dat.data_ro_with_halos[:, i].copy())
        for i, part in enumerate(names)
    }


def _checked(readings: FittedReadings, given: Any, what: str) -> Array:
    if isinstance(given, Observations):
        given = _from_table(readings, given, what)
    array = validation.as_array(given)
    if array is None:
        raise validation.refusal(what, "an array, Observations or a Function", given)
    values = array.flatten()
    if values.size != len(readings.values):
        raise InputError(
            f"{what} must hold a number for each of {len(readings.values)} readings, not "
            f"{values.size}."
        )
    if not np.isfinite(values[readings.is_used]).all():
        raise InputError(f"{what} must be finite, and cover every reading.")
    return values


def _from_table(readings: FittedReadings, given: Observations, what: str) -> Array:
    """Match rows by their quantity, experiment, place and time."""
    table = readings.table
    if table is None or given.coordinates.shape[1] != table.coordinates.shape[1]:
        raise InputError(f"{what} are a table, but the problem has no observations like it.")

    def both(name: str) -> Any:
        return np.concatenate([getattr(table, name), getattr(given, name)])

    points = np.column_stack([both("coordinates"), np.nan_to_num(both("time"))])
    spans = np.ptp(points[: len(table)], axis=0)
    magnitudes = np.where(points[0] == 0, 1.0, np.abs(points[0]))
    spans = np.where(spans > 0, spans, magnitudes)
    if len(set(table.experiment)) == 1 and not any(given.experiment):
        series = codes(both("quantity"))
    else:
        series = codes(both("quantity"), both("experiment"))
    points = np.column_stack([points / spans, series])
    distance, nearest = search_tree(points[len(table) :]).query(points[: len(table)])
    unmatched = np.flatnonzero((distance > 1e-5) & readings.is_used)
    if len(unmatched):
        raise InputError(
            f"{what} have no row for the quantity, place and time of row "
            f"{table.row[unmatched[0]]} of {table.source}."
        )
    return given.value[nearest]


def _from_states(readings: FittedReadings, states: dict[str, Any], what: str) -> Array:
    values = np.zeros(len(readings.values))
    for name, state in states.items():
        rows = np.flatnonzero((readings.quantity == name) & readings.is_used)
        if not len(rows):
            continue
        if np.ptp(readings.time[rows]) or np.ptp(readings.series[rows]):
            raise InputError(f"{name!r} has several states, so give {what} as an array.")
        if not isinstance(state, fd.Function) or state.ufl_shape:
            raise InputError(f"In {what}, the state for {name!r} must be a scalar Function.")
        mesh = state.function_space().mesh()
        if mesh.geometric_dimension != readings.coordinates.shape[1]:
            raise InputError(f"In {what}, the mesh of {name!r} has another dimension.")
        at = fd.PointEvaluator(mesh, readings.coordinates[rows], missing_points_behaviour="ignore")
        values[rows] = at.evaluate(state)
    return values

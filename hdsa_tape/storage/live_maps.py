"""The maps of a result, and of an answer, that still has its model."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np

from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.impact import Impact
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap, ParameterMap
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.storage import densities
from hdsa_tape.storage.field_map import Map, Tessellation
from hdsa_tape.storage.live_field import LiveField, fields_of
from hdsa_tape.storage.map_wording import INFORMED, of_density, of_effect, of_estimate, scope

_SAMPLED = "The indices of a large field are estimated from random samples."
_OF_COEFFICIENTS = (
    "Its element's coefficients are no values at points. This is the field that has their "
    "{0}s as coefficients, and not the {0} at a point."
)


def of_result(result: Result) -> list[Map]:
    """Return the estimate, the effects in the order of the ranking, and the sensitivities.

    An effect whose map is of the whole change is followed by its informed part.
    """
    solution = result.solution
    fields = _fields(result, "control", solution.controls)
    maps = []
    for field in fields:
        values = partial(field.nodal, solution.z[field.rows])
        maps.append(_map(field, values))
    if result.impact is not None:
        maps += _effects(result, result.impact, fields)
    for name in result.ranking:
        for field in _fields(result, "parameter", solution.parameters, name):
            if field.is_nodal:
                field.share_cells(fields)
                fields.append(field)
                maps.append(_sensitivity(result, name, field))
    return maps


def of_answer(result: Result, kind: str, given: Mapping[str, ControlMap]) -> list[Map]:
    """Return each of an answer's maps on each field of the controls, or of its parameter."""
    solution = result.solution
    controls = _fields(result, "control", solution.controls)
    of_parameter = cache(partial(_fields, result, "parameter", solution.parameters))
    maps = []
    for title, entry in given.items():
        name = entry.parameter if isinstance(entry, ParameterMap) else None
        density = entry.density if isinstance(entry, ParameterMap) else None
        for field in controls if name is None else of_parameter(name):
            about: dict[str, Any] = {"signed": entry.change, "deviation": entry.deviation}
            about |= {"kind": kind, "title": title, "parameter": name}
            if density is not None:
                if field.is_nodal:
                    loads = partial(np.asarray, entry.values)
                    maps.append(_density(result, field, loads, density=density, **about))
                continue
            if entry.unit is not None:
                about["unit"] = entry.unit
            if entry.deviation and not field.is_nodal:
                caveat = _OF_COEFFICIENTS.format("standard deviation")
                about |= {"deviation": False, "caveat": caveat}
            elif entry.unit == "1" and not field.is_nodal:
                about["caveat"] = _OF_COEFFICIENTS.format("share")
            values = partial(field.nodal, entry.values[field.rows])
            maps.append(_map(field, values, **about))
    return maps


def _fields(result: Result, role: str, space: Space, *names: str) -> list[LiveField]:
    described = internals(result.solution.problem).described
    return [
        LiveField(function, rows, described(role, name, suffix))
        for name in names or space.parts
        for suffix, function, rows in fields_of(space, name)
    ]


def _map(field: LiveField, values: Callable[[], Array], **about: Any) -> Map:
    usual = of_estimate(field.described)
    usual.update(shape=field.shape, caveat=field.caveat)
    return Map(find_domain=lambda: field.domain, find_values=lambda: [values()], **usual | about)


def with_vectors(result: Result) -> Impact:
    """Return the impact of a live result with its changes, which one that was restored lacks."""
    impact = result.impact
    assert impact is not None
    if impact.vectors is not None:
        return impact
    has_whole = any(parameter.get("whole_maps") for parameter in impact.parameters)
    if impact.by_mode and not has_whole:
        return replace(impact, vectors=result.eigenpairs.vectors)
    effects = Effects(result)
    if has_whole:
        effects.add_whole_effects()
    return effects.impact


def _effects(result: Result, impact: Impact, fields: list[LiveField]) -> Iterator[Map]:
    live = cache(partial(with_vectors, result))
    controls = [control["name"] for control in impact.controls]

    def values(field: LiveField, c: int, p: int, kind: str) -> Array:
        find = live().change if kind == INFORMED else live().mapped_change
        change = find(c, p, result.rank, field.rows)
        if not impact.is_spread(p):
            return field.nodal(change.sum(axis=1))
        if field.is_nodal:
            return field.nodal(np.linalg.norm(change, axis=1))
        squares = field.nodal(np.zeros(len(change)))
        for column in change.T:
            squares += field.nodal(column) ** 2
        return np.sqrt(squares)

    for name in result.ranking:
        p = impact.number_of(name)
        for field in fields:
            c = controls.index(field.described["name"])
            for kind in ("effect", INFORMED) if impact.has_whole_map(c, p) else ("effect",):
                about = of_effect(result, field.described, name, kind)
                yield _map(field, partial(values, field, c, p, kind), **about)


def _sensitivity(result: Result, name: str, field: LiveField) -> Map:
    """Return the density of a field parameter's indices. An index is the effect of the bump φᵢ."""
    space = result.solution.parameters
    return _density(
        result,
        field,
        lambda: _in_rows(space, name, result.indices[name]),
        kind="sensitivity",
        title=f"The sensitivity index of {called(field.described)}",
        parameter=name,
        density="index",
        scope=scope(result) if result.has_eigenpairs else f"{scope(result)} {_SAMPLED}",
    )


def _density(result: Result, field: LiveField, find: Callable[[], Array], **about: Any) -> Map:
    """Return the map of a parameter's loads, which `find` gives as a vector of all parameters."""
    space = result.solution.parameters
    name = about["parameter"]
    loads = cache(lambda: field.nodal(find()[field.rows]))

    def values() -> Array:
        part = space.parts[name]
        shares = _in_rows(space, name, part.mass(np.ones((part.local_size, 1)))[:, 0])[field.rows]
        # The corner of a quadratic tetrahedron has a negative share, which a size does not follow.
        shares = field.nodal(shares if about.get("signed") else abs(shares))
        return densities.in_cells(loads(), shares, field.sum_around)

    def boundary() -> Tessellation | None:
        return densities.on_boundary(field.domain, loads()) if field.is_continuous else None

    unit = result.solution.problem.mesh_unit
    about |= of_density(about["title"], about["density"], field.dimension, unit)
    return _map(field, values, find_boundary=boundary, **about)


def _in_rows(space: Space, name: str, values: Array) -> Array:
    vector = np.zeros(space.local_size)
    vector[space.rows[name]] = values
    return vector

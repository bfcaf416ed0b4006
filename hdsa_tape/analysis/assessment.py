"""What an analysis adds to the indices: the effects in the user's units, and the fit."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from hdsa_tape.analysis.derivative import is_minimizer, newton_gain
from hdsa_tape.analysis.diagnostics import diagnose, stored_notes
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.far_effects import far_from_data
from hdsa_tape.analysis.fit import NAMES, Fit
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.trial import try_leader
from hdsa_tape.json_values import to_json
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.placement import distinct
from hdsa_tape.observations.sensors import Network, Sensors, Visit
from hdsa_tape.observations.table import AXES
from hdsa_tape.problem.inverse_problem import InverseProblem, internals


def assess(result: Result, *, trial: bool = True, progress: bool = False) -> Result:
    """Return a result that still has its model, with its effects and its fit."""
    problem = result.solution.problem
    pairs = result.eigenpairs
    fit, stated, unused = _fit(problem, result.solution.point)
    notes = list(fit.notes(pairs.pencil.fitted(pairs.ritz.values), stated))
    if unused:
        text = f"{unused:,} of the table's readings are no part of J, as no misfit of their time"
        notes.append(Note(f"{text} or experiment was added to it.", True, "unused_readings"))
    half = (result.diagnostics["ranking"] or {}).get("half")
    modes = pairs.derivative(half["rank"] if half else 0)
    effects = Effects(result, modes=modes, sensors=_places(problem, fit))
    effects.add_whole_effects()
    effects.result = result = replace(result, impact=effects.impact, fit=fit)
    tried = try_leader(effects, progress=progress) if trial and is_minimizer(result) else None
    on_method = stored_notes(_on_method(effects))
    evidence = result.evidence | {
        "remarks": [*stored_notes(notes), *result.evidence["remarks"], *on_method],
        "on_effects": stored_notes(far_from_data(effects)),
        "left_to_gain": None if is_minimizer(result) else newton_gain(result),
        "trial": to_json(tried),
    }
    diagnostics = diagnose(
        result.expansion, result.rank, result.lambda_min, evidence, result.impact
    )
    return replace(result, evidence=evidence, diagnostics=result.diagnostics | diagnostics)


def _on_method(effects: Effects) -> Iterator[Note]:
    for group in effects.sigma.groups:
        if len(group) > 1:
            yield Note(
                f"The errors of {', '.join(group)} are correlated. Each is ranked by the effect of "
                "its own error; together they may add or cancel, which budget shows.",
                code="correlated",
            )
    impact = effects.impact
    numbers = [c for c, control in enumerate(impact.controls) if control["number"]]
    is_projected = effects.result.settings["projected"] and impact.parameters
    if is_projected and not all(map(impact.is_whole, numbers)):
        yield Note(
            "The whole derivative could not be found, so the effects on numbers count the informed "
            "directions alone. Even their signs may be wrong.",
            warns=True,
            code="projected_numbers",
        )


def _places(problem: InverseProblem, fit: Fit) -> Array | None:
    """Return the distinct places of the data, if they are known."""
    axes = [fit.columns[axis] for axis in AXES if axis in fit.columns]
    if not axes and problem.observations is not None:
        axes = list(problem.observations.coordinates.T)
    if not axes:
        return None
    return np.column_stack(axes)[distinct(*axes)[0]]


def _fit(problem: InverseProblem, point: Linearization) -> tuple[Fit, bool, int]:
    """Return the fit, whether its tables state their σ, and the readings that J leaves out."""
    kept = internals(problem)
    R = float(point.regularization_value)
    modelled = {sensors: np.zeros((2, len(sensors.observations))) for sensors in kept.sensors}
    predictions = point.predictions() if modelled else []
    for tag, (now, *earlier) in predictions:
        visit = cast(Visit, tag)
        assert visit.reading is not None
        if (share := visit.reading.share) is not None:
            now = earlier[0] + share.dat.data_ro * (now - earlier[0])
        rows = visit.reading.rows
        own = modelled[visit.sensors]
        own[0, rows[rows >= 0]] = now[rows >= 0]
        own[1, rows[rows >= 0]] = 1
    tables = [_columns(s, *problem.comm.allreduce(own)) for s, own in modelled.items()]
    tables = [table for table in tables if len(table["row"])]
    stated = not any(np.isnan(s.observations.standard_deviation).any() for s in modelled)
    unused = sum(len(s.observations) for s in modelled) - sum(len(t["row"]) for t in tables)
    if kept.members is not None:  # each may hold the whole table, and use its own part
        tables = [table for some in kept.members.allgather(tables) for table in some]
        stated = all(kept.members.allgather(stated))
        unused = 0
    M = float(point.objective) - R
    if not tables:
        count = None if problem.observations is None else len(problem.observations)
        return Fit(M, R, count), False, unused
    keys = [key for key in tables[0] if all(key in table for table in tables)]
    columns = {key: np.concatenate([table[key] for table in tables]) for key in keys}
    return Fit(M, R, len(columns["row"]), columns), stated, unused


def _columns(sensors: Sensors, modelled: Array, used: Array) -> dict[str, Array]:
    table = sensors.observations
    columns = {name: getattr(table, name) for name in NAMES}
    columns |= dict(zip(AXES, table.coordinates.T, strict=False))
    columns |= {"time": table.time, "row": table.row, "observed": table.value, "modelled": modelled}
    columns["standard_deviation"] = Network.of(sensors).deviations
    return {key: column[used > 0] for key, column in columns.items()}

"""Find the fit of a result that still has its model, and judge it."""

from __future__ import annotations

from typing import cast

import numpy as np

from hdsa_tape.analysis.fit import NAMES, Fit
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.sensors import Network, Sensors, Visit
from hdsa_tape.observations.table import AXES
from hdsa_tape.problem.inverse_problem import InverseProblem, internals


def judged_fit(result: Result) -> tuple[Fit, list[Note]]:
    """Return the fit, and what there is to say of it."""
    pairs = result.eigenpairs
    fit, stated, unused = _fit(result.solution.problem, result.solution.point)
    notes = list(fit.notes(pairs.pencil.fitted(pairs.ritz.values), stated))
    if unused:
        text = f"{unused:,} of the table's readings are no part of J, as no misfit of their time"
        notes.append(Note(f"{text} or experiment was added to it.", True, "unused_readings"))
    return fit, notes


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

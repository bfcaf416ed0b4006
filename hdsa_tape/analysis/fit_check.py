"""Find the fit of a result that still has its model, and judge it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from hdsa_tape.analysis.fit import NAMES, Fit
from hdsa_tape.analysis.prior_check import prior_conflict
from hdsa_tape.analysis.result import Result
from hdsa_tape.derivatives.engines.engine import TapeLinearization
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.sensors import Network, Sensors, Visit
from hdsa_tape.observations.table import AXES
from hdsa_tape.problem.inverse_problem import InverseProblem, internals


@dataclass(frozen=True)
class _Used:
    """The rows of one table that J holds, and ∂J/∂m of those whose σ is a noise level."""

    columns: dict[str, Array]
    weighted: list[str]
    factors: Array


def judged_fit(result: Result) -> tuple[Fit, list[Note]]:
    """Return the fit, and what there is to say of it."""
    fit, stated, unused = _fit(result.solution.problem, result.solution.point)
    notes = list(fit.notes(result.analysed.fitted, stated))
    if unused:
        text = f"{unused:,} of the table's readings are no part of J, as no misfit of their time"
        notes.append(Note(f"{text} or experiment was added to it.", True, "unused_readings"))
    return fit, notes + prior_conflict(result, fit)


def _fit(problem: InverseProblem, point: Linearization) -> tuple[Fit, bool, int]:
    """Return the fit, whether its tables state their σ, and the readings that J leaves out."""
    kept = internals(problem)
    R = float(point.regularization_value)
    M = float(point.objective) - R
    tables = _tables(problem, point)
    stated = not any(np.isnan(s.observations.standard_deviation).any() for s in kept.sensors)
    unused = sum(len(s.observations) for s in kept.sensors)
    unused -= sum(len(table.columns["row"]) for table in tables)
    program = point.run.program if isinstance(point.run, TapeLinearization) else None
    integral = program is not None and program.has_integral_misfit()
    nonlinear = program is not None and not program.is_linear_in_misfits()
    if kept.members is not None:  # each may hold the whole table, and use its own part
        tables = [table for some in kept.members.allgather(tables) for table in some]
        stated = all(kept.members.allgather(stated))
        integral = any(kept.members.allgather(integral))
        nonlinear = any(kept.members.allgather(nonlinear))
        unused = 0
    if not tables:
        count = None if integral or problem.observations is None else len(problem.observations)
        return Fit(M, R, count, integral=integral), False, unused
    keys = [key for key in tables[0].columns if all(key in table.columns for table in tables)]
    columns = {key: np.concatenate([table.columns[key] for table in tables]) for key in keys}
    factors = np.concatenate([table.factors for table in tables])
    fit = Fit(
        M,
        R,
        len(columns["row"]),
        columns,
        weighted=tuple(sorted({name for table in tables for name in table.weighted})),
        factors=(float(factors.min()), float(factors.max())) if len(factors) else (1.0, 1.0),
        nonlinear=nonlinear and len(factors) > 0,
        integral=integral,
    )
    return fit, stated, unused


def _tables(problem: InverseProblem, point: Linearization) -> list[_Used]:
    """Return what J holds of each table of this member's Sensors, if it holds any of it."""
    # For each row: the prediction, whether J holds it, and the sum of its factors there.
    found = {s: np.zeros((3, len(s.observations))) for s in internals(problem).sensors}
    if not found:
        return []
    calls = zip(point.predictions(), point.run.misfit_factors(), strict=True)
    for (tag, (now, *earlier)), factor in calls:
        visit = cast(Visit, tag)
        assert visit.reading is not None
        if factor == 0:
            continue
        if (share := visit.reading.share) is not None:
            now = earlier[0] + share.dat.data_ro * (now - earlier[0])
        rows = visit.reading.rows
        own = found[visit.sensors]
        own[0, rows[rows >= 0]] = now[rows >= 0]
        own[1, rows[rows >= 0]] = 1
        own[2, rows[rows >= 0]] += factor
    tables = [_used(sensors, *problem.comm.allreduce(own)) for sensors, own in found.items()]
    return [table for table in tables if len(table.columns["row"])]


def _used(sensors: Sensors, modelled: Array, used: Array, factors: Array) -> _Used:
    table = sensors.observations
    network = Network.of(sensors)
    columns = {name: getattr(table, name) for name in NAMES}
    columns |= dict(zip(AXES, table.coordinates.T, strict=False))
    columns |= {"time": table.time, "row": table.row, "observed": table.value, "modelled": modelled}
    columns["standard_deviation"] = network.deviations
    columns = {key: column[used > 0] for key, column in columns.items()}
    factors = factors[used > 0]
    weighted = [name for name in network.weighted if np.any(columns["quantity"] == name)]
    for name in weighted:
        factors[columns["quantity"] == name] = np.nan
    return _Used(columns, weighted, factors[~np.isnan(factors)])

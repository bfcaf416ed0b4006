"""Find the fit of a result that still has its model, and judge it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.fit import NAMES, Fit
from hdsa_tape.analysis.prior_check import prior_conflict
from hdsa_tape.analysis.residual_correlation import find_correlations
from hdsa_tape.analysis.result import Result
from hdsa_tape.derivatives.engines.engine import TapeLinearization
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.noise.losses import Loss
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.table import AXES, fold
from hdsa_tape.problem.compared import Compared, compared_at
from hdsa_tape.problem.inverse_problem import InverseProblem, internals

_OF_NOISE = ("whitened", "isolated", "weight")
"""The columns that say nothing new of independent normal errors."""


@dataclass(frozen=True)
class _Used:
    """The rows of one table that J holds, and ∂J/∂m of those whose σ is a noise level.

    `variances` has for each of those that of the errors which its loss stands for, and `names` what
    the user calls each quantity.
    """

    columns: dict[str, Array]
    weighted: list[str]
    factors: Array
    with_correlation: set[str]
    with_loss: set[str]
    own: set[str]
    variances: Array
    names: dict[str, str]


def judged_fit(result: Result) -> tuple[Fit, list[Note]]:
    """Return the fit, and what there is to say of it."""
    fit, stated, unused, names = _fit(result.solution.problem, result.solution.point)
    fitted = result.analysed.fitted
    fit = replace(fit, correlations=find_correlations(fit, fitted, names))
    notes = list(fit.notes(fitted, stated))
    if unused:
        text = f"{unused:,} of the table's readings are no part of J, as no misfit of their time"
        notes.append(Note(f"{text} or experiment was added to it.", True, "unused_readings"))
    return fit, notes + prior_conflict(result, fit)


def fit_at(problem: InverseProblem, point: Linearization) -> Fit:
    """Return the fit at any point, without a test for correlation."""
    return _fit(problem, point)[0]


def _fit(problem: InverseProblem, point: Linearization) -> tuple[Fit, bool, int, dict[str, str]]:
    """Return the fit, whether its tables state their σ, the readings left out, and the names."""
    kept = internals(problem)
    R = float(point.regularization_value)
    M = float(point.objective) - R
    tables = [_used(compared) for compared in compared_at(problem, point)]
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
        return Fit(M, R, count, integral=integral), False, unused, {}
    keys = [key for key in tables[0].columns if all(key in table.columns for table in tables)]
    if not any(table.with_correlation or table.with_loss for table in tables):
        keys = [key for key in keys if key not in _OF_NOISE]
    columns = {key: np.concatenate([table.columns[key] for table in tables]) for key in keys}
    factors = np.concatenate([table.factors for table in tables])
    variances = np.concatenate([table.variances for table in tables])
    fit = Fit(
        M,
        R,
        len(columns["row"]),
        columns,
        weighted=tuple(sorted({name for table in tables for name in table.weighted})),
        factors=(float(factors.min()), float(factors.max())) if len(factors) else (1.0, 1.0),
        nonlinear=nonlinear and len(factors) > 0,
        integral=integral,
        with_correlation=tuple(sorted({x for table in tables for x in table.with_correlation})),
        with_loss=tuple(sorted({name for table in tables for name in table.with_loss})),
        own=tuple(sorted({name for table in tables for name in table.own})),
        loss_variance=float(variances.mean()) if len(variances) else 1.0,
        units=_units(problem),
    )
    return fit, stated, unused, {key: x for table in tables for key, x in table.names.items()}


def _units(problem: InverseProblem) -> dict[str, str]:
    """Return the readings' units as the problem states them, or else as all their tables do."""
    kept = internals(problem)
    found = []
    for table in (sensors.observations for sensors in kept.sensors):
        for name in table.quantities:
            stated = kept.texts.get(("quantity", name), {}).get("unit")
            found.append((name, stated or table._conventions.units.get(name, "")))
    if kept.members is not None:
        found = [pair for some in kept.members.allgather(found) for pair in some]
    disputed = {name for name, unit in found if unit != dict(found)[name]}
    return {name: unit for name, unit in found if unit and name not in disputed}


def _used(compared: Compared) -> _Used:
    network = compared.network
    noise = network.noise
    table = noise.table
    used = compared.is_used
    columns = {name: getattr(table, name) for name in NAMES}
    columns |= dict(zip(AXES, table.coordinates.T, strict=False))
    columns |= {"time": table.time, "row": table.row, "observed": table.value}
    columns |= {"modelled": compared.modelled, "standard_deviation": network.deviations}
    columns = {key: column[used] for key, column in columns.items()}
    weighted = [name for name in network.weighted if np.any(columns["quantity"] == name)]
    has_noise = used.copy()
    for name in weighted:
        has_noise &= table.quantity != name

    is_stated = compared.is_stated
    variances = np.ones(len(table))
    factors = compared.factors.copy()
    for name, loss in noise.statement.losses.items():
        rows = is_stated & (table.quantity == name)
        variances[rows] = _variance(loss)
        factors[rows] *= loss.factor
    factors = factors[has_noise]
    return _Used(
        columns | _of_noise(compared, columns, weighted),
        weighted,
        factors[~np.isnan(factors)],
        with_correlation=set(table.quantity[is_stated & noise.is_correlated]),
        with_loss=set(table.quantity[is_stated & noise.is_robust]),
        own=set(table.quantity[compared.is_own]),
        variances=variances[has_noise],
        names={fold(name): name for name in network.times},
    )


def _of_noise(
    compared: Compared, columns: dict[str, Array], weighted: list[str]
) -> dict[str, Array]:
    """Return the columns `_OF_NOISE`, given the others."""
    noise = compared.network.noise
    used = compared.is_used
    is_stated = compared.is_stated
    residuals = compared.residuals
    scaled = residuals / noise.deviations
    weights = np.ones(len(scaled))
    if not is_stated.any():
        return {"whitened": scaled[used], "isolated": scaled[used], "weight": weights[used]}
    isolated = np.where(is_stated, noise.isolated(residuals), scaled)
    for name, loss in noise.statement.losses.items():
        rows = is_stated & (noise.table.quantity == name)
        weights[rows] = _weights(loss, isolated[rows])
    found = {"isolated": isolated[used], "weight": weights[used]}
    if np.any(noise.is_robust & noise.is_correlated):
        outliers = Fit(0.0, 0.0, columns=columns | found, weighted=tuple(weighted)).down_weighted
        residuals = _without(noise, residuals, np.flatnonzero(used)[outliers])
    return {"whitened": np.where(is_stated, noise.whitened(residuals), scaled)[used], **found}


def _weights(loss: Loss, r: Array) -> Array:
    """Return ρ′(r)/(r ρ″(0)), the pull of a reading beside that under least squares."""
    return np.divide(loss.slope(r), r * loss.curvature(np.zeros(1)), np.ones(len(r)), where=r != 0)


def _variance(loss: Loss) -> float:
    """Return that of a loss's errors but for the far tails, which count as outliers; 1 at least."""
    return max(1.0, float(np.mean(loss.quantile(np.linspace(0.005, 0.995, 199)) ** 2)))


def _without(noise: Noise, residuals: Array, outliers: Indices) -> Array:
    """Replace outliers by what the others predict of them, or whitening would spread them."""
    if not len(outliers):
        return residuals
    deviations = noise.deviations[outliers]

    def change(scaled: Array) -> Array:
        whole = np.zeros(len(residuals))
        whole[outliers] = deviations * scaled
        return whole

    def slope(whole: Array) -> Array:
        return deviations * noise.expected_curvature(whole[:, None])[outliers, 0]

    others = residuals.copy()
    others[outliers] = 0
    curvature = LinearOperator((len(outliers),) * 2, lambda x: slope(change(x)), dtype=float)
    return others - change(cg(curvature, slope(others), rtol=1e-6, maxiter=50)[0])

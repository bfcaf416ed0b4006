"""`forecast`: how a quantity of interest depends on the parameters."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape.aliases import Covariances, Deviations, QuantityChoice
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.entries import leading_rows
from hdsa_tape.analysis.parameter_error import ParameterError
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers import projections
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap, ParameterMap
from hdsa_tape.answers.in_time import frames
from hdsa_tape.decisions import names
from hdsa_tape.decisions.forecast.summary import (
    ForecastEffect,
    ForecastEntry,
    ForecastQuantity,
    ForecastSummary,
)
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.notes import Note
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.problem.inverse_problem import internals
from hdsa_tape.progress import reported

if TYPE_CHECKING:
    from pandas import DataFrame

ByName = dict[str, dict[str, Array]]


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Answer):
    """The outcome of `forecast`.

    Attributes
    ----------
    values
        Q at the estimate, by quantity.
    direct, indirect, total
        ∇_θ Q, Dᵀ∇_z Q and their sum, by quantity and then by parameter. For a field they are
        derivatives by this rank's coefficients.
    effects
        By quantity and then by parameter, the size of what that parameter's error does, descending.
    series
        For each series, a DataFrame by time: its `value`, and the standard deviation
        `from_parameters`, in all and by parameter. It is NaN if no error is stated. The attributes
        above are of its last time.
    projected
        Whether P D stands for D.
    """

    _summary: ForecastSummary
    direct: ByName
    indirect: ByName
    total: ByName

    @property
    def values(self) -> dict[str, float]:
        return {quantity.name: quantity.value for quantity in self._summary.quantities}

    @property
    def effects(self) -> dict[str, dict[str, float]]:
        return {
            quantity.name: {effect.parameter: abs(effect.total) for effect in quantity.effects}
            for quantity in self._summary.quantities
        }

    @property
    def series(self) -> Mapping[str, DataFrame]:
        return frames(self._summary.series)

    @property
    def projected(self) -> bool:
        return self._summary.projected


@interrupts_held()
@reported("Forecast")
def forecast(
    result: Result,
    quantities: QuantityChoice = None,
    *,
    projected: bool | None = None,
    deviations: Deviations = None,
    covariance: Covariances = None,
) -> Forecasts:
    """Find how each parameter moves a forecast Q, directly and through the estimate.

    Those are the two terms of dQ/dθ = ∇_θ Q + Dᵀ∇_z Q.

    Parameters
    ----------
    result
        What `analyze` returned.
    quantities
        Names among the problem's quantities (by default all), or other taped scalars or series by
        name. "volume at 10" picks one time of the series "volume".
    projected
        True takes P D for D, at no Hessian action if the result holds eigenpairs. False takes one
        solve with H, whatever the size of θ, and agrees with inverting again. The default is False
        at a minimiser.
    deviations, covariance
        Σ, as for `budget`, by which the parameters are ranked.

    Notes
    -----
    The two parts often nearly cancel, as the estimate bends to make up for an error of θ. That is
    why the default counts all directions, and not only the informed ones. A parameter whose
    deviation is 0 or unknown is not ranked. It has a table of its own, for a change of size 1.
    """
    derivative = Derivative(result, projected)
    wanted = Quantities(derivative.solution, quantities)
    forecasts = wanted.at_all_times()
    if not forecasts:
        raise InputError(
            "There is no quantity to forecast. Tape one, and pass quantities={name: Q} here or to "
            "InverseProblem."
        )
    sigma = derivative.solution.covariance(deviations, covariance)
    through_estimate = derivative.for_solves.adjoint(gradients(forecasts))
    direct = {name: partial.parameter_gradient for name, partial in forecasts.items()}
    indirect = dict(zip(forecasts, through_estimate.T, strict=True))
    total = {name: direct[name] + indirect[name] for name in forecasts}
    labels = names.of_parameters(result)
    summary = ForecastSummary(
        projected=derivative.projects_solves,
        hessian_actions=derivative.actions,
        quantities=[
            replace(
                _quantity(result, sigma, name, forecasts[name].value, direct[name], indirect[name]),
                subject=subject,
            )
            for name, subject in names.of_quantities(result, wanted).items()
        ],
        series=projections.from_parameters(result, wanted, forecasts, sigma, total),
    ).explained(
        derivative=derivative.finding(derivative.projects_solves),
        labels=labels,
        cautions=derivative.notes() + _unranked(sigma, labels),
    )
    by_parameter = derivative.solution.parameters.split
    return Forecasts(
        summary,
        result,
        direct={name: by_parameter(direct[name]) for name in wanted.names},
        indirect={name: by_parameter(indirect[name]) for name in wanted.names},
        total={name: by_parameter(total[name]) for name in wanted.names},
        _maps=_maps(result, summary, total),
    )


def _maps(
    result: Result, summary: ForecastSummary, total: dict[str, Array]
) -> dict[str, ControlMap]:
    """Return each quantity's derivative by each field that changes it."""
    space = result.solution.parameters
    known = internals(result.solution.problem)
    maps: dict[str, ControlMap] = {}
    for quantity in summary.quantities:
        slopes = total[quantity.name]
        for name, part in space.parts.items():
            if not (part.is_field and space.any(slopes[space.rows[name]] != 0)):
                continue
            units = quantity.described.unit, known.described("parameter", name)["unit"]
            density = f"dQ/dθ ({units[0]} per {units[1]})" if all(units) else "dQ/dθ"
            title = summary.derivative_title(quantity.name, name)
            maps[title] = ParameterMap(slopes, change=True, parameter=name, density=density)
    return maps


def _unranked(sigma: Covariance, labels: dict[str, str]) -> list[Note]:
    left_out = [
        label for name, label in labels.items() if not ParameterError(sigma, name).is_ranked
    ]
    if not left_out:
        return []
    text = f"Not ranked, for lack of a standard deviation: {', '.join(left_out)}."
    return [Note(text, code="unranked")]


def _for_size_one(space: Space, name: str, direct: Array, indirect: Array) -> ForecastEffect:
    """Return the effect of a rise of 1, or of the worst change of size 1 in several entries."""
    total = direct + indirect
    part = space.parts[name]
    rows = space.rows[name]
    change = np.zeros_like(total)
    if part.size == 1:
        change[rows] = 1
    else:
        change[rows] = part.solve_mass(np.ascontiguousarray(total[rows, None]))[:, 0]
        change /= abs(float(space.inner(total, change))) ** 0.5 or 1.0
    sizes = [float(space.inner(slope, change)) for slope in (direct, indirect, total)]
    return ForecastEffect(name, part.size == 1, False, *sizes)


def _effects(sigma: Covariance, direct: Array, indirect: Array) -> list[ForecastEffect]:
    found = []
    total = direct + indirect
    for name in sigma.space.parts:
        error = ParameterError(sigma, name)
        if not error.is_ranked:
            continue
        slopes = direct, indirect, total
        if error.is_stated:
            sizes = [error.effect(slope) for slope in slopes]
        else:
            worst = error.typical(total[:, None])
            sizes = [float(sigma.space.inner(slope, worst)) for slope in slopes]
        found.append(ForecastEffect(name, error.is_single, error.is_stated, *sizes))
    return sorted(found, key=lambda effect: -abs(effect.total))


def _quantity(
    result: Result, sigma: Covariance, name: str, value: float, direct: Array, indirect: Array
) -> ForecastQuantity:
    """List the effects, and the entries of θ with the largest |dQ/dθᵢ|."""
    total = direct + indirect
    columns = {"direct": direct, "indirect": indirect, "total": total}
    entries = [ForecastEntry(**row) for row in leading_rows(result, np.abs(total), columns)]
    is_complete = len(entries) == result.solution.parameters.size
    effects = _effects(sigma, direct, indirect)
    # A parameter that is taken as exact has no effect, whatever its derivative.
    felt = {effect.parameter for effect in effects if effect.total}
    others = [
        _for_size_one(sigma.space, parameter, direct, indirect)
        for parameter in sigma.space.parts
        if parameter not in felt
    ]
    return ForecastQuantity(
        name,
        value,
        is_complete,
        entries,
        effects,
        unranked=[effect for effect in others if effect.total],
    )

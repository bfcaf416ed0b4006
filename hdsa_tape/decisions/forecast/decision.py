"""`forecast`: how a quantity of interest depends on the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.derivative import Derivative, require_live
from hdsa_tape.analysis.entries import leading_rows
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.forecast.summary import ForecastEntry, ForecastQuantity, ForecastSummary
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array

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
    def projected(self) -> bool:
        return self._summary.projected


def forecast(
    result: Result, quantities: QuantityChoice = None, *, projected: bool | None = None
) -> Forecasts:
    """Compute dQ/dθ = ∇_θ Q + Dᵀ∇_z Q: the direct effect, and that through the estimate.

    Parameters
    ----------
    result
        What `analyze` returned.
    quantities
        Names among the problem's quantities (by default all), or other taped scalars by name.
    projected
        True takes P D for D, at no Hessian action. False takes one solve with H, whatever the size
        of θ, and agrees with inverting again. The default is False at a minimiser.
    """
    derivative = Derivative(require_live(result), projected)
    forecasts = Quantities(result, quantities).at()
    if not forecasts:
        raise InputError(
            "There is no quantity to forecast. Tape one, and pass quantities={name: Q} here or to "
            "InverseProblem."
        )
    space = result.live.model.parameters
    through = derivative.adjoint(gradients(forecasts))[1].T
    parts: dict[str, ByName] = {"direct": {}, "indirect": {}, "total": {}}
    found = []
    for (name, partial), indirect in zip(forecasts.items(), through, strict=True):
        direct = partial.parameter_gradient
        columns = {"direct": direct, "indirect": indirect, "total": direct + indirect}
        for key, column in columns.items():
            parts[key][name] = space.split(column)
        rows = leading_rows(result, np.abs(columns["total"]), columns)
        entries = [ForecastEntry(**row) for row in rows]
        found.append(ForecastQuantity(name, partial.value, len(entries) == space.size, entries))
    summary = ForecastSummary(
        projected=derivative.projects_solves, hessian_actions=derivative.actions, quantities=found
    ).explained(
        derivative=derivative.finding(derivative.projects_solves),
        cautions=method_notes.of_derivative(derivative),
    )
    return Forecasts(summary, result, parts["direct"], parts["indirect"], parts["total"])

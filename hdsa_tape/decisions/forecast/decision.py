"""`forecast`: how a quantity of interest depends on the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.entries import leading_rows
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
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
    derivative = Derivative(result, projected)
    forecasts = Quantities(derivative.solution, quantities).at()
    if not forecasts:
        raise InputError(
            "There is no quantity to forecast. Tape one, and pass quantities={name: Q} here or to "
            "InverseProblem."
        )
    through_estimate = derivative.for_solves.adjoint(gradients(forecasts))
    direct = {name: partial.parameter_gradient for name, partial in forecasts.items()}
    indirect = dict(zip(forecasts, through_estimate.T, strict=True))
    summary = ForecastSummary(
        projected=derivative.projects_solves,
        hessian_actions=derivative.actions,
        quantities=[
            _largest_derivatives(result, name, partial.value, direct[name], indirect[name])
            for name, partial in forecasts.items()
        ],
    ).explained(
        derivative=derivative.finding(derivative.projects_solves), cautions=derivative.notes()
    )
    by_parameter = derivative.solution.parameters.split
    return Forecasts(
        summary,
        result,
        direct={name: by_parameter(direct[name]) for name in forecasts},
        indirect={name: by_parameter(indirect[name]) for name in forecasts},
        total={name: by_parameter(direct[name] + indirect[name]) for name in forecasts},
    )


def _largest_derivatives(
    result: Result, name: str, value: float, direct: Array, indirect: Array
) -> ForecastQuantity:
    """List the entries of θ with the largest |dQ/dθᵢ|."""
    total = direct + indirect
    columns = {"direct": direct, "indirect": indirect, "total": total}
    entries = [ForecastEntry(**row) for row in leading_rows(result, np.abs(total), columns)]
    is_complete = len(entries) == result.solution.parameters.size
    return ForecastQuantity(name, value, is_complete, entries)

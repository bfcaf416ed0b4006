"""`forecast`: how a quantity of interest depends on the parameters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import QuantityChoice, Record
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import Derivative, require_live
from hdsa_tape.analysis.entries import leading_rows
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array

ByName = dict[str, dict[str, Array]]


@dataclass(frozen=True, eq=False, repr=False)
class Forecasts(Decision):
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

    kind = "forecast"
    values: dict[str, float]
    direct: ByName
    indirect: ByName
    total: ByName
    projected: bool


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
    records = []
    findings = []
    for (name, partial), indirect in zip(forecasts.items(), through, strict=True):
        direct = partial.parameter_gradient
        columns = {"direct": direct, "indirect": indirect, "total": direct + indirect}
        for key, column in columns.items():
            parts[key][name] = space.split(column)
        entries = leading_rows(result, np.abs(columns["total"]), columns)
        complete = len(entries) == space.size
        records.append(
            {"name": name, "value": partial.value, "complete": complete, "entries": entries}
        )
        findings.append(_finding(name, partial.value, entries))
    findings.append(f"This uses {derivative.finding(derivative.projects_solves)}.")
    record = {
        "findings": findings,
        "warnings": derivative.cautions(),
        "projected": derivative.projects_solves,
        "hessian_actions": derivative.actions,
        "quantities": records,
    }
    values = {name: partial.value for name, partial in forecasts.items()}
    return Forecasts(
        record,
        result,
        values,
        parts["direct"],
        parts["indirect"],
        parts["total"],
        derivative.projects_solves,
    )


def _finding(name: str, value: float, entries: list[Record]) -> str:
    if not (entries and entries[0]["total"]):
        return f"{name} is {value:.6g}, and no parameter changes it to first order."
    first = entries[0]
    return (
        f"{name} is {value:.6g}. It depends most on {first['label']}, a unit of which changes it "
        f"by {first['total']:.3g}: {first['direct']:.3g} directly and {first['indirect']:.3g} "
        "through the estimate."
    )

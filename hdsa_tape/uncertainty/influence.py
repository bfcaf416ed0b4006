"""`influence`: what each sensor does to the estimate and to forecasts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import QuantityChoice, Record
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import Derivative, linearize_again, require_live
from hdsa_tape.analysis.phrases import percent, place, target
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.json_values import plain
from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.data import Data


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Decision):
    """The outcome of `influence`. Each array has an entry for each sensor, on every rank.

    Attributes
    ----------
    locations
        By observed quantity, the sensors' places, x fastest; None for data that have none.
    on_estimate
        By observed quantity, √Σₜ (σₜ ‖dz*/ddₜ‖)² over each sensor's readings: the spread that its
        noise gives the estimate.
    on_quantities, bias
        By quantity of interest and then by observed quantity: the same for Q, and Σₜ σₜ dQ/ddₜ,
        the change of Q if all of a sensor's readings rise by their σ.
    scaled
        Whether σ is the standard deviation that J gives each datum. If J couples the data, it is 1.
    """

    kind = "influence"
    locations: dict[str, Array | None]
    on_estimate: dict[str, Array]
    on_quantities: dict[str, dict[str, Array]]
    bias: dict[str, dict[str, Array]]
    scaled: bool


def influence(
    result: Result, quantities: QuantityChoice = None, *, projected: bool | None = None
) -> Influence:
    """Take the problem's `data` as θ, and sum up the sensitivities sensor by sensor.

    It costs one Hessian action for each informed direction, however many data there are.

    Parameters
    ----------
    result
        What `analyze` returned.
    quantities, projected
        As for `budget`.
    """
    derivative = Derivative(require_live(result), projected)
    live = result.live
    wanted = Quantities(result, quantities)
    data = Data.of(result, wanted.others)
    point = linearize_again(result, data.model)
    before = point.actions
    forecasts = {name: point.forecast(name) for name in wanted.names}
    modes = derivative.modes((point, data.model.parameters))
    adjoints = derivative.adjoint(gradients(forecasts))[0] if forecasts else modes.vectors[:, :0]
    block = np.hstack([modes.vectors, adjoints])
    size = len(modes.weights)
    couplings = point.action(block, gauss_newton=live.gauss_newton)[1]
    actions = derivative.actions + point.actions - before
    columns = [np.linalg.norm(modes.rows(couplings[:, :size]), axis=1)]
    columns += [
        q.parameter_gradient - couplings[:, size + j] for j, q in enumerate(forecasts.values())
    ]
    sigma = data.deviations(point)
    effects = np.column_stack(columns) * (1.0 if sigma is None else sigma[:, None])

    found: dict[str, Record] = {}
    for observed in data.names:
        locations, sensor = data.sensors(observed)
        own = data.gather(observed, effects).T
        spreads = [np.sqrt(np.bincount(sensor, column**2)) for column in own]
        found[observed] = {
            "locations": locations,
            "on_estimate": spreads[0],
            "on_quantities": dict(zip(forecasts, spreads[1:], strict=True)),
            "bias": {n: np.bincount(sensor, c) for n, c in zip(forecasts, own[1:], strict=True)},
        }
    record = {
        "findings": [_finding(found, name) for name in (None, *forecasts)]
        + _methods(derivative, sigma is not None, bool(forecasts)),
        "warnings": derivative.cautions(),
        "hessian_actions": actions,
        "scaled": sigma is not None,
        "quantities": list(forecasts),
        "data": plain(found),
    }

    def by_quantity(key: str) -> dict[str, dict[str, Array]]:
        return {q: {name: own[key][q] for name, own in found.items()} for q in forecasts}

    return Influence(
        record,
        result,
        locations={name: own["locations"] for name, own in found.items()},
        on_estimate={name: own["on_estimate"] for name, own in found.items()},
        on_quantities=by_quantity("on_quantities"),
        bias=by_quantity("bias"),
        scaled=sigma is not None,
    )


def _finding(found: dict[str, Record], name: str | None) -> str:
    effects = {
        observed: own["on_estimate"] if name is None else own["on_quantities"][name]
        for observed, own in found.items()
    }
    total = sum(float(values @ values) for values in effects.values())
    if not total:
        return f"No datum has an effect on {target(name)}."
    observed = max(effects, key=lambda key: effects[key].max())
    i = int(effects[observed].argmax())
    places = found[observed]["locations"]
    where = f"number {i}" if places is None else f"at {place(places[i].tolist())}"
    return (
        f"The {observed} sensor {where} matters most to {target(name)}, with "
        f"{percent(effects[observed][i] ** 2 / total)} of the variance from all "
        f"{sum(map(len, effects.values()))} sensors."
    )


def _methods(derivative: Derivative, scaled: bool, quantities: bool) -> list[str]:
    unit = (
        "the size that J gives them" if scaled else "size 1, as J gives them no size of their own"
    )
    method = f"This uses {derivative.finding(derivative.projects_modes)}"
    if quantities and derivative.projects_solves != derivative.projects_modes:
        method += f" for the estimate, and {derivative.finding(False)} for a quantity"
    return [
        "A sensor's effect is the standard deviation that independent errors in its readings "
        f"cause, for errors of {unit}.",
        f"{method}.",
    ]

"""`influence`: what each sensor does to the estimate and to forecasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.derivative import Derivative, linearize_again, require_live
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.influence.summary import InfluenceSummary, SensorEffects
from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.data import Data


@dataclass(frozen=True, eq=False, repr=False)
class Influence(Answer):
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

    _summary: InfluenceSummary

    @property
    def locations(self) -> dict[str, Array | None]:
        return {
            observed: None if data.locations is None else np.array(data.locations)
            for observed, data in self._summary.data.items()
        }

    @property
    def on_estimate(self) -> dict[str, Array]:
        return {name: np.array(data.on_estimate) for name, data in self._summary.data.items()}

    @property
    def on_quantities(self) -> dict[str, dict[str, Array]]:
        return self._by_quantity(lambda data: data.on_quantities)

    @property
    def bias(self) -> dict[str, dict[str, Array]]:
        return self._by_quantity(lambda data: data.bias)

    @property
    def scaled(self) -> bool:
        return self._summary.scaled

    def _by_quantity(
        self, part: Callable[[SensorEffects], dict[str, list[float]]]
    ) -> dict[str, dict[str, Array]]:
        data = self._summary.data
        return {
            name: {observed: np.array(part(data[observed])[name]) for observed in data}
            for name in self._summary.quantities
        }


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

    found = {}
    for observed in data.names:
        locations, sensor = data.sensors(observed)
        readings = data.gather(observed, effects).T
        deviations = [np.sqrt(np.bincount(sensor, column**2)).tolist() for column in readings]
        biases = [np.bincount(sensor, column).tolist() for column in readings[1:]]
        found[observed] = SensorEffects(
            locations=None if locations is None else locations.tolist(),
            on_estimate=deviations[0],
            on_quantities=dict(zip(forecasts, deviations[1:], strict=True)),
            bias=dict(zip(forecasts, biases, strict=True)),
        )
    summary = InfluenceSummary(
        hessian_actions=actions, scaled=sigma is not None, quantities=list(forecasts), data=found
    ).explained(
        of_estimate=derivative.finding(derivative.projects_modes),
        of_quantities=derivative.finding(derivative.projects_solves),
        cautions=method_notes.of_derivative(derivative),
    )
    return Influence(summary, result)

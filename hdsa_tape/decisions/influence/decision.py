"""`influence`: what each sensor does to the estimate and to forecasts.

Each datum d has the σ = (∂²J/∂d²)^(−1/2) that J gives it. If J couples the data, σ is 1.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.responses import EFFORT
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.curvature.protocol import RecurrentCurvature
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.influence.errors import SensorErrors
from hdsa_tape.decisions.influence.norms import FactorNorms, SolvedNorms
from hdsa_tape.decisions.influence.stations import stations_at
from hdsa_tape.decisions.influence.summary import ErrorKinds, InfluenceSummary, SensorEffects
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.problem.pieces import Piece
from hdsa_tape.progress import reported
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
        noise gives the estimate, in the norm of the indices. A stated correlation among those
        readings adds its cross terms.
    effects
        The same for one control, in its unit, and of a field as the rms over the region. Of several
        controls, it is the one that the leader of `Result.ranking` moves most.
    on_quantities, bias
        By quantity of interest and then by observed quantity: the same for Q, and Σₜ σₜ dQ/ddₜ,
        the change of Q if all of a sensor's readings rise by their σ.
    scaled
        Whether σ is the standard deviation that J gives each datum, or under a correlation or a
        loss that of the table. If a misfit of your own couples the data, it is 1.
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
    def effects(self) -> dict[str, Array]:
        return {name: np.array(data.on(None)) for name, data in self._summary.data.items()}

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


@interrupts_held()
@reported("Influence")
def influence(
    result: Result, quantities: QuantityChoice = None, *, projected: bool | None = None
) -> Influence:
    """Find what each sensor does to the estimate and to the forecasts.

    It takes the problem's `data` as θ, and sums up the sensitivities sensor by sensor.
    With eigenpairs it costs one Hessian action for each, however many data there are. Without, the
    effects of many data on a field are sampled, but for the largest; those on a number are not.

    Parameters
    ----------
    result
        What `analyze` returned.
    quantities, projected
        As for `budget`.

    Notes
    -----
    If the misfit is not made with `Sensors`, name the Functions that hold the data in the problem's
    `data`. With a correlated map, the sensors' effects do not add up in squares. Under a loss, an
    outlier has little effect.
    """
    derivative = Derivative(result, projected)
    solution = derivative.solution
    wanted = Quantities(solution, quantities)
    data = Data.of(solution, wanted.others)
    whole = solution.on_free_entries(solution.point_of(data.model))
    point = solution.as_analysed(whole)
    before = point.actions
    forecasts = dict(zip(wanted.names, whole.forecasts(wanted.names), strict=True))

    sigma = data.deviations(whole)
    space = data.model.parameters
    errors = SensorErrors(space, [] if sigma is None else data.stated)
    scale = np.ones(space.local_size) if sigma is None else sigma
    norms: FactorNorms | SolvedNorms
    if isinstance(derivative.curvature, RecurrentCurvature):
        probes = EFFORT[derivative.curvature.method].probes
        inverse = derivative.for_columns
        norms = SolvedNorms(inverse, point, space, solution.measure, scale, probes, errors)
    else:
        factors = derivative.for_columns.factors((point, space))
        factors = replace(factors, right=errors.apply(factors.right, transpose=True))
        norms = FactorNorms(factors, solution.measure)
    in_norm = norms.in_norm
    slopes = np.zeros((space.local_size, 0))  # dQ/dd for each quantity
    if forecasts:
        couplings = point.action(derivative.for_solves.solve(gradients(forecasts)))[1]
        slopes = np.column_stack([q.parameter_gradient for q in forecasts.values()]) - couplings
    measure = result.measure
    control = None
    on_control = in_norm
    if not measure.ranks_by_norm:
        leading = method_notes.leading_control(result)
        control = Estimated.like(measure.sizes(solution.z)[leading])
        on_control = _on_control(measure.pieces[leading], derivative, norms, point, errors)
    # A row for each datum: the effects of an independent error, and then those of a bias.
    columns = [in_norm, errors.apply(slopes, transpose=True), on_control, slopes]
    effects = scale[:, None] * np.column_stack(columns)
    actions = derivative.actions + point.actions - before
    cautions = derivative.notes()
    if sigma is not None:
        cautions = [*cautions, *method_notes.of_noise(result, "The sizes of these effects rest")]

    is_number = control is not None and not control.field
    is_projected = derivative.projects_solves if is_number else derivative.projects_columns
    summary = InfluenceSummary(
        hessian_actions=actions,
        scaled=sigma is not None,
        quantities=wanted.names,
        control=control,
        subjects=names.of_quantities(result, wanted),
        measure=result.impact.measure_name() if result.impact and control is None else None,
        data={name: _by_sensor(result, data, name, effects, wanted.names) for name in data.names},
    ).explained(
        of_estimate=derivative.finding(is_projected),
        of_quantities=derivative.finding(derivative.projects_solves),
        sampled=norms.error,
        cautions=cautions,
        errors=ErrorKinds(
            within=errors.within,
            between=errors.between,
            loss=bool(result.fit and result.fit.with_loss),
            approximate=errors.approximate,
        ),
    )
    return Influence(summary, result)


def _on_control(
    piece: Piece,
    derivative: Derivative,
    norms: FactorNorms | SolvedNorms,
    point: Linearization,
    errors: SensorErrors,
) -> Array:
    """Return the effect of each datum on one control, in its unit."""
    measure = derivative.solution.measure
    if piece.is_number:
        unit = measure.units()[:, [measure.numbers.index(piece)]]
        couplings = point.action(derivative.for_solves.solve(unit))[1]
        return errors.apply(couplings, transpose=True)[:, 0]
    return norms.of_field(piece)


def _by_sensor(
    result: Result, data: Data, observed: str, effects: Array, quantities: list[str]
) -> SensorEffects:
    """Add up the effects of each sensor's readings: in squares, and for a bias with their signs."""
    locations, sensor = data.sensors(observed)
    columns = data.gather(observed, effects).T
    end = 1 + len(quantities)
    deviations = [np.sqrt(np.bincount(sensor, column**2)).tolist() for column in columns[: end + 1]]
    biases = [np.bincount(sensor, column).tolist() for column in columns[end + 1 :]]
    return SensorEffects(
        locations=None if locations is None else locations.tolist(),
        on_estimate=deviations[0],
        on_quantities=dict(zip(quantities, deviations[1:end], strict=True)),
        effects=deviations[end],
        stations=stations_at(result.solution.problem, observed, locations),
        bias=dict(zip(quantities, biases, strict=True)),
    )

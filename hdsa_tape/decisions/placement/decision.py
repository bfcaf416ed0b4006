"""`place_sensors`: the best new places or times to measure."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Indices, QuantityChoice, Record
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.measure import Measure
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.curvature.protocol import Gaussian
from hdsa_tape.decisions import method_notes, names
from hdsa_tape.decisions.placement.candidates import (
    Candidates,
    NewReadings,
    candidate_table,
    readings_of,
    stations_of,
    vectors_of,
)
from hdsa_tape.decisions.placement.errors import NEAREST, NewErrors
from hdsa_tape.decisions.placement.greedy import GreedyChoice
from hdsa_tape.decisions.placement.summary import (
    BestGains,
    ErrorsTaken,
    Lowered,
    Pick,
    PlacementSummary,
    Worth,
    goal_name,
)
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.nystrom import Jacobian, Sketch
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.joint import Joint
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.observations.table import Observations
from hdsa_tape.problem.inverse_problem import require_tape
from hdsa_tape.progress import reported
from hdsa_tape.uncertainty.laplace import deviations_as_fixed, laplace_at

_COUNT = 5


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Answer):
    """The outcome of `place_sensors`.

    Attributes
    ----------
    picks
        In the order chosen, a dictionary for each: its `location`, `time`, `quantity`, `station`,
        its positions `rows` in `candidates`, its `gain`, and the variance `left` after it.
    gains
        What each pick adds to those before it: the variance that it removes, or nats.
    variance
        The variance before any pick; None for the criterion "information".
    candidates, worth
        The table of candidates, and for each of its rows the gain as the first pick.
    sensors
        The chosen rows of that table.
    solves
        The tangent and adjoint solves that the candidates took.
    """

    _summary: PlacementSummary
    candidates: Observations
    worth: Array
    sensors: Observations

    @property
    def picks(self) -> list[Record]:
        return [asdict(pick) for pick in self._summary.picks]

    @property
    def gains(self) -> Array:
        return np.array([pick.gain for pick in self._summary.picks])

    @property
    def variance(self) -> float | None:
        return self._summary.variance

    @property
    def solves(self) -> int:
        return self._summary.solves


@interrupts_held()
@reported("Placement")
def place_sensors(
    result: Result,
    candidates: Candidates,
    count: int | None,
    *,
    quantity: QuantityChoice = None,
    criterion: str = "variance",
    by_station: bool = False,
    deviations: Deviations = None,
    covariance: Covariances = None,
    sketch: int = 256,
    tolerance: float | None = None,
    progress: bool = True,
) -> Placement:
    """Choose where or when to measure next, one pick after another, allowing for θ.

    A reading whose gradient in (z, θ) over its σ is c turns their covariance X into
    X − X c cᵀX/(1 + cᵀX c). X is that of `marginalize` with `peak`, by
    Gauss–Newton. The model must make its misfit with `Sensors`. Under their `correlation`, a
    reading counts only for what the data and the earlier picks do not tell of it; under their
    `loss`, it has the expected ρ″ as its weight.

    Parameters
    ----------
    result
        What `analyze` returned.
    candidates
        `Observations` or a file, with no need of values. If the data are of one quantity, an array
        of points will do. A row that states no standard deviation gets the median of the data's.
    count
        How many to choose. None takes five, or all if there are fewer.
    quantity
        The one forecast to make more certain, as for `forecast`. By default it is the estimate,
        within the problem's region; each of several controls counts by the share of it removed.
    criterion
        "variance", or "information" for the expected information gain on z and θ together.
    by_station
        Choose whole stations, each with all of its rows, rather than single readings. A vector's
        components are always chosen together.
    deviations, covariance
        Σ, as for `budget`. A parameter that has none is taken as exact.
    sketch
        The number of directions by which candidates are compared. Each takes two solves. With at
        most twice as many unknowns in z and θ, it takes them all.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    The candidates' dates and units are converted to those of the data's file. With `by_station`,
    plain points are read at all the times of the data. The solves do not depend on the number of
    candidates: they are compared in the sketch, and the leading ones for each pick are then
    computed in full.

    In a correlated map or series of over 1,500 readings, only the 64 nearest tell of a new one. A
    correlation matrix says nothing of new readings, so they count as independent, with a warning.

    Gauss–Newton's Hessian is used because it does not depend on values yet to be measured. For
    "information" and independent errors, the picks gain at least 63% of what the best layout would.
    For a variance there is no such bound: two sensors may cancel an error of θ only together.
    """
    solution = solution_of(result)
    require_tape(solution.problem, "Placing sensors")
    count = validation.optional(validation.whole, "count", count, 1)
    by_station = validation.flag("by_station", by_station)
    tolerance = validation.optional(validation.positive, "tolerance", tolerance)
    progress = validation.flag("progress", progress)
    width = validation.whole("sketch", sketch, 1)
    validation.choice("criterion", criterion, ("variance", "information"))
    wanted = Quantities(solution, [] if quantity is None else quantity)
    forecasts = wanted.at()
    if quantity is not None and (criterion != "variance" or len(forecasts) != 1):
        raise InputError('quantity must be one forecast, and goes with criterion="variance".')
    vectors = vectors_of(solution.problem)
    table = candidate_table(solution.problem, candidates, by_station, vectors)
    groups = stations_of(table) if by_station else readings_of(table, vectors)
    count = count or min(_COUNT, int(groups.max()) + 1)
    if count > groups.max() + 1:
        raise InputError(f"count is {count}, but there are only {groups.max() + 1} candidates.")
    if result.engine == "replay":
        raise InputError("Placing sensors needs the frozen engine, and this result is by replay.")
    sigma = solution.covariance(deviations, covariance)

    before = solution.point.actions
    readings = NewReadings(solution, table)
    errors = readings.errors
    joint = Joint(solution.objective, sigma.root)
    start = joint.around(solution.point)
    laplace = laplace_at(result, start, gauss_newton=True, tolerance=tolerance, progress=progress)
    goals = _Goals(joint, laplace.gaussian, readings.jacobian(joint))
    if criterion == "information":
        goal = goals.information()
    elif forecasts:
        goal = goals.quantity(*next(iter(forecasts.items())))
    else:
        goal = goals.estimate(solution.measure)
    missed = goal.sketch.fill(width)
    choice = GreedyChoice(goal.sketch, groups, goal.gram, errors)
    picks = []
    left = goal.variance
    for rows, gain in choice.picks(count):
        if left is not None:
            left = max(left - gain, 0.0)
        picks.append(_pick(table, rows, gain, left))
    worth = choice.gains(taken=np.zeros(0, dtype=int))[groups]

    lowered = []
    if forecasts:
        (subject,) = names.of_quantities(result, wanted).values()
        as_fixed = deviations_as_fixed(result, sigma, forecasts, tolerance)[-1]
        lowered = [_lowered(subject, goal.variances[0], [pick.gain for pick in picks], as_fixed)]
    elif goal.variances:
        columns = zip(
            map(Estimated.like, solution.measure.sizes(solution.z)),
            goal.variances,
            goals.removed(goal.sketch, errors, solution.measure, picks).T.tolist(),
            deviations_as_fixed(result, sigma, {}, tolerance),
            strict=True,
        )
        lowered = [_lowered(*column) for column in columns]

    summary = PlacementSummary(
        lowered=lowered,
        leading=0 if forecasts else method_notes.leading_control(result),
        by_shares=goal.by_shares,
        hessian_actions=solution.point.actions - before,
        gauss_newton=laplace.gauss_newton,
        missed=laplace.gaussian.missed,
        criterion=criterion,
        of=goal.name,
        variance=goal.variance,
        picks=picks,
        sketch_missed=missed,
        solves=readings.solves,
        worth=_worth_by_quantity(table, worth, by_station),
    ).explained(
        errors=ErrorsTaken(
            correlated=errors.is_correlated,
            nearest=None if errors.is_exact else NEAREST,
            unrelated=readings.unrelated,
            loss=bool(result.fit and set(result.fit.with_loss) & set(table.quantities)),
        ),
        others=[
            *method_notes.of_estimate(result),
            *method_notes.of_trial(result),
            *method_notes.of_noise(result, "The gains, and so the picks, rest"),
            *sigma.notes(),
            *method_notes.of_laplace(laplace, goal.sampling_error),
        ],
    )
    is_chosen = np.isin(np.arange(len(table)), [row for pick in picks for row in pick.rows])
    return Placement(summary, result, table, worth, table[is_chosen])


@dataclass(frozen=True)
class _Goal:
    """What is to become more certain, with its `variance` now. See `GreedyChoice` for `gram`.

    `variances` are in their own units: that of the quantity, or that of each control.
    """

    name: str
    sketch: Sketch
    gram: Callable[[], Array] | None = None
    variance: float | None = None
    sampling_error: float = 0.0
    variances: Sequence[float] = ()
    by_shares: bool = False


@dataclass(frozen=True)
class _Goals:
    """Sets up each kind of goal, for the Gaussian of (z, ξ) and the candidates' Jacobian."""

    joint: Joint
    gaussian: Gaussian
    jacobian: Jacobian

    def information(self) -> _Goal:
        return _Goal(goal_name(None), self._sketch(np.zeros_like))

    def quantity(self, name: str, forecast: Forecast) -> _Goal:
        slope = self.joint.slope(forecast)
        sketch = self._sketch(np.zeros_like)
        sketch.add(slope)

        def gram() -> Array:
            along = sketch.along(slope)
            return np.outer(along, along)

        variance = float(np.trace(gram()))
        return _Goal(name, sketch, gram, variance, variances=[variance])

    def estimate(self, measure: Measure) -> _Goal:
        by_shares = len(measure.pieces) > 1 and not measure.ranks_by_norm
        weight: Operator = measure.in_region
        if by_shares:
            weight = measure.in_shares(np.sqrt(self.gaussian.variance().pointwise))
        variance = self.gaussian.variance(weight, *map(measure.mean_square, measure.pieces))
        total, *of_controls = variance.totals.clip(0).tolist()
        sketch = self._sketch(weight)
        name = goal_name(None, regional=measure.has_region, relative=by_shares)
        return _Goal(
            name, sketch, lambda: sketch.gram, total, variance.error, of_controls, by_shares
        )

    def removed(
        self, sketch: Sketch, errors: NewErrors, measure: Measure, picks: list[Pick]
    ) -> Array:
        """Return the mean square error that each pick removes, with a column for each control."""
        rows = np.concatenate([pick.rows for pick in picks])
        E = errors.whitened(rows, sketch.readings[rows])
        # With L Lᵀ = I + E Eᵀ, a column of U Eᵀ L⁻ᵀ is what a reading adds to those before it.
        root = np.linalg.cholesky(np.eye(len(E)) + E @ E.T)
        changes = sketch.vectors(np.linalg.solve(root, E).T)[self.joint.z]
        ends = np.cumsum([len(pick.rows) for pick in picks])
        blocks = np.hsplit(changes, ends[:-1])
        return np.array([[size.rms**2 for size in measure.sizes(block)] for block in blocks])

    def _sketch(self, weight: Operator) -> Sketch:
        free = self.gaussian.inverse.point.free
        on_z = self.joint.beside(weight, 0.0)
        return Sketch(self.joint.controls, free, self.gaussian.apply, self.jacobian, on_z)


def _lowered(
    subject: Estimated, variance: float, removed: list[float], as_fixed: float | None
) -> Lowered:
    left = np.sqrt((variance - np.cumsum(removed)).clip(0)).tolist()
    return Lowered(subject, variance**0.5, left, as_fixed)


def _pick(table: Observations, rows: Indices, gain: float, left: float | None) -> Pick:
    """Say what some rows have in common."""
    times = np.unique(table.time[rows])
    return Pick(
        location=table.coordinates[rows[0]].tolist(),
        time=float(times[0]) if len(times) == 1 and np.isfinite(times[0]) else None,
        quantity=", ".join(sorted(set(table.quantity[rows]))),
        station=str(table.station[rows[0]]),
        experiment=", ".join(sorted(set(table.experiment[rows]))),
        rows=rows.tolist(),
        gain=gain,
        left=left,
    )


def _worth_by_quantity(table: Observations, worth: Array, by_station: bool) -> dict[str, Worth]:
    """Return by quantity the largest worth at each place, and at each time."""
    # A station's worth has no time.
    times = np.zeros(len(table)) if by_station else np.nan_to_num(table.time)
    found = {}
    for name in table.quantities:
        rows = table.quantity == name
        found[name] = Worth(
            places=_best_at_each(table.coordinates[rows], worth[rows]),
            times=_best_at_each(times[rows], worth[rows]),
        )
    return found


def _best_at_each(keys: Array, worth: Array) -> BestGains:
    distinct, which = np.unique(keys, axis=0, return_inverse=True)
    best = np.zeros(len(distinct))
    np.maximum.at(best, which.ravel(), worth)
    return BestGains(distinct.tolist(), best.tolist())

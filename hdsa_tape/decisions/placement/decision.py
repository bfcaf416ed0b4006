"""`place_sensors`: the best new places or times to measure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Indices, QuantityChoice, Record
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import problem_behind
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.placement.candidates import (
    Candidates,
    Sketch,
    candidate_table,
    stations_of,
)
from hdsa_tape.decisions.placement.summary import (
    BestGains,
    Pick,
    PlacementSummary,
    Worth,
    goal_name,
)
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.held import unheld
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.observations.table import Observations
from hdsa_tape.problem.pieces import pieces_of, region_weight
from hdsa_tape.problem.probes import Probes
from hdsa_tape.uncertainty.joint import Joint
from hdsa_tape.uncertainty.laplace import Laplace

_SHORTLIST = 8  # the readings that are made exact for each pick, or half as many stations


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


def place_sensors(
    result: Result,
    candidates: Candidates,
    count: int,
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
    X − X c cᵀX/(1 + cᵀX c). The variances are those that `marginalize` would leave, by
    Gauss–Newton. The model must make its misfit with `Sensors`.

    Parameters
    ----------
    result
        What `analyze` returned.
    candidates
        `Observations` or a file, with no need of values. If the data are of one quantity, an array
        of points will do. A row that states no standard deviation gets the median of the data's.
    count
        How many to choose.
    quantity
        The one forecast to make more certain, as for `forecast`. By default it is the estimate,
        within the problem's region; each of several controls counts by the share of it removed.
    criterion
        "variance", or "information" for the expected information gain on z and θ together.
    by_station
        Choose whole stations, each with all of its rows, rather than single readings.
    deviations, covariance
        Σ, as for `budget`. A parameter that has none is taken as exact.
    sketch
        The number of directions by which candidates are compared. Each takes two solves. With at
        most twice as many unknowns in z and θ, it takes them all.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    progress
        Whether to show the progress on stderr.
    """
    problem = problem_behind(result)
    live = result.live
    count = validation.whole("count", count, 1)
    width = validation.whole("sketch", sketch, 1)
    informing = validation.choice("criterion", criterion, ("variance", "information")) != "variance"
    goals = {} if quantity is None else Quantities(result, quantity).at()
    if quantity is not None and (informing or len(goals) != 1):
        raise InputError('quantity must be one forecast, and goes with criterion="variance".')
    table = candidate_table(problem, candidates, by_station)
    groups = stations_of(table) if by_station else np.arange(len(table))
    if count > groups.max() + 1:
        raise InputError(f"count is {count}, but there are only {groups.max() + 1} candidates.")
    if result.engine == "replay":
        raise InputError("Placing sensors needs the frozen engine, and this result is by replay.")
    sigma = Covariance(result, deviations, covariance)
    before = live.point.actions
    probes = Probes(problem, unheld(live.point), table)
    joint = Joint(live, sigma)
    laplace = Laplace(result, joint, gauss_newton=True, tolerance=tolerance, progress=progress)

    weight: Operator = np.zeros_like
    what = goal_name(next(iter(goals), None))
    variance = None
    sampled = 0.0
    if not (informing or goals):
        weight, what = _weight(result, laplace)
        whole = laplace.variance(weight)
        variance = whole.total
        sampled = whole.error
    known = Sketch(laplace, joint, probes, weight)
    slope = None
    if goals:
        slope = joint.slope(*goals.values())
        known.basis.extend(slope[:, None])
        variance = float(np.sum(joint.controls.inner(known.basis.duals, slope) ** 2))
    missed = known.fill(width)
    choice = _Choice(known, groups, informing, slope)
    picks = []
    left = variance
    for rows, gain in choice.picks(count):
        left = left and max(left - gain, 0.0)
        picks.append(_pick(table, rows, gain, left))
    worth = choice.gains(np.zeros(0, dtype=int))[groups]

    summary = PlacementSummary(
        hessian_actions=live.point.actions - before,
        gauss_newton=laplace.gauss_newton,
        missed=laplace.missed,
        criterion=criterion,
        of=what,
        variance=variance,
        picks=picks,
        sketch_missed=missed,
        solves=probes.solves,
        worth=_worth_by_quantity(table, worth, by_station),
    ).explained(
        others=[
            *method_notes.of_estimate(result),
            *method_notes.of_covariance(sigma),
            *method_notes.of_laplace(laplace, sampled),
        ]
    )
    chosen = np.isin(np.arange(len(table)), [row for pick in picks for row in pick.rows])
    return Placement(summary, result, table, worth, table[chosen])


def _weight(result: Result, laplace: Laplace) -> tuple[Operator, str]:
    """Return the norm whose variance is to fall, and what to call that."""
    problem = problem_behind(result)
    space = laplace.controls
    regional = region_weight(problem, space)
    pieces = pieces_of(problem, space)
    if len(pieces) == 1 or (result.settings["norm"] == "user" and not regional):
        return regional or result.live.weight, goal_name(None, regional=bool(regional))
    # Variances in different units cannot be added, but their shares can.
    deviation = np.sqrt(laplace.variance(np.copy).pointwise)[:, None]
    scales = []
    for piece in pieces:
        own = deviation[piece.rows]
        scales.append(len(pieces) * space.inner(own, piece.weight(own)).item() or np.inf)

    def weight(block: Array) -> Array:
        return np.vstack([p.weight(block[p.rows]) / s for p, s in zip(pieces, scales, strict=True)])

    return weight, goal_name(None, regional=bool(regional), relative=True)


class _Choice:
    """Greedy choice among groups of rows, in the coordinates of a sketch, where X is I."""

    def __init__(
        self, sketch: Sketch, groups: Indices, informing: bool, slope: Array | None
    ) -> None:
        self._sketch = sketch
        self._groups = groups
        self._informing = informing
        self._slope = slope
        self._order = np.argsort(groups, kind="stable")
        self._sizes = np.bincount(groups)

    def gains(self, taken: Indices) -> Array:
        """Return the gain of each group, once the rows `taken` have been read."""
        readings = self._sketch.readings
        basis = self._sketch.basis
        sizes = self._sizes
        _, values, vectors = np.linalg.svd(readings[taken], full_matrices=False)
        root = np.eye(basis.size) - (vectors.T * (1 - 1 / np.hypot(1, values))) @ vectors
        gram = self._sketch.gram
        if self._slope is not None:
            along = basis.space.inner(basis.duals, self._slope)
            gram = np.outer(along, along)
        readings = readings @ root
        gram = root @ gram @ root
        gains = np.zeros(len(sizes))
        for size in np.unique(sizes):
            alike = np.flatnonzero(sizes == size)
            E = readings[self._order[(np.cumsum(sizes) - sizes)[alike, None] + np.arange(size)]]
            spread = np.eye(size) + E @ E.transpose(0, 2, 1)
            if self._informing:
                gains[alike] = np.linalg.slogdet(spread)[1] / 2
            else:
                felt = np.tensordot(E, gram, 1) @ E.transpose(0, 2, 1)
                gains[alike] = np.trace(np.linalg.solve(spread, felt), axis1=1, axis2=2)
        # Ranks must agree to the last bit, or a tie would part them.
        return basis.space.comm.bcast(gains.clip(0))

    def picks(self, count: int) -> Iterator[tuple[Indices, float]]:
        """Yield the rows and the gain of each pick: the best of those that have been made exact."""
        groups = self._groups
        taken = np.zeros(0, dtype=int)
        exact = np.zeros(len(self._sizes), dtype=bool)
        unused = np.ones(len(self._sizes), dtype=bool)
        for _ in range(count):
            order = np.argsort(-self.gains(taken), kind="stable")
            order = order[(unused & ~exact)[order]][: _SHORTLIST // min(self._sizes.max(), 2)]
            exact[order] = True
            rows = np.flatnonzero(np.isin(groups, order))
            self._sketch.add((np.arange(len(groups))[:, None] == rows).astype(float))
            gains = np.where(exact & unused, self.gains(taken), -1.0)
            rows = np.flatnonzero(groups == (best := np.argmax(gains)))
            unused[best] = False
            taken = np.append(taken, rows)
            yield rows, float(gains[best])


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

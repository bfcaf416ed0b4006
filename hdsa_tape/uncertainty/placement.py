"""`place_sensors`: the best new places or times to measure."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Covariances, Deviations, Indices, QuantityChoice, Record
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.decision import Decision
from hdsa_tape.analysis.derivative import problem_behind
from hdsa_tape.analysis.phrases import percent, place, target
from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.held import unheld
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.observations.table import Observations
from hdsa_tape.problem.pieces import pieces_of, region_weight
from hdsa_tape.problem.probes import Probes
from hdsa_tape.uncertainty.candidates import Candidates, Sketch, candidate_table, stations_of
from hdsa_tape.uncertainty.joint import Joint
from hdsa_tape.uncertainty.laplace import Laplace, unconverged

_SHORTLIST = 8  # the readings that are made exact for each pick, or half as many stations
_EXACT = 1e-8  # a share of the variance that a sketch may miss and be exact


@dataclass(frozen=True, eq=False, repr=False)
class Placement(Decision):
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

    kind = "placement"
    picks: list[Record]
    gains: Array
    variance: float | None
    candidates: Observations
    worth: Array
    sensors: Observations
    solves: int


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
    what = target(next(iter(goals), None))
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
        picks.append({**_described(table, rows), "rows": rows.tolist(), "gain": gain, "left": left})
    worth = choice.gains(np.zeros(0, dtype=int))[groups]

    findings = _findings(picks, what, variance, missed)
    record = laplace.record(findings, unconverged(result) + sigma.findings(), sampled)
    record["hessian_actions"] = live.point.actions - before
    record.update(
        criterion=criterion, of=what, variance=variance, picks=picks, sketch_missed=missed
    )
    record.update(solves=probes.solves, worth=_best_at_each_place(table, worth, by_station))
    chosen = np.isin(np.arange(len(table)), [row for pick in picks for row in pick["rows"]])
    gains = np.array([pick["gain"] for pick in picks])
    return Placement(
        record, result, picks, gains, variance, table, worth, table[chosen], probes.solves
    )


def _weight(result: Result, laplace: Laplace) -> tuple[Operator, str]:
    """Return the norm whose variance is to fall, and what to call that."""
    problem = problem_behind(result)
    space = laplace.controls
    regional = region_weight(problem, space)
    pieces = pieces_of(problem, space)
    what = "the estimate" + " in the region" * bool(regional)
    if len(pieces) == 1 or (result.settings["norm"] == "user" and not regional):
        return regional or result.live.weight, what
    # Variances in different units cannot be added, but their shares can.
    deviation = np.sqrt(laplace.variance(np.copy).pointwise)[:, None]
    scales = []
    for piece in pieces:
        own = deviation[piece.rows]
        scales.append(len(pieces) * space.inner(own, piece.weight(own)).item() or np.inf)

    def weight(block: Array) -> Array:
        return np.vstack([p.weight(block[p.rows]) / s for p, s in zip(pieces, scales, strict=True)])

    return weight, f"{what} (each control over its present one)"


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


def _described(table: Observations, rows: Indices) -> Record:
    """Say what some rows have in common."""
    times = np.unique(table.time[rows])
    return {
        "location": table.coordinates[rows[0]].tolist(),
        "time": float(times[0]) if len(times) == 1 and np.isfinite(times[0]) else None,
        "quantity": ", ".join(sorted(set(table.quantity[rows]))),
        "station": str(table.station[rows[0]]),
        "experiment": ", ".join(sorted(set(table.experiment[rows]))),
    }


def _best_at_each_place(table: Observations, worth: Array, by_station: bool) -> Record:
    """Return by quantity the largest worth at each place, and at each time."""
    found: Record = {name: {} for name in table.quantities}
    times = np.nan_to_num(table.time) * (not by_station)  # a station's worth has no time
    for name, own in found.items():
        rows = table.quantity == name
        for key, column in ("places", table.coordinates), ("times", times):
            distinct, which = np.unique(column[rows], axis=0, return_inverse=True)
            best = np.zeros(len(distinct))
            np.maximum.at(best, which.ravel(), worth[rows])
            own[key] = {"at": distinct.tolist(), "gain": best.tolist()}
    return found


def _findings(picks: list[Record], what: str, variance: float | None, missed: float) -> list[str]:
    first = picks[0]
    several = len(picks) > 1
    where = " ".join(filter(None, [first["station"], place(first["location"])]))
    when = "" if first["time"] is None else f", at the time {first['time']:.6g}"
    best = f"The best place to measure {first['quantity']} is {where}{when}."
    chosen = f"The {len(picks)} picks are" if several else "That is"
    caveat = (
        "Each pick is the best given those before it. That does not guarantee a good layout: two "
        "sensors may cancel an error of θ only together."
    )
    if variance is None:
        gain = sum(pick["gain"] for pick in picks)
        outcome = f"{chosen} expected to give {gain:.3g} nats of information on z and θ."
        caveat = "Such greedy picks gain at least 63% of what the best layout would"
        caveat += "." if missed < _EXACT else ", but for what the sketch misses."
    else:
        now, then = np.sqrt([variance, picks[-1]["left"]])
        outcome = (
            f"{chosen} expected to lower the standard deviation of {what} by "
            f"{percent(1 - then / now if now else 0.0)}, from {now:.3g} to {then:.3g}."
        )
    findings = [f"{best} {outcome}", *[caveat] * several]
    if missed >= _EXACT:
        findings.append(
            f"The candidates are compared in a sketch that misses {percent(missed)} of their "
            "variance; a larger sketch misses less. The gains of the picks do not depend on it."
        )
    return [*findings, "The gains are for an estimate that lets θ vary, as marginalize does."]

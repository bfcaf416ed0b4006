"""`discrepancy`: how an error of the model itself moves the estimate, and a correction for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.derivative import Derivative
from hdsa_tape.analysis.effects import most_moved, size_of
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.discrepancy.prior import Prior, StatedPrior
from hdsa_tape.decisions.discrepancy.runs import BetterRuns, require_runs
from hdsa_tape.decisions.discrepancy.summary import (
    CORRECTION_MAP,
    DEVIATION_MAP,
    ESTIMATE_MAP,
    MODE_MAP,
    CorrectedControl,
    DiscrepancySummary,
)
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.bounds import within
from hdsa_tape.progress import reported
from hdsa_tape.uncertainty.readings import readings_of

Runs = Sequence[tuple[Estimate, Any]] | Callable[[Estimate], Any] | None

_LISTED = 10  # modes in the summary


@dataclass(frozen=True, eq=False, repr=False)
class Discrepancy(Answer):
    """The outcome of `discrepancy`. What is of the controls is of the kind of `Result.estimate`.

    Attributes
    ----------
    estimate
        The corrected estimate, within any bounds; with no runs, the result's own.
    deviation
        The standard deviation that what is unknown of the model's error gives it, node by node.
    change, spread
        The norm of the correction, and the root mean square norm of what is left unknown.
    second_order
        The norm of the correction's second term: the answer to the error's change between the two
        estimates. It takes two runs or more. If it is large, so may be the terms that are left out.
    mode_sizes
        The norms of the independent parts of the spread, descending; they add up in squares.
    predictions
        What the problem's own model predicts at its estimate, in the order that runs must have.
    errors
        The better model's predictions less the problem's own, with a row for each run.
    """

    _summary: DiscrepancySummary
    estimate: Estimate
    deviation: Estimate
    mode_sizes: Array
    predictions: Array
    errors: Array
    _mean: Array
    _modes: Array

    @property
    def change(self) -> float:
        return self._summary.change

    @property
    def spread(self) -> float:
        return self._summary.spread

    @property
    def second_order(self) -> float:
        return self._summary.second_order

    def mode(self, j: int) -> Estimate:
        """Return the change of the estimate for one standard deviation of the jth part."""
        count = len(self.mode_sizes)
        if not validation.is_whole(j, 0, count - 1):
            raise InputError(f"There is no mode {validation.shown(j)}: there are {count}.")
        return self._result.solution.controls.to_object(self._modes[:, j])

    def samples(self, count: int = 1, *, seed: int = 0) -> list[Estimate]:
        """Draw estimates that the true model may have, each within any bounds."""
        count = validation.whole("count", count, 1)
        generator = np.random.default_rng(validation.whole("seed", seed))
        draws = generator.standard_normal((count, len(self.mode_sizes)))
        return self._result.solution.estimates(self._mean[:, None] + self._modes @ draws.T)


@interrupts_held()
@reported("Discrepancy")
def discrepancy(
    result: Result,
    runs: Runs = None,
    *,
    count: int = 3,
    size: float | Mapping[str, float] | None = None,
    length: ArrayLike | None = None,
    duration: float | None = None,
    roughness: float | None = None,
    variation: float | None = None,
    noise: float = 1e-4,
    projected: bool | None = None,
) -> Discrepancy:
    """Show where an error of the model moves the estimate, and correct it from a better model.

    The true predictions are taken as the model's u(z) plus an error a + L (z − z*). The runs update
    a Gaussian prior on a and L, and the estimate follows that error to first order. This is Hart
    and van Bloemen Waanders' method; `hdsa_tape.decisions.discrepancy` has its equations.

    Parameters
    ----------
    result
        What `analyze` returned, for a problem whose misfit is made by Sensors or that names `data`.
    runs
        A function from z to a better model's predictions, which need not be taped; or a list of
        (z, predictions), whose first z is the estimate. Predictions are an array in the order of
        `problem.observations`, Observations, or a steady state as a Function on any mesh (by
        quantity, if there are several).
    count
        How often to call that function: at the estimate, at its first correction, and then along
        draws of what is still unknown.
    size
        The error's standard deviation, in multiples of the readings' σ: one, or one by quantity.
        By default that of the first run, or 1.
    length, duration
        How far and how long the error stays alike: its correlation falls to 0.14 there. By default,
        half the span of the readings. `length` may have an entry for each axis.
    roughness
        The share of its variance that is independent from reading to reading. By default 0.1;
        with runs it is 1, unless a `length` or a `duration` is given.
    variation
        The error's change, over its size, when the predictions change by as much as they vary
        among the readings. By default the largest in the runs, or 1.
    noise
        How far a run may be off, as a share of the error's size.
    projected
        As for `budget`.

    Notes
    -----
    The first run makes most of the correction, the second improves it, and the third mainly
    measures the spread. With runs, `size`, `length`, `duration`, `roughness` and `variation` act on
    the spread, and hardly on the correction. Under bounds, entries on a bound stay there, and
    others are clipped.

    An error in the model's derivatives multiplies the residuals, and three runs see it in two
    directions only. So the correction is poor where the model's error is small beside the
    residuals. The answer's "give or take" adds `spread` and `second_order` in squares, and it warns
    if that exceeds a third of the correction.
    """
    derivative = Derivative(result, projected)
    solution = derivative.solution
    count = validation.whole("count", count, 1)
    stated = StatedPrior(size, length, duration, roughness, variation, noise)
    require_runs(runs)
    with stop_annotating():
        readings = readings_of(solution)
        prior = Prior(readings, stated)
        better = BetterRuns(solution, derivative.for_solves, readings, prior)
        if callable(runs):
            better.explore(runs, count)
        elif runs is not None:
            better.take(runs)
        process = better.process()
        first_order = better.correction(process)
        modes, sizes, sampled = better.modes(process)
        second_order = better.second_order(process, first_order)

    norm = solution.measure.norm
    step = first_order + second_order
    mean = solution.z + step
    z = within(solution.bounds, mean)
    change = z - solution.z
    deviation = np.sqrt(np.sum(modes**2, axis=1))
    leading = most_moved(result, change if better.count else modes)
    piece = solution.measure.pieces[leading]
    parts = np.linalg.svd(solution.measure.rms_factor(piece, modes[piece.rows]), compute_uv=False)
    rows = _control_rows(solution, change, modes, second_order)
    of_map = method_notes.of_map(result, deviation, [row.spread for row in rows])
    summary = DiscrepancySummary(
        runs=better.count,
        hessian_actions=derivative.actions,
        change=norm(change),
        spread=float(np.linalg.norm(sizes)),
        second_order=norm(second_order),
        controls=rows,
        mode_sizes=sizes[:_LISTED].tolist(),
        most_uncertain_at=_peak(solution.controls, deviation),
        variation=float(np.sqrt(process.alpha) * prior.scale),
        quantities=prior.summary(process),
    ).explained(
        leading=leading,
        first_mode=float(parts.max(initial=0) ** 2 / (parts @ parts or 1.0)),
        derivative=derivative.finding(derivative.projects_solves),
        limits=better.limits(size_of(result, mean - z) / (size_of(result, step) or 1.0), sampled),
        cautions=[*of_map, *derivative.notes()],
    )
    maps = {}
    if summary.runs:
        maps[ESTIMATE_MAP] = ControlMap(z)
        maps[CORRECTION_MAP] = ControlMap(change, change=True)
    maps[DEVIATION_MAP] = ControlMap(deviation, deviation=True)
    if summary.spread:
        maps[MODE_MAP] = ControlMap(modes[:, 0], change=True)
    return Discrepancy(
        summary,
        result,
        _maps=maps,
        estimate=solution.controls.to_object(z),
        deviation=solution.controls.to_object(deviation),
        mode_sizes=sizes,
        predictions=readings.values.copy(),
        errors=better.errors.T * readings.deviation,
        _mean=mean,
        _modes=modes,
    )


def _control_rows(
    solution: Solution, change: Array, modes: Array, second_order: Array
) -> list[CorrectedControl]:
    """Return a row for each number and field among the controls."""
    sizes = solution.measure.sizes
    scales = solution.measure.scales(solution.z)
    columns = zip(sizes(change), scales, sizes(modes), sizes(second_order), strict=True)
    return [
        CorrectedControl.of(size, scale, spread=left.rms, second_order=further.rms)
        for size, scale, left, further in columns
    ]


def _peak(controls: Space, deviation: Array) -> list[float] | None:
    """Return where a lone field is most uncertain."""
    if len(controls.fields) > 1:
        return None
    (part,) = controls.parts.values()
    places = part.locations()
    rank, row = controls.largest(deviation, 1)[0]
    place = None
    if places is not None and rank == controls.comm.rank:
        place = places[row].tolist()
    return controls.comm.bcast(place, root=rank)

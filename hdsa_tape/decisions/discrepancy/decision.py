"""`discrepancy`: how an error of the model itself moves the estimate, and a correction for it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import stop_annotating

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.derivative import Derivative, require_live
from hdsa_tape.analysis.entries import coefficients_of
from hdsa_tape.analysis.movement import movement
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.decisions import method_notes
from hdsa_tape.decisions.discrepancy.prior import Prior
from hdsa_tape.decisions.discrepancy.process import Process
from hdsa_tape.decisions.discrepancy.readings import FittedReadings, readings_of
from hdsa_tape.decisions.discrepancy.response import ENOUGH, Response
from hdsa_tape.decisions.discrepancy.summary import (
    CORRECTION_MAP,
    DEVIATION_MAP,
    ESTIMATE_MAP,
    MODE_MAP,
    CorrectedControl,
    DiscrepancyLimits,
    DiscrepancySummary,
)
from hdsa_tape.errors import AnalysisError, InputError, SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.laplace import estimates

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
        if not (isinstance(j, Integral) and 0 <= j < len(self.mode_sizes)):
            raise InputError(f"There is no mode {j!r}: there are {len(self.mode_sizes)}.")
        return self._result.live.to_object(self._modes[:, j])

    def samples(self, count: int = 1, *, seed: int = 0) -> list[Estimate]:
        """Draw estimates that the true model may have, each within any bounds."""
        shape = validation.whole("count", count, 1), len(self.mode_sizes)
        draws = np.random.default_rng(validation.whole("seed", seed)).standard_normal(shape)
        return estimates(self._result.live, self._mean[:, None] + self._modes @ draws.T)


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

    The true predictions are taken as u(z) + a + L (z − z*), with a Gaussian prior on a and L that
    the runs update. To first order the estimate then moves by −H⁻¹(Fᵀ W a + Lᵀ r), where F = du/dz,
    W holds the misfit's weights, and r = W (u − d). This is Hart and van Bloemen Waanders' method.
    Along that step Δz the error grows by L Δz, and the answer to that is added.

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
    """
    derivative = Derivative(require_live(result), projected)
    live = result.live
    count = validation.whole("count", count, 1)
    with stop_annotating():
        readings = readings_of(result)
        prior = Prior(readings, size, length, duration, roughness, variation, noise)
        study = _Study(derivative, readings, prior)
        if callable(runs):
            study.explore(runs, count)
        elif runs is not None:
            study.take(runs)
        process = study.process()
        step = study.correction(process)
        modes, sizes = study.modes(process)
        further = study.further(process, step)
    step = step + further
    z = live.within(live.point.z + step)
    deviation = np.sqrt(np.sum(modes**2, axis=1))
    change = z - live.point.z
    spread = float(np.linalg.norm(sizes))
    controls = movement(result, change=change[:, None], spread=modes, second_order=further[:, None])
    clipped = live.norm(live.point.z + step - z) / (live.norm(step) or 1.0)
    summary = DiscrepancySummary(
        runs=len(study.errors.T),
        hessian_actions=derivative.actions,
        change=live.norm(change),
        spread=spread,
        second_order=live.norm(further),
        controls=[CorrectedControl(**row) for row in controls],
        mode_sizes=sizes[:_LISTED].tolist(),
        most_uncertain_at=_peak(result, deviation),
        variation=float(np.sqrt(process.alpha) * prior.scale),
        quantities=prior.summary(process),
    ).explained(
        derivative=derivative.finding(derivative.projects_solves),
        limits=study.limits(clipped),
        cautions=method_notes.of_derivative(derivative),
    )
    maps = {}
    if summary.runs:
        maps[ESTIMATE_MAP] = ControlMap(z)
        maps[CORRECTION_MAP] = ControlMap(change, change=True)
    maps[DEVIATION_MAP] = ControlMap(deviation)
    if spread:
        maps[MODE_MAP] = ControlMap(modes[:, 0], change=True)
    return Discrepancy(
        summary,
        result,
        _maps=maps,
        estimate=live.to_object(z),
        deviation=live.to_object(deviation),
        mode_sizes=sizes,
        predictions=readings.values.copy(),
        errors=study.errors.T * readings.deviation,
        _mean=live.point.z + step,
        _modes=modes,
    )


def _peak(result: Result, deviation: Array) -> list[float] | None:
    """Return where a lone field is most uncertain."""
    space = result.live.model.controls
    places = next(iter(space.parts.values())).locations() if len(space.fields) == 1 else None
    own = (-1.0, None)
    if places is not None and len(deviation):
        own = deviation.max(), places[deviation.argmax()].tolist()
    return max(space.comm.allgather(own), key=lambda pair: pair[0])[1]


class _Study:
    """The runs so far, and what follows from them. Arrays by reading are in units of σ."""

    def __init__(self, derivative: Derivative, readings: FittedReadings, prior: Prior) -> None:
        self.derivative = derivative
        self.readings = readings
        self.prior = prior
        self.response = Response(derivative, readings)
        self._live = derivative.live
        self._z = derivative.live.point.z
        self.steps = self.errors = np.zeros((len(readings.values), 0))

    def _add(self, z: Array, own: Array, given: Any) -> None:
        readings = self.readings
        what = f"The predictions of run {self.errors.shape[1] + 1}"
        better = readings.read(given, what, self._live.model.controls.comm)
        error = np.where(readings.series >= 0, better - own, 0.0) / readings.deviation
        self.errors = np.column_stack([self.errors, error])
        step = readings.tangent((z - self._z)[:, None])[:, 0] * (readings.series >= 0)
        self.steps = np.column_stack([self.steps, step])

    def take(self, runs: Any) -> None:
        """Add the runs that the user has made."""
        space = self._live.model.controls
        listed = isinstance(runs, list | tuple)
        if not (listed and all(isinstance(run, list | tuple) and len(run) == 2 for run in runs)):
            raise InputError("runs must be a function of z, or a list of pairs (z, predictions).")
        for number, (given, predictions) in enumerate(runs, start=1):
            z = coefficients_of(space, given, f"The z of run {number}")
            if number > 1:
                try:
                    self._add(z, self.readings.at(z), predictions)
                except SolveError as error:
                    raise InputError(
                        f"The model fails at the z of run {number}: {error}"
                    ) from error
            elif np.all(space.sizes(z - self._z) <= 1e-6 * space.sizes(self._z)):
                self._add(self._z, self.readings.values, predictions)
            else:
                raise InputError("The first run must be at the estimate, result.estimate.")

    def explore(self, better: Callable[[Estimate], Any], count: int) -> None:
        """Run the better model where that tells most."""
        live = self._live
        self._add(self._z, self.readings.values, better(live.to_object(self._z)))
        first = self.correction(self.process())
        for number in range(1, count):
            step = first
            if number > 1 or not live.norm(first):
                modes, sizes = self.modes(self.process())
                if not (sizes.any() and self.errors.any()):
                    return
                # All modes at once: the leading one is smooth, and the error varies least along it.
                step = modes @ np.random.default_rng(number).choice([-1.0, 1.0], len(sizes))
                step *= (live.norm(first) or live.norm(step)) / live.norm(step)
            z, own = self._reach(step)
            self._add(z, own, better(live.to_object(z)))

    def _reach(self, step: Array) -> tuple[Array, Array]:
        """Return a point along a step at which the model runs, and the predictions there."""
        for share in 1.0, 0.25, 0.05:
            with suppress(SolveError):
                z = self._live.within(self._z + share * step)
                return z, self.readings.at(z)
        raise AnalysisError(
            "The correction is so large that the model fails a twentieth of the way to it. Check "
            "the order and the units of the predictions."
        )

    def process(self) -> Process:
        """Return the error, given the runs so far."""
        return self.prior.given(self.steps, self.errors)

    def correction(self, process: Process) -> Array:
        """Return the mean of Δz."""
        load = process.mean(self.readings.weigh, self.readings.residual)
        return self.response.change(load) if load.any() else np.zeros_like(self._z)

    def further(self, process: Process, step: Array) -> Array:
        """Return the further Δz that the error's change along a correction asks for."""
        if not self.steps.any():
            return np.zeros_like(step)
        growth = process.growth(self.readings.tangent(step[:, None])[:, 0])
        return self.response.change(self.readings.weigh(growth[:, None])[:, 0])

    def modes(self, process: Process) -> tuple[Array, Array]:
        """Return the modes of the covariance of Δz, and their norms."""
        readings = self.readings
        return self.response.modes(partial(process.covariance, readings.weigh, readings.residual))

    def limits(self, clipped: float) -> DiscrepancyLimits:
        """Return what may make the answer wrong, given the share that the bounds cut off."""
        unvaried = bool(self.errors.any() and not self.steps.any())
        first_error = np.linalg.norm(self.errors[:, :1])
        return DiscrepancyLimits(
            variation_guessed=unvaried and self.prior.guesses_variation,
            large_error=bool(first_error > self.prior.scale / 2),
            clipped=clipped,
            limit_reached=self.response.missed > ENOUGH,
        )

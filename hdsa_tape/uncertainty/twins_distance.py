"""Whether the normal approximation holds: how far re-inversions land from their linear twins.

The distance of a control is the rms of (y − x)/sd over its nodes and the draws. That of a forecast
is the same of Q(z* + y, θ) less its linear prediction.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty.twins import Reinversion, Reinversions
from hdsa_tape.uncertainty.twins_limits import FAILS, HOLDS, Verdict

DRAWS = 8

_FEWEST = 2
_FAR = 30  # standard deviations
_ROUNDING = 1e-8  # of a value: a smaller change is none


@dataclass(frozen=True)
class Distances:
    """What some re-inversions showed. Lists have each control and then each forecast.

    Attributes
    ----------
    values
        The distances, or None for one that no re-inversion gave.
    draws
        The number of re-inversions.
    unsolved, unconverged
        In how many of them the model could not be solved, and how many more ran out of steps.
    undefined
        In how many of the others a forecast had no value, as a logarithm may not.
    at_bounds
        Whether an entry reached or left a bound, or is likely to.
    """

    values: list[float | None]
    draws: int
    unsolved: int
    unconverged: int
    undefined: list[int]
    at_bounds: bool

    @property
    def verdicts(self) -> list[Verdict]:
        """A re-inversion that does not end is evidence too, as a nearly linear one would."""
        verdicts: list[Verdict] = []
        for value, undefined in zip(self.values, self.undefined, strict=True):
            unfinished = self.unsolved + self.unconverged + undefined
            if value is None or value > FAILS or 2 * unfinished >= self.draws:
                verdicts.append("fails")
            elif value >= HOLDS or unfinished:
                verdicts.append("roughly")
            else:
                verdicts.append("holds")
        return verdicts


@dataclass(frozen=True, eq=False)
class Yardstick:
    """Measures changes in the standard deviations that are under test.

    What has none, as an entry that a bound holds, counts as one off if it moves at all.

    Attributes
    ----------
    of_unknowns, of_forecasts
        The standard deviations.
    """

    solution: Solution
    wanted: Quantities
    forecasts: Mapping[str, Forecast]
    of_unknowns: Array
    of_forecasts: Array

    def squares(self, change: Array, of_forecasts: Array) -> Array:
        """Return the mean square over the region of each control, and that of each forecast."""
        solution = self.solution
        space = solution.controls
        sizes = space.spread(space.sizes(solution.z))
        scaled = _squares(change, self.of_unknowns, sizes)
        means = []
        for piece in solution.measure.pieces:
            rows = piece.in_region(scaled)
            means.append(space.sum(rows.sum()) / (space.sum(len(rows)) or 1))
        values = np.array([forecast.value for forecast in self.forecasts.values()])
        return np.append(means, _squares(of_forecasts, self.of_forecasts, np.abs(values)))

    def linear(self, change: Array, theta: Array | None = None) -> Array:
        """Return the first-order change of each forecast."""
        solution = self.solution
        changes = []
        for forecast in self.forecasts.values():
            changes.append(solution.controls.inner(forecast.gradient, change))
            if theta is not None:
                changes[-1] += solution.parameters.inner(forecast.parameter_gradient, theta)
        return np.array(changes)

    def size(self, step: Array) -> float:
        """Return the most that a step moves a control or a forecast that has a deviation."""
        moves = np.where(self.of_forecasts > 0, self.linear(step), 0.0)
        return float(np.sqrt(self.squares(step * (self.of_unknowns > 0), moves).max()))

    def beyond_bounds(self) -> Array:
        """Return the distances of a normal error that is merely cut at the bounds.

        A few draws may all miss a bound. For one that is t deviations away, the mean square of
        what is cut off is (1 + t²) Φ(−t) − t φ(t).
        """
        solution = self.solution
        squares = np.zeros_like(solution.z)
        if solution.bounds is not None:
            deviation = self.of_unknowns
            for gap in (solution.z - solution.bounds.lower, solution.bounds.upper - solution.z):
                t = np.divide(gap, deviation, out=0 * squares, where=deviation > 0).clip(0, _FAR)
                squares += (1 + t**2) * ndtr(-t) - t * np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        cut = np.sqrt(squares.clip(0)) * self.of_unknowns
        return np.sqrt(self.squares(cut, np.zeros(len(self.forecasts))))

    def errors(self, pair: Reinversion) -> Array:
        """Return the `squares` of a re-inversion less its twin; NaN where it cannot be solved."""
        solution = self.solution
        if pair.point is None:
            return np.full(len(solution.measure.pieces) + len(self.forecasts), np.nan)
        found = self._forecast_changes(pair) - self.linear(pair.twin, pair.theta)
        return self.squares(pair.z - solution.z - pair.twin, found)

    def _forecast_changes(self, pair: Reinversion) -> Array:
        assert pair.point is not None
        last_step = pair.z - pair.point.z
        changes = np.full(len(self.forecasts), np.nan)
        with suppress(SolveError):
            point = self.wanted.offering(pair.point)
            for j, (name, before) in enumerate(self.forecasts.items()):
                with suppress(SolveError):
                    there = point.forecast(name)
                    rest = self.solution.controls.inner(there.gradient, last_step)
                    changes[j] = there.value + rest - before.value
        return np.where(np.isfinite(changes), changes, np.nan)


def _squares(change: Array, deviation: Array, size: Array) -> Array:
    has_moved = np.where(np.isnan(change), np.nan, np.abs(change) > _ROUNDING * size)
    return np.divide(change, deviation, out=has_moved, where=deviation > 0) ** 2


@dataclass
class _Tally:
    """For each draw, the squared errors, and the squares of its twin.

    No distance is less than its `floor`.
    """

    floor: Array
    undefined: Array
    errors: list[Array] = field(default_factory=list)
    twins: list[Array] = field(default_factory=list)
    unsolved: int = 0
    unconverged: int = 0
    at_bounds: bool = False

    def distances(self) -> Distances:
        values: list[float | None] = []
        for column, floor in zip(np.transpose(self.errors), self.floor, strict=True):
            known = column[np.isfinite(column)]
            values.append(float(max(np.sqrt(known.mean()), floor)) if len(known) else None)
        undefined = [int(count) for count in self.undefined]
        draws = len(self.errors)
        return Distances(values, draws, self.unsolved, self.unconverged, undefined, self.at_bounds)

    def is_plain(self, controls: int) -> bool:
        """Say whether the draws that are left could hardly change a verdict."""
        count = len(self.errors)
        if count < _FEWEST:
            return False
        if self.unsolved + self.unconverged >= max(_FEWEST, count / 2):
            return True
        # These are the distances if all the other draws were to agree with their twins.
        least = np.sqrt(np.nansum(self.errors, axis=0) / DRAWS)
        fails = (least > FAILS) | (self.undefined >= DRAWS / 2)
        if count >= DRAWS / 2 and fails[:controls].any():
            return True
        # An error grows with the square of the twin, so short twins have shown less.
        reach = np.minimum(np.mean(self.twins, axis=0), 1.0)
        holds = np.mean(self.errors, axis=0) * DRAWS / count < (HOLDS * reach) ** 2
        return bool(np.all(fails | (holds & (self.floor.max() < HOLDS))))


def distances(
    reinversions: Reinversions,
    yardstick: Yardstick,
    sigma: Covariance | None,
    *,
    most_runs: int,
    report: Callable[[int], object],
) -> Distances:
    """Invert again up to `DRAWS` times, until the verdicts are plain or the runs are spent.

    θ is drawn too if Σ is given. `report` is told the number of each re-inversion as it starts.
    """
    solution = yardstick.solution
    floor = yardstick.beyond_bounds()
    tally = _Tally(floor, np.zeros_like(floor), at_bounds=bool(floor.max() >= HOLDS))
    last_run = reinversions.work + most_runs
    for number in range(DRAWS):
        report(number)
        pair = reinversions.one(number, sigma, yardstick.size)
        errors = yardstick.errors(pair)
        tally.errors.append(errors)
        tally.twins.append(yardstick.squares(pair.twin, yardstick.linear(pair.twin, pair.theta)))
        if pair.point is None:
            tally.unsolved += 1
        elif not pair.converged:
            tally.unconverged += 1
        else:
            tally.undefined += np.isnan(errors)
        tally.at_bounds |= _changes_bounds(solution, pair.z)
        del pair  # the next run needs its memory
        is_spent = number + 1 >= _FEWEST and reinversions.work >= last_run
        if is_spent or tally.is_plain(len(solution.measure.pieces)):
            break
    return tally.distances()


def _changes_bounds(solution: Solution, z: Array) -> bool:
    bounds = solution.bounds
    if bounds is None:
        return False
    is_on = (z <= bounds.lower) | (z >= bounds.upper)
    return solution.controls.any(is_on != (solution.point.free == 0))

"""`verify`: the effects against inverting again.

It compares the change for ± h θ with h times the effect: all of a number's, and P Δz of a field. At
an unconverged estimate it inverts J with the first-order update, and with a second-order one that
lifts every λ ≤ −½ to 0 or above. A smaller lift leaves directions so flat that no step is small.
"""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.analysis.derivative import solution_of
from hdsa_tape.analysis.effects import Effects
from hdsa_tape.analysis.reinversion import Perturbation
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.tried import is_stuck
from hdsa_tape.answers.answer import Answer
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.decisions.names import of_parameters
from hdsa_tape.decisions.verify.summary import Reinversion, VerifiedEntry, VerifySummary
from hdsa_tape.errors import InputError
from hdsa_tape.interrupts import interrupts_held
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress, reported

ACCURACY = 0.1
"""The relative error up to which the linear prediction is said to hold."""

_SHRINK = 4
_MOST_STEPS = 10
_MOST_FAILURES = 6
_FIRST_CHANGE = 0.05  # of the control's scale, for a parameter with no standard deviation
_NOISE = 1e-6  # a relative error that the solvers' tolerances may cause


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Answer):
    """The outcome of `verify`.

    Attributes
    ----------
    parameters
        A dictionary for each that was perturbed, in the order of the ranking. Its keys are the
        fields of `VerifiedEntry`, as in verify.json.
    passed
        Whether each prediction held at some step.
    updated
        Whether it is the updated problem that was inverted again.
    """

    _summary: VerifySummary

    @property
    def parameters(self) -> list[Record]:
        return [asdict(entry) for entry in self._summary.parameters]

    @property
    def passed(self) -> bool:
        return self._summary.passed

    @property
    def updated(self) -> bool:
        return self._summary.updated


class _Range(NamedTuple):
    """The fields of a VerifiedEntry that follow from its steps."""

    valid_up_to: float | None
    at_least: bool
    extrapolated: float | None
    order: float | None


@interrupts_held()
@reported("Verification")
def verify(
    result: Result, count: int = 5, *, step: float | None = None, progress: bool = True
) -> Verification:
    """Change the leaders of the ranking, invert again, and compare with their effects.

    Each is raised and lowered by h and by h/4, and by less again until its effect is within 10%.
    One of many entries is changed as a whole, by an error that has just the effect which the
    ranking gives it.

    Parameters
    ----------
    result
        What `analyze` returned. If its estimate is no minimiser, the updated problem is inverted.
    count
        How many parameters to verify.
    step
        The first h, which is the largest change of an entry. By default it is that of one standard
        deviation, or else what should move the estimate by 5% of its scale.
    progress
        Whether to show the progress on stderr.

    Notes
    -----
    "Predicted" is the effect of the step on the control that it moves most. "For a rise" and "For a
    fall" are what inverting again gives, counted as the effect is. "Error" is how far the worse of
    the two is off, as a share; a change in the wrong place counts too. "Up to" is where that
    reaches 10%. "Order of the error" is 2 if the derivative is right, and a dash if the problem is
    linear.
    """
    solution = solution_of(result)
    count = validation.whole("count", count, 1)
    step = validation.optional(validation.positive, "step", step)
    progress = validation.flag("progress", progress)
    before = solution.point.actions
    effects = Effects(result)
    scores = effects.impact.scores(effects.rank)
    # An effect at the level of rounding has no digits to compare.
    floor = 1e-10 * max(effects.impact.ranked_scores(effects.rank).values(), default=0.0)
    names = [name for name, score in scores.items() if score > floor]
    if not names:
        raise InputError("There is nothing to verify: no effect is above zero.")
    continuation = Continuation(result, stationary=True)
    prepared = solution.point.actions - before
    verified = []
    with Progress("Verification", enabled=progress) as bar:
        for number, name in enumerate(names[:count]):
            bar.update(number / len(names[:count]), name)
            verified.append(_Test(effects, continuation, name).entry(step))
    summary = VerifySummary(
        passed=all(entry.valid_up_to for entry in verified),
        updated=continuation.updated,
        accuracy=ACCURACY,
        hessian_actions=prepared + continuation.cost.actions,
        parameters=verified,
    ).explained(
        labels=of_parameters(result),
        problem=continuation.finding(),
        untested=names[count:],
        controls=1 if effects.measure.ranks_by_norm else len(effects.impact.controls),
        gauss_newton=result.settings["gauss_newton"],
    )
    return Verification(summary, result)


class _Test:
    """The re-inversions for one parameter. A step h changes no entry by more than h."""

    def __init__(self, effects: Effects, continuation: Continuation, name: str) -> None:
        p = effects.impact.number_of(name)
        self._name = name
        self._effects = effects
        self._result = effects.result
        self._continuation = continuation
        self._error = Perturbation(effects, continuation, p)
        self._is_single = effects.errors[p].is_single
        self._unit = max(map(abs, effects.sigma.space.extrema(self._error.theta)))
        self._deviation = self._unit if effects.errors[p].is_stated else None
        self._rate = self._norm(effects.projected(self._error.theta)) / self._unit

    def _norm(self, change: Array) -> float:
        return self._result.measure.norm(change)

    def entry(self, first: float | None) -> VerifiedEntry:
        """Invert again at falling steps, until the effect holds and two have been measured."""
        steps: list[Reinversion] = []
        h = (first or self._deviation or self._small_step()) * _SHRINK
        while len(steps) < _MOST_STEPS and sum(bool(s.failure) for s in steps) < _MOST_FAILURES:
            h /= _SHRINK**2 if steps and steps[-1].failure else _SHRINK
            steps.append(self._both_ways(float(h)))
            if len(steps) > 1 and _is_final(*steps[-2:]):
                break
        size = self._effects.measure.sizes(self._error.predicted)[self._error.control]
        return VerifiedEntry(
            **self._described(),
            steps=steps,
            **_range(steps)._asdict(),
            deviation=self._deviation,
            control=Estimated.like(size),
            as_a_whole=not self._is_single,
        )

    def _described(self) -> Record:
        result = self._result
        space = result.solution.parameters
        is_inside = space.from_names({self._name: 1.0}) > 0
        indices = entries.local_indices(result)
        largest = space.largest(np.where(is_inside, indices, -1.0), 1)
        return entries.describe(result, largest, {"index": indices})[0] | {"label": self._name}

    def _small_step(self) -> float:
        error = self._error
        scale = self._effects.measure.scales(self._result.solution.z)[error.control]
        step = _FIRST_CHANGE * scale / abs(error.amount(error.predicted))
        return float(f"{self._unit * (step or 1.0):.1g}")

    def _both_ways(self, h: float) -> Reinversion:
        error = self._error
        multiple = h / self._unit
        predicted = Reinversion(h, h * self._rate, effect=multiple * error.amount(error.predicted))
        try:
            up = self._continuation.nearby(error.theta, error.tangent, multiple)
            down = self._continuation.nearby(error.theta, error.tangent, -multiple)
        except NoMinimizerError as lost:
            return replace(predicted, failure=lost.cause)
        counted = self._effects.counted(up)
        inside = up
        if self._result.solution.is_regularized:
            inside = self._effects.curvature.informed().project(up)
        is_projected = self._result.settings["projected"]
        left_out = up - (counted if is_projected else inside)
        return replace(
            predicted,
            actual=self._norm(inside if is_projected else up),
            error=max(error.error(up, multiple), error.error(down, -multiple)),
            outside=error.size(left_out) / (error.size(up) or 1.0),
            up=error.amount(counted),
            down=error.amount(self._effects.counted(down)),
        )


def _is_final(earlier: Reinversion, latest: Reinversion) -> bool:
    if earlier.error is None or latest.error is None:
        return False
    return latest.error <= ACCURACY or is_stuck(earlier.error, latest.error)


def _range(steps: list[Reinversion]) -> _Range:
    """Return the step up to which the error is within ACCURACY, and the order of the error."""
    errors = [step.error or 0.0 for step in steps]
    holding = 0
    while holding < len(steps) and _holds(steps[-1 - holding]):
        holding += 1
    order = None
    if len(steps) > 1 and min(errors[-2:]) > _NOISE:
        order = 1 + math.log(errors[-2] / errors[-1], _SHRINK)
    if not holding:
        return _Range(None, False, None, order)
    at_least = holding == len(steps) or bool(steps[-1 - holding].failure)
    limit = steps[-holding].step
    if not at_least:
        inside = max(errors[-holding], _NOISE)
        beyond = errors[-1 - holding]
        limit *= _SHRINK ** (math.log(ACCURACY / inside) / math.log(beyond / inside))
    guess = None
    if holding == len(steps) and order and abs(order - 2) < 0.3:
        guess = steps[0].step * ACCURACY / errors[0]
    return _Range(limit, at_least, guess, order)


def _holds(step: Reinversion) -> bool:
    return step.error is not None and step.error <= ACCURACY

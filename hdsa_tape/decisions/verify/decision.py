"""`verify`: the indices against inverting again."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.covariance import Covariance
from hdsa_tape.analysis.derivative import informed_rank, require_live
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions.verify.summary import Reinversion, VerifiedEntry, VerifySummary
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress
from hdsa_tape.robustness.continuation import Continuation, Lost

ACCURACY = 0.1
"""The relative error up to which the linear prediction is said to hold."""

_SHRINK = 4
_MOST_STEPS = 10
_MOST_FAILURES = 6
_FIRST_CHANGE = 0.05  # of the estimate's scale, for a parameter with no standard deviation
_NOISE = 1e-6  # a relative error that the solvers' tolerances may cause


@dataclass(frozen=True, eq=False, repr=False)
class Verification(Answer):
    """The outcome of `verify`.

    Attributes
    ----------
    parameters
        A dictionary for each that was perturbed, as in verify.json.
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


def verify(
    result: Result, count: int = 5, *, step: float | None = None, progress: bool = True
) -> Verification:
    """Perturb the leading parameters, invert again, and compare P Δz with h P D eᵢ.

    Each is raised by h and by h/4, and by less again until the prediction is within 10%.

    Parameters
    ----------
    result
        What `analyze` returned. If its estimate is no minimiser, the updated problem is inverted.
    count
        How many of the largest indices to verify.
    step
        The first h. By default it is the problem's standard deviation of that parameter, or else
        what should move the estimate by 5% of its scale.
    progress
        Whether to show the progress on stderr.
    """
    space = require_live(result).live.model.parameters
    count = validation.whole("count", count, 1)
    step = None if step is None else validation.positive("step", step)
    indices = entries.local_indices(result)
    places = entries.largest(space, indices, count)
    deviations = np.sqrt(Covariance(result).diagonal)
    rows = entries.describe(result, places, {"index": indices, "deviation": deviations})
    # An index at the level of rounding has no digits to compare.
    rows = [row for row in rows if row["index"] > 1e-10 * rows[0]["index"]]
    if not rows:
        raise InputError("There is nothing to verify: no index is above zero.")
    before = result.live.point.actions
    continuation = Continuation(result, stationary=True)
    prepared = result.live.point.actions - before
    scale = result.evidence["newton"]["scale"]
    if result.live.pencil.free is not None:  # a held field may be in far larger units
        scale = min(scale, result.live.norm(result.live.pencil.free * result.live.point.z) or scale)
    verified = []
    with Progress("Verification", enabled=progress) as bar:
        for number, row in enumerate(rows):
            bar.update(number / len(rows), row["label"])
            deviation = row.pop("deviation")
            first = step or deviation or float(f"{_FIRST_CHANGE * scale / row['index']:.1g}")
            unit = entries.indicator(space, [places[number]])
            steps = _steps(result, continuation, unit, first)
            verified.append(VerifiedEntry(**row, steps=steps, **_range(steps)._asdict()))
    summary = VerifySummary(
        passed=all(entry.valid_up_to for entry in verified),
        updated=continuation.updated,
        accuracy=ACCURACY,
        hessian_actions=prepared + continuation.actions,
        parameters=verified,
    ).explained(
        problem=continuation.finding(),
        projected=result.settings["projected"],
        regularized=result.live.pencil.regularized,
        gauss_newton=result.settings["gauss_newton"],
    )
    return Verification(summary, result)


def _steps(
    result: Result, continuation: Continuation, unit: Array, first: float
) -> list[Reinversion]:
    """Invert again at falling steps, until the prediction holds and two have been measured."""
    live = result.live
    projected = result.settings["projected"]
    predicted = live.derivative(unit[:, None], result.rank)[:, 0]
    steps: list[Reinversion] = []
    tangent = None
    h = first * _SHRINK
    failures = 0
    while len(steps) < _MOST_STEPS and failures < _MOST_FAILURES:
        h /= _SHRINK**2 if steps and steps[-1].failure else _SHRINK
        size = float(h * live.norm(predicted))
        try:
            tangent = continuation.tangent(unit) if tangent is None else tangent
            change = continuation.nearby(unit, tangent, h)
        except Lost as lost:
            steps.append(Reinversion(float(h), size, failure=lost.cause))
            failures = _MOST_FAILURES if tangent is None else failures + 1
            continue
        informed = live.project(change, informed_rank(result))
        actual = informed if projected else change
        error = float(live.norm(actual - h * predicted) / size)
        outside = 0.0
        if live.pencil.regularized:
            outside = live.norm(change - informed) / (live.norm(change) or 1.0)
        steps.append(
            Reinversion(float(h), size, actual=live.norm(actual), error=error, outside=outside)
        )
        if len(steps) > 1 and not steps[-2].failure:
            # An error that no longer falls is the derivative's own, as with Gauss–Newton.
            stuck = abs(error / (steps[-2].error or 1.0) - 1) < 0.02
            if error <= ACCURACY or stuck:
                break
    return steps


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

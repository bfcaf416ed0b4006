"""`verify`: the indices against inverting again."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass
from typing import NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis import entries
from hdsa_tape.analysis.derivative import Derivative, solution_of
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.answer import Answer
from hdsa_tape.decisions.continuation import Continuation
from hdsa_tape.decisions.verify.summary import Reinversion, VerifiedEntry, VerifySummary
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress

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
    solution = solution_of(result)
    space = solution.parameters
    count = validation.whole("count", count, 1)
    step = None if step is None else validation.positive("step", step)
    indices = entries.local_indices(result)
    leading = space.largest(indices, count)
    deviations = np.sqrt(solution.covariance().diagonal)
    rows = entries.describe(result, leading, {"index": indices, "deviation": deviations})
    # An index at the level of rounding has no digits to compare.
    rows = [row for row in rows if row["index"] > 1e-10 * rows[0]["index"]]
    if not rows:
        raise InputError("There is nothing to verify: no index is above zero.")
    before = solution.point.actions
    continuation = Continuation(result, stationary=True)
    prepared = solution.point.actions - before
    derivative = Derivative(result, None).for_columns.factors()
    scale = result.evidence["newton"]["scale"]
    if solution.point.free is not None:  # a field on its bound may be in far larger units
        scale = min(scale, solution.measure.norm(solution.point.free * solution.z) or scale)
    verified = []
    with Progress("Verification", enabled=progress) as bar:
        for number, row in enumerate(rows):
            bar.update(number / len(rows), row["label"])
            deviation = row.pop("deviation")
            first = step or deviation or float(f"{_FIRST_CHANGE * scale / row['index']:.1g}")
            unit = space.indicator([leading[number]])
            predicted = derivative.left @ space.inner(derivative.right, unit)
            steps = _steps(result, continuation, unit, predicted, first)
            verified.append(VerifiedEntry(**row, steps=steps, **_range(steps)._asdict()))
    summary = VerifySummary(
        passed=all(entry.valid_up_to for entry in verified),
        updated=continuation.updated,
        accuracy=ACCURACY,
        hessian_actions=prepared + continuation.cost.actions,
        parameters=verified,
    ).explained(
        problem=continuation.finding(),
        projected=result.settings["projected"],
        regularized=solution.is_regularized,
        gauss_newton=result.settings["gauss_newton"],
    )
    return Verification(summary, result)


def _steps(
    result: Result, continuation: Continuation, unit: Array, predicted: Array, first: float
) -> list[Reinversion]:
    """Invert again at falling steps, until the prediction holds and two have been measured."""
    norm = result.measure.norm
    informed = result.curvature.informed() if result.solution.is_regularized else None
    steps: list[Reinversion] = []
    tangent = None
    h = first * _SHRINK
    failures = 0
    while len(steps) < _MOST_STEPS and failures < _MOST_FAILURES:
        h /= _SHRINK**2 if steps and steps[-1].failure else _SHRINK
        size = float(h * norm(predicted))
        try:
            tangent = continuation.tangent(unit) if tangent is None else tangent
            change = continuation.nearby(unit, tangent, h)
        except NoMinimizerError as lost:
            steps.append(Reinversion(float(h), size, failure=lost.cause))
            failures = _MOST_FAILURES if tangent is None else failures + 1
            continue
        inside = change if informed is None else informed.project(change)
        actual = inside if result.settings["projected"] else change
        error = norm(actual - h * predicted) / size
        outside = norm(change - inside) / (norm(change) or 1.0)
        steps.append(Reinversion(float(h), size, actual=norm(actual), error=error, outside=outside))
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

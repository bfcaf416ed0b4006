"""Try the leading effect at its stated size, both ways, and find how far it holds."""

from __future__ import annotations

import math

import numpy as np

from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.analysis.effects import Effects, most_moved
from hdsa_tape.analysis.reinversion import Perturbation
from hdsa_tape.analysis.tried import HOLDS, Attempt, Release, Trial
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.progress import Progress

_PLAIN = 0.07  # of the effect: after a correction this small, no further one can matter
_TOLERANCE = 1e-3  # of a re-inversion
_MOST_SIZES = 6
_SHRINK = 4  # after a failure
_RIVALS = 8  # parameters whose errors are searched for bounds that let go


def try_leader(effects: Effects, *, progress: bool) -> Trial | None:
    """Return the trial of the leading effect at a minimiser, or None if there is nothing to try."""
    impact = effects.impact
    order = [p for p in impact.order(effects.rank) if impact.parameters[p]["ranked"]]
    has_effect = any(impact.ranked_scores(effects.rank).values())
    is_held = effects.result.solution.point.free is not None
    if not (order and (has_effect or is_held)):
        return None
    with Progress("Trying the leading effect", enabled=progress) as bar:
        trials = _Trials(effects, bar)
        try:
            release = trials.release(order[:_RIVALS]) if is_held else None
            return trials.of(order[0], release)
        except NoMinimizerError:  # the whole Hessian is not definite, as Gauss–Newton's can hide
            failed = [Attempt(1.0, failure="the estimate is no minimum of J")]
            return Trial(impact.parameters[order[0]]["name"], 0, 0.0, failed, 0.0)


class _Trials:
    def __init__(self, effects: Effects, bar: Progress) -> None:
        self._effects = effects
        self._bar = bar
        self._continuation = Continuation(effects.result, stationary=True, by_user=False)

    def of(self, p: int, release: Release | None) -> Trial:
        """Try ever smaller errors, until the effect holds both ways."""
        parameter = self._effects.impact.parameters[p]
        error = Perturbation(self._effects, self._continuation, p)
        if not error.size(error.predicted):
            return Trial(parameter["name"], error.control, 0.0, [], 1.0, release)
        linear = error.amount(error.tangent.vector)
        if not parameter["stated"]:
            attempts = [self._at_a_glance(error, h)[0] for h in (1.0, -1.0)]
            holds = all(attempt.holds for attempt in attempts)
            return Trial(parameter["name"], error.control, linear, attempts, float(holds), release)
        attempts = [self._attempt(error, h) for h in (1.0, -1.0)]
        size = 1.0
        for _ in range(_MOST_SIZES):
            worst = max((a for a in attempts if abs(a.multiple) == size), key=_badness)
            if worst.holds:
                return Trial(parameter["name"], error.control, linear, attempts, size, release)
            size = _smaller(worst)
            first = math.copysign(size, worst.multiple)
            attempts.append(self._attempt(error, first))
            if attempts[-1].holds:
                attempts.append(self._attempt(error, -first))
        holds = all(attempt.holds for attempt in attempts if abs(attempt.multiple) == size)
        limit = size if holds else 0.0
        return Trial(parameter["name"], error.control, linear, attempts, limit, release)

    def _at_a_glance(self, error: Perturbation, h: float) -> tuple[Attempt, bool]:
        """Run the model once at the prediction, and say whether that settles the matter."""
        self._bar.update(None, f"{h:+g} times its error")
        try:
            step = self._continuation.corrected(error.theta, error.tangent, h)
        except NoMinimizerError as lost:
            return Attempt(h, failure=lost.cause), False
        gap = error.error(step.change, h)
        is_plain = error.size(step.correction) <= _PLAIN * abs(h) * error.size(error.predicted)
        attempt = Attempt(h, gap, error.amount(step.change), at_bound=step.changes_set)
        return attempt, is_plain and not step.releases

    def _attempt(self, error: Perturbation, h: float) -> Attempt:
        glance, is_settled = self._at_a_glance(error, h)
        if is_settled:
            return glance
        try:
            change = self._continuation.nearby(error.theta, error.tangent, h, _TOLERANCE)
        except NoMinimizerError as lost:
            return Attempt(h, failure=lost.cause)
        at_bound = self._continuation.changes_set(change)
        return Attempt(h, error.error(change, h), error.amount(change), at_bound=at_bound)

    def release(self, order: list[int]) -> Release | None:
        """Look for an error that takes entries off their bounds, and so outdoes the leader."""
        effects = self._effects
        errors = {p: Perturbation(effects, self._continuation, p) for p in order}
        leading = errors[order[0]].size(errors[order[0]].predicted)
        if leading:  # its own trial shows what its error does
            del errors[order[0]]
        found = []
        for p, error in errors.items():
            for h in 1.0, -1.0:
                share, change = self._continuation.releasing(h * error.theta)
                if share < 1:
                    found.append((error.size(effects.counted(change)), p, h, share))
        size, p, h, share = max(found, default=(0.0, 0, 0.0, 0.0))
        if not size > (1 + HOLDS) * leading:
            return None
        error = errors[p]
        try:
            change = self._continuation.nearby(error.theta, error.tangent, h, _TOLERANCE)
        except NoMinimizerError:
            change = self._continuation.releasing(h * error.theta)[1]
        if not error.size(effects.counted(change)) > (1 + HOLDS) * leading:
            return None
        c = most_moved(effects.result, change)
        size = effects.measure.sizes(change)[c].rms
        return Release(effects.impact.parameters[p]["name"], share, c, size)


def _badness(attempt: Attempt) -> float:
    return math.inf if attempt.error is None else attempt.error


def _smaller(attempt: Attempt) -> float:
    """Return the size, to one digit, at which an error that grows in proportion would pass."""
    size = abs(attempt.multiple)
    if attempt.error is None:
        size /= _SHRINK
    else:
        size *= np.clip(0.9 * HOLDS / attempt.error, 1 / 16, 0.8)
    digit = 10.0 ** math.floor(math.log10(size))
    return float(f"{math.floor(size / digit + 1e-9) * digit:.1g}")

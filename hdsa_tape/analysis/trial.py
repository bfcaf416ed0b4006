"""Try the leading effect at its stated size, both ways, and find how far it holds.

The model is run at z* ± D θ, and one Newton step is taken from there with the estimate's H. Unless
that step is small beside the effect, the minimum is followed to ± θ. If the size of the change is
over 20% from the effect, smaller multiples of θ are tried until one holds both ways, and the limit
is interpolated.

With a factor, the data are so precise that the prediction may lie far up the wall of a narrow
valley. The search then starts from a new factor there, and stops when its next step would not
change the size.

Under bounds, the multipliers change linearly with θ, which shows whose error takes an entry off its
bound. If that may outdo the leader, it is tried too.
"""

from __future__ import annotations

import math

import numpy as np

from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.analysis.effects import Effects, most_moved
from hdsa_tape.analysis.reinversion import Perturbation
from hdsa_tape.analysis.tried import HOLDS, Attempt, Release, Trial, is_stuck
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import Progress

_PLAIN = 0.1  # of the effect: after a correction this small, no further one can matter
_TOLERANCE = 1e-3  # of a re-inversion
_MOST_RUNS = 30  # of a re-inversion: one that needs more is far from linear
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
        """Return the trial of one parameter."""
        parameter = self._effects.impact.parameters[p]
        error = Perturbation(self._effects, self._continuation, p)
        if not error.size(error.predicted):
            return Trial(parameter["name"], error.control, 0.0, [], 1.0, release)
        attempts: list[Attempt] = []
        search = self._stated_range if parameter["stated"] else self._unit_range
        limit = search(error, attempts)
        linear = error.amount(error.tangent.vector)
        return Trial(parameter["name"], error.control, linear, attempts, limit, release)

    def _unit_range(self, error: Perturbation, attempts: list[Attempt]) -> float:
        """Return 1 if the effect holds for a change of 1, and else 0.

        That size is arbitrary, so it is worth no re-inversion. It may also be absurd, and a run
        that fails is slow, so a part of it goes first.
        """
        for h in 1 / _SHRINK, -1 / _SHRINK, 1.0, -1.0:
            attempts.append(self._at_a_glance(error, h)[0])
            allowed = HOLDS if abs(h) == 1 else HOLDS * abs(h) / 2
            if attempts[-1].failure or (attempts[-1].in_place or 0.0) > allowed:
                return 0.0
        return 1.0

    def _stated_range(self, error: Perturbation, attempts: list[Attempt]) -> float:
        """Try ever smaller errors until the effect holds both ways, and return how far it does."""
        attempts += [self._attempt(error, h) for h in (1.0, -1.0)]
        worst = max(attempts, key=_badness)
        if worst.holds:
            return 1.0
        for _ in range(_MOST_SIZES):
            failed = worst
            h = math.copysign(_smaller(failed), failed.multiple)
            attempts.append(worst := self._attempt(error, h))
            if worst.holds:
                attempts.append(self._attempt(error, -h))
                worst = max(attempts[-2:], key=_badness)
            if worst.holds:
                return _between(worst, failed)
            if is_stuck(failed.error, worst.error) and not worst.at_bound:
                break
        return 0.0

    def _at_a_glance(self, error: Perturbation, h: float) -> tuple[Attempt, bool]:
        """Run the model once at the prediction, and say whether that settles the matter."""
        self._bar.update(None, f"{h:+g} times its error")
        try:
            step = self._continuation.corrected(error.theta, error.tangent, h)
        except NoMinimizerError as lost:
            return Attempt(h, failure=lost.cause), False
        is_plain = error.size(step.correction) <= _PLAIN * abs(h) * error.size(error.predicted)
        return _compared(error, step.change, h, step.changes_set), is_plain and not step.releases

    def _inverted_again(self, error: Perturbation, h: float) -> Array:
        return self._continuation.nearby(error.theta, error.tangent, h, _TOLERANCE, _MOST_RUNS)

    def _attempt(self, error: Perturbation, h: float) -> Attempt:
        glance, is_settled = self._at_a_glance(error, h)
        if is_settled or glance.failure:
            return glance
        try:
            change = self._inverted_again(error, h)
        except NoMinimizerError as lost:
            return Attempt(h, failure=lost.cause)
        return _compared(error, change, h, self._continuation.changes_set(change))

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
            change = self._inverted_again(error, h)
        except NoMinimizerError:
            change = self._continuation.releasing(h * error.theta)[1]
        if not error.size(effects.counted(change)) > (1 + HOLDS) * leading:
            return None
        c = most_moved(effects.result, change)
        size = effects.measure.sizes(change)[c].rms
        return Release(effects.impact.parameters[p]["name"], share, c, size)


def _compared(error: Perturbation, change: Array, h: float, at_bound: bool) -> Attempt:
    return Attempt(
        h,
        error.error_of_size(change, h),
        error.amount(change),
        at_bound=at_bound,
        in_place=error.error_on_control(change, h),
        in_all=error.error_of_map(change, h),
    )


def _badness(attempt: Attempt) -> float:
    return math.inf if attempt.error is None else attempt.error


def _smaller(attempt: Attempt) -> float:
    """Return the size, to one digit, at which an error that grows in proportion would pass."""
    size = abs(attempt.multiple)
    if attempt.error is None:
        size /= _SHRINK
    else:
        size *= np.clip(0.9 * HOLDS / attempt.error, 1 / 16, 0.8)
    return _rounded_down(size)


def _between(held: Attempt, failed: Attempt) -> float:
    """Return where a power of the size reaches HOLDS between two attempts, if all is smooth."""
    size = abs(held.multiple)
    if failed.error is None or not math.isfinite(failed.error) or failed.at_bound:
        return size
    least = max(held.error or 0.0, HOLDS / 10)
    share = math.log(HOLDS / least) / math.log(failed.error / least)
    return _rounded_down(size * abs(failed.multiple / size) ** share)


def _rounded_down(size: float) -> float:
    digit = 10.0 ** math.floor(math.log10(size))
    return float(f"{math.floor(size / digit + 1e-9) * digit:.1g}")

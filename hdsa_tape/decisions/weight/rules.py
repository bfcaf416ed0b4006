"""Searches for the weight γ = exp(t) of R along the path of minimisers, within its range.

A point's quadratic model says where to look next. Only exact values decide.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from hdsa_tape.decisions.weight.path import DECADE, LIMIT, WIDEST, Balance, PathPoint, WeightPath
from hdsa_tape.errors import OptionError
from hdsa_tape.inversion.follow import NoMinimizerError
from hdsa_tape.linalg.space import Array

Score = Callable[[Balance], Array]

NEARBY = 1.3 * DECADE
"""The farthest that a point may lie and still serve as the one a decade from the choice."""

_FINE = 1e-3  # the spacing of t at which a model is searched, and the accuracy of a root
_SIDE = 0.5  # from a maximum to the two points that bracket it
_CLOSE = 0.02  # a correction of a maximum that is not worth an inversion
_MOST_STEPS = 40


def curvature(balance: Balance) -> Array:
    """Return that of the L-curve (ln M, ln R): MR [MR − s (M + R)]/(s (M² + R²)^(3/2))."""
    with np.errstate(all="ignore"):
        m = balance.misfit / balance.slope
        r = balance.penalty / balance.slope
        value = m * r * (m * r - m - r) / np.hypot(m, r) ** 3
    return np.where(np.isfinite(value) & (m > 0) & (r > 0), value, 0.0)


def log_evidence(balance: Balance) -> Array:
    """Return −[M + γR + ½ Σ log(1 + λ)], the log of the data's density but for a constant."""
    return -(balance.misfit + balance.penalty + balance.volume)


def around(point: PathPoint, below: float, above: float, spacing: float = 0.02) -> Array:
    """Return a grid of t from so far below a point to so far above."""
    low = max(point.t - below, -LIMIT)
    high = min(point.t + above, LIMIT)
    return np.linspace(low, high, 2 + int((high - low) / spacing))


def _times(point: PathPoint) -> str:
    return f"{math.exp(point.t):.3g} times the present weight"


def by_discrepancy(path: WeightPath, point: PathPoint, count: int) -> PathPoint:
    """Return the point at which its `squares` are n. They rise with t, so there is one at most."""
    low = -math.inf
    high = math.inf
    point = path.at(path.span.clip(point.t))
    for _ in range(_MOST_STEPS):
        excess = (point.squares - count) / 2 * _misfit_per_square(path, point)
        slope = float(point.exact.slope)
        # χ² jumps as a reading becomes an outlier, so it may have no exact root.
        fine = _CLOSE if path.by_fit else _FINE
        if abs(excess) <= fine * slope or high - low <= fine:
            return point
        low, high = (low, point.t) if excess > 0 else (point.t, high)
        if math.isinf(high - low) and _is_hopeless(path, point, excess):
            break
        grid = around(point, 1.5 * DECADE, 3 * DECADE)
        t = float(np.interp(point.exact.misfit - excess, point.predict(grid).misfit, grid))
        if abs(excess) < 0.02 * slope:
            t = point.t - excess / slope
        if not low < t < high:
            t = (low + high) / 2 if high - low < math.inf else point.t - np.sign(excess) * DECADE
        try:
            point = path.at(path.span.clip(float(t)))
        except NoMinimizerError:
            if high - low < math.inf:
                raise
            break
    else:
        raise NoMinimizerError("the misfit does not settle at the number of data")
    ratio = point.squares / count
    name = "χ²" if path.by_fit else "2M/n"
    loose = excess > 0
    if path.span != WIDEST and _is_at_end(path, point, -excess):
        raise OptionError(
            f"The discrepancy principle has no root from {path.span}: {name} should be 1, but it "
            f"is still {ratio:.3g} at the {'lower' if loose else 'upper'} end. Widen {{}}.",
            ("between", None),
        )
    raise OptionError(
        f"The discrepancy principle has no root: {name} should be 1 for n = {count} data, but it "
        f"is still {ratio:.3g} at {_times(point)}. "
        + (
            "The model cannot fit the data to their standard deviations: these are too small, or "
            "the model or its bounds are wrong."
            if loose
            else "The regularisation alone fits the data to their standard deviations: these are "
            "too large, or the data say nothing about the controls."
        )
        + f" M must be {_proper(path)}. If σ is unknown, use {{}}.",
        ("rule", "lcurve"),
    )


def _misfit_per_square(path: WeightPath, point: PathPoint) -> float:
    """Return the change of 2M for a change of 1 in the `squares`, from the nearest other point."""
    others = [other for other in path.points if other.squares != point.squares]
    if not (path.by_fit and others):
        return 1.0
    other = min(others, key=lambda other: abs(other.t - point.t))
    change = 2 * (other.exact.misfit - point.exact.misfit)
    return float(np.clip(change / (other.squares - point.squares), 0.05, 2.0))


def _proper(path: WeightPath) -> str:
    fit = path.first and path.first.fit
    if fit and (fit.with_correlation or fit.with_loss):
        return fit.proper_misfit
    return "½ Σ (residual/σ)²"


def _is_at_end(path: WeightPath, point: PathPoint, direction: float) -> bool:
    """Say whether the range ends at a point, for a search that goes up or down by this sign."""
    end = path.span.high if direction > 0 else path.span.low
    return abs(point.t - end) <= _FINE


def _is_hopeless(path: WeightPath, point: PathPoint, excess: float) -> bool:
    """Say whether going further out cannot close the gap between M and n/2."""
    if _is_at_end(path, point, -excess):
        return True
    if excess < 0:
        # Beyond all finite eigenvalues, M has no more than about s left to rise.
        flat = point.model.largest_finite < 1e-2 and point.exact.slope < -0.1 * excess
        return bool(flat and not point.active)
    earlier = [p for p in path.points if p.t > point.t + 2.9 * DECADE and p.model.largest > 10]
    return bool(earlier and earlier[0].exact.misfit - point.exact.misfit < 0.1 * excess)


def by_evidence(path: WeightPath, point: PathPoint) -> PathPoint:
    """Return the point at which the data are most likely."""

    def proposal(point: PathPoint) -> float:
        grid = around(point, 1.5 * DECADE, 2 * LIMIT).clip(*path.span)
        scores = log_evidence(point.predict(grid))
        is_flat = point.model.largest < 1e-2 and not point.active
        if scores[-1] >= scores.max() - 1e-6 and is_flat:
            raise refusal(point)
        return min(float(grid[np.argmax(scores)]), point.t + 4 * DECADE)

    def refusal(point: PathPoint) -> OptionError:
        if path.span != WIDEST:
            text = f"The evidence has no maximum from {path.span}. Widen {{}}."
            return OptionError(text, ("between", None))
        cause = "noise alone explains the data"
        if point.t < 0:
            cause = "the data's σ is too small"
            if point.active:
                cause = f"the bounds are wrong, or {cause}"
        return OptionError(
            f"The evidence has no maximum: it still rises at {_times(point)}. It seems that "
            f"{cause}. M must be {_proper(path)}."
        )

    point = approach(path, proposal, proposal(point))
    if (best := summit(path, point, log_evidence)) is None:
        raise refusal(point)
    return best


def approach(path: WeightPath, proposal: Callable[[PathPoint], float], t: float) -> PathPoint:
    """Go to t, and on to what each point proposes, until one proposes about itself."""
    for _ in range(12):
        t = path.span.clip(t)
        nearest = min(path.points, key=lambda point: abs(point.t - t))
        if abs(nearest.t - t) <= _SIDE / 2:
            break
        t = proposal(path.at(t))
    return path.at(path.span.clip(nearest.t))


def summit(path: WeightPath, point: PathPoint, score: Score) -> PathPoint | None:
    """Climb to a maximum of the exact score between two lower points, or return None."""
    side = _SIDE
    for _ in range(12):
        three = [path.at(path.span.clip(point.t + step)) for step in (-side, 0, side)]
        best = max(three, key=lambda p: (float(score(p.exact)), p is point))
        if best is point and (three[0] is point or three[2] is point):
            # At an end of the range, a maximum may yet lie between this point and the next.
            side /= 4
            if side < _CLOSE:
                break
            continue
        if best is point:
            # The model has the shape of the peak, so a parabola need only fit its error.
            ts = np.array([p.t for p in three])
            grid = around(point, side, side, _FINE).clip(*path.span)
            errors = [score(p.exact) for p in three] - score(point.predict(ts))
            mended = np.polyval(np.polyfit(ts - point.t, errors, 2), grid - point.t)
            t = float(grid[np.argmax(score(point.predict(grid)) + mended)])
            return point if abs(t - point.t) <= _CLOSE else path.at(t)
        point = best
    return None


def fill_sides(path: WeightPath, chosen: PathPoint) -> list[str]:
    """Fill in the path for a decade to both sides of the choice, and return why it falls short."""
    causes = []
    for side in (1, -1):
        for step, near, far in (DECADE / 2, 0.4, 0.8 * DECADE), (DECADE, DECADE - _FINE, NEARBY):
            try:
                if not any(near <= side * (p.t - chosen.t) <= far for p in path.points):
                    t = chosen.t + side * step
                    path.at(t if path.span == WIDEST else path.span.clip(t))
            except NoMinimizerError as error:
                causes.append(error.cause)
                break
    return causes

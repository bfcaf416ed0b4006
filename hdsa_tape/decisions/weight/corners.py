"""Every corner of the L-curve (ln M, ln R) in a range of weights.

The curve makes the angle φ = arctan(γR/M) with the vertical. A corner is a peak of the curvature,
over which φ rises. The points' models say where those are, and exact values confirm each.

A peak counts if it turns the curve by 10° or more; failing that, the one that turns it most does.
The default range comes from the eigenvalues, so that it does not hang on the present weight. It
starts where the largest λ is 0.1, and goes down by at least 15 decades. It ends sooner where R has
stopped growing, or has tripled below a corner for less than half of M, unless the eigenvalues there
foretell another corner.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsa_tape.decisions.weight import rules
from hdsa_tape.decisions.weight.path import DECADE, LIMIT, WIDEST, PathPoint, Span, WeightPath
from hdsa_tape.errors import InputError, OptionError
from hdsa_tape.inversion.follow import NoMinimizerError

# A point predicts the larger weights far better than the smaller ones.
_DOWN = 1.5 * DECADE
_UP = 3 * DECADE
_DEPTH = 13 * DECADE  # of the default range, below the weight at which three modes are informed
_LEAST_TURN = math.radians(10)  # the step that one noisy mode makes in the curve turns it by less
_LONG_LEG = 3.0  # the growth of R, for less than half of M, after which the estimate is noise
_NEAR = 1e-6  # the distance in t within which a point is at the end of a range
_SAME = 0.5  # the distance in t within which two corners are one


class Corners(NamedTuple):
    """The corners by rising weight, the range that was searched, and why any of it could not be."""

    points: list[PathPoint]
    searched: Span
    causes: list[str]

    @property
    def sharpest(self) -> PathPoint:
        return max(self.points, key=lambda point: float(rules.curvature(point.exact)))


class _Bend(NamedTuple):
    t: float
    turn: float


def find_corners(path: WeightPath, present: PathPoint) -> Corners:
    """Search the path's range, or by default the one that the eigenvalues mark out."""
    if not (present.exact.misfit >= 0 and present.exact.penalty >= 0):
        raise InputError("The L-curve needs a misfit and a regularisation that are not negative.")
    span = _default_span(present) if path.span == WIDEST else path.span
    causes: list[str] = []
    span = _climb(path, span, causes)
    span = _descend(path, span, causes)
    found: list[PathPoint] = []
    for t in _foretold(path.points, span):
        try:
            corner = _confirmed(path, t)
        except NoMinimizerError as error:
            causes.append(f"a corner is foretold near {math.exp(t):.2g}, but {error.cause}")
            continue
        if corner is not None:
            found.append(corner)
    if not found and causes:
        raise NoMinimizerError(causes[0])
    if not found:
        raise OptionError(
            f"The L-curve has no corner from {span}. The data may hold too little noise, or be too "
            "few to show it, or fix the estimate without any regularisation. Try another range "
            "with {}, or {} or {}.",
            ("between", None),
            ("rule", "discrepancy"),
            ("rule", "evidence"),
        )
    found = _distinct(found)
    return Corners(found, Span(min(span.low, found[0].t), max(span.high, found[-1].t)), causes)


def _distinct(corners: list[PathPoint]) -> list[PathPoint]:
    """Keep the sharpest of those that are one, by rising weight. Bounds break a corner in kinks."""
    kept: list[PathPoint] = []
    for corner in sorted(corners, key=lambda point: -float(rules.curvature(point.exact))):
        reach = (DECADE if corner.active or other.active else _SAME for other in kept)
        if all(abs(corner.t - other.t) > r for other, r in zip(kept, reach, strict=True)):
            kept.append(corner)
    return sorted(kept, key=lambda point: point.t)


def _default_span(point: PathPoint) -> Span:
    """Return the weights from where the data inform nothing down to where they inform much.

    The lower end goes by the third eigenvalue, as R may all but ignore a constant or two.
    """
    model = point.model
    if not model.largest_finite > 0:
        return WIDEST
    top = math.log(model.largest_finite)
    infinite = model.rank(2 * model.largest_finite)
    levels = top - np.arange(0, LIMIT, 0.1)
    third = next((x for x in levels if model.rank(math.exp(x)) >= infinite + 3), levels[-1])
    low = min(third - _DEPTH, top - _DEPTH - DECADE)
    return Span(WIDEST.clip(point.t + low), WIDEST.clip(point.t + top + DECADE))


def _climb(path: WeightPath, span: Span, causes: list[str]) -> Span:
    """Visit larger weights until the top is near enough to predict, and return the range left."""
    t = path.points[-1].t
    while t < span.low or t + _UP < span.high:
        t = span.low if t < span.low else t + _UP
        try:
            path.at(t)
        except NoMinimizerError as error:
            if path.span != WIDEST:
                causes.append(error.cause)
            return Span(span.low, span.clip(t))
    return span


def _descend(path: WeightPath, span: Span, causes: list[str]) -> Span:
    """Visit smaller weights, and return the range that is covered.

    Weak weights are slow. So the default range ends early where nothing more is to be expected, and
    goes on only if it has shown no corner.
    """
    is_default = path.span == WIDEST
    lowest = path.points[0]
    while lowest.t > path.span.low + _NEAR:
        if is_default and _is_exhausted(path.points, span):
            break
        if lowest.t <= span.low + _NEAR:
            if _foretold(path.points, span):
                break
            span = Span(path.span.clip(lowest.t - _DOWN), span.high)
        try:
            lowest = path.at(span.clip(lowest.t - _DOWN))
        except NoMinimizerError as error:
            if not (is_default and _foretold(path.points, span)):
                causes.append(error.cause)
            break
    return Span(span.clip(lowest.t), span.high)


def _is_exhausted(points: list[PathPoint], span: Span) -> bool:
    """Say whether smaller weights only add noise or change nothing, and no corner is foretold."""
    point = points[0]
    if any(span.low <= b.t <= point.t and b.turn >= _LEAST_TURN for b in _bends(point, span.low)):
        return False
    exact = point.exact
    below = min(span.low, point.t - _DOWN)
    growth = point.predict(np.array([below])).penalty[0] * math.exp(point.t - below)
    if exact.slope < 1e-3 * exact.penalty and growth < 1.1 * exact.penalty and not point.active:
        return True  # R has stopped growing: the data alone fix the estimate
    if not _foretold(points, Span(point.t, span.high)):
        return False  # the curve is as steep at its very top, where the data move nothing yet
    if point.active and len(points) > 1 and points[1].t - point.t > DECADE:
        # A model knows nothing of the entries that would leave a bound, but the last step does.
        before = points[1].exact.penalty * math.exp(point.t - points[1].t)
        if exact.penalty < _LONG_LEG * before and points[1].exact.misfit < 1.1 * exact.misfit:
            return True
    grid = rules.around(point, 0, LIMIT)
    above = point.predict(grid)
    shrunk = above.penalty * np.exp(point.t - grid) * _LONG_LEG <= exact.penalty
    return bool(np.any(shrunk & (above.misfit <= 2 * exact.misfit)))


def _bends(point: PathPoint, low: float) -> Iterator[_Bend]:
    """Yield each peak of the curvature that a point predicts, from a little under `low` up."""
    grid = rules.around(point, max(point.t - low, 0) + 2 * DECADE, 2 * LIMIT)
    balance = point.predict(grid)
    bend = rules.curvature(balance)
    angle = np.arctan2(balance.penalty, balance.misfit)
    rises = (bend[1:-1] > bend[:-2] * (1 + 1e-7)) & (bend[1:-1] >= bend[2:])
    for peak in 1 + np.flatnonzero(rises & (bend[1:-1] > 1e-3)):
        start = end = peak
        while start > 0 and 0 < bend[start - 1] <= bend[start]:
            start -= 1
        while end < len(grid) - 1 and 0 < bend[end + 1] <= bend[end]:
            end += 1
        yield _Bend(float(grid[peak]), float(angle[end] - angle[start]))


def _foretold(points: list[PathPoint], span: Span) -> list[float]:
    """Return where the corners should be. Each point speaks for the weights up to the next."""
    bends = []
    for i, point in enumerate(points):
        low = point.t - _SAME if i else point.t - DECADE
        high = points[i + 1].t + _SAME if i + 1 < len(points) else LIMIT
        # A model may misplace a corner that is just inside the range.
        low = max(low, span.low - _SAME / 2)
        high = min(high, span.high + _SAME / 2)
        own = [bend for bend in _bends(point, point.t) if low <= bend.t <= high]
        if all(bend.turn < _LEAST_TURN for bend in own) and i + 1 < len(points):
            # Rounding spoils the model at a very weak weight, so the next point is heard too.
            below = _bends(points[i + 1], point.t)
            own += [bend for bend in below if low <= bend.t <= high and bend.turn >= _LEAST_TURN]
        bends += own
    least = min(_LEAST_TURN, max((bend.turn for bend in bends), default=0.0))
    places: list[float] = []
    for bend in reversed(bends):
        if bend.turn >= least and all(abs(bend.t - t) > _SAME for t in places):
            places.append(bend.t)
    return places


def _confirmed(path: WeightPath, t: float) -> PathPoint | None:
    """Return the exact corner near a predicted one, if there is one in the path's range."""

    def proposal(point: PathPoint) -> float:
        near = (b.t for b in _bends(point, point.t) if abs(b.t - t) <= DECADE)
        return min(near, key=lambda other: abs(other - t), default=point.t)

    corner = rules.summit(path, rules.approach(path, proposal, t), rules.curvature)
    if corner is None or not rules.curvature(corner.exact) > 0:
        return None
    return corner

"""Whether residuals are correlated, in time at each station or in space at each time, and how.

Both the test and the estimate look at pairs of near readings, so their cost is linear. Both allow
for the fit, which takes the smooth part of the noise for signal. If the data fix f unknowns for
each reading, they are taken to be the longest waves. Independent noise then leaves residuals with
the variance 1 − f, and the covariance −f g(h) at the lag h, where g is the waves' correlation.

Where the data fix many unknowns, a correlation shows mainly as a low χ², as an overstated σ does.
Where they fix nearly as many as there are readings, it cannot be seen.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.special import chdtri, ndtri

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.analysis.correlated import Correlated
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.leftovers import Leftovers
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.placement import distinct
from hdsa_tape.observations.table import AXES, codes

_CHANCE = 1e-3  # of a false warning, over all the quantities of a fit
_SUPPORTING = 2.5  # standard errors of a correlation, where χ² is already too low
_LEAST = 0.05  # the correlation of neighbours that is worth a word
_LOW = 0.8  # of the χ² that the stated noise would leave
_NEGLIGIBLE = 0.2  # rms residual, in σ: the data are then as good as free of noise
_LARGER = 1.2  # a factor on σ that is worth passing
_ANCHORS = 20_000  # readings whose neighbours are looked up; they show a correlation of 0.02
_CLIP = 3.0  # robust standard deviations
# A fit is no sharp filter: it takes some shorter waves, and leaves some longer ones. This factor on
# its wavenumber is from seeded linear trials.
_BLUR = 1.2
_SHARPNESS = (2.0, 4.0, 16.0)  # from a rough prior's fit to that of a few parameters
_SHARES = np.linspace(0.05, 0.95, 19)


@dataclass(frozen=True, eq=False)
class _Layout:
    """Some `rows` of a fit at their `points`, times or places. Only those of a `group` pair up."""

    in_time: bool
    rows: Indices
    points: Array
    group: Indices

    @property
    def dimension(self) -> int:
        return self.points.shape[1]

    @cached_property
    def extent(self) -> float:
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def neighbours(self) -> tuple[Indices, Indices, Array]:
        """Those of a regular grid: two along each axis."""
        return self.pairs(np.arange(len(self.rows)), 2 * self.dimension)

    @cached_property
    def spacing(self) -> float:
        """That of a grid; and for scattered points, nearly that of a grid as dense."""
        distances = self.neighbours[2]
        return float(np.quantile(distances[distances > 0], 0.75))

    def wavenumber(self, absorbed: float) -> float:
        """Return the one below which lies this share of all the waves that the readings resolve."""
        d = self.dimension
        return 2 * math.pi * (absorbed / _ball(d)) ** (1 / d) / self.spacing

    @cached_property
    def highest(self) -> float:
        """The wavenumber below which lie as many waves as there are readings.

        It takes their density from many neighbours, among which a grid looks like scattered points.
        """
        d = self.dimension
        count = min(10 * d, np.bincount(self.group).max() - 1)
        distances = self.pairs(np.arange(len(self.rows)), count)[2]
        radius = np.median(distances[distances > 0])  # of a ball that holds half of them
        return float(2 * math.pi * (count / 2 / _ball(d) ** 2) ** (1 / d) / radius)

    def of_waves(self, lags: Array, absorbed: float) -> Array:
        """Return g, the correlation of those waves."""
        phase = _BLUR * self.wavenumber(absorbed) * lags
        return np.exp(-(phase**2) / (2 * self.dimension + 4))

    def pairs(self, among: Indices, count: int, hands: int = 1) -> tuple[Indices, Indices, Array]:
        """Return each pair of a reading and one of its `count` nearest once, and their distance.

        The readings are first dealt out into some `hands`, and pair up only within those.
        """
        scaled = (self.points[among] - self.points.min(axis=0)) / self.extent
        apart = hands * self.group[among] + np.arange(len(among)) % hands
        points = np.column_stack([scaled, 4.0 * apart])
        anchors = np.random.default_rng(0).permutation(len(among))[:_ANCHORS]
        found = search_tree(points).query(points[anchors], count + 1, distance_upper_bound=2.0)[1]
        ends = np.sort([np.repeat(anchors, count + 1), found.ravel()], axis=0)
        ends = ends[:, (ends[0] < ends[1]) & (ends[1] < len(among))]
        i, j = among[ends[:, distinct(*ends)[0]]]
        distances = np.linalg.norm(self.points[i] - self.points[j], axis=1)
        return self.rows[i], self.rows[j], distances


def _ball(dimension: int) -> float:
    """Return the volume of the one of radius 1."""
    return math.pi ** (dimension / 2) / math.gamma(dimension / 2 + 1)


def find_correlations(fit: Fit, fitted: float, names: Mapping[str, str]) -> tuple[Correlated, ...]:
    """Return each quantity's correlation, by its name in `names`, if `fitted` unknowns are fixed.

    Only the stronger is named, as one in time unsettles the test in space, and conversely.
    """
    if not fit.has_noise.any():
        return ()
    layouts = {name: list(_layouts(fit.columns, rows)) for name, rows in _quantities(fit)}
    test = _Test(fit, fitted, sum(map(len, layouts.values())))
    found = []
    for name, candidates in layouts.items():
        failed = [layout for layout in candidates if test.fails(layout)]
        if not failed:
            continue
        layout = max(failed, key=test.correlation)
        scale, share, variance = _estimate(layout, fit.scaled, test.is_usual, test.absorbed)
        factor = math.sqrt(variance / fit.loss_variance)
        correlation = Correlated(
            quantity=names.get(name, name),
            in_time=layout.in_time,
            neighbours=test.correlation(layout),
            scale=scale,
            share=share,
            factor=factor if factor >= _LARGER else 1.0,
            absorbed=not test.is_plain(layout),
            stated=name in fit.with_correlation,
        )
        found.append(correlation)
    return tuple(found)


def _quantities(fit: Fit) -> Iterator[tuple[str, Indices]]:
    numbers = codes(fit.columns["quantity"])
    order = np.argsort(numbers, kind="stable")
    for rows in np.split(order, np.cumsum(np.bincount(numbers))[:-1]):
        name = str(fit.columns["quantity"][rows[0]])
        if fit.has_noise[rows[0]] and name not in fit.own:  # which may allow for a correlation
            yield name, rows


def _layouts(columns: Mapping[str, Array], rows: Indices) -> Iterator[_Layout]:
    """Yield one quantity's readings as series in time and as maps, where they have neighbours."""
    places = np.column_stack([columns[axis][rows] for axis in AXES if axis in columns])
    time = np.nan_to_num(columns["time"][rows])
    experiment = codes(columns["experiment"][rows])
    layouts = [_Layout(False, rows, places, distinct(experiment, time)[1])]
    if np.ptp(time):
        series = distinct(experiment, codes(columns["station"][rows]), *places.T)[1]
        layouts.append(_Layout(True, rows, time[:, None], series))
    for layout in layouts:
        if layout.extent and layout.neighbours[2].any():
            yield layout


class _Test:
    """Sets T = Σ rᵢrⱼ over neighbours beside √Σ (rᵢrⱼ)², its spread if the signs are random.

    That needs no normal noise, nor the right σ. `count` tests share the chance of a false warning.
    """

    def __init__(self, fit: Fit, fitted: float, count: int) -> None:
        self._residuals = fit.whitened
        self._pulls = fit.weights * fit.whitened
        self._pulls[fit.outlying] = (fit.weights * fit.isolated)[fit.outlying]
        self._limit = -ndtri(_CHANCE / max(count, 1))
        self.is_usual = fit.has_noise.copy()
        self.is_usual[fit.outlying] = False
        usual = self._residuals[self.is_usual]
        self.absorbed = float(np.clip(fitted / max(len(usual), 1), 1e-9, 0.9))
        # A prior that is weaker than the truth needs takes up to half as much again.
        freedom = len(usual) - 1.5 * fitted
        self._is_close = freedom >= 1 and usual @ usual < chdtri(freedom, 1 - _CHANCE / 10)
        # An outlier of leverage a drags the fit, and so leaves a/(1 − a) of its square in others.
        self._dragged = min(1.0, 3 * self.absorbed) * np.sum(self._pulls[fit.outlying] ** 2)
        self._measured: dict[_Layout, _Products] = {}

    def fails(self, layout: _Layout) -> bool:
        """Say whether neighbours are more alike than independent noise would leave them."""
        products = self._products(layout)
        if products.square < _NEGLIGIBLE**2:
            return False
        if self.is_plain(layout):
            return True
        # A fit that has taken most of the noise for signal shows that by a low χ² as well.
        f = self.absorbed
        is_low = self._is_close and products.square < _LOW * (1 - f)
        expected = -f / (1 - f) * float(layout.of_waves(layout.neighbours[2], f).mean())
        return is_low and products.exceeds(expected, _SUPPORTING)

    def is_plain(self, layout: _Layout) -> bool:
        """Say whether they are correlated with no allowance for the fit."""
        return self._products(layout).exceeds(0.0, self._limit)

    def correlation(self, layout: _Layout) -> float:
        return self._products(layout).correlation

    def _products(self, layout: _Layout) -> _Products:
        if layout not in self._measured:
            self._measured[layout] = self._measure(layout)
        return self._measured[layout]

    def _measure(self, layout: _Layout) -> _Products:
        i, j, _ = layout.neighbours
        usual = self._residuals[layout.rows[self.is_usual[layout.rows]]]
        is_kept = self.is_usual[i] & self.is_usual[j]
        if not is_kept.any():
            return _Products()
        limit = _CLIP * 1.4826 * np.median(np.abs(usual))
        left, right = (self._residuals[k[is_kept]].clip(-limit, limit) for k in (i, j))
        size = (left @ left + right @ right) / 2
        products = left * right
        if not products.any():
            return _Products()
        # The neighbours of an outlier that drags the fit have the other sign.
        beside = self.is_usual[i] != self.is_usual[j]
        dragged = max(0.0, -float(self._pulls[i[beside]] @ self._pulls[j[beside]]))
        dragged += self._dragged * len(i) / len(layout.rows)
        return _Products(
            square=float(np.mean(usual**2)),
            correlation=float(products.sum() / size),
            dragged=float(dragged / size),
            error=float(np.linalg.norm(products) / size),
            skewness=_skewness(i[is_kept], j[is_kept]),
        )


@dataclass(frozen=True)
class _Products:
    """The mean square residual, and the correlation of neighbours with its standard `error`.

    `dragged` is the part of that which outliers may have caused.
    """

    square: float = 0.0
    correlation: float = 0.0
    dragged: float = 0.0
    error: float = 1.0
    skewness: float = 0.0

    def exceeds(self, expected: float, limit: float) -> bool:
        """Test against a normal quantile, with Cornish and Fisher's term for the skewness."""
        limit += self.skewness * (limit**2 - 1) / 6
        return self.correlation - self.dragged - expected > max(_LEAST, limit * self.error)


def _skewness(i: Indices, j: Indices) -> float:
    """Return that of Σ rᵢrⱼ for independent r: each triangle adds 6 to its third moment."""
    size = j.max() + 1
    upper = sparse.csr_array((np.ones(len(i)), (i, j)), shape=(size, size))
    return float(6 * (upper @ upper).multiply(upper).sum() / len(i) ** 1.5)


def _estimate(
    layout: _Layout, residuals: Array, is_usual: Mask, absorbed: float
) -> tuple[float, float, float]:
    """Return the length or time ℓ, the share s, and the variance c² ≥ 1 in units of σ².

    σ states the whole variance, so the residuals need only show how it builds up over short lags.
    That is set beside what `Leftovers` expects, for each ℓ, each s and each sharpness of the fit.
    """
    wavenumber = layout.wavenumber(absorbed)
    lags, counts, halves = _variogram(layout, residuals, is_usual, 1 / wavenumber)
    usual = residuals[layout.rows[is_usual[layout.rows]]]
    variance = max(1.0, float(np.mean(usual**2)) / (1 - absorbed))
    # At this scale, neighbours have a correlation of a few hundredths.
    shortest = layout.spacing * (0.25 if layout.in_time else 0.7)
    lengths = np.geomspace(shortest, layout.extent, 120)
    shares = _SHARES[:, None, None]
    expected = []
    for sharpness in _SHARPNESS:
        left = Leftovers(layout.dimension, layout.highest, absorbed, sharpness, lags)
        smooth = left.of_correlated(lengths, layout.in_time)
        noise = (1 - shares) * left.of_independent() + shares * smooth
        expected.append(variance * noise + left.of_signal())
    positive = np.maximum(expected, 1e-6)
    deviance = (np.log(positive) + halves / positive) @ counts
    _, s, length = np.unravel_index(np.argmin(deviance), deviance.shape)
    return float(lengths[length]), round(float(_SHARES[s]), 2), variance


def _variogram(
    layout: _Layout, residuals: Array, is_usual: Mask, reach: float
) -> tuple[Array, Array, Array]:
    """Return some lags up to about `reach`, and for each the pairs' number and ½ mean (rᵢ − rⱼ)².

    Longer lags come from the neighbours in ever thinner samples.
    """
    d = layout.dimension
    spacing = layout.spacing
    among = np.random.default_rng(0).permutation(np.flatnonzero(is_usual[layout.rows]))
    count = 6 * d if d > 1 else 4
    levels = [layout.pairs(among, count)]
    hands = 1
    while 2 ** len(levels) * spacing < reach and len(among) > 8 * 2**d * hands:
        if len(among) > _ANCHORS * 2**d:
            among = among[: len(among) // 2**d]
        else:
            hands *= 2**d
        levels.append(layout.pairs(among, count, hands))
    i, j, distances = map(np.concatenate, zip(*levels, strict=True))
    classes = np.round(4 * np.log(np.maximum(distances / spacing, 1e-3)))
    which = np.unique(classes, return_inverse=True)[1]
    counts = np.bincount(which).astype(float)
    halves = (residuals[i] - residuals[j]) ** 2 / 2
    return np.bincount(which, distances) / counts, counts, np.bincount(which, halves) / counts

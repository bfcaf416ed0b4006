"""What samples of the indices say of their distribution and of their ranking."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from hdsa_tape.analysis.ranking import LEADERS, keeps_order
from hdsa_tape.decisions.global_indices.summary import Stability
from hdsa_tape.linalg.space import Array, Space

_RESAMPLES = 200


class SampledRanking(NamedTuple):
    """The share of the samples in which each entry is `leading`, and each set index `first`."""

    leading: Array
    first: Array
    stability: Stability


def distribution(samples: Array) -> dict[str, Array]:
    """Describe each row: its mean with Student's 95% interval, its spread and its quantiles."""
    count = samples.shape[1]
    mean = samples.mean(axis=1)
    deviation = samples.std(axis=1, ddof=1)
    half = stdtrit(count - 1, 0.975) * deviation / np.sqrt(count)
    quantiles = np.quantile(samples, [0.05, 0.5, 0.95], axis=1).reshape(3, -1)
    return {
        "mean": mean,
        "low": (mean - half).clip(0),
        "high": mean + half,
        "deviation": deviation,
        **dict(zip(("q05", "median", "q95"), quantiles, strict=True)),
    }


def count_leaders(space: Space) -> int:
    """Return how many indices count as leading: five, but no more than half of them."""
    return max(min(LEADERS, space.size // 2), 1)


def leaders(space: Space, indices: Array) -> Array:
    """Return 1 for the leading indices, and 0 for the others."""
    return space.indicator(space.largest(indices, count_leaders(space)))


def stability(
    space: Space, local: Array, local_sets: Array, indices: Array, sets: Array, seed: int
) -> SampledRanking:
    """Compare the ranking in each sample, a column each, with the local one."""
    count = indices.shape[1]
    leading = np.mean([leaders(space, column) for column in indices.T], axis=0)
    before = dict(zip(space.parts, local_sets, strict=True))
    after = [dict(zip(space.parts, column, strict=True)) for column in sets.T]
    swapped = [not keeps_order(before, sample, tie=0.0) for sample in after]
    overall = leaders(space, indices.mean(axis=1))
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    shared = [space.inner(overall, leaders(space, indices @ weights)) for weights in draws]
    first = np.bincount(sets.argmax(axis=0), minlength=len(sets)) / count
    shares = Stability(
        same_order=1 - float(np.mean(swapped)),
        leaders_kept=float(space.inner(leaders(space, local), leading)) / count_leaders(space),
        resampled=float(np.mean(np.equal(shared, count_leaders(space)))),
    )
    return SampledRanking(leading, first, shares)

"""What samples of the effects and the indices say of their distribution and of their ranking."""

from __future__ import annotations

import numpy as np
from scipy.special import stdtrit

from hdsa_tape.analysis.ranking import LEADERS, keeps_order
from hdsa_tape.decisions.global_indices.summary import Stability
from hdsa_tape.linalg.space import Array, Space

_RESAMPLES = 200
_ROUNDING = 1e-9  # of the largest effect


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


def count_leaders(size: int) -> int:
    """Return how many of so many count as leading: five, but no more than half of them."""
    return max(min(LEADERS, size // 2), 1)


def leading_entries(space: Space, indices: Array) -> Array:
    """Return the share of the samples, a column each, in which an entry is among the leaders."""
    count = count_leaders(space.size)
    return np.mean([space.indicator(space.largest(x, count)) for x in indices.T], axis=0)


def first_in(samples: Array) -> Array:
    """Return the share of the samples, a column each, in which each row is the largest."""
    return np.bincount(samples.argmax(axis=0), minlength=len(samples)) / samples.shape[1]


def stability(local: Array, effects: Array, seed: int) -> Stability:
    """Compare the ranking of the effects in each sample, a column each, with the local one."""
    count = effects.shape[1]
    top = count_leaders(len(local))

    def leaders(sizes: Array) -> set[int]:
        return set(np.argsort(-sizes, kind="stable")[:top].tolist())

    def named(sizes: Array) -> dict[str, float]:
        return {str(p): size for p, size in enumerate(sizes)}

    kept = [keeps_order(named(local), named(x), tie=0.0, zero=_ROUNDING) for x in effects.T]
    shared = [len(leaders(local) & leaders(x)) / top for x in effects.T]
    overall = leaders(effects.mean(axis=1))
    draws = np.random.default_rng(seed).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    return Stability(
        same_order=float(np.mean(kept)),
        leaders_kept=float(np.mean(shared)),
        resampled=float(np.mean([leaders(effects @ weights) == overall for weights in draws])),
    )

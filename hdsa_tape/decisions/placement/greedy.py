"""Choosing groups of readings one after another, each for the most that it adds.

In the coordinates of a sketch the covariance is I. Readings E, in units of their σ, then remove
tr((I + E Eᵀ)⁻¹ E G Eᵀ) from the variance in the norm G, and bring ½ log det(I + E Eᵀ) nats.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.nystrom import Sketch
from hdsa_tape.linalg.space import Array

_SHORTLIST = 8  # the readings that are made exact for each pick, or half as many stations


class GreedyChoice:
    """Chooses among the `groups` of a sketch's readings.

    `gram` gives G in the sketch as it is then; with None, the gain is the information.
    """

    def __init__(self, sketch: Sketch, groups: Indices, gram: Callable[[], Array] | None) -> None:
        self._sketch = sketch
        self._groups = groups
        self._gram = gram
        self._order = np.argsort(groups, kind="stable")
        self._sizes = np.bincount(groups)

    def gains(self, taken: Indices) -> Array:
        """Return the gain of each group, once the rows `taken` have been read."""
        root = _root_after(self._sketch.readings[taken])
        readings = self._sketch.readings @ root
        gram = None if self._gram is None else root @ self._gram() @ root
        starts = np.cumsum(self._sizes) - self._sizes
        gains = np.zeros(len(self._sizes))
        for size in np.unique(self._sizes):
            alike = np.flatnonzero(self._sizes == size)
            rows = self._order[starts[alike, None] + np.arange(size)]
            gains[alike] = _gains(readings[rows], gram)
        # Ranks must agree to the last bit, or a tie would part them.
        return self._sketch.space.comm.bcast(gains.clip(0))

    def picks(self, count: int) -> Iterator[tuple[Indices, float]]:
        """Yield the rows and the gain of each pick: the best of those that have been made exact."""
        taken = np.zeros(0, dtype=int)
        is_exact = np.zeros(len(self._sizes), dtype=bool)
        is_unused = np.ones(len(self._sizes), dtype=bool)
        length = _SHORTLIST if self._sizes.max() == 1 else _SHORTLIST // 2
        for _ in range(count):
            order = np.argsort(-self.gains(taken), kind="stable")
            shortlist = order[(is_unused & ~is_exact)[order]][:length]
            self._make_exact(shortlist)
            is_exact[shortlist] = True
            gains = np.where(is_exact & is_unused, self.gains(taken), -1.0)
            best = np.argmax(gains)
            is_unused[best] = False
            rows = np.flatnonzero(self._groups == best)
            taken = np.append(taken, rows)
            yield rows, float(gains[best])

    def _make_exact(self, groups: Indices) -> None:
        rows = np.flatnonzero(np.isin(self._groups, groups))
        weights = np.zeros((len(self._groups), len(rows)))
        weights[rows, np.arange(len(rows))] = 1
        self._sketch.add_readings(weights)


def _root_after(readings: Array) -> Array:
    """Return (I + EᵀE)^(−1/2), the root of the covariance that the readings E leave."""
    _, values, vectors = np.linalg.svd(readings, full_matrices=False)
    shrinking = 1 - 1 / np.hypot(1, values)
    return np.eye(readings.shape[1]) - (vectors.T * shrinking) @ vectors


def _gains(E: Array, gram: Array | None) -> Array:
    """Return the gain of each of a stack of matrices E."""
    transposed = E.transpose(0, 2, 1)
    covariance = np.eye(E.shape[1]) + E @ transposed
    if gram is None:
        return np.linalg.slogdet(covariance)[1] / 2
    felt = np.tensordot(E, gram, 1) @ transposed
    return np.trace(np.linalg.solve(covariance, felt), axis1=1, axis2=2)

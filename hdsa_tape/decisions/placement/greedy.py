"""Choosing groups of readings one after another, each for the most that it adds.

In the coordinates of a sketch the covariance is I. Readings E whose errors have the covariance S
then remove tr((S + E Eᵀ)⁻¹ E G Eᵀ) from the variance in the norm G, and bring
½ log det(I + S⁻¹E Eᵀ) nats.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.decisions.placement.errors import NewErrors
from hdsa_tape.linalg.nystrom import Sketch
from hdsa_tape.linalg.space import Array

_SHORTLIST = 8  # the readings that are made exact for each pick, or half as many stations


class GreedyChoice:
    """Chooses among the `groups` of a sketch's readings.

    `gram` gives G in the sketch as it is then; with None, the gain is the information.
    """

    def __init__(
        self, sketch: Sketch, groups: Indices, gram: Callable[[], Array] | None, errors: NewErrors
    ) -> None:
        self._sketch = sketch
        self._groups = groups
        self._gram = gram
        self._errors = errors
        self._sizes = np.bincount(groups)
        self._batches = list(_batches(groups, errors))
        self._shared: dict[int, Array] = {}  # the columns of S for the rows that were taken

    def gains(self, taken: Indices) -> Array:
        """Return the gain of each group, once the rows `taken` have been read."""
        readings = self._sketch.readings
        known = self._errors.whitened(taken, readings[taken])
        foreseen = self._foreseen(taken)
        if len(foreseen):
            readings = readings - foreseen.T @ known
        root = _root_after(known)
        readings = readings @ root
        gram = None if self._gram is None else root @ self._gram() @ root
        gains = np.zeros(len(self._sizes))
        for groups, rows, covariance in self._batches:
            is_open = ~np.isin(groups, self._groups[taken])
            along = foreseen.T[rows[is_open]]
            left = covariance[is_open] - along @ along.transpose(0, 2, 1)
            gains[groups[is_open]] = _gains(readings[rows[is_open]], left, gram)
        # Ranks must agree to the last bit, or a tie would part them.
        return self._sketch.space.comm.bcast(gains.clip(0))

    def _foreseen(self, taken: Indices) -> Array:
        """Return the covariance of the whitened errors of the rows `taken` with every error."""
        everyone = np.arange(len(self._groups))
        if not (len(taken) and self._errors.is_correlated):
            return np.zeros((0, len(everyone)))
        new = taken[~np.isin(taken, list(self._shared))]
        self._shared |= zip(new.tolist(), self._errors.covariance(everyone, new).T, strict=True)
        return self._errors.whitened(taken, np.array([self._shared[row] for row in taken]))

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


class _Batch(NamedTuple):
    """Some `groups` of one size, and for each its `rows` and their block of S."""

    groups: Indices
    rows: Indices
    covariance: Array


def _batches(groups: Indices, errors: NewErrors) -> Iterator[_Batch]:
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        rows = order[starts[alike, None] + np.arange(size)]
        covariance = errors.variances[rows, None] * np.eye(size)
        if errors.is_correlated and size > 1:
            covariance = np.array([errors.covariance(some, some) for some in rows])
        yield _Batch(alike, rows, covariance)


def _root_after(readings: Array) -> Array:
    """Return (I + EᵀE)^(−1/2), the root of the covariance that the readings E leave."""
    _, values, vectors = np.linalg.svd(readings, full_matrices=False)
    shrinking = 1 - 1 / np.hypot(1, values)
    return np.eye(readings.shape[1]) - (vectors.T * shrinking) @ vectors


def _gains(E: Array, S: Array, gram: Array | None) -> Array:
    """Return the gain of each of a stack of matrices E and S."""
    transposed = E.transpose(0, 2, 1)
    covariance = S + E @ transposed
    if gram is None:
        return (np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(S)[1]) / 2
    felt = np.tensordot(E, gram, 1) @ transposed
    return np.trace(np.linalg.solve(covariance, felt), axis1=1, axis2=2)

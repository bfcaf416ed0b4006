"""The errors of readings yet to be made, given those of the readings that J has.

A new error e is predicted from the old ones as A e_old. So the new reading less A times the old
ones has the Jacobian C − A C_old, and an error that is independent of theirs, of covariance S.
All is in units of σ. Under a loss, the independent part of an error has 1/Eρ″ times its variance.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse
from scipy.linalg import solve

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.network import Network
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.placement import distinct, steps_of
from hdsa_tape.observations.table import Observations, fold

EXACT = 1500
"""Up to so many old readings in a map or a series, all of them predict a new error."""

NEAREST = 64
"""Of more, so many do."""

_JITTER = 1e-9  # the variance left to a reading that repeats another exactly
_CHUNK = 2_000_000  # correlations that are held at once


class NewErrors:
    """A and S, for some candidates.

    `networks` has the one that reads each quantity, and `used` the rows of each that J holds.

    Attributes
    ----------
    old, prediction
        For each table that has any, the old readings that A takes; and A, over all those in turn.
    variances
        The diagonal of S.
    is_exact
        Whether every old reading counts, and not only the `NEAREST`.
    """

    def __init__(
        self, new: Observations, networks: Mapping[str, Network], used: Mapping[Noise, Mask]
    ) -> None:
        self.variances = np.ones(len(new))
        self.old: list[tuple[Noise, Indices]] = []
        self._sets: list[_Set] = []
        blocks = [sparse.csr_array((len(new), 0))]
        for name, network in networks.items():
            noise = network.noise
            rows = np.flatnonzero(new.quantity == name)
            self.variances[rows] = 1 / noise.loss_of(name).expected_curvature
            if noise.correlation_of(name) is None:
                continue
            old = np.flatnonzero((noise.table.quantity == name) & used.get(noise, False))
            sets = list(_sets(network, name, new, rows, old))
            self._sets += sets
            self.old.append((noise, np.concatenate([one.old_rows for one in sets])))
            weights = sparse.block_diag([one.weights for one in sets], format="coo")
            places = np.concatenate([one.rows for one in sets])[weights.row]
            shape = len(new), weights.shape[1]
            blocks.append(sparse.csr_array((weights.data, (places, weights.col)), shape=shape))
        self.prediction = sparse.hstack(blocks, format="csr")
        self.is_exact = all(one.is_exact for one in self._sets)
        self._set_of = np.full(len(new), -1)
        self._position = np.zeros(len(new), dtype=int)
        for number, one in enumerate(self._sets):
            self._set_of[one.rows] = number
            self._position[one.rows] = np.arange(len(one.rows))
            self.variances[one.rows] = one.variances

    @property
    def is_correlated(self) -> bool:
        return bool(self._sets)

    def covariance(self, rows: Indices, columns: Indices) -> Array:
        """Return a block of S."""
        found = (rows[:, None] == columns) * self.variances[rows, None]
        for number in np.intersect1d(self._set_of[rows], self._set_of[columns]):
            i = np.flatnonzero(self._set_of[rows] == number)
            j = np.flatnonzero(self._set_of[columns] == number)
            if number >= 0 and not (len(i) == len(j) == 1 and rows[i[0]] == columns[j[0]]):
                positions = self._position[rows[i]], self._position[columns[j]]
                found[np.ix_(i, j)] = self._sets[number].covariance(*positions)
        return found

    def whitened(self, rows: Indices, block: Array) -> Array:
        """Return L⁻¹ `block`, where L Lᵀ is S on some rows, so each adds to those before it."""
        return np.linalg.solve(np.linalg.cholesky(self.covariance(rows, rows)), block)


def _sets(
    network: Network, name: str, new: Observations, rows: Indices, old: Indices
) -> Iterator[_Set]:
    """Yield the maps, or the places of the loggers, that one quantity's candidates belong to."""
    noise = network.noise
    correlation = noise.correlation_of(name)
    assert correlation is not None
    tables = [_Rows.of(network, name, *pair) for pair in ((new, rows), (noise.table, old))]
    if correlation.length is None:
        keys = np.vstack([table.coordinates for table in tables])
    else:
        keys = np.concatenate([table.time for table in tables])[:, None]
    labels = distinct(*keys.T)[1]
    of_new = _by_label(labels[: len(rows)])
    of_old = _by_label(labels[len(rows) :])
    for label, some in of_new.items():
        others = of_old.get(label, np.zeros(0, dtype=int))
        yield _Set(noise, name, tables[0][some], tables[1][others])


def _by_label(labels: Indices) -> dict[int, Indices]:
    order = np.argsort(labels, kind="stable")
    found, starts = np.unique(labels[order], return_index=True)
    return dict(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


@dataclass(frozen=True)
class _Rows:
    """The columns of some `rows` of a table that decide their correlation, in any order."""

    rows: Indices
    quantity: Array
    experiment: Array
    station: Array
    coordinates: Array
    time: Array

    @classmethod
    def of(cls, network: Network, name: str, table: Observations, rows: Indices) -> _Rows:
        """In a map, a time is that at which the model is read."""
        correlation = network.noise.correlation_of(name)
        times = {fold(key): grid for key, grid in network.times.items()}[name]
        time = np.nan_to_num(table.time[rows])
        if correlation and correlation.length and times is not None and len(rows):
            steps, shares, _ = steps_of(table, rows, times, True, not network.interpolate)
            time = np.where(shares == 1, times[steps], time)
        names = table.quantity[rows], table.experiment[rows], table.station[rows]
        return cls(rows, *names, table.coordinates[rows], time)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, some: Indices | slice) -> _Rows:
        return _Rows(*(column[some] for column in vars(self).values()))


class _Set:
    """Candidates whose errors are correlated only with each other, and with some old readings.

    Attributes
    ----------
    rows, old_rows
        The candidates, and the rows of the table that predict their errors.
    weights, variances
        Their block of A, and their diagonal of S.
    """

    def __init__(self, noise: Noise, name: str, new: _Rows, old: _Rows) -> None:
        correlation = noise.correlation_of(name)
        assert correlation is not None
        self._noise = noise
        widening = 1 / noise.loss_of(name).expected_curvature
        # Without an independent part, the loss acts on the steps of the series.
        self._scale = widening if correlation.share == 1 else 1.0
        self._own = widening * (1 - correlation.share) + _JITTER
        self._new = new
        self.rows = new.rows
        self.is_exact = len(old) <= EXACT
        whole = self._own + self._scale * correlation.share
        if self.is_exact:
            weights, explained = self._kriged(new, old)
            self.weights = sparse.csr_array(weights)
        else:
            self.weights, explained = self._from_nearest(new, old, correlation.length is None)
        needed = np.unique(self.weights.indices)
        self.weights = self.weights[:, needed]
        self._old = old[needed]
        self.old_rows = self._old.rows
        self.variances = np.maximum(whole - explained, self._own)

    def _shared(self, one: _Rows, other: _Rows) -> Array:
        """Return the covariance of the correlated parts."""
        if not (len(one) and len(other)):
            return np.zeros((len(one), len(other)))
        # They have all the columns of a table that it reads.
        return self._scale * self._noise.correlations(*cast(list[Observations], [one, other]))

    def _kriged(self, new: _Rows, old: _Rows) -> tuple[Array, Array]:
        """Return the weights on some old readings, and the variance that they explain."""
        across = self._shared(old, new)
        among = self._shared(old, old) + self._own * np.eye(len(old))
        weights = solve(among, across, assume_a="sym") if len(old) else across
        return weights.T, np.sum(weights * across, axis=0)

    def _from_nearest(
        self, new: _Rows, old: _Rows, in_time: bool
    ) -> tuple[sparse.csr_array, Array]:
        ours, theirs = (x.time[:, None] if in_time else x.coordinates for x in (new, old))
        nearest = search_tree(theirs).query(ours, NEAREST)[1]
        found = [self._kriged(new[i : i + 1], old[some]) for i, some in enumerate(nearest)]
        weights, explained = map(np.concatenate, zip(*found, strict=True))
        places = np.repeat(np.arange(len(new)), NEAREST), nearest.ravel()
        return sparse.csr_array((weights.ravel(), places), (len(new), len(old))), explained

    def covariance(self, rows: Indices, columns: Indices) -> Array:
        """Return that of e − A e_old, between the candidates at some positions."""
        left = self.weights[rows]
        right = self.weights[columns]
        i = np.unique(left.indices)
        ours = self._new[rows]
        theirs = self._new[columns]
        found = self._shared(ours, theirs) - left[:, i] @ self._shared(self._old[i], theirs)
        if not self.is_exact:  # then e − A e_old is not quite independent of e_old
            j = np.unique(right.indices)
            found -= self._times(ours, self._old[j], right[:, j])
            found += left[:, i] @ self._times(self._old[i], self._old[j], right[:, j])
            found += self._own * (left @ right.T).toarray()
        return np.where(rows[:, None] == columns, self.variances[rows, None], found)

    def _times(self, one: _Rows, other: _Rows, weights: sparse.csr_array) -> Array:
        """Return `_shared` times the transpose of some weights."""
        step = max(1, _CHUNK // max(len(other), 1))
        chunks = (one[start : start + step] for start in range(0, max(len(one), 1), step))
        return np.vstack([self._shared(chunk, other) @ weights.T for chunk in chunks])

"""The errors of each sensor's readings, written in terms of independent ones."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.linalg import cholesky, cholesky_banded, solve_banded

from hdsa_tape.aliases import Indices
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.observations.noise.correlation import Correlation
from hdsa_tape.observations.noise.kriging import EXACT
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.table import codes
from hdsa_tape.uncertainty.data import StatedData


class _Root(Protocol):
    """L, for the correlation L Lᵀ of some `rows` of a table."""

    @property
    def rows(self) -> Indices: ...

    def apply(self, block: Array, transpose: bool) -> Array: ...


class SensorErrors:
    """T = σ L σ⁻¹, where L Lᵀ is the correlation among the readings of each sensor.

    It does not mix sensors. So the variance that one causes is Σ (σⱼ ‖D T eⱼ‖)² over its readings,
    and T is the identity if their errors are independent.

    Attributes
    ----------
    within, between
        Whether any errors are correlated within a sensor, and between sensors.
    approximate
        Whether a map is so large that its correlation is approximated.
    """

    def __init__(self, space: Space, stated: list[StatedData]) -> None:
        self._space = space
        roots = [(data, list(_roots(data.noise))) for data in stated]
        self._roots = [(data, some) for data, some in roots if some]
        self.within = bool(self._roots)
        self.between = any(_ties_sensors(data.noise) for data in stated)
        self.approximate = any(_has_large_map(data.noise) for data in stated)

    def apply(self, block: Array, *, transpose: bool = False) -> Array:
        """Apply T, or Tᵀ, to columns of this rank's data."""
        if not self._roots:
            return block
        block = block.copy()
        for data, roots in self._roots:
            deviations = data.noise.deviations[:, None] ** (-1 if transpose else 1)
            whole = np.zeros((len(deviations), block.shape[1]))
            whole[data.rows] = block[data.entries]
            whole = self._space.sum(whole) / deviations
            for root in roots:
                whole[root.rows] = root.apply(whole[root.rows], transpose)
            block[data.entries] = (deviations * whole)[data.rows]
        return block


def _sensors(noise: Noise, rows: Indices) -> Indices:
    return codes(noise.table.quantity[rows], *noise.table.coordinates[rows].T)


def _roots(noise: Noise) -> Iterator[_Root]:
    for name, correlation in noise.statement.correlations.items():
        rows = np.flatnonzero(noise.table.quantity == name)
        if correlation.time is not None and len(rows):
            yield _Loggers.of(noise, rows, correlation)
    for covered, matrix in noise.statement.matrices:
        sensor = _sensors(noise, covered)
        for number in np.flatnonzero(np.bincount(sensor) > 1):
            own = np.flatnonzero(sensor == number)
            yield _Matrix(covered[own], cholesky(matrix[np.ix_(own, own)], lower=True))


def _ties_sensors(noise: Noise) -> bool:
    if any(given.length is not None for given in noise.statement.correlations.values()):
        return True
    sensors = ((_sensors(noise, rows), matrix) for rows, matrix in noise.statement.matrices)
    return any(matrix[sensor[:, None] != sensor].any() for sensor, matrix in sensors)


def _has_large_map(noise: Noise) -> bool:
    table = noise.table
    names = [name for name, given in noise.statement.correlations.items() if given.length]
    rows = np.isin(table.quantity, names)
    maps = codes(table.quantity[rows], table.experiment[rows], np.nan_to_num(table.time[rows]))
    return bool(len(maps) and np.bincount(maps).max() > EXACT)


@dataclass(frozen=True)
class _Matrix:
    rows: Indices
    factor: Array

    def apply(self, block: Array, transpose: bool) -> Array:
        return (self.factor.T if transpose else self.factor) @ block


@dataclass(frozen=True)
class _Loggers:
    """L = Φ⁻¹K, at a linear cost, for series that follow one another.

    (Φe)ₖ = eₖ − φₖ eₖ₋₁, with the `memory` φₖ = exp(−Δtₖ/τ). For the share s, that has the
    tridiagonal covariance K Kᵀ = s diag(1 − φ²) + (1 − s) ΦΦᵀ. `factor` has the two bands of K.
    """

    rows: Indices
    memory: Array
    factor: Array

    @classmethod
    def of(cls, noise: Noise, rows: Indices, correlation: Correlation) -> _Loggers:
        table = noise.table
        series = codes(table.experiment[rows], table.station[rows], *table.coordinates[rows].T)
        order = np.lexsort((table.time[rows], series))
        gaps = np.where(np.diff(series[order]) == 0, np.diff(table.time[rows[order]]), np.inf)
        memory = np.exp(-gaps / correlation.time)
        share = correlation.share
        diagonal = np.append(1.0, 1 + (1 - 2 * share) * memory**2)
        below = np.append((share - 1) * memory, 0.0)
        return cls(rows[order], memory, cholesky_banded(np.array([diagonal, below]), lower=True))

    def apply(self, block: Array, transpose: bool) -> Array:
        ones = np.ones(len(block))
        diagonal, below = self.factor[:, :, None]
        if transpose:
            solved = solve_banded((0, 1), np.array([np.append(0.0, -self.memory), ones]), block)
            image = diagonal * solved
            image[:-1] += below[:-1] * solved[1:]
            return image
        image = diagonal * block
        image[1:] += below[:-1] * block[:-1]
        return solve_banded((1, 0), np.array([ones, np.append(-self.memory, 0.0)]), image)

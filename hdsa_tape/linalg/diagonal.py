"""The diagonal and the trace of a covariance that is known by its products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

FEW = 5000
"""The most unknowns for which the variance takes one product each, and no sampling."""

_WIDTH = 200


@dataclass(frozen=True)
class Variance:
    """diag(Γ), tr(W_z Γ), and the relative sampling error of a typical entry of the first."""

    pointwise: Array
    total: float
    error: float = 0.0


def variance_of(space: Space, operator: Operator, weight: Operator) -> Variance:
    """Return the variance of a positive semidefinite Γ: exact for few unknowns, else sampled."""
    return (_by_columns if space.size <= FEW else _by_probes)(space, operator, weight)


def variance_of_factor(space: Space, factor: Array, weight: Operator) -> Variance:
    """Return the variance of F Fᵀ."""
    total = column_inner(space, factor, weight(factor)).sum()
    return Variance(np.sum(factor**2, axis=1), float(total))


def _by_columns(space: Space, operator: Operator, weight: Operator) -> Variance:
    pointwise = np.zeros(space.local_size)
    total = 0.0
    for start in range(0, space.size, _WIDTH):
        units = np.eye(space.local_size, min(_WIDTH, space.size - start), space.offset - start)
        columns = operator(units)
        pointwise += np.sum(units * columns, axis=1)
        total += float(np.sum(units * weight(columns)))
    return Variance(pointwise, space.sum(total))


def _by_probes(space: Space, operator: Operator, weight: Operator) -> Variance:
    """Take the smooth part exactly, by Nyström's method, and probe the rest with random signs."""
    sketch = operator(space.random(_WIDTH, seed=0))
    image = operator(sketch)
    core = space.inner(sketch, image)
    values, rotation = np.linalg.eigh((core + core.T) / 2)
    kept = values > 1e-12 * values[-1]
    factor = image @ (rotation[:, kept] / np.sqrt(values[kept]))
    smooth = variance_of_factor(space, factor, weight)
    signs = np.sign(space.random(2 * _WIDTH, seed=1))
    rest = operator(signs) - factor @ space.inner(factor, signs)
    pointwise = smooth.pointwise + np.mean(signs * rest, axis=1)
    total = smooth.total + float(column_inner(space, signs, weight(rest)).mean())
    error = space.norm(np.std(signs * rest, axis=1)) / np.sqrt(signs.shape[1])
    return Variance(pointwise, total, float(error / (space.norm(pointwise) or 1.0)))

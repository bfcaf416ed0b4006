"""The diagonal and the trace of a covariance that is known by its products."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hdsa_tape.linalg.field_scales import field_scales
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

FEW = 5000
"""The most unknowns for which the variance takes one product each, and no sampling."""

_WIDTH = 200


@dataclass(frozen=True)
class Variance:
    """diag(Γ), tr(W Γ) for some weights W, and the relative sampling error of a typical Γᵢᵢ."""

    pointwise: Array
    totals: Array
    error: float = 0.0


def variance_of(space: Space, operator: Operator, weights: Sequence[Operator]) -> Variance:
    """Return the variance of a positive semidefinite Γ: exact for few unknowns, else sampled."""
    return (_by_columns if space.size <= FEW else _by_probes)(space, operator, weights)


def variance_of_factor(space: Space, factor: Array, weights: Sequence[Operator]) -> Variance:
    """Return the variance of F Fᵀ."""
    return Variance(np.sum(factor**2, axis=1), traces(space, factor, factor, weights))


def traces(space: Space, left: Array, right: Array, weights: Sequence[Operator]) -> Array:
    """Return tr(Lᵀ W R) for each weight."""
    if not left.shape[1]:
        return np.zeros(len(weights))
    return np.array([column_inner(space, left, weight(right)).sum() for weight in weights])


def _by_columns(space: Space, operator: Operator, weights: Sequence[Operator]) -> Variance:
    pointwise = np.zeros(space.local_size)
    totals = np.zeros(len(weights))
    for start in range(0, space.size, _WIDTH):
        units = np.eye(space.local_size, min(_WIDTH, space.size - start), space.offset - start)
        columns = operator(units)
        pointwise += np.sum(units * columns, axis=1)
        totals += traces(space, units, columns, weights)
    return Variance(pointwise, totals)


def _by_probes(space: Space, operator: Operator, weights: Sequence[Operator]) -> Variance:
    """Take the smooth part exactly, by Nyström's method, and probe the rest with random signs.

    Both work on S⁻¹Γ S⁻¹, where S holds the scale of each field.
    """
    scales = field_scales(space, operator)[:, None]

    def balanced(block: Array) -> Array:
        return operator(block / scales) / scales

    sketch = balanced(space.random(_WIDTH, seed=0))
    image = balanced(sketch)
    core = space.inner(sketch, image)
    values, rotation = np.linalg.eigh((core + core.T) / 2)
    kept = values > 1e-12 * values[-1]
    factor = image @ (rotation[:, kept] / np.sqrt(values[kept]))
    signs = np.sign(space.random(2 * _WIDTH, seed=1))
    rest = balanced(signs) - factor @ space.inner(factor, signs)
    pointwise = np.sum(factor**2, axis=1) + np.mean(signs * rest, axis=1)
    totals = traces(space, scales * factor, scales * factor, weights)
    totals += traces(space, scales * signs, scales * rest, weights) / signs.shape[1]
    error = space.norm(np.std(signs * rest, axis=1)) / np.sqrt(signs.shape[1])
    error /= space.norm(pointwise) or 1.0
    return Variance(scales[:, 0] ** 2 * pointwise, totals, float(error))

"""How much of a forecast's variance goes with one parameter, from draws of their posterior.

The share of θₚ is Var E[Q | θₚ] / Var Q, which is Sobol's first-order index under the posterior.
E[Q | θₚ] is fitted by regression. A field has too many entries for that, so it is known by a few
features: the one that explains most of Q if the posterior is normal, and its prior's leading modes.
What those miss is left out, so the share of a field errs on the low side.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from hdsa_tape.linalg.recurrence import conjugate_gradients
from hdsa_tape.linalg.space import Array, Operator, column_inner, identity
from hdsa_tape.objective.joint import Joint
from hdsa_tape.problem.covariance import Covariance

MODES = 8
"""The most features of a parameter that serve all forecasts. With no more entries, it is whole."""

_POWER_STEPS = 4
_SOLVE_STEPS = 30
_BLOCKS = 20  # of consecutive draws, which are nearly independent of each other
_KNOTS = 3, 9
_DRAWS_FOR_A_TERM = 10
_ROUNDING = 1e-10


class Share(NamedTuple):
    """A share of a variance, and its standard error."""

    value: float
    error: float


def features_of(
    name: str, sigma: Covariance, joint: Joint, covariance: Operator, slopes: Array
) -> Array:
    """Return columns whose products with (z, ξ) are a parameter's features.

    The first go with the `slopes` of the forecasts, one each. `covariance` is that of (z, ξ).
    """
    own = np.zeros((sigma.space.local_size, 1))
    own[sigma.space.rows[name]] = 1
    own[sigma.diagonal == 0] = 0
    modes = _modes(sigma, name, own)
    on_modes = joint.load(np.zeros((joint.z.stop, modes.shape[1])), modes)
    return np.hstack([_best_linear(name, sigma, joint, covariance, slopes, own), on_modes])


def _modes(sigma: Covariance, name: str, own: Array) -> Array:
    """Return a parameter's entries if they are few, or else about the leading modes of its Σ."""
    space = sigma.space
    if space.count(own) <= MODES:
        return identity(space, own[:, 0])
    block = own * space.random(MODES, seed=0)
    for _ in range(_POWER_STEPS):
        block = sigma.marginal(name, block)
        gram = space.inner(block, block)
        gram += _ROUNDING * np.trace(gram) * np.eye(MODES)  # Σ may have a lower rank
        block = block @ np.linalg.inv(np.linalg.cholesky(gram)).T
    return block


def _best_linear(
    name: str, sigma: Covariance, joint: Joint, covariance: Operator, slopes: Array, own: Array
) -> Array:
    """Return Rᵀa, where R C Rᵀa = R C q and R takes the parameter out of (z, ξ).

    Unless it is correlated with others, R takes its ξ, in which few steps solve this.
    """
    space = sigma.space
    is_alone = not any(name in group and len(group) > 1 for group in sigma.groups)
    scales = own if is_alone else own / np.sqrt(np.where(own > 0, sigma.diagonal[:, None], 1.0))

    def take(block: Array) -> Array:
        return scales * (block[joint.xi] if is_alone else sigma.root(block[joint.xi]))

    def put(block: Array) -> Array:
        on_xi = scales * block if is_alone else sigma.root(scales * block, transpose=True)
        return np.vstack([np.zeros((joint.z.stop, block.shape[1])), on_xi])

    weights, _ = conjugate_gradients(
        space,
        lambda block: take(covariance(put(block))),
        np.copy,
        take(covariance(slopes)),
        norm=lambda block: np.sqrt(column_inner(space, block, block)),
        tolerance=1e-2,
        limit=_SOLVE_STEPS,
    )
    return put(weights)


def share_of(values: Array, linear: Array, modes: Array) -> Share:
    """Return the share of the variance of some draws, in their order, that features explain.

    Of several regressions it takes the one that best predicts blocks of draws that it has not seen.
    Those errors overstate the residual by about as much as the fit's own understate it, so the two
    are averaged. The scatter between the blocks gives the error.
    """
    values = _standardized(values[:, None])[:, 0]
    edges = [len(values) * k // _BLOCKS for k in range(_BLOCKS + 1)]
    blocks = [slice(*ends) for ends in pairwise(edges)]
    designs = _designs(_standardized(linear[:, None]), _standardized(modes))
    fits = [
        _residuals(design, values, blocks)
        for design in designs
        if _DRAWS_FOR_A_TERM * design.shape[1] <= len(values)
    ]
    seen, unseen = min(fits, key=lambda fit: fit[1] @ fit[1])
    squares = (seen**2 + unseen**2) / 2
    left = squares.mean()
    influence = [np.mean(squares[rows] - left * values[rows] ** 2) for rows in blocks]
    error = np.std(influence, ddof=1) / np.sqrt(_BLOCKS)
    return Share(float(np.clip(1 - left, 0, 1)), float(error))


def _standardized(columns: Array) -> Array:
    deviations = columns.std(axis=0)
    return (columns - columns.mean(axis=0)) / np.where(deviations > 0, deviations, 1.0)


def _designs(linear: Array, modes: Array) -> Iterator[Array]:
    """Yield the terms of each regression: lines, parabolas and splines, in one feature or all."""
    ones = np.ones_like(linear)
    for features in (linear, np.hstack([linear, modes])):
        straight = np.hstack([ones, features])
        curved = np.hstack([straight, features**2])
        yield straight
        yield curved
        for count in _KNOTS:
            knots = np.quantile(features, np.arange(1, count + 1) / (count + 1), axis=0)
            yield np.hstack([curved, *(np.maximum(features - knot, 0) for knot in knots)])
    products = [a * b for a, b in combinations(modes.T, 2)]
    yield np.column_stack([curved, *products])


def _residuals(design: Array, values: Array, blocks: list[slice]) -> tuple[Array, Array]:
    """Return those of the fit to all draws, and for each block those of the fit to the others."""

    def solve(gram: Array, loads: Array) -> Array:
        return np.linalg.pinv(gram, _ROUNDING, hermitian=True) @ loads

    gram = design.T @ design
    loads = design.T @ values
    unseen = np.zeros_like(values)
    for rows in blocks:
        own = design[rows]
        weights = solve(gram - own.T @ own, loads - own.T @ values[rows])
        unseen[rows] = values[rows] - own @ weights
    return values - design @ solve(gram, loads), unseen

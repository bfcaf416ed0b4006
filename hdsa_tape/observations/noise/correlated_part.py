"""The b that makes Σ ρ(w − A b) + ½ |B b|² least, for a loss that is not quadratic.

Newton's steps are damped towards those of reweighting, which puts ρ′/r for ρ″. That goes downhill
from anywhere, but slowly. The start depends on w alone, so b is a function of w even where the loss
allows several minima.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import cg

from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.noise.dependence import Dependence, on_columns

_MOST_STEPS = 500
_ITERATIONS = 1000  # of conjugate gradients, whose every iterate leads downhill
_ROUGH = 1e-2  # the relative error of a step
# Steps in r: after which the error is rounding; whose gain is lost in it; that need no damping.
_SETTLED = 1e-10
_SMALL = 1e-5
_NEAR = 0.1
_LEAST_DAMPING = 1e-3


class _IndefiniteError(Exception):
    """The function does not curve upwards along some direction."""


def _step(dependence: Dependence, weights: Array, load: Array) -> Array | None:
    """Return about K⁻¹ times the load, or None if K is not positive definite."""
    if not dependence.is_balanced:
        factor = dependence.factor(weights)
        return factor.solve(load) if (factor.U.diagonal() > 0).all() else None

    def times(x: Array) -> Array:
        y = dependence.times(weights, x)
        if np.vdot(x, y) < 0:
            raise _IndefiniteError
        return y

    matrix = on_columns(times, (len(load), 1))
    rough = on_columns(dependence.preconditioner(weights), (len(load), 1))
    try:
        return np.asarray(cg(matrix, load, rtol=_ROUGH, maxiter=_ITERATIONS, M=rough)[0])
    except _IndefiniteError:
        return None


def least_under_loss(
    dependence: Dependence, loss: Callable[[int, Array], Array], w: Array, b: Array
) -> Array:
    """Return it, starting from b. `loss(n, r)` is the n-th derivative of ρ."""
    spread = dependence.spread
    root = dependence.root

    def total(b: Array) -> float:
        return float(loss(0, w - spread @ b).sum() + np.sum((root @ b) ** 2) / 2)

    scale = 1 + 1e-3 * np.abs(w).max()
    least = total(b)
    if not np.isfinite(least):
        return b
    damping = 1.0
    for _ in range(_MOST_STEPS):
        r = w - spread @ b
        slope = loss(1, r)
        bend = loss(2, r)
        secant = np.maximum(np.divide(slope, r, out=bend.copy(), where=r != 0), bend).clip(0)
        load = spread.T @ slope - root.T @ (root @ b)
        step = _step(dependence, bend + damping * (secant - bend), load)
        if step is not None:
            size = np.abs(spread @ step).max()
            if size <= _SETTLED * scale:
                return b + step
            trial = total(b + step)
            if trial <= least or size <= _SMALL * scale:
                b = b + step
                least = trial
                damping = damping / 4 if damping > _LEAST_DAMPING and size > _NEAR else 0.0
                continue
        damping = max(4 * damping, 16 * _LEAST_DAMPING)
    raise SolveError("the correlated part of the residuals was not found under this loss")

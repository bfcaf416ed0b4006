"""D Σ Dᵀ: the covariance that θ ~ N(0, Σ) gives the estimate. Σ = L Lᵀ, and θ = Lξ.

Each function returns a Z with Z Zᵀ = D Σ Dᵀ.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.curvature.protocol import Factors, Gaussian, Informed, Inverse
from hdsa_tape.linalg.sketched_root import SketchedRoot, sketched_root
from hdsa_tape.linalg.space import Array, Operator, column_inner, identity
from hdsa_tape.problem.covariance import Covariance

# Up to _FEW entries of θ take an action each. Of more, _LEADING directions and _PROBES do.
_FEW = 600
_LEADING = 256
_PROBES = 64
# The error of a typical variance, where directions are added until it is reached.
_TOLERANCE = 1.5e-3
_PROJECTED = 2e-2


def through_factors(derivative: Factors, sigma: Covariance) -> SketchedRoot:
    """Return U (VᵀΣ V)^½, for D = U Vᵀ. It takes no Hessian action."""
    core = sigma.space.inner(derivative.right, sigma.apply(derivative.right))
    return SketchedRoot(derivative.left @ square_root((core + core.T) / 2).T)


def through_gaussian(gaussian: Gaussian, sigma: Covariance) -> SketchedRoot:
    """Return D L Ξ, where Ξ Ξᵀ = I exactly or on average."""
    space = sigma.space
    is_uncertain = _uncertain(sigma)
    count = space.count(is_uncertain)
    if not count:
        return SketchedRoot(np.zeros((gaussian.inverse.controls.local_size, 0)))
    if count <= (2 * _PROBES if gaussian.by_recurrence else _FEW):
        return SketchedRoot(changes(gaussian, sigma, identity(space, is_uncertain)))
    known = gaussian.known_derivative()
    if gaussian.inverse.by_solves and not known.left.shape[1]:
        return _by_solves(gaussian.inverse, gaussian.apply, sigma, _TOLERANCE)
    leading = _leading_directions(gaussian, known, sigma)
    probes = space.random(_PROBES, seed=0) / np.sqrt(_PROBES)
    probes -= leading @ space.inner(leading, probes)
    return SketchedRoot(changes(gaussian, sigma, np.hstack([leading, probes])), _PROBES)


def through_solves(inverse: Inverse, sigma: Covariance) -> SketchedRoot:
    """Return D L Ξ for the D of an inverse, which may be projected."""
    tolerance = _PROJECTED if isinstance(inverse, Informed) else _TOLERANCE
    return _by_solves(inverse, inverse.solve, sigma, tolerance)


def _by_solves(
    inverse: Inverse, solve: Operator, sigma: Covariance, tolerance: float
) -> SketchedRoot:
    point = inverse.point
    return sketched_root(
        sigma.space,
        inverse.controls,
        lambda white: -solve(point.mixed(sigma.root(white))),
        lambda loads: -sigma.root(point.action(solve(loads))[1], transpose=True),
        tolerance=tolerance,
        used=_uncertain(sigma),
    )


def _uncertain(sigma: Covariance) -> Mask:
    """Mark the entries of ξ on which θ depends."""
    return sigma.root(sigma.space.random(1, seed=0), transpose=True)[:, 0] != 0


def changes(gaussian: Gaussian, sigma: Covariance, white: Array) -> Array:
    """Return D L Ξ = −Γ B L Ξ, at one Hessian action a column."""
    return -gaussian.apply(gaussian.inverse.point.mixed(sigma.root(white)))


def _leading_directions(gaussian: Gaussian, known: Factors, sigma: Covariance) -> Array:
    """Return the orthonormal directions of ξ that move the estimate most, as far as D is known."""
    if not known.left.shape[1]:
        return np.zeros((sigma.space.local_size, 0))
    lengths = np.sqrt(column_inner(gaussian.inverse.controls, known.left, known.left))
    effects = sigma.root(known.right * lengths, transpose=True)
    values, rotation = np.linalg.eigh(sigma.space.inner(effects, effects))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[-_LEADING:]
    return effects @ (rotation[:, kept] / np.sqrt(values[kept]))

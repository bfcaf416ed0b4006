"""D Σ Dᵀ: the covariance that θ ~ N(0, Σ) gives the estimate. Σ = L Lᵀ, and θ = Lξ."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.curvature.protocol import Factors, Gaussian
from hdsa_tape.linalg.space import Array, column_inner, identity
from hdsa_tape.problem.covariance import Covariance

# Up to _FEW entries of θ take an action each. Of more, _LEADING directions and _PROBES do.
_FEW = 600
_LEADING = 256
_PROBES = 64


@dataclass(frozen=True, eq=False)
class Propagated:
    """Z with Z Zᵀ = D Σ Dᵀ, of which the last `probes` columns are right only on average."""

    columns: Array
    probes: int = 0


def through_factors(derivative: Factors, sigma: Covariance) -> Propagated:
    """Return U (VᵀΣ V)^½, for D = U Vᵀ. It takes no Hessian action."""
    core = sigma.space.inner(derivative.right, sigma.apply(derivative.right))
    return Propagated(derivative.left @ square_root((core + core.T) / 2).T)


def through_gaussian(gaussian: Gaussian, sigma: Covariance) -> Propagated:
    """Return D L Ξ, where Ξ Ξᵀ = I exactly or on average."""
    space = sigma.space
    is_uncertain = sigma.root(space.random(1, seed=0), transpose=True)[:, 0] != 0
    count = space.count(is_uncertain)
    if not count:
        return Propagated(np.zeros((gaussian.inverse.controls.local_size, 0)))
    if count <= _FEW:
        return Propagated(changes(gaussian, sigma, identity(space, is_uncertain)))
    leading = _leading_directions(gaussian, sigma)
    probes = space.random(_PROBES, seed=0) / np.sqrt(_PROBES)
    probes -= leading @ space.inner(leading, probes)
    return Propagated(changes(gaussian, sigma, np.hstack([leading, probes])), _PROBES)


def changes(gaussian: Gaussian, sigma: Covariance, white: Array) -> Array:
    """Return D L Ξ = −Γ B L Ξ, at one Hessian action a column."""
    return -gaussian.apply(gaussian.inverse.point.mixed(sigma.root(white)))


def _leading_directions(gaussian: Gaussian, sigma: Covariance) -> Array:
    """Return the orthonormal directions of ξ that move the estimate most, as far as D is known."""
    known = gaussian.known_derivative()
    if not known.left.shape[1]:
        return np.zeros((sigma.space.local_size, 0))
    lengths = np.sqrt(column_inner(gaussian.inverse.controls, known.left, known.left))
    effects = sigma.root(known.right * lengths, transpose=True)
    values, rotation = np.linalg.eigh(sigma.space.inner(effects, effects))
    kept = np.flatnonzero(values > 1e-10 * values[-1])[-_LEADING:]
    return effects @ (rotation[:, kept] / np.sqrt(values[kept]))

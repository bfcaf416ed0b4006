"""R read as a prior: the directions that it leaves free, its covariance, and its least value."""

from __future__ import annotations

from typing import cast

from hdsa_tape.linalg.semidefinite import Semidefinite, factorize
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization, Regularization
from hdsa_tape.objective.unused import pin_unused


def factorize_prior(space: Space, point: Linearization) -> Semidefinite:
    """Return the null space of H_R and a solve with it, at a point that has a regularisation."""
    probe = space.random(1, seed=0)
    curvature = cast(Regularization, pin_unused(space, point, lambda: point.misfit_hessian(probe)))
    return factorize(space, curvature.apply, curvature.factorize)


def prior_minimum(space: Space, point: Linearization, prior: Semidefinite) -> tuple[Array, float]:
    """Return where a quadratic R is least, and that value, which is no part of its density."""
    slope = point.regularization_gradient
    value = point.regularization_value
    offset = prior.solve(slope[:, None])[:, 0]
    least = value - float(space.inner(slope, offset)) / 2
    return point.z - offset, least if abs(least) > 1e-8 * abs(value) else 0.0

"""From a linearisation to the pencil (H_M, H_R + H_R̃), whatever the regularisation."""

from __future__ import annotations

from functools import partial

import numpy as np

from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.semidefinite import factorize
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import masked
from hdsa_tape.objective.unused import pin_unused


def build_pencil(objective: Objective, point: Linearization, update: Array) -> Pencil:
    """Return the pencil of H_M v = λ (H_R + u uᵀ) v, whose basis holds just H_R's null space.

    The data alone fix a direction Z that H_R leaves free: its λ is infinite. All other eigenvectors
    are H_M-orthogonal to Z, and on those H_R is positive definite. Under bounds, the pencil is
    that of the rows and columns of the point's free entries.
    """
    space = objective.controls
    rows = objective.parameters.local_size
    free = point.free

    def empty(apply: Operator, solve: Operator) -> Basis:
        return Basis(space, Metric(apply, masked(solve, free)), point.action, rows, free)

    if free is not None and not space.sum(free.sum()):
        # Nothing can move. One zero vector spares all that follows the case of no vector at all.
        basis = empty(space.mass, space.solve_mass)
        zero = np.zeros((space.local_size, 1))
        basis.append(zero, zero, known=(zero, np.zeros((rows, 1))))
        basis.matrix += point.regularization is None
        return Pencil(basis, update, regularized=point.regularization is not None, free=free)
    regularization = pin_unused(space, point, partial(couplings_of_z, objective, point))
    if regularization is None:
        basis = empty(masked(space.mass, free), space.solve_mass)
        return Pencil(basis, update, regularized=False, free=free)
    factors = factorize(space, regularization.apply, regularization.factorize)
    nullity = factors.null.shape[1]
    if not nullity:
        return Pencil(empty(regularization.apply, factors.solve), update, free=free)

    products, couplings = point.action(factors.null)
    probes = point.misfit_hessian(factors.null * space.random(nullity, 0))
    scaling = _normalization(space, factors.null, products, probes)
    null = factors.null @ scaling
    filling = products @ scaling

    def apply(block: Array) -> Array:
        return regularization.apply(block) + filling @ space.inner(filling, block)

    def solve(block: Array) -> Array:
        along = space.inner(null, block)
        rest = factors.solve(block - filling @ along)
        return rest + null @ (along - space.inner(filling, rest))

    basis = empty(apply, solve)
    basis.append(null, filling, known=(filling, couplings @ scaling))
    return Pencil(basis, update, nullity, free=free)


def couplings_of_z(objective: Objective, point: Linearization) -> Array:
    """Return two columns, which vanish in the rows where H_M and B do."""
    theta = point.mixed(objective.parameters.random(1, seed=0))
    return np.hstack([point.misfit_hessian(objective.controls.random(1, seed=0)), theta])


def _normalization(space: Space, null: Array, products: Array, probes: Array) -> Array:
    """Return S with SᵀZᵀH_M Z S = I, or refuse if the data do not fix Z.

    `probes` is H_M times Z with its entries scaled at random, which shows how large the curvature
    would be without cancellation.
    """
    curvature = space.inner(null, products)
    scale = np.sqrt(space.sum(np.sum(np.abs(null) * (np.abs(probes) + np.abs(products)), axis=0)))
    scale[scale == 0] = 1
    values, rotation = np.linalg.eigh((curvature + curvature.T) / 2 / np.outer(scale, scale))
    if not values[0] > 1e-9:
        state = "is concave along" if values[0] < -1e-9 else "does not change along"
        directions = "direction" if len(values) == 1 else "directions"
        raise AnalysisError(
            f"The regularisation leaves {len(values)} {directions} of the "
            f"controls free (a constant, for a seminorm), and here the misfit {state} one, so "
            "nothing fixes the estimate. Add a small multiple of the controls' squared L² norm to "
            "the regularisation, or invert first if this is not yet the estimate."
        )
    return rotation / np.sqrt(values) / scale[:, None]

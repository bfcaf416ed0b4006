"""What the kinds of Curvature share in finding Γ A Γ, the scatter that the data's noise causes.

A is Gauss–Newton's form of H_M, in which a negative ρ″ of a robust loss counts as 0. A model
without Gauss–Newton takes H_M with its negative eigenvalues as 0, and the answer calls that split
rough.
"""

from __future__ import annotations

import numpy as np

from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.linalg.field_scales import field_scales
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization

CONCAVE = -1e-4
"""An eigenvalue of Γ A under this is no rounding."""

_ROUNDING = 1e-12  # of a Hessian action


def gauss_newton_of(space: Space, point: Linearization) -> tuple[Linearization | None, bool]:
    """Return the point by Gauss–Newton if that is of use, and whether that has another H_M.

    It takes two Hessian actions to tell. The two are the same for a linear model.
    """
    assert point.regularization is not None
    probe = space.random(1, seed=0) / field_scales(space, point.regularization.apply)[:, None]
    try:
        other = point.gauss_newton()
        product = other.misfit_hessian(probe)[:, 0]
    except (InputError, SolveError):
        return None, False
    # Of a misfit such as ln Σ r², Gauss–Newton keeps only the curvature of the logarithm.
    if space.inner(probe[:, 0], product) <= 0:
        return None, False
    change = point.misfit_hessian(probe)[:, 0] - product
    return other, bool(np.any(space.sizes(change) > _ROUNDING * space.sizes(product)))


def positive_root(space: Space, vectors: Array, misfit: Operator) -> tuple[Array, Array]:
    """Return F₊ and F₋ with U (UᵀA U) Uᵀ = F₊F₊ᵀ − F₋F₋ᵀ, for `vectors` U with UᵀH U = I."""
    count = vectors.shape[1]
    core = np.zeros((count, count))
    for start in range(0, count, 64):  # the products of a whole basis may have no room
        columns = slice(start, start + 64)
        core[:, columns] = space.inner(vectors, misfit(np.ascontiguousarray(vectors[:, columns])))
    values, rotation = np.linalg.eigh((core + core.T) / 2)
    rotation *= np.sqrt(np.abs(values))
    return vectors @ rotation[:, values > 0], vectors @ rotation[:, values < CONCAVE]


def floor_of_sampled(found: Array, squares: Array) -> Array:
    """Keep sampled entries of Γ A Γ positive, given those of Γ A Γ A Γ as `squares`.

    The eigenvalues of Γ A are up to about 1, so half of the second is well below the first.
    """
    return np.maximum(found, squares / 2)


def error_of_sampled(space: Space, squares: Array, variances: Array, count: int) -> float:
    """Return the standard error of a typical (Γ A Γ)ᵢᵢ/Γᵢᵢ from so many draws."""
    moving = variances > 0
    mean = space.sum(np.sum(squares[moving] / variances[moving])) / (space.count(moving) or 1)
    return float(np.sqrt(mean / count))

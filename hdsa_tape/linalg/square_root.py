"""A square root of a mass matrix or of another weight, by products alone."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from numpy.polynomial import Chebyshev

from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.linalg.sparse.layout import Layout, ripple
from hdsa_tape.linalg.sparse.operators import Sparse

_POWER_STEPS = 30
_DEGREE = 100


class MassRoot:
    """G = D^½ p(D^−½ M D^−½), so that G Gᵀ = M, where D = diag(M) and p is close to √.

    Whatever the mesh, the scaled matrix has its eigenvalues within those of one scaled element.
    So a Chebyshev polynomial of a few dozen terms is exact but for rounding.
    """

    def __init__(self, mass: Sparse) -> None:
        layout = cast(Layout, mass.rows)
        rows, columns, values = mass.triplets()
        self._mass = mass
        self._scale = np.sqrt(values[rows == columns])[:, None]
        sums = mass.with_values(np.abs(values))(np.ones_like(self._scale)) / self._scale**2
        upper = layout.norm(sums)  # Gershgorin's bound
        probe = ripple(len(sums))[:, None]
        # The least eigenvalue depends on the element, so the interval widens until it holds it.
        for ratio in (5, 16, 64, 256, 4096):
            degree = math.ceil(14 * math.sqrt(ratio))
            self._root = Chebyshev.interpolate(np.sqrt, degree, (upper / ratio, upper))
            error = self._polynomial(self._polynomial(probe)) - self._scaled(probe)
            if layout.norm(error) < 1e-11:
                return
        raise SolveError("a mass matrix is too close to singular to take its square root")

    def __call__(self, block: Array, transpose: bool = False) -> Array:
        """Return G V, or Gᵀ V."""
        if transpose:
            return self._polynomial(self._scale * block)
        return self._scale * self._polynomial(block)

    def _scaled(self, block: Array) -> Array:
        return self._mass(block / self._scale) / self._scale

    def _polynomial(self, block: Array) -> Array:
        return _polynomial_of(self._root, self._scaled, block)


def root_by_products(space: Space, weight: Operator, block: Array) -> Array:
    """Return G V, where G Gᵀ = W to about 1e-4 of its diagonal, for a positive semidefinite W."""
    norms = row_norms(space, weight)
    scale = np.sqrt(np.where(norms > 0, norms, 1.0))[:, None]

    def scaled(x: Array) -> Array:
        return weight(x / scale) / scale

    probe = space.random(1, seed=0)
    for _ in range(_POWER_STEPS):
        probe = scaled(probe / (space.norm(probe[:, 0]) or 1.0))
    upper = 1.5 * space.norm(probe[:, 0]) or 1.0
    root = Chebyshev.interpolate(np.sqrt, _DEGREE, (0.0, upper))
    return scale * _polynomial_of(root, scaled, block)


def _polynomial_of(polynomial: Chebyshev, operator: Operator, block: Array) -> Array:
    """Return p(A) V, by the three-term recurrence."""
    lower, upper = polynomial.domain
    centre = (upper + lower) / 2
    radius = (upper - lower) / 2
    terms = polynomial.coef
    before = block
    now = (operator(block) - centre * block) / radius
    total = terms[0] * before + terms[1] * now
    for term in terms[2:]:
        following = (operator(now) - centre * now) * (2 / radius) - before
        before = now
        now = following
        total += term * now
    return total

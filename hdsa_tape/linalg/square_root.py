"""A square root of a mass matrix, by products alone."""

from __future__ import annotations

import math
from typing import cast

import numpy as np
from numpy.polynomial import Chebyshev

from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout, ripple
from hdsa_tape.linalg.sparse.operators import Sparse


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
        self._upper = layout.norm(sums)  # Gershgorin's bound
        probe = ripple(len(sums))[:, None]
        # The least eigenvalue depends on the element, so the interval widens until it holds it.
        for ratio in (5, 16, 64, 256, 4096):
            self._lower = self._upper / ratio
            degree = math.ceil(14 * math.sqrt(ratio))
            self._terms = Chebyshev.interpolate(np.sqrt, degree, (self._lower, self._upper)).coef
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
        centre = (self._upper + self._lower) / 2
        radius = (self._upper - self._lower) / 2
        before = block
        now = (self._scaled(block) - centre * block) / radius
        total = self._terms[0] * before + self._terms[1] * now
        for term in self._terms[2:]:
            following = (self._scaled(now) - centre * now) * (2 / radius) - before
            before = now
            now = following
            total += term * now
        return total

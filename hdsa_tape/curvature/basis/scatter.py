"""Γ A Γ on the span of a basis, at one Gauss–Newton action for each of its vectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.curvature.protocol import ExactInverse
from hdsa_tape.curvature.scatter import positive_root
from hdsa_tape.linalg.diagonal import Variance, variance_of_factor
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.objective.protocol import Linearization


@dataclass(frozen=True, eq=False)
class BasisScatter:
    """See `Scatter`. `modes` gives the eigenvectors V with VᵀH V = I, and `shares` is λ/(1 + λ)."""

    inverse: ExactInverse
    gauss_newton: Linearization | None
    modes: Callable[[], Array]
    shares: Array

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        if self.gauss_newton is not None:
            space = self.inverse.controls
            return positive_root(space, self.modes(), self.gauss_newton.misfit_hessian)
        root = self.modes() * np.sqrt(np.abs(self.shares))
        return root[:, self.shares > 0], root[:, self.shares < 0]

    def variance(self, *weights: Operator) -> Variance:
        return variance_of_factor(self.inverse.controls, self._roots[0], weights)

    def variances(self, loads: Array) -> Array:
        space = self.inverse.controls
        solved = self.inverse.solve(loads)
        misfit = (self.gauss_newton or self.inverse.point).misfit_hessian
        concave = np.sum(space.inner(self._roots[1], loads) ** 2, axis=0)
        return column_inner(space, solved, misfit(solved)) + concave

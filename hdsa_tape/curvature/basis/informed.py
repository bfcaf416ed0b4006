"""P H⁻¹ = V diag(1/(1 + λ)) Vᵀ, over the leading eigenpairs. It takes no Hessian action."""

from __future__ import annotations

import numpy as np

from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.curvature.basis.gaussian import BasisGaussian
from hdsa_tape.curvature.protocol import Curvature, Factors, Gaussian, Informed
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Linearization


class BasisInformed(Informed):
    """See `Informed`. It keeps `rank` pairs, which are those from `lambda_min` up."""

    def __init__(self, whole: Curvature, pairs: Eigenpairs, lambda_min: float, rank: int) -> None:
        self.controls = whole.controls
        self.parameters = whole.parameters
        self.point = whole.point
        self.rank = rank
        self._whole = whole
        self._pairs = pairs
        self._lambda_min = lambda_min
        self._vectors = pairs.vectors[:, :rank]
        self._weights = pairs.ritz.weights[:rank]

    @property
    def _couplings(self) -> Array:
        return self._pairs.couplings[:, : self.rank]

    def _along(self, loads: Array) -> Array:
        return self._weights[:, None] * self.controls.inner(self._vectors, loads)

    def _solve(self, loads: Array) -> Array:
        return self._vectors @ self._along(loads)

    def _adjoint(self, loads: Array) -> Array:
        return -self._couplings @ self._along(loads)

    def _derivative(self, changes: Array) -> Array:
        along = self.parameters.inner(self._couplings, changes)
        return -self._vectors @ (self._weights[:, None] * along)

    def _project(self, block: Array) -> Array:
        return self._vectors @ self.controls.inner(self._pairs.duals[:, : self.rank], block)

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        if other is None:
            return Factors(self._vectors, -self._couplings * self._weights)
        couplings = other[0].action(np.ascontiguousarray(self._vectors))[1]
        return Factors(self._vectors, -couplings * self._weights)

    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        if not self.rank:
            return Factors(self._vectors, np.zeros((count, 0)))
        images = transpose(np.ascontiguousarray(self._vectors))
        return Factors(self._vectors, images * self._weights)

    def gaussian(self) -> Gaussian:
        pencil = self._pairs.pencil.without_update()
        whole = self._whole.without_update()
        return BasisGaussian(whole, pencil, self._lambda_min, self._lambda_min)

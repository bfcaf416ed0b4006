"""H⁻¹ by a sparse factor."""

from __future__ import annotations

from hdsa_tape import validation
from hdsa_tape.curvature.factor.gaussian import FEW_UNKNOWNS, FactorGaussian, whole_gaussian
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.reweighting import FactorReweighting
from hdsa_tape.curvature.protocol import ExactInverse, Gaussian, Reweighting
from hdsa_tape.curvature.recurrent.inverse import SolvedInverse
from hdsa_tape.curvature.recurrent.joint import SchurInverse
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import JointPoint


class FactorInverse(SolvedInverse):
    """See `ExactInverse`."""

    def __init__(self, hessian: FactoredHessian) -> None:
        self.controls = hessian.objective.controls
        self.parameters = hessian.objective.parameters
        self.point = hessian.given
        self._hessian = hessian

    def _solve(self, loads: Array) -> Array:
        return self._hessian.solve(loads)

    def solve_to(self, loads: Array, tolerance: float) -> Array:
        return self._hessian.solve(loads, refine=tolerance < 1e-4)

    def without_update(self) -> FactorInverse:
        return FactorInverse(self._hessian.without_update())

    def gaussian(self, tolerance: float | None = None, *, progress: bool = False) -> Gaussian:
        if tolerance != 0:
            tolerance = validation.optional(validation.positive, "tolerance", tolerance)
        plain = self.without_update()
        if self._hessian.dimension <= FEW_UNKNOWNS:
            return whole_gaussian(plain, plain._hessian)
        return FactorGaussian(plain, plain._hessian, tolerance, progress=progress)

    def joint(self, point: JointPoint) -> ExactInverse:
        return SchurInverse(self.without_update(), point, self._hessian.limit)

    def reweighting(self, *, determinant: bool) -> Reweighting:
        return FactorReweighting(self._hessian.without_update(), {}, determinant=determinant)

"""What an H⁻¹ gives from its solves alone."""

from __future__ import annotations

from hdsa_tape.curvature.protocol import ExactInverse, Factors, Variances
from hdsa_tape.curvature.recurrent.range_finder import RangeFinder
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.objective.protocol import Linearization


class SolvedInverse(ExactInverse):
    """See `ExactInverse`."""

    by_solves = True

    def variances(self, loads: Array) -> Variances:
        solved = self._solve(loads)
        from_data = column_inner(self.controls, solved, self.point.misfit_hessian(solved))
        return Variances(column_inner(self.controls, loads, solved), from_data)

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        return self._range_finder().factors(other)

    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        return self._range_finder().response(loads, transpose, count)

    def _range_finder(self) -> RangeFinder:
        return RangeFinder(self)

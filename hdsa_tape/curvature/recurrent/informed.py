"""P H⁻¹ of a Curvature that projects by recurrences."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdsa_tape.curvature.protocol import Factors, Gaussian, Informed, RecurrentCurvature
from hdsa_tape.curvature.recurrent.range_finder import RangeFinder
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.objective.protocol import Linearization, hessian

_MOST_COLUMNS = 96  # each takes two recurrences
_MAY_MISS = 0.02  # about the error of one projected vector


class RecurrentInformed(Informed):
    """See `Informed`.

    Parameters
    ----------
    update
        The u of `whole`, whose H_R includes u uᵀ.
    gaussian
        Makes the posterior that equals the prior outside the informed subspace.
    """

    by_solves = True

    def __init__(
        self,
        whole: RecurrentCurvature,
        update: Array,
        lambda_min: float,
        gaussian: Callable[[], Gaussian],
    ) -> None:
        self.controls = whole.controls
        self.parameters = whole.parameters
        self.point = whole.point
        self._whole = whole
        self._update = update[:, None]
        self._lambda_min = lambda_min
        self._gaussian = gaussian
        self._finder = RangeFinder(self, _MOST_COLUMNS, _MAY_MISS)

    @cached_property
    def rank(self) -> int:  # type: ignore[override]
        return self._whole.count(self._lambda_min).value

    def _norm(self, block: Array) -> Array:
        """Return the H_R norm of each column. It has no unit, and feels the modes at the cut."""
        assert self.point.regularization is not None
        products = self.point.regularization.apply(np.ascontiguousarray(block))
        return np.sqrt(np.abs(column_inner(self.controls, block, products)))

    def _solve(self, loads: Array) -> Array:
        return self._whole.solve_projected(loads, [self._lambda_min], self._norm).images[0]

    def _project(self, block: Array) -> Array:
        along = self.controls.inner(self._update, block)
        return self._solve(hessian(self.point, block) + self._update @ along)

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        return self._finder.factors(other)

    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        return self._finder.response(loads, transpose, count)

    def gaussian(self) -> Gaussian:
        return self._gaussian()

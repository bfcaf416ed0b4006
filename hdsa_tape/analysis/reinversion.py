"""One error of one parameter: the change that its effect predicts, and that of inverting again.

For a single entry the error is its standard deviation. For many, it is a draw from Σ in which each
pattern that has an effect is set to ± one standard deviation. Its effect is then the parameter's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from hdsa_tape.analysis.continuation import Continuation
from hdsa_tape.analysis.effects import Effects, size_of
from hdsa_tape.curvature.protocol import RecurrentCurvature
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array


class Perturbation:
    """The typical error θ of parameter p, which has the effect that p is ranked by.

    Attributes
    ----------
    predicted
        Its change of the estimate, as the effects count that.
    control
        The one that it moves most.
    """

    def __init__(self, effects: Effects, continuation: Continuation, p: int) -> None:
        self._effects = effects
        self._continuation = continuation
        self._latest: tuple[Array, Array] | None = None
        self._latest_gap: tuple[Array, float, Array] | None = None
        self.theta = effects.typical_error(p)
        self.predicted = effects.predicted(self.theta)
        self.control = effects.impact.leading_control(p, effects.rank)
        # With Gauss–Newton the map is not of `tangent`, which has the whole Hessian.
        is_exact = not effects.result.settings["gauss_newton"]
        self._maps_tangent = is_exact and effects.impact.has_whole_map(self.control, p)

    @cached_property
    def tangent(self) -> Step:
        """D θ for the problem that is inverted again. It may raise NoMinimizerError."""
        return self._continuation.tangent(self.theta)

    def size(self, change: Array) -> float:
        """Return the size of a change, as the ranking has it."""
        return size_of(self._effects.result, change)

    def amount(self, change: Array) -> float:
        """Return the size of a change in the control's unit; of a number, with its sign."""
        return self._effects.measure.sizes(change)[self.control].value

    def error(self, change: Array, h: float) -> float:
        """Return how far a change lies from h times the predicted one, as a share of that."""
        return self._share(self.size, change, h)

    def error_on_control(self, change: Array, h: float) -> float:
        """Return the same for the one control."""
        return self._share(self.amount, change, h)

    def error_of_map(self, change: Array, h: float) -> float | None:
        """Return the same for the control's whole change, if that is what its map shows."""
        if not self._maps_tangent:
            return None
        predicted = h * self.tangent.vector
        return self.amount(change - predicted) / (self.amount(predicted) or np.inf)

    def error_of_size(self, change: Array, h: float) -> float:
        """Return how far its size on that control is off, whatever a field's pattern."""
        if self._effects.impact.controls[self.control]["number"]:
            return self.error_on_control(change, h)
        predicted = abs(h) * self.amount(self.predicted)
        return abs(self.amount(self._counted(change)) / predicted - 1)

    def _counted(self, change: Array) -> Array:
        """Return what the effects count of a change. Without eigenpairs that takes many solves."""
        if self._latest is None or self._latest[0] is not change:
            self._latest = change, self._effects.counted(change)
        return self._latest[1]

    @cached_property
    def _whole(self) -> Array | None:
        """D θ, where a recurrence projects and H has an inverse."""
        curvature = self._effects.curvature
        if not isinstance(curvature, RecurrentCurvature) or not curvature.is_definite:
            return None
        return -curvature.solve_to(curvature.point.mixed(self.theta[:, None]), 1e-5)[:, 0]

    def _gap(self, change: Array, h: float) -> Array:
        """Return what the effects count of a change, less h times the predicted one.

        A recurrence projects a vector only to a few per cent, which would hide a small gap between
        two of them. So it is given the gap.
        """
        if self._whole is None:
            return self._counted(change) - h * self.predicted
        if (
            self._latest_gap is None
            or self._latest_gap[0] is not change
            or self._latest_gap[1] != h
        ):
            self._latest_gap = change, h, self._effects.counted(change - h * self._whole)
        return self._latest_gap[2]

    def _share(self, measure: Callable[[Array], float], change: Array, h: float) -> float:
        gap = abs(measure(self._gap(change, h)))
        size = abs(h * measure(self.predicted))
        if not size:
            return np.inf if gap else 0.0
        return gap / size

"""The quantities of interest that a user asks for: the problem's own, or others on its tape."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast, Linearization
from hdsa_tape.objective.restricted import restricted
from hdsa_tape.problem.inverse_problem import require_tape, taped_quantities


class Quantities:
    """Some taped scalars Q(z, θ).

    Parameters
    ----------
    given
        None for all of the problem's; one of its names or several; a taped scalar, which is then
        called "Q"; or taped scalars by name.

    Attributes
    ----------
    others
        The taped scalars by name, unless they are the problem's own.
    """

    def __init__(self, solution: Solution, given: QuantityChoice) -> None:
        self._solution = solution
        known = solution.model.quantities
        if given is None:
            given = known
        elif isinstance(given, float):
            given = {"Q": given}
        elif not isinstance(given, Mapping | list | tuple):
            given = [given]
        self.others = None
        if isinstance(given, Mapping) and given:
            require_tape(solution.problem, "A quantity that the model does not return")
            self.others = taped_quantities(given)
        unknown = [name for name in given if not (isinstance(name, str) and name in known)]
        if unknown and not self.others:
            raise InputError(
                f"There is no quantity {validation.shown(unknown[0])}. The problem has "
                f"{list(known)}; give any other as quantities={{name: taped scalar}}."
            )
        self.names: list[str] = list(dict.fromkeys(given))

    def at(self, point: Linearization | None = None) -> dict[str, Forecast]:
        """Evaluate each with its partial derivatives, at the estimate or another point."""
        point = self.offering(point)
        return {name: point.forecast(name) for name in self.names}

    def offering(self, point: Linearization | None = None) -> Linearization:
        """Return the estimate or another point, on a model that has them all."""
        solution = self._solution
        if self.others:
            model = solution.current_model(quantities=self.others)
            if point is None:
                point = solution.on_free_entries(solution.point_of(model))
            else:
                point = restricted(model.controls, model.at(point.z, point.theta), point.free)
        return point or solution.point


def gradients(forecasts: Mapping[str, Forecast]) -> Array:
    """Return the block of their ∇_z Q."""
    return np.column_stack([forecast.gradient for forecast in forecasts.values()])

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
from hdsa_tape.objective.series import flattened
from hdsa_tape.problem.inverse_problem import require_tape, taped_quantities


class Quantities:
    """Some taped scalars Q(z, θ), or series of them.

    Parameters
    ----------
    given
        None for all of the problem's; one of its names or several; a taped scalar, which is then
        called "Q"; or taped scalars and series by name. "volume at 10" picks a time of a series.

    Attributes
    ----------
    others
        The taped scalars and series by name, unless they are the problem's own.
    catalogue
        Those, or else all of the problem's.
    series
        For each whole series among the `names`, what `at_all_times` calls its times.
    """

    def __init__(self, solution: Solution, given: QuantityChoice) -> None:
        self._solution = solution
        self.catalogue = solution.model.catalogue
        if given is None:
            given = self.catalogue.names
        elif isinstance(given, float):
            given = {"Q": given}
        elif not isinstance(given, Mapping | list | tuple):
            given = [given]
        self.others = None
        if isinstance(given, Mapping) and given:
            require_tape(solution.problem, "A quantity that the model does not return")
            self.others = taped_quantities(given)
            self.catalogue, _ = flattened(self.others)
        for name in given:
            if name not in self.catalogue:
                raise self._unknown(name)
        self.names: list[str] = list(dict.fromkeys(given))
        timelines = self.catalogue.series
        self.series = {
            name: [*timelines[name].keys[:-1], name] for name in self.names if name in timelines
        }

    def _unknown(self, name: object) -> InputError:
        opening = f"There is no quantity {validation.shown(name)}."
        for stem, timeline in self.catalogue.series.items():
            if isinstance(name, str) and name.startswith(f"{stem} at "):
                nearest = timeline.nearest(name.removeprefix(f"{stem} at "))
                return InputError(
                    f"{opening} The series {stem!r} has {timeline}: pick one as in {nearest!r}."
                )
        return InputError(
            f"{opening} The problem has {list(self.catalogue.names)}; give any other as "
            "quantities={name: taped scalar}."
        )

    def at(self, point: Linearization | None = None) -> dict[str, Forecast]:
        """Evaluate each with its partial derivatives, at the estimate or another point.

        A series is taken at its last time.
        """
        return dict(zip(self.names, self.offering(point).forecasts(self.names), strict=True))

    def at_all_times(self) -> dict[str, Forecast]:
        """Return `at` the estimate, and with it the earlier times of each series."""
        keys = (key for name in self.names for key in self.series.get(name, [name]))
        names = list(dict.fromkeys(keys))
        return dict(zip(names, self.offering().forecasts(names), strict=True))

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

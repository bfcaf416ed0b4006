"""The quantities of interest that a user asks for: the problem's own, or others on its tape."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.derivative import linearize_again, model_behind
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.inversion.held import hold
from hdsa_tape.linalg.space import Array
from hdsa_tape.model import Forecast, Linearization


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

    def __init__(self, result: Result, given: QuantityChoice) -> None:
        self._result = result
        known = result.live.model.quantities
        given = {"Q": given} if isinstance(given, float) else given
        self.others = dict(given) if isinstance(given, Mapping) and given else None
        if given is None:
            given = known
        elif not isinstance(given, Mapping | list | tuple):
            given = [given]
        for name in () if self.others else given:
            if not (isinstance(name, str) and name in known):
                raise InputError(
                    f"There is no quantity {name!r:.40}. The problem has {list(known)}; "
                    "give any other as quantities={name: taped scalar}."
                )
        self.names: list[str] = list(dict.fromkeys(given))

    def at(self, point: Linearization | None = None) -> dict[str, Forecast]:
        """Evaluate each with its partial derivatives, at the estimate or another point."""
        if self.others:
            model = model_behind(self._result, quantities=self.others)
            if point is None:
                point = linearize_again(self._result, model)
            else:
                there = model.linearize(point.z, point.theta)
                point = hold(model.controls, there, getattr(point, "free", None))
        point = point or self._result.live.point
        return {name: point.forecast(name) for name in self.names}


def gradients(forecasts: Mapping[str, Forecast]) -> Array:
    """Return the block of their ∇_z Q."""
    return np.column_stack([forecast.gradient for forecast in forecasts.values()])

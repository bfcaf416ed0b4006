"""A problem's data, taken as θ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyadjoint import Control

from hdsa_tape.aliases import QuantityChoice
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import InputError, OptionError, SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.objective.protocol import Linearization, Model
from hdsa_tape.problem.inverse_problem import checked_data, require_tape

_STEP = 1e-4  # of the largest datum, for the curvature of J


@dataclass(frozen=True)
class Data:
    """The model whose parameters are the data.

    Attributes
    ----------
    names
        For each observed quantity, those of its parameters.
    values, sizes
        This rank's data, and for each the largest magnitude of its quantity.
    """

    model: Model
    names: dict[str, list[str]]
    values: Array
    sizes: Array

    @classmethod
    def of(cls, solution: Solution, quantities: QuantityChoice = None) -> Data:
        """Read the tape again, with the problem's `data` as its parameters."""
        require_tape(solution.problem, "The derivative in the data")
        names: dict[str, list[str]] = {}
        controls = {}
        variables = []
        for quantity, given in checked_data(solution.problem.data).items():
            for i, datum in enumerate(given if isinstance(given, list | tuple) else [given]):
                names.setdefault(quantity, []).append(f"{quantity} data {i}")
                controls[names[quantity][-1]] = Control(datum)
                variables.append(datum)
        if not controls:
            raise InputError(
                "The problem does not say which taped variables hold its data. Pass them as "
                "InverseProblem(..., data={quantity: [Functions]}); Sensors has them as .data."
            )
        model = solution.current_model(parameters=controls, quantities=quantities)
        space = model.parameters
        values = space.from_objects(variables)
        sizes = np.abs(values)
        for listed in names.values():
            rows = slice(space.rows[listed[0]].start, space.rows[listed[-1]].stop)
            sizes[rows] = space.extrema(sizes[rows])[1] or 1.0
        return cls(model, names, values, sizes)

    def gather(self, quantity: str, x: Array) -> Array:
        """Return on every rank the rows of one quantity, a variable after another."""
        space = self.model.parameters
        pieces = space.comm.allgather([x[space.rows[name]] for name in self.names[quantity]])
        return np.concatenate([x for variable in zip(*pieces, strict=True) for x in variable])

    def sensors(self, quantity: str) -> tuple[Array | None, Any]:
        """Return the distinct places of a quantity's data, sorted, and each row's among them.

        Data that have no places count as a sensor each.
        """
        space = self.model.parameters
        found = []
        parts = [space.parts[name] for name in self.names[quantity]]
        for part in parts:
            found += space.comm.allgather(part.locations())
        if any(places is None for places in found) or len({p.shape[1] for p in found}) > 1:
            return None, np.arange(sum(part.size for part in parts))
        points = np.concatenate(found)
        # Interpolated coordinates differ by rounding, which must not decide the order.
        keys = np.round((points - points.min(axis=0)) / (np.ptp(points, axis=0).max() or 1.0), 9)
        _, first, sensor = np.unique(keys[:, ::-1], axis=0, return_index=True, return_inverse=True)
        return points[first], sensor.ravel()

    def deviations(self, point: Linearization) -> Array | None:
        """Return the σᵢ = (∂²J/∂dᵢ²)^(−1/2) that J gives the data, or None if it couples them.

        A datum that J ignores gets 0. Where ∇_dd J is diagonal, one difference of gradients shows
        all of it; a second, with other signs, shows whether it is.
        """
        space = self.model.parameters
        slope = point.parameter_gradient
        found: list[Array] = []
        # The second steps are unequal too, lest two coupled data draw the same sign and hide.
        noise = space.random(1, seed=0)[:, 0]
        for step in _STEP * self.sizes, _STEP * self.sizes * (np.sign(noise) + noise):
            try:
                found.append((self.model.at(point.z, step).parameter_gradient - slope) / step)
            except SolveError:
                return None
        weights = (found[0] + found[1]) / 2
        if space.sum(int(np.any(np.abs(found[0] - found[1]) > 0.05 * weights))):
            return None
        return np.where(weights > 0, weights, np.inf) ** -0.5


def count_data(solution: Solution) -> int:
    """Return the number of data that J holds. A sensor that is silent at some time gives none."""
    problem = solution.problem
    if problem.data:
        data = Data.of(solution)
        point = solution.point_of(data.model)
        space = data.model.parameters
        # A datum that is fitted exactly shows only once it is moved.
        moved = data.model.at(point.z, _STEP * data.sizes * (2 + ripple(space.local_size)))
        used = (point.parameter_gradient != 0) | (moved.parameter_gradient != 0)
        return int(space.sum(np.count_nonzero(used)))
    if problem.observations is not None:
        return len(problem.observations)
    raise OptionError(
        "The residual variance needs the number of data: pass it as {}.", ("data_count", None)
    )

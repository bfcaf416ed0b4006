"""A problem's data, taken as θ."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
from pyadjoint import Control

from hdsa_tape.aliases import Indices, QuantityChoice
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import InputError, OptionError, SolveError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.linalg.sparse.layout import ripple
from hdsa_tape.objective.protocol import Linearization, Model
from hdsa_tape.observations.network import Network
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.sensors import Visit
from hdsa_tape.problem.inverse_problem import InverseProblem, checked_data, program_of, require_tape

_STEP = 1e-4  # of the largest datum, for the curvature of J


class StatedData(NamedTuple):
    """This rank's data with a correlation or a loss: their `entries` of θ, and table `rows`."""

    noise: Noise
    entries: Indices
    rows: Indices


@dataclass(frozen=True)
class Data:
    """The model whose parameters are the data.

    Attributes
    ----------
    names
        For each observed quantity, those of its parameters.
    values, sizes
        This rank's data, and for each the largest magnitude of its quantity.
    stated
        For each table with a correlation or a loss, the data that have one.
    """

    model: Model
    names: dict[str, list[str]]
    values: Array
    sizes: Array
    stated: list[StatedData]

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
        stated = _stated(solution.problem, space, dict(zip(controls, variables, strict=True)))
        return cls(model, names, values, sizes, stated)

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
        all of it; a second, with other signs, shows whether it is. Under a correlation or a loss
        that curvature is not 1/σ², so such a datum has the σ of its table.
        """
        space = self.model.parameters
        known = np.full(space.local_size, np.nan)
        for noise, entries, rows in self.stated:
            known[entries] = noise.deviations[rows]
        is_unknown = np.isnan(known)
        if not space.any(is_unknown):
            return known
        slope = point.parameter_gradient
        found: list[Array] = []
        # The second steps are unequal too, lest two coupled data draw the same sign and hide.
        uneven = space.random(1, seed=0)[:, 0]
        for step in _STEP * self.sizes, _STEP * self.sizes * (np.sign(uneven) + uneven):
            try:
                moved = self.model.at(point.z, is_unknown * step)
            except SolveError:
                return None
            found.append(is_unknown * (moved.parameter_gradient - slope) / step)
        weights = (found[0] + found[1]) / 2
        if space.sum(int(np.any(np.abs(found[0] - found[1]) > 0.05 * weights))):
            return None
        return np.where(is_unknown, np.where(weights > 0, weights, np.inf) ** -0.5, known)


def _stated(problem: InverseProblem, space: Space, variables: dict[str, Any]) -> list[StatedData]:
    """Find the tables' rows of those variables that hold the data of Sensors."""
    name_of = {id(variable): name for name, variable in variables.items()}
    found: dict[Noise, dict[str, Indices]] = {}
    for watch in program_of(problem).misfits():
        visit = cast(Visit, watch.tag)
        noise = Network.of(visit.sensors).noise
        if visit.is_own or noise.is_plain or visit.reading is None:
            continue
        if name := name_of.get(id(visit.reading.data)):
            found.setdefault(noise, {})[name] = visit.reading.rows
    stated = []
    everything = np.arange(space.local_size)
    for noise, by_name in found.items():
        entries = np.concatenate([everything[space.rows[name]] for name in by_name])
        rows = np.concatenate(list(by_name.values()))
        is_stated = (rows >= 0) & (noise.is_correlated | noise.is_robust)[rows]
        stated.append(StatedData(noise, entries[is_stated], rows[is_stated]))
    return stated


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

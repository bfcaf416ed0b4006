"""The readings that J fits, with their weights and Jacobian: from Sensors, or from `data=`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.errors import HDSAError, InputError, SolveError
from hdsa_tape.linalg.nearest import search_tree
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.table import Observations, codes, fold
from hdsa_tape.problem.compared import compared_at
from hdsa_tape.problem.inverse_problem import program_of
from hdsa_tape.problem.probes import Probes
from hdsa_tape.uncertainty.data import Data

_NOT_SQUARES = (
    "The misfit must be a weighted sum of squares of prediction less datum, or the squared L² norm "
    "of that. For a misfit in logarithms, make the logarithms the data."
)


class FittedReadings(ABC):
    """The predictions u, in units of their σ, and the misfit M = ½ (u − d)ᵀ W (u − d).

    Under a loss, W is the curvature of M at the estimate, and r its slope.

    Arrays by reading are whole on every rank, and in the order of `table` if there is one.

    Attributes
    ----------
    values, deviation
        The predictions at the estimate in their own units, and σ.
    residual
        r = W (u − d).
    quantity, coordinates, time
        What, where and when each reading is.
    series
        Equal for the readings of one quantity, component and experiment; −1 where J has no use.
    """

    table: Observations | None
    values: Array
    deviation: Array
    residual: Array
    quantity: Any
    coordinates: Array
    time: Array
    series: Indices

    @property
    def is_used(self) -> Mask:
        """Which readings J holds."""
        return self.series >= 0

    @abstractmethod
    def at(self, z: Array) -> Array:
        """Run the model at z, and return its predictions in their own units."""

    @abstractmethod
    def weigh(self, block: Array) -> Array:
        """Apply W."""

    @abstractmethod
    def tangent(self, block: Array) -> Array:
        """Apply F = du/dz."""

    @abstractmethod
    def adjoint(self, block: Array) -> Array:
        """Apply Fᵀ."""

    def _describe(self, table: Observations, used: Any) -> None:
        self.table = table
        self.quantity = table.quantity
        self.coordinates = table.coordinates
        self.time = np.nan_to_num(table.time)
        self.series = np.where(used, codes(table.quantity, table.experiment), -1)


class _FromSensors(FittedReadings):
    def __init__(self, solution: Solution, table: Observations) -> None:
        self._problem = solution.problem
        self._model = solution.current_model()
        point = solution.point_of(self._model)
        self._probes = Probes(self._problem, point, table)
        self.values = self._probes.values
        self.deviation = self._probes.deviation
        self._weigh_by(solution, point, table)

    def _weigh_by(self, solution: Solution, point: Linearization, table: Observations) -> None:
        """Find W and r, and describe the readings."""
        residual = (self.values - table.value) / self.deviation
        misfit = residual @ residual / 2
        self._weights = np.ones(len(table))
        gap = abs(point.objective - point.regularization_value - misfit)
        if not gap + 1e-15 * abs(point.objective) < 1e-9 * misfit:
            # J weights the Sensors' misfits, or has other terms.
            data = _FromData(solution)
            if data.table is None:
                raise InputError("The observations are not the data that J holds.")
            self._weights = data.weigh(np.ones((len(table), 1)))[:, 0]
            self._weights *= (self.deviation / data.deviation) ** 2
        self.residual = self._weights * residual
        self._describe(table, self._weights > 0)

    def at(self, z: Array) -> Array:
        assert self.table is not None
        return Probes(self._problem, self._model.at(z), self.table).values

    def weigh(self, block: Array) -> Array:
        return self._weights[:, None] * block

    def tangent(self, block: Array) -> Array:
        fixed = np.zeros((self._model.parameters.local_size, block.shape[1]))
        return self._probes.tangent(block, fixed) / self.deviation[:, None]

    def adjoint(self, block: Array) -> Array:
        return self._probes.adjoint(block / self.deviation[:, None])[0]


class _FromNoise(_FromSensors):
    """Sensors with a correlation or a loss, whose misfits J may multiply by factors."""

    def _weigh_by(self, solution: Solution, point: Linearization, table: Observations) -> None:
        if not program_of(self._problem).is_linear_in_misfits():
            raise InputError("J must add the misfits of Sensors, and be no other function of them.")
        (compared,) = compared_at(self._problem, point)
        self._misfit = compared.network.noise.at(compared.residuals)
        self._is_positive = solution.settings.gauss_newton
        # A factor is the same for all rows that are correlated, so it commutes with W.
        self._weights = np.nan_to_num(compared.factors, nan=1.0) * self.deviation
        self.residual = self._weights * self._misfit.slope
        self._describe(table, compared.is_used)

    def weigh(self, block: Array) -> Array:
        changes = (self.is_used * self.deviation)[:, None] * block
        return self._weights[:, None] * self._misfit.curvature(changes, positive=self._is_positive)


class _Datum(NamedTuple):
    quantity: str
    variable: int
    place: tuple[float, ...]
    value: float
    is_used: bool


class _FromData(FittedReadings):
    """With the data as θ, ∇_θ J = −A (u − d) and B = −FᵀA, where A = ∇_θθ J."""

    def __init__(self, solution: Solution) -> None:
        data = Data.of(solution)
        self._model = data.model
        self._point = solution.point_of(data.model)
        self._space = data.model.parameters
        self._data = data.values
        self._find_curvature()
        self._arrange(data, solution.problem.observations)
        slope = self._point.parameter_gradient[:, None]
        self._require_squares(slope)
        self.values = self._gather(self._data[:, None] - self._solve(slope))[:, 0]
        weights = self._gather(self._apply(np.ones_like(slope)))[:, 0]
        self.deviation = np.where(self.is_used, np.abs(weights), 1.0)
        if self._in_l2:
            for code in np.unique(self.series[self.is_used]):
                self.deviation[self.series == code] = weights[self.series == code].mean()
        self.deviation **= -0.5
        self.residual = -self._gather(slope)[:, 0] * self.deviation

    def _find_curvature(self) -> None:
        """Find A as diag(c), or as the mass matrix times that."""
        space = self._space
        probes = space.random(2, seed=0)
        probes += np.sign(probes)
        images = self._point.parameter_action(probes)[1]
        for in_l2 in (False, True):
            unweighted = space.solve_mass(images) if in_l2 else images
            first, second = (unweighted / probes).T
            if not space.any(np.abs(first - second) > 1e-6 * first):
                self._in_l2 = in_l2
                self._factors = first[:, None]
                return
        raise InputError(_NOT_SQUARES)

    def _require_squares(self, slope: Array) -> None:
        """Refuse unless J is stationary in the data where those are the predictions."""
        try:
            step = -self._solve(slope)[:, 0]
            left = self._model.at(self._point.z, step).parameter_gradient[:, None]
        except SolveError:
            raise InputError(_NOT_SQUARES) from None
        data = self._data[:, None]
        after = self._space.inner(left, self._solve(left)).item()
        before = self._space.inner(slope, self._solve(slope)).item()
        whole = self._space.inner(data, self._apply(data)).item()
        if after > 1e-10 * before + 1e-24 * whole:
            raise InputError(_NOT_SQUARES)

    def _arrange(self, data: Data, table: Observations | None) -> None:
        """Order the data as the table, if they are its rows, or else a variable after another."""
        listed: list[_Datum] = []
        positions = []
        for quantity, names in data.names.items():
            for number, name in enumerate(names):
                positions.append(len(listed) + self._space.positions(name))
                listed += self._listed(name, fold(quantity), number)
        self._positions: Indices = np.concatenate(positions)
        rows = None if table is None else _rows_in(table, listed)
        if table is None or rows is None:
            self._describe_without_table(listed)
            return
        self._positions = rows[self._positions]
        self._describe(table, np.isin(np.arange(len(table)), rows))

    def _listed(self, name: str, quantity: str, number: int) -> list[_Datum]:
        """Return the data of one variable, from all ranks."""
        part = self._space.parts[name]
        rows = self._space.rows[name]
        places = part.locations()
        if places is None:
            places = np.zeros((part.local_size, 0))
        columns = zip(np.nan_to_num(places), self._data[rows], self._factors[rows, 0], strict=True)
        local = [
            _Datum(quantity, number, tuple(place), value, weight > 0)
            for place, value, weight in columns
        ]
        return [datum for of_rank in self._space.comm.allgather(local) for datum in of_rank]

    def _describe_without_table(self, data: list[_Datum]) -> None:
        """Take each variable's number for its time."""
        seen = defaultdict[Any, int](int)
        components = []
        for datum in data:
            key = datum.quantity, datum.variable, datum.place
            components.append(seen[key])  # a vector has several data at one place
            seen[key] += 1
        self.table = None
        self.quantity = np.array([datum.quantity for datum in data], dtype=object)
        self.coordinates = np.zeros((len(data), max(len(datum.place) for datum in data)))
        for row, datum in zip(self.coordinates, data, strict=True):
            row[: len(datum.place)] = datum.place
        self.time = np.array([datum.variable for datum in data], dtype=float)
        is_used = [datum.is_used for datum in data]
        self.series = np.where(is_used, codes(self.quantity, components), -1)

    def _gather(self, block: Array) -> Array:
        # The last row takes the data that are no reading.
        whole = np.zeros((len(self.series) + 1, block.shape[1]))
        whole[self._positions] = block
        return self._space.sum(whole[:-1])

    def _scatter(self, block: Array) -> Array:
        return np.vstack([block, np.zeros(block.shape[1])])[self._positions]

    def _apply(self, block: Array) -> Array:
        return self._space.mass(self._factors * block) if self._in_l2 else self._factors * block

    def _solve(self, block: Array) -> Array:
        block = self._space.solve_mass(block) if self._in_l2 else block
        return block / np.where(self._factors > 0, self._factors, np.inf)

    def at(self, z: Array) -> Array:
        slope = self._model.at(z).parameter_gradient[:, None]
        return self._gather(self._data[:, None] - self._solve(slope))[:, 0]

    def weigh(self, block: Array) -> Array:
        sigma = self.deviation[:, None]
        return sigma * self._gather(self._apply(self._scatter(sigma * block)))

    def tangent(self, block: Array) -> Array:
        couplings = self._point.action(np.ascontiguousarray(block))[1]
        return -self._gather(self._solve(couplings)) / self.deviation[:, None]

    def adjoint(self, block: Array) -> Array:
        return -self._point.mixed(self._solve(self._scatter(block / self.deviation[:, None])))


def _rows_in(table: Observations, data: list[_Datum]) -> Indices | None:
    """Return the table's row for each datum, −1 for one without weight, or None if one has none."""
    places, sensor = np.unique(table.coordinates, axis=0, return_inverse=True)
    if any(len(datum.place) != places.shape[1] for datum in data):
        return None
    nearest = search_tree(places).query([datum.place for datum in data])[1]
    waiting = defaultdict(list)
    # Equal values at one place are told apart by their order: by experiment, and then by time.
    experiments = np.unique(table.experiment, return_inverse=True)[1]
    for i in np.lexsort((table.time, experiments))[::-1]:
        waiting[table.quantity[i], sensor.ravel()[i], table.value[i]].append(i)
    found = np.full(len(data), -1)
    for j, datum in enumerate(data):
        if not datum.is_used:
            continue
        rows = waiting[datum.quantity, nearest[j], datum.value]
        if not rows:
            return None
        found[j] = rows.pop()
    return found


def readings_of(solution: Solution) -> FittedReadings:
    """Return the readings at an estimate. They follow every entry of z, at a bound or not."""
    problem = solution.problem
    compared = compared_at(problem, solution.point)
    if any(table.is_stated.any() for table in compared):
        if compared[1:] or compared[0].is_own.any():
            raise InputError(
                "With a correlation or a loss, all readings must enter J by the misfit of one "
                "Sensors. Join the tables with +, and give correlation= and loss= by quantity."
            )
        return _FromNoise(solution, compared[0].network.noise.table)
    if problem.observations is not None:
        try:
            return _FromSensors(solution, problem.observations)
        except HDSAError:  # no Sensors, or an engine that cannot read them
            if not problem.data:
                raise
    return _FromData(solution)

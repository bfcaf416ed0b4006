"""What a model predicts for its data, as `discrepancy` needs it: from Sensors, or from `data=`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from scipy.spatial import KDTree

from hdsa_tape.aliases import Comm, Indices
from hdsa_tape.analysis.derivative import linearize_again, model_behind, problem_behind
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import HDSAError, InputError, SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Model
from hdsa_tape.observations.table import Observations, codes, fold
from hdsa_tape.problem.probes import Probes
from hdsa_tape.ranks import on_each
from hdsa_tape.uncertainty.data import Data

_NOT_SQUARES = (
    "The misfit must be a weighted sum of squares of prediction less datum, or the squared L² norm "
    "of that. For a misfit in logarithms, make the logarithms the data."
)


class FittedReadings(ABC):
    """The predictions u, in units of their σ, and the misfit M = ½ (u − d)ᵀ W (u − d).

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

    def read(self, given: Any, what: str, comm: Comm) -> Array:
        """Return a better model's predictions by reading, from any form that it may give."""
        if isinstance(given, fd.Function | Mapping):
            names = list(dict.fromkeys(self.quantity))
            states = given if isinstance(given, Mapping) else {names[0]: given}
            states = {fold(str(name)): state for name, state in states.items()}
            if sorted(states) != sorted(names):
                raise InputError(f"{what} must be a dictionary with a state for each of {names}.")
            given = self._from_states(states, what)
        return comm.bcast(on_each(comm, lambda: self._checked(given, what)))

    def _checked(self, given: Any, what: str) -> Array:
        if isinstance(given, Observations):
            given = self._from_table(given, what)
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            kinds = "an array, Observations or a Function"
            raise InputError(f"{what} must be {kinds}, not a {type(given).__name__}.") from None
        if values.size != len(self.values):
            raise InputError(
                f"{what} must hold a number for each of {len(self.values)} readings, not "
                f"{values.size}."
            )
        if not np.isfinite(values.ravel()[self.series >= 0]).all():
            raise InputError(f"{what} must be finite, and cover every reading.")
        return values.ravel()

    def _from_table(self, given: Observations, what: str) -> Array:
        table = self.table
        if table is None or given.coordinates.shape[1] != table.coordinates.shape[1]:
            raise InputError(f"{what} are a table, but the problem has no observations like it.")

        def both(name: str) -> Any:
            return np.concatenate([getattr(table, name), getattr(given, name)])

        points = np.column_stack([both("coordinates"), np.nan_to_num(both("time"))])
        spans = np.ptp(points[: len(table)], axis=0)
        spans = np.where(spans > 0, spans, np.abs(points[0]) + (points[0] == 0))
        lone = len(set(table.experiment)) == 1 and not any(given.experiment)
        series = codes(both("quantity")) if lone else codes(both("quantity"), both("experiment"))
        points = np.column_stack([points / spans, series])
        distance, nearest = KDTree(points[len(table) :]).query(points[: len(table)])
        unmatched = np.flatnonzero((distance > 1e-5) & (self.series >= 0))
        if len(unmatched):
            row = unmatched[0]
            raise InputError(
                f"{what} have no row for the quantity, place and time of row {table.row[row]} of "
                f"{table.source}."
            )
        return given.value[nearest]

    def _from_states(self, states: dict[str, Any], what: str) -> Array:
        values = np.zeros(len(self.values))
        for name, state in states.items():
            rows = np.flatnonzero((self.quantity == name) & (self.series >= 0))
            if not len(rows):
                continue
            if np.ptp(self.time[rows]) or np.ptp(self.series[rows]):
                raise InputError(f"{name!r} has several states, so give {what} as an array.")
            if not isinstance(state, fd.Function) or state.ufl_shape:
                raise InputError(f"In {what}, the state for {name!r} must be a scalar Function.")
            mesh = state.function_space().mesh()
            if mesh.geometric_dimension != self.coordinates.shape[1]:
                raise InputError(f"In {what}, the mesh of {name!r} has another dimension.")
            at = fd.PointEvaluator(mesh, self.coordinates[rows], missing_points_behaviour="ignore")
            values[rows] = at.evaluate(state)
        return values


def _unheld(result: Result, model: Model) -> Linearization:
    """Run a model at the estimate. A run may move the entries that a bound holds there."""
    return model.at(linearize_again(result, model).z)


class _FromSensors(FittedReadings):
    def __init__(self, result: Result, table: Observations) -> None:
        self._problem = problem_behind(result)
        self._model = model_behind(result)
        point = _unheld(result, self._model)
        self._probes = Probes(self._problem, point, table)
        self.values = self._probes.values
        self.deviation = self._probes.deviation
        residual = (self.values - table.value) / self.deviation
        misfit = residual @ residual / 2
        self._weights = np.ones(len(table))
        gap = abs(point.objective - point.regularization_value - misfit)
        if not gap + 1e-15 * abs(point.objective) < 1e-9 * misfit:
            # J weights the Sensors' misfits, or has other terms.
            data = _FromData(result)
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


class _FromData(FittedReadings):
    """With the data as θ, ∇_θ J = −A (u − d) and B = −FᵀA, where A = ∇_θθ J."""

    def __init__(self, result: Result) -> None:
        data = Data.of(result)
        self._model = data.model
        self._point = _unheld(result, data.model)
        space = self._space = data.model.parameters
        given = problem_behind(result).data.values()
        self._data = space.from_objects(
            [d for own in given for d in (own if isinstance(own, list | tuple) else [own])]
        )
        self._find_curvature()
        self._arrange(data, problem_behind(result).observations)
        slope = self._point.parameter_gradient[:, None]
        self._require_squares(slope)
        self.values = self._gather(self._data[:, None] - self._solve(slope))[:, 0]
        weights = self._gather(self._apply(np.ones_like(slope)))[:, 0]
        self.deviation = np.where(self.series >= 0, np.abs(weights), 1.0)
        if self._in_l2:
            for code in np.unique(self.series[self.series >= 0]):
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
            first, second = ((space.solve_mass(images) if in_l2 else images) / probes).T
            if not space.sum(int(np.any(np.abs(first - second) > 1e-6 * first))):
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
        pairs = (left, self._solve(left)), (slope, self._solve(slope)), (data, self._apply(data))
        after, before, whole = (self._space.inner(*pair).item() for pair in pairs)
        if after > 1e-10 * before + 1e-24 * whole:
            raise InputError(_NOT_SQUARES)

    def _arrange(self, data: Data, table: Observations | None) -> None:
        """Order the data as the table, if they are its rows, or else a variable after another."""
        space = self._space
        columns = []
        positions = []
        count = 0
        for quantity, names in data.names.items():
            for number, name in enumerate(names):
                part = space.parts[name]
                rows = space.rows[name]
                places = part.locations()
                places = np.zeros((part.local_size, 0)) if places is None else np.nan_to_num(places)
                own = zip(map(tuple, places), self._data[rows], self._factors[rows, 0], strict=True)
                whole = [row for rows in space.comm.allgather(list(own)) for row in rows]
                columns += [(fold(quantity), number, *row) for row in whole]
                offset = space.comm.exscan(part.local_size) or 0
                positions.append(count + offset + np.arange(part.local_size))
                count += part.size
        self._positions: Indices = np.concatenate(positions)
        self._count = count
        if table is not None and (found := _rows_in(table, columns)) is not None:
            self._positions = found[self._positions]
            self._count = len(table)
            self._describe(table, np.isin(np.arange(len(table)), found))
            return
        kinds, numbers, points, _, factors = zip(*columns, strict=True)
        width = max(map(len, points))
        seen = defaultdict[Any, int](int)
        components = []
        for key in zip(kinds, numbers, points, strict=True):
            components.append(seen[key])  # a vector has several data at one place
            seen[key] += 1
        self.table = None
        self.quantity = np.array(kinds, dtype=object)
        self.coordinates = np.array([(*p, *[0.0] * (width - len(p))) for p in points])
        self.time = np.array(numbers, dtype=float)
        self.series = np.where(np.array(factors) > 0, codes(kinds, components), -1)

    def _gather(self, block: Array) -> Array:
        whole = np.zeros((self._count + 1, block.shape[1]))  # the last row takes those without one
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


def _rows_in(table: Observations, data: list[tuple[Any, ...]]) -> Indices | None:
    """Return the table's row for each datum, −1 for one without weight, or None if one has none."""
    places, sensor = np.unique(table.coordinates, axis=0, return_inverse=True)
    if any(len(row[2]) != places.shape[1] for row in data):
        return None
    nearest = KDTree(places).query([row[2] for row in data])[1]
    waiting = defaultdict(list)
    # Equal values at one place are told apart by their order: by experiment, and then by time.
    for i in np.lexsort((table.time, np.unique(table.experiment, return_inverse=True)[1]))[::-1]:
        waiting[table.quantity[i], sensor.ravel()[i], table.value[i]].append(i)
    found = np.full(len(data), -1)
    for j, (quantity, _, _, value, factor) in enumerate(data):
        if factor > 0:
            if not waiting[quantity, nearest[j], value]:
                return None
            found[j] = waiting[quantity, nearest[j], value].pop()
    return found


def readings_of(result: Result) -> FittedReadings:
    """Return the readings of a result's problem, at its estimate."""
    problem = problem_behind(result)
    if problem.observations is not None:
        try:
            return _FromSensors(result, problem.observations)
        except HDSAError:  # no Sensors, or an engine that cannot read them
            if not problem.data:
                raise
    return _FromData(result)

"""Observations placed on a mesh and a time grid, and their taped misfit."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike, NDArray
from pyadjoint import AdjFloat, stop_annotating

from hdsa_tape.aliases import Mesh, Ufl
from hdsa_tape.errors import InputError
from hdsa_tape.observations.table import Observations, fold, refuse_rows

TIME_TOLERANCE = 1e-3
"""How far a time may lie from the grid, in steps: enough for times rounded by a spreadsheet."""


@dataclass(frozen=True)
class _Reading:
    """The data of one quantity at one step, with weights 1/σ² that are 0 at a silent sensor."""

    data: fd.Function
    weight: fd.Function


class Sensors:
    """Observations placed on a mesh and a time grid, ready to enter a taped objective.

    Each quantity gets a VertexOnlyMesh of its distinct positions. A sensor need not report at
    every time. Call it on all ranks of the mesh, with the same table.

    Parameters
    ----------
    observations
        The table. A row that cannot be placed raises an InputError that names it.
    mesh
        The mesh of the state.
    quantities
        The quantities that the model predicts, each with its increasing times, or None if steady.
    standard_deviation
        For each quantity, the σ of rows that state none.
    tolerance
        How far outside the mesh a sensor may lie, as a fraction of a cell. Raise it for sensors on
        a curved boundary.

    Attributes
    ----------
    observations : Observations
        The table, for `InverseProblem(observations=...)`.
    data : dict
        For each observed quantity, the Functions that hold its data, one for each time that has
        any, in order. It is meant for `InverseProblem(data=...)`.
    """

    def __init__(
        self,
        observations: Observations,
        mesh: fd.MeshGeometry,
        quantities: Mapping[str, ArrayLike | None],
        *,
        standard_deviation: Mapping[str, float] | None = None,
        tolerance: float = 1e-4,
    ) -> None:
        if not isinstance(observations, Observations):
            raise InputError(
                f"the data must be Observations, not {type(observations).__name__}; "
                "read a file with read_observations"
            )
        self.observations = observations
        self._times = {name: _time_grid(name, times) for name, times in quantities.items()}
        self._readings: dict[str, dict[int, _Reading]] = {}
        refuse_rows(observations.source, _foreign_rows(observations, mesh, list(quantities)))
        faults: list[tuple[int, str]] = []
        for name, times in self._times.items():
            if fold(name) in observations.quantities:
                table = observations.select(name)
                deviation = _deviations(table, (standard_deviation or {}).get(name))
                with stop_annotating():
                    self._readings[name] = _place(table, deviation, mesh, times, tolerance, faults)
        refuse_rows(observations.source, faults)
        self.data = {
            name: [reading.data for reading in readings.values()]
            for name, readings in self._readings.items()
        }

    def misfit(self, quantity: str, state: Ufl, step: int | None = None) -> AdjFloat:
        """Return ½ Σ ((u(xᵢ) − dᵢ)/σᵢ)² over the rows of one quantity at one time, taped.

        Parameters
        ----------
        quantity
            One of the names in `quantities`.
        state
            The prediction u: a scalar Function or UFL expression on the mesh.
        step
            The index of the state's time among the quantity's times; None if it is steady.
        """
        if quantity not in self._times:
            raise InputError(f"{quantity!r} is not among the quantities {list(self._times)}")
        times = self._times[quantity]
        if times is None and step is not None:
            raise InputError(f"{quantity!r} is steady, so its misfit takes no step")
        if times is not None and step not in range(len(times)):
            raise InputError(f"{quantity!r} needs a step from 0 to {len(times) - 1}, not {step}")
        if state.ufl_shape != ():
            raise InputError(f"the state for {quantity!r} must be scalar; pass one component")
        reading = self._readings.get(quantity, {}).get(step or 0)
        if reading is None:
            return AdjFloat(0.0)
        predicted = fd.assemble(fd.interpolate(state, reading.data.function_space()))
        return fd.assemble(0.5 * reading.weight * (predicted - reading.data) ** 2 * fd.dx)


def _time_grid(name: str, times: ArrayLike | None) -> NDArray[np.float64] | None:
    if times is None:
        return None
    grid = np.asarray(times, dtype=float)
    if grid.ndim != 1 or not grid.size or not np.isfinite(grid).all() or (np.diff(grid) <= 0).any():
        raise InputError(f"the times of {name!r} must be a finite, increasing sequence")
    return grid


def _foreign_rows(
    table: Observations, mesh: fd.MeshGeometry, names: list[str]
) -> Iterator[tuple[int, str]]:
    found, needed = table.coordinates.shape[1], mesh.geometric_dimension
    if found != needed:
        raise InputError(
            f"{table.source} has {found} coordinate columns, but the mesh needs {needed}: "
            + ", ".join("xyz"[:needed])
        )
    known = set(map(fold, names))
    if len(known) < len(names):
        raise InputError(f"the quantities {names} must differ by more than case and spacing")
    unknown = set(table.quantities) - known
    expected = " or ".join(map(repr, names))
    for name, row in sorted(zip(table.quantity, table.row, strict=True)) if unknown else ():
        if name in unknown:
            unknown.remove(name)
            yield row, f"the problem has no quantity {name!r}, only {expected}"


def _deviations(table: Observations, default: float | None) -> NDArray[np.float64]:
    if not np.isnan(table.standard_deviation[0]):
        return table.standard_deviation
    if default is None or not 0 < default < np.inf:
        raise InputError(
            f"{table.source} states no standard deviation for {table.quantities[0]!r}, and the "
            "problem has no positive default for it; add a column standard_deviation"
        )
    return np.full(len(table), default)


def _steps(
    table: Observations, times: NDArray[np.float64] | None, faults: list[tuple[int, str]]
) -> NDArray[np.int64]:
    """Return the index of each row's time on the grid, or −1 with an entry in `faults`."""
    name, time = table.quantities[0], table.time
    if times is None:
        timed = np.nan_to_num(time) != 0
        cause = f"{name!r} is steady, so its time must be empty or 0"
        faults += [(row, cause) for row in table.row[timed]]
        return np.where(timed, -1, 0)
    steps = np.searchsorted((times[1:] + times[:-1]) / 2, time)
    gaps = np.diff(times) if len(times) > 1 else np.abs(times)
    spacing = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
    off = ~(np.abs(time - times[steps]) <= TIME_TOLERANCE * spacing[steps])
    for row, t, nearest in zip(table.row[off], time[off], times[steps[off]], strict=True):
        cause = f"the time {t:.10g} is off the time grid, whose nearest point is {nearest:.10g}"
        faults.append((row, f"the time of {name!r} is missing" if np.isnan(t) else cause))
    return np.where(off, -1, steps)


def _locate(
    mesh: fd.MeshGeometry, points: NDArray[np.float64], tolerance: float
) -> tuple[Mesh, NDArray[np.int64]]:
    """Return P0 on a VertexOnlyMesh, and the index in `points` of each vertex on this rank."""
    # Firedrake's own tolerance accepts a point half a cell outside, and extrapolates to it.
    original = mesh.tolerance
    try:
        cloud = fd.VertexOnlyMesh(
            mesh, points, missing_points_behaviour="ignore", tolerance=tolerance
        )
    finally:
        mesh.tolerance = original
    space = fd.FunctionSpace(cloud, "DG", 0)
    given = fd.Function(fd.FunctionSpace(cloud.input_ordering, "DG", 0))
    given.dat.data_wo[:] = np.arange(len(given.dat.data_ro))
    return space, np.rint(fd.assemble(fd.interpolate(given, space)).dat.data_ro).astype(np.int64)


def _place(
    table: Observations,
    deviation: NDArray[np.float64],
    mesh: fd.MeshGeometry,
    times: NDArray[np.float64] | None,
    tolerance: float,
    faults: list[tuple[int, str]],
) -> dict[int, _Reading]:
    """Return the readings of one quantity by step, and add its unusable rows to `faults`."""
    points, sensor = np.unique(table.coordinates, axis=0, return_inverse=True)
    sensor = sensor.ravel()
    space, owned = _locate(mesh, points, tolerance)
    outside = ~np.isin(sensor, np.concatenate(mesh.comm.allgather(owned)))
    for row, point in zip(table.row[outside], table.coordinates[outside], strict=True):
        place = ", ".join(f"{x:.10g}" for x in point)
        faults.append((row, f"the sensor at ({place}) is outside the mesh"))

    steps = _steps(table, times, faults)
    order = np.lexsort((table.row, sensor, steps))
    order = order[steps[order] >= 0]
    repeated = (np.diff(steps[order]) == 0) & (np.diff(sensor[order]) == 0)
    for first, second in zip(order[:-1][repeated], order[1:][repeated], strict=True):
        cause = f"a duplicate of row {table.row[first]}, as both fall on one time of the grid"
        faults.append((table.row[second], cause))
    if faults:
        return {}

    def spread(rows: NDArray[np.int64], entries: NDArray[np.float64], name: str) -> fd.Function:
        everywhere = np.zeros(len(points))
        everywhere[sensor[rows]] = entries
        function = fd.Function(space, name=name)
        function.dat.data_wo[:] = everywhere[owned]
        return function

    name = table.quantities[0]
    readings = {}
    weights: dict[bytes, fd.Function] = {}  # steps with equal weights share one tape variable
    for rows in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        key = sensor[rows].tobytes() + deviation[rows].tobytes()
        if key not in weights:
            weights[key] = spread(rows, deviation[rows] ** -2.0, f"{name} weight")
        data = spread(rows, table.value[rows], f"{name} data")
        readings[int(steps[rows[0]])] = _Reading(data, weights[key])
    return readings

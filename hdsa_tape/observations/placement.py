"""Where and when the rows of a table fall on a mesh and a time grid."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from hdsa_tape.aliases import FunctionSpace, Indices, Mask, Mesh, Ufl
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.table import Observations, fold

TIME_TOLERANCE = 1e-3
"""How far a time may lie from the grid, in steps: enough for times rounded by a spreadsheet."""

_SMALL_CLOUD = 200_000  # values over all its steps, below which empty places cost nothing
_EMPTINESS = 8  # the most values for each row in a larger one

Faults = list[tuple[int, str]]


@dataclass(frozen=True, eq=False)
class Reading:
    """The data of one quantity, experiment and step, at the points of a cloud.

    Attributes
    ----------
    data, weight
        d and 1/σ², which is 0 at a silent sensor.
    share
        That of this step's state in the prediction, the last step's having the rest; None for 1.
    rows
        The table's row at each point on this rank, or −1.
    """

    data: fd.Function
    weight: fd.Function
    share: fd.Function | None
    rows: Indices

    def blended(self, predictions: list[fd.Function]) -> Ufl:
        """Return the prediction at each reading's own time, from this step's and the last one's."""
        if self.share is None:
            return predictions[0]
        now, earlier = predictions
        return earlier + self.share * (now - earlier)

    def observed(self, table: Observations) -> Ufl:
        """Return the data. A silent sensor takes another's, as 0 · ln 0 would not be 0."""
        rows = np.concatenate(self.data.comm.allgather(self.rows))
        if (rows >= 0).all():
            return self.data
        return fd.conditional(self.weight > 0, self.data, fd.Constant(table.value[rows.max()]))


def steps_of(
    table: Observations, rows: Indices, times: Array | None, between: bool, snap: bool
) -> tuple[Indices, Array, Faults]:
    """Return for each row the first step at or after its time, that step's share, and any faults.

    `between` allows times between steps, and `snap` takes one that is near a step as on it.
    """
    name = table.quantity[rows[0]]
    time = table.time[rows]
    numbers = table.row[rows]
    if times is None:
        cause = f"{name!r} is steady, so its time must be empty or 0"
        faults = [(row, cause) for row in numbers[np.nan_to_num(time) != 0]]
        return np.zeros(len(rows), dtype=int), np.ones(len(rows)), faults
    steps = np.searchsorted((times[1:] + times[:-1]) / 2, time)
    gaps = np.diff(times) if len(times) > 1 else np.abs(times)
    spacing = np.minimum(np.append(gaps[0], gaps), np.append(gaps, gaps[-1]))
    distance = np.abs(time - times[steps]) / spacing[steps].clip(1e-300)
    inside = time > times[0]
    inside &= between & (time < times[-1]) & (distance > (TIME_TOLERANCE if snap else 1e-12))
    off = ~(inside | (distance <= TIME_TOLERANCE))
    faults = []
    for row, t, nearest in zip(numbers[off], time[off], times[steps[off]], strict=True):
        if np.isnan(t):
            cause = f"the time of {name!r} is missing"
        elif times[0] < t < times[-1] or not between:
            cause = f"the time {t:.10g} is off the time grid, whose nearest point is {nearest:.10g}"
            if times[0] < t < times[-1]:
                cause += " (Sensors takes interpolate=True)"
        else:
            cause = f"the time {t:.10g} is outside the model's, {times[0]:.10g} to {times[-1]:.10g}"
            if t < times[0]:
                cause += " (start the times with that of the initial state)"
        faults.append((row, cause))
    shares = np.ones(len(rows))
    steps[inside] = after = np.searchsorted(times, time[inside])
    shares[inside] = (time[inside] - times[after - 1]) / gaps[after - 1]
    return steps, shares, faults


def steps_and_moments(
    table: Observations, grids: Mapping[str, Array | None], interpolate: bool
) -> tuple[Indices, Array]:
    """Return for each row its step, and the time at which it is predicted. Both are 0 if steady."""
    steps = np.zeros(len(table), dtype=int)
    moments = np.zeros(len(table))
    for name, times in grids.items():
        if times is not None and fold(name) in table.quantities:
            rows = np.flatnonzero(table.quantity == fold(name))
            steps[rows], shares, _ = steps_of(table, rows, times, interpolate, not interpolate)
            moments[rows] = np.where(shares == 1, times[steps[rows]], table.time[rows])
    return steps, moments


def distinct(*columns: Array | Indices) -> tuple[Indices, Indices]:
    """Return the first row of each distinct one, sorted, and each row's number among those."""
    order = np.lexsort(columns[::-1])
    new = np.ones(len(order), dtype=bool)
    new[1:] = np.any([c[order][1:] != c[order][:-1] for c in columns], axis=0)
    numbers = np.empty(len(order), dtype=int)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def locate(mesh: Mesh, points: Array, tolerance: float) -> tuple[FunctionSpace, Indices, Mask]:
    """Return P0 on a cloud, the index in `points` of this rank's vertices, and which were found."""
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
    owned = np.rint(fd.assemble(fd.interpolate(given, space)).dat.data_ro).astype(np.int64)
    return space, owned, mesh.comm.allreduce(np.bincount(owned, minlength=len(points))) > 0


def outside(table: Observations, rows: Indices) -> Faults:
    """Return the faults of rows that were not found."""
    places = (", ".join(f"{x:.10g}" for x in point) for point in table.coordinates[rows])
    pairs = zip(table.row[rows], places, strict=True)
    return [(row, f"the sensor at ({place}) is outside the mesh") for row, place in pairs]


def place(
    table: Observations,
    rows: Indices,
    deviations: Array,
    mesh: Mesh,
    times: Array | None,
    *,
    interpolate: bool,
    tolerance: float,
) -> tuple[dict[tuple[str, str, int], Reading], Faults]:
    """Return the readings of some rows by quantity, experiment and step, or their faults.

    The rows are those of one scalar, or of a vector, whose components then share their clouds.
    """
    steps, shares, faults = steps_of(table, rows, times, interpolate, not interpolate)
    experiments, experiment = np.unique(table.experiment[rows].astype(str), return_inverse=True)
    _, group = distinct(experiment, steps)
    _, sensor = distinct(*table.coordinates[rows].T)
    names = table.quantity[rows]
    component = np.cumsum(np.append(False, names[1:] != names[:-1]))  # as the table is sorted
    if not (interpolate or faults):
        station = np.unique(table.station[rows].astype(str), return_inverse=True)[1]
        first, same = distinct(group, component, sensor, station)
        for i in np.flatnonzero(first[same] != np.arange(len(rows))):
            one, other = sorted(table.row[rows[[first[same[i]], i]]])
            faults.append((other, f"a duplicate of row {one}, as both fall on one step"))
    # A sensor that reports several times within a step has a point of the cloud for each.
    order = np.lexsort((sensor, component, group))
    _, pair = distinct(group[order], component[order], sensor[order])
    turn = np.empty(len(rows), dtype=int)
    turn[order] = np.arange(len(rows)) - np.searchsorted(pair, pair)
    example, slot = distinct(sensor, turn)

    readings: dict[tuple[str, str, int], Reading] = {}
    groups: list[Indices] = np.split(order, np.flatnonzero(np.diff(group[order])) + 1)
    for batch, slots in _batches(groups, slot):
        space, owned, found = locate(mesh, table.coordinates[rows[example[slots]]], tolerance)
        weights: dict[bytes, fd.Function] = {}  # steps with equal weights share one tape variable
        for members in _by_component(batch, component):
            name = names[members[0]]
            at = np.searchsorted(slots, slot[members])
            faults += outside(table, rows[members[~found[at]]])
            here = np.full(len(slots), -1)
            here[at] = members
            here = here[owned]
            key = at.tobytes() + deviations[members].tobytes()
            if key not in weights:
                weight = deviations[here] ** -2.0
                weights[key] = _function(space, np.where(here < 0, 0, weight), f"{name} weight")
            data = _function(space, np.where(here < 0, 0, table.value[rows[here]]), f"{name} data")
            share = (
                None if (shares[members] == 1).all() else _function(space, shares[here], "share")
            )
            label = name, str(experiments[experiment[members[0]]]), int(steps[members[0]])
            readings[label] = Reading(data, weights[key], share, np.where(here < 0, -1, rows[here]))
    return readings, faults


def _by_component(groups: list[Indices], component: Indices) -> Iterator[Indices]:
    for members in groups:
        yield from np.split(members, np.flatnonzero(np.diff(component[members])) + 1)


def _batches(groups: list[Indices], slot: Indices) -> Iterator[tuple[list[Indices], Indices]]:
    """Let steps share a cloud while they fill a fair part of it, to keep memory linear."""
    latest = np.full(slot.max() + 1, -1)
    start = 0
    rows = 0
    points = 0
    for number, members in enumerate(groups):
        rows += len(members)
        slots = np.unique(slot[members])
        points += int(np.sum(latest[slots] < start))
        if points * (number - start + 1) > max(_EMPTINESS * rows, _SMALL_CLOUD):
            yield groups[start:number], np.flatnonzero(latest >= start)
            start = number
            rows = len(members)
            points = len(slots)
        latest[slots] = number
    yield groups[start:], np.flatnonzero(latest >= start)


def _function(space: FunctionSpace, values: Array, name: str) -> fd.Function:
    function = fd.Function(space, name=name)
    function.dat.data_wo[:] = values
    return function

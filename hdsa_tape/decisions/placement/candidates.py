"""The readings that could be taken, and how they depend on z and θ."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from hdsa_tape import validation
from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.decisions.placement.errors import NewErrors
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.nystrom import Jacobian
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import Joint
from hdsa_tape.observations.arguments import Vectors
from hdsa_tape.observations.header import heading
from hdsa_tape.observations.network import Network
from hdsa_tape.observations.noise.model import Noise
from hdsa_tape.observations.reader import read_candidates
from hdsa_tape.observations.sources import is_frame
from hdsa_tape.observations.table import AXES, COLUMNS, Observations, codes, fold
from hdsa_tape.problem.compared import compared_at
from hdsa_tape.problem.inverse_problem import InverseProblem, internals
from hdsa_tape.problem.probes import Probes

Candidates = Observations | str | os.PathLike[str] | ArrayLike
_WHAT_AND_WHEN = (
    "Points alone do not say what is read there, and when. Give the candidates as "
    "Observations(quantity, points, time=...)"
)


def candidate_table(
    problem: InverseProblem, given: Candidates, by_station: bool, vectors: Vectors
) -> Observations:
    """Return a table, also for a file or for points that are read as the problem's data are.

    A row of a vector becomes one for each of its components.
    """
    table = _as_given(problem.observations, vectors, given, by_station)
    if vectors.keys().isdisjoint(table.quantities):
        return table
    parts = [vectors.get(name, [name]) for name in table.quantity]
    rows = np.repeat(np.arange(len(table)), [len(names) for names in parts])
    columns = {name: getattr(table, name)[rows] for name in (*COLUMNS, "row")}
    columns["quantity"] = [name for names in parts for name in names]
    return Observations(**columns, source=table.source, notes=table.notes)


def vectors_of(problem: InverseProblem) -> dict[str, list[str]]:
    """Return by vector the components that its sensors read; all, if it has no readings yet."""
    found = {}
    for sensors in internals(problem).sensors:
        for vector, parts in Network.of(sensors).vectors.items():
            names = [fold(part) for part in parts]
            observed = [name for name in names if name in sensors.observations.quantities]
            found[fold(vector)] = observed or names
    return found


def _as_given(
    known: Observations | None, vectors: Vectors, given: Candidates, by_station: bool
) -> Observations:
    names = list(known.quantities) if known else []
    vector = next((name for name, parts in vectors.items() if parts == names), None)
    sole = vector or (names[0] if len(names) == 1 else None)
    if isinstance(given, Observations):
        return given
    if isinstance(given, str | os.PathLike) or _says_more_than_places(given, known):
        table = read_candidates(given, known, vector)
        has_times = not np.isnan(table.time).all()
        if has_times or known is None or sole is None or np.isnan(known.time).all():
            return table
        return _at_the_times_of(known, table, by_station)
    validation.numbers("candidates", given, "Observations, a file or an array of points")
    if known is None or sole is None:
        raise InputError(f"{_WHAT_AND_WHEN}.")
    return _at_the_times_of(known, Observations(sole, given, source="the candidates"), by_station)


def _at_the_times_of(data: Observations, places: Observations, by_station: bool) -> Observations:
    """Return a row for each of some places at each of the times of the data."""
    times = np.unique(data.time)
    if len(times) > 1 and not by_station:
        raise InputError(f"{_WHAT_AND_WHEN}, or pass by_station=True for the times of the data.")
    rows = np.tile(np.arange(len(places)), len(times))
    columns = {name: getattr(places, name)[rows] for name in (*COLUMNS, "row")}
    columns["time"] = np.repeat(times, len(places))
    return Observations(**columns, source=places.source, notes=places.notes)


def _says_more_than_places(given: Any, data: Observations | None) -> bool:
    """Return whether a DataFrame has a column, such as a time, that is none of the mesh's axes."""
    names = getattr(given, "columns", ()) if is_frame(given) else ()
    headings = [heading(str(name)) for name in names]
    can_project = data is not None and data.crs is not None
    return any(one.role not in ("", *AXES) or (one.degrees and can_project) for one in headings)


def readings_of(table: Observations, vectors: Vectors) -> Indices:
    """Number the readings that can be chosen singly. A vector's components come together."""
    owners = {part: vector for vector, parts in vectors.items() for part in parts}
    if owners.keys().isdisjoint(table.quantities):
        return np.arange(len(table))
    quantities = (owners.get(name, name) for name in table.quantity)
    times = np.nan_to_num(table.time, nan=np.inf)
    return codes(quantities, table.experiment, table.station, times, *table.coordinates.T)


def stations_of(table: Observations) -> Indices:
    """Number the stations: by name, and a row that has none by its place."""
    places = map(tuple, table.coordinates.tolist())
    return codes(name or place for name, place in zip(table.station, places, strict=True))


class NewReadings:
    """The candidates over their σ, less what the old readings tell of their errors.

    Attributes
    ----------
    errors
        What is left of those.
    unrelated
        The quantities whose correlation is a matrix, which says nothing of new readings.
    """

    def __init__(self, solution: Solution, table: Observations) -> None:
        problem = solution.problem
        self._probes = Probes(problem, solution.point, table)
        networks = self._probes.networks
        used = {}
        if any(network.noise.statement.correlations for network in networks.values()):
            used = {x.network.noise: x.is_stated for x in compared_at(problem, solution.point)}
        self.errors = NewErrors(table, networks, used)
        self.unrelated = [name for name, x in networks.items() if _has_matrix(x.noise, name)]
        self._matrix = sparse.eye_array(len(table), format="csr")
        if self.errors.prediction.shape[1]:
            # One solve serves the old readings too.
            both = _joined(table, self._probes.deviation, self.errors.old)
            self._probes = Probes(problem, solution.point, both)
            whole = sparse.hstack([self._matrix, -self.errors.prediction], format="csr")
            self._matrix = whole[:, both.row]

    @property
    def solves(self) -> int:
        return self._probes.solves

    def jacobian(self, joint: Joint) -> Jacobian:
        """Return their derivative in x = (z, ξ)."""
        probes = self._probes
        matrix = self._matrix @ sparse.diags_array(1 / probes.deviation)

        def apply(block: Array) -> Array:
            dz = np.ascontiguousarray(block[joint.z])
            return matrix @ probes.tangent(dz, joint.root(block[joint.xi]))

        def transpose(weights: Array) -> Array:
            return joint.load(*probes.adjoint(matrix.T @ weights))

        return Jacobian(apply, transpose, matrix.shape[0])


def _has_matrix(noise: Noise, name: str) -> bool:
    return any(name in noise.table.quantity[rows] for rows, _ in noise.statement.matrices)


def _joined(new: Observations, deviations: Array, old: list[tuple[Noise, Indices]]) -> Observations:
    """Return one table, whose `row` is each reading's position before it was sorted."""
    columns: dict[str, Any] = {
        name: np.concatenate([getattr(new, name), *(getattr(x.table, name)[i] for x, i in old)])
        for name in ("quantity", "coordinates", "time", "experiment")
    }
    deviations = np.concatenate([deviations, *(noise.deviations[rows] for noise, rows in old)])
    numbers = np.arange(len(deviations))
    # A candidate may repeat an old reading, so each row is a station of its own.
    return Observations(
        **columns, standard_deviation=deviations, station=numbers.astype(str), row=numbers
    )

"""The readings that could be taken, and how they depend on z and θ."""

from __future__ import annotations

import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape import validation
from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.nystrom import Jacobian
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.joint import Joint
from hdsa_tape.observations.header import heading
from hdsa_tape.observations.reader import is_frame, read_observations
from hdsa_tape.observations.table import AXES, Observations, codes
from hdsa_tape.problem.inverse_problem import InverseProblem
from hdsa_tape.problem.probes import Probes

Candidates = Observations | str | os.PathLike[str] | ArrayLike


def candidate_table(problem: InverseProblem, given: Candidates, by_station: bool) -> Observations:
    """Return a table, also for a file or for points that are read as the problem's data are."""
    known = problem.observations
    sole = known.quantities[0] if known and len(known.quantities) == 1 else None
    if isinstance(given, Observations):
        return given
    if isinstance(given, str | os.PathLike) or _says_more_than_places(given):
        return read_observations(given, columns={"value": None}, quantity=sole)
    validation.numbers("candidates", given, "Observations, a file or an array of points")
    times = np.unique(known.time) if known else np.zeros(0)
    if sole is None or (len(times) > 1 and not by_station):
        other = ", or pass by_station=True for the times of the data" if sole else ""
        raise InputError(
            "Points alone do not say what is read there, and when. Give the candidates as "
            f"Observations(quantity, points, time=...){other}."
        )
    points = Observations(sole, given, source="the candidates")
    places = np.tile(points.coordinates, (len(times), 1))
    rows = np.tile(points.row, len(times))
    return Observations(
        sole, places, time=np.repeat(times, len(points)), row=rows, source=points.source
    )


def _says_more_than_places(given: Any) -> bool:
    """Return whether a DataFrame has a column, such as a time, that is no coordinate."""
    names = getattr(given, "columns", ()) if is_frame(given) else ()
    return any(heading(str(name)).role not in ("", *AXES) for name in names)


def stations_of(table: Observations) -> Indices:
    """Number the stations: by name, and a row that has none by its place."""
    places = map(tuple, table.coordinates.tolist())
    return codes(name or place for name, place in zip(table.station, places, strict=True))


def jacobian_of(probes: Probes, joint: Joint) -> Jacobian:
    """Return the derivative of the readings over their σ, in x = (z, ξ)."""
    deviation = probes.deviation[:, None]

    def apply(block: Array) -> Array:
        dz = np.ascontiguousarray(block[joint.z])
        return probes.tangent(dz, joint.root(block[joint.xi])) / deviation

    def transpose(weights: Array) -> Array:
        return joint.load(*probes.adjoint(weights / deviation))

    return Jacobian(apply, transpose, len(deviation))

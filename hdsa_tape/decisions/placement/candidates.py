"""The readings that could be taken, and the covariance that they would feel."""

from __future__ import annotations

import os

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.aliases import Indices
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.observations.reader import read_observations
from hdsa_tape.observations.table import Observations, codes
from hdsa_tape.problem.inverse_problem import InverseProblem
from hdsa_tape.problem.probes import Probes
from hdsa_tape.uncertainty.joint import Joint
from hdsa_tape.uncertainty.laplace import Laplace

Candidates = Observations | str | os.PathLike[str] | ArrayLike
_TESTS = 8


def candidate_table(problem: InverseProblem, given: Candidates, by_station: bool) -> Observations:
    """Return a table, also for a file or for points that are read as the problem's data are."""
    known = problem.observations
    sole = known.quantities[0] if known and len(known.quantities) == 1 else None
    if isinstance(given, Observations):
        return given
    if isinstance(given, str | os.PathLike):
        return read_observations(given, columns={"value": None}, quantity=sole)
    times = np.unique(known.time) if known else np.zeros(0)
    if sole is None or (len(times) > 1 and not by_station):
        raise InputError(
            "Points alone do not say what is read there, and when. Give the candidates as "
            "Observations(quantity, points, time=...)"
            + (", or pass by_station=True for the times of the data." if sole else ".")
        )
    points = Observations(sole, given, source="the candidates")
    places = np.tile(points.coordinates, (len(times), 1))
    rows = np.tile(points.row, len(times))
    return Observations(
        sole, places, time=np.repeat(times, len(points)), row=rows, source=points.source
    )


def stations_of(table: Observations) -> Indices:
    """Number the stations: by name, and a row that has none by its place."""
    places = map(tuple, table.coordinates.tolist())
    return codes(name or place for name, place in zip(table.station, places, strict=True))


class Sketch:
    """The part U Uᵀ of the covariance X of (z, ξ) that some loads feel, by Nyström's method.

    With C the candidates' Jacobian over their σ, the loads are Cᵀ times some weights. Whatever is
    a load has its exact covariance with everything else, so more can be added to make it exact.
    """

    def __init__(self, laplace: Laplace, joint: Joint, probes: Probes, weight: Operator) -> None:
        self._joint = joint
        self._probes = probes
        covariance = laplace.inverse

        def action(loads: Array) -> tuple[Array, Array]:
            U = covariance(loads)
            z = np.ascontiguousarray(U[joint.z])
            theta = joint.sigma.root(U[joint.xi])
            readings = probes.tangent(z, theta) / probes.deviation[:, None]
            return covariance(laplace.padded(weight(z))), readings

        # The basis holds loads that are orthonormal in X, and so U as their duals.
        metric = Metric(covariance, np.copy)
        rows = len(probes.values)
        self.basis = Basis(joint.controls, metric, action, rows, laplace.pencil.free)

    @property
    def readings(self) -> Array:
        """C U, whole on every rank."""
        return self.basis.couplings

    @property
    def gram(self) -> Array:
        """UᵀW_z U."""
        return self.basis.matrix

    def add(self, weights: Array) -> None:
        """Add the loads of some combinations of the candidates."""
        if weights.shape[1] and not self.basis.complete:
            loads = self._probes.adjoint(weights / self._probes.deviation[:, None])
            self.basis.extend(self._joint.load(*loads))

    def fill(self, width: int) -> float:
        """Add random combinations, and return the share of the candidates' variance left out."""
        generator = np.random.default_rng(0)
        count = len(self.readings)
        width = self.basis.dimension if self.basis.dimension <= 2 * width else width
        for start in range(0, width, 8 * _TESTS):
            self.add(generator.standard_normal((count, min(8 * _TESTS, width - start))))
        size = self.basis.size
        tests = generator.standard_normal((count, _TESTS))
        self.add(tests)
        squares = (tests.T @ self.readings) ** 2
        return float(squares[:, size:].sum() / (squares.sum() or 1.0))

"""The model's predictions at any rows of a table, with their derivatives in z and θ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from pyadjoint import no_annotations
from scipy import sparse

from hdsa_tape.aliases import FunctionSpace, Indices
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.arguments import foreign_rows
from hdsa_tape.observations.network import Network, sensor_watches
from hdsa_tape.observations.placement import Faults, distinct, locate, outside, steps_of
from hdsa_tape.observations.sensors import Visit
from hdsa_tape.observations.table import Observations, fold, refuse_rows
from hdsa_tape.problem.inverse_problem import InverseProblem, internals, program_of, require_tape

_WIDTH = 8


class Probes:
    """The states that the model gave its Sensors, read at other places and times.

    Arrays by row are whole on every rank, in the table's order.

    Attributes
    ----------
    values
        The prediction for each row.
    deviation
        Each row's σ: the table's, or else that of the problem's own sensors.
    networks
        For each quantity of the table, that of the Sensors which read it.
    solves
        The number of directions that `tangent` and `adjoint` have been applied to.
    """

    @no_annotations
    def __init__(self, problem: InverseProblem, point: Linearization, table: Observations) -> None:
        require_tape(problem, "Reading the state at sensors")
        if internals(problem).experiments is not None:
            raise InputError("this is not offered for experiments on an Ensemble")
        self._watches: dict[str, list[Watch]] = {}
        for watch in sensor_watches(program_of(problem)):
            self._watches.setdefault(fold(cast(Visit, watch.tag).quantity), []).append(watch)
        if not self._watches:
            raise InputError(
                "The problem does not say what a sensor reads. Make its misfit with Sensors."
            )
        mesh = Network.of(internals(problem).sensors[0]).mesh
        refuse_rows(table.source, foreign_rows(table, mesh, list(self._watches)))
        self._table = table
        self._comm = problem.comm
        self.solves = 0
        self.networks: dict[str, Network] = {}
        self.deviation = np.array(table.standard_deviation)
        faults: Faults = []
        parts = [part for name in table.quantities for part in self._parts(name, faults)]
        refuse_rows(table.source, faults)
        self._sampler = point.run.sampler([(watch, space) for watch, space, _ in parts])
        self._matrix = sparse.hstack([matrix for *_, matrix in parts], format="csr")
        self._ends = np.cumsum([matrix.shape[1] for *_, matrix in parts])[:-1]
        self.values = self._rows(self._sampler.values)

    def _parts(self, name: str, faults: Faults) -> Iterator[tuple[Watch, FunctionSpace, Any]]:
        """Yield each state that a quantity needs, its cloud, and the map from that to the rows."""
        table = self._table
        visits = {w: cast(Visit, w.tag) for w in self._watches[name]}
        states = {(visit.experiment, visit.step): watch for watch, visit in visits.items()}
        visit = next(iter(visits.values()))
        experiments = sorted({key[0] for key in states})
        if len(states) < len(visits) or any(
            v.sensors is not visit.sensors for v in visits.values()
        ):
            raise InputError(
                f"The model gives several states for one time of {name!r}. Keep them apart in one "
                "table, with its column experiment and misfit(..., experiment=)."
            )
        network = self.networks[name] = Network.of(visit.sensors)
        rows = np.flatnonzero(table.quantity == name)
        self._fill_deviations(visit, rows)
        times = network.times[visit.quantity]
        steps, shares, late = steps_of(table, rows, times, True, not network.interpolate)
        first, sensor = distinct(*table.coordinates[rows].T)
        space, owned, found = locate(
            network.mesh, table.coordinates[rows[first]], network.tolerance
        )
        faults += [*late, *outside(table, rows[~found[sensor]])]
        local = np.full(len(first), -1)
        local[owned] = np.arange(len(owned))
        entries: dict[tuple[str, int], list[tuple[int, int, float]]] = {}
        for row, step, share, column in zip(rows, steps, shares, local[sensor], strict=True):
            own = table.experiment[row] or (experiments[0] if len(experiments) == 1 else "")
            entries.setdefault((own, step), []).append((int(row), column, share))
            if share < 1:
                entries.setdefault((own, step - 1), []).append((int(row), column, 1 - share))
        for key, listed in entries.items():
            if key in states:
                i, j, weights = zip(*[e for e in listed if e[1] >= 0], (0, 0, 0.0), strict=True)
                matrix = sparse.csr_array((weights, (i, j)), (len(table), len(owned) + 1))
                yield states[key], space, matrix[:, :-1]
            elif key[0] in experiments:
                cause = f"the model never calls misfit at step {key[1]}"
                faults.append((table.row[listed[0][0]], cause))
            else:
                cause = f"the experiment must be one of {experiments}"
                faults.append((table.row[listed[0][0]], cause))

    def _fill_deviations(self, visit: Visit, rows: Indices) -> None:
        network = Network.of(visit.sensors)
        theirs = visit.sensors.observations
        if np.isnan(self.deviation[rows[0]]):
            known = network.deviations[theirs.quantity == fold(visit.quantity)]
            usual = np.median(known) if len(known) else network.defaults.get(visit.quantity)
            if usual is None:
                raise InputError(
                    f"{self._table.source} needs a standard_deviation for {visit.quantity!r}"
                )
            self.deviation[rows] = usual

    def _rows(self, pieces: list[Array]) -> Array:
        return self._comm.allreduce(self._matrix @ np.concatenate(pieces))

    def tangent(self, dz: Array, dtheta: Array) -> Array:
        """Return F dz + G dθ, the change of the predictions, for a block of directions."""
        self.solves += dz.shape[1]
        blocks = [
            self._rows(self._sampler.tangent(dz[:, j : j + _WIDTH], dtheta[:, j : j + _WIDTH]))
            for j in range(0, dz.shape[1], _WIDTH)
        ]
        return np.hstack([np.zeros((len(self._table), 0)), *blocks])

    def adjoint(self, block: Array) -> tuple[Array, Array]:
        """Return FᵀW and GᵀW."""
        self.solves += block.shape[1]
        blocks = [
            self._sampler.adjoint(np.split(self._matrix.T @ block[:, j : j + _WIDTH], self._ends))
            for j in range(0, block.shape[1], _WIDTH)
        ]
        z, theta = zip(*blocks, strict=True)
        return np.hstack(z), np.hstack(theta)

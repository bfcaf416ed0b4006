"""What J compares with the tables of its Sensors at one point, row by row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.observations.network import Network
from hdsa_tape.observations.sensors import Visit
from hdsa_tape.problem.inverse_problem import InverseProblem, internals


@dataclass(frozen=True, eq=False)
class Compared:
    """One table's predictions, which of its rows J holds, and ∂J/∂m for the misfit m of each.

    The arrays are whole on every rank. A factor is NaN if z does not move its misfit. A row that
    `is_own` enters J through `Sensors.predict`, so that its misfit is unknown.
    """

    network: Network
    modelled: Array
    is_used: Mask
    factors: Array
    is_own: Mask

    @property
    def is_stated(self) -> Mask:
        """The rows that J holds with a correlation or a loss."""
        noise = self.network.noise
        return self.is_used & (noise.is_correlated | noise.is_robust)

    @property
    def residuals(self) -> Array:
        """Modelled less observed, or 0 where J has no use for a row."""
        return np.where(self.is_used, self.modelled - self.network.noise.table.value, 0.0)


def compared_at(problem: InverseProblem, point: Linearization) -> list[Compared]:
    """Return what J holds of each table of this member's Sensors, if it holds any of it."""
    # For each row: the prediction, whether J holds it, the sum of its factors, and whose it is.
    found = {s: np.zeros((4, len(s.observations))) for s in internals(problem).sensors}
    if not found:
        return []
    calls = zip(point.predictions(), point.run.misfit_factors(), strict=True)
    for (tag, (now, *earlier)), factor in calls:
        visit = cast(Visit, tag)
        assert visit.reading is not None
        if factor == 0:
            continue
        if (share := visit.reading.share) is not None:
            now = earlier[0] + share.dat.data_ro * (now - earlier[0])
        rows = visit.reading.rows
        own = found[visit.sensors]
        own[0, rows[rows >= 0]] = now[rows >= 0]
        own[1, rows[rows >= 0]] = 1
        own[2, rows[rows >= 0]] += factor
        own[3, rows[rows >= 0]] += visit.is_own
    tables = []
    for sensors, own in found.items():
        modelled, used, factors, users = problem.comm.allreduce(own)
        if used.any():
            tables.append(Compared(Network.of(sensors), modelled, used > 0, factors, users > 0))
    return tables

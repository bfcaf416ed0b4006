"""The names that a problem's tables have for its sensors."""

from __future__ import annotations

import numpy as np
from scipy.spatial import KDTree

from hdsa_tape.linalg.space import Array
from hdsa_tape.problem.inverse_problem import InverseProblem, internals

_SAME = 1e-9  # of the largest coordinate: places in the mesh differ from the table's by rounding


def stations_at(problem: InverseProblem, observed: str, places: Array | None) -> list[str] | None:
    """Return the name at each place of an observed quantity, or None if no place has one."""
    if places is None:
        return None
    names: list[set[str]] = [set() for _ in places]
    for table in [problem.observations, *(s.observations for s in internals(problem).sensors)]:
        if table is None or table.coordinates.shape[1] != places.shape[1]:
            continue
        rows = (table.quantity == observed) & (table.station != "")
        if not rows.any():
            continue
        distances, nearest = KDTree(places).query(table.coordinates[rows])
        is_same = distances <= _SAME * np.abs(places).max()
        for i, name in zip(nearest[is_same], table.station[rows][is_same], strict=True):
            names[i].add(str(name))
    return ["/".join(sorted(own)) for own in names] if any(names) else None

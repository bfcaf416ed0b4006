"""The box round some points, and how a message names it."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Comm
from hdsa_tape.observations.projections import Floats
from hdsa_tape.observations.table import AXES


def bounds_of(comm: Comm, points: Floats) -> Floats:
    """Return the least and the greatest coordinates of some points, over all ranks."""
    ends = comm.allgather([points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    return np.array([np.min(ends, axis=0)[0], np.max(ends, axis=0)[1]])


def ranges(points: Floats) -> str:
    """Return such a phrase as "x from 0 to 1 and y = 2"."""
    phrases = []
    for axis, numbers in zip(AXES, points.T, strict=False):
        low = rounded(np.nanmin(numbers), 7)
        high = rounded(np.nanmax(numbers), 7)
        phrases.append(f"{axis} = {low}" if low == high else f"{axis} from {low} to {high}")
    return " and ".join(phrases)


def rounded(value: float, digits: int) -> str:
    return f"{float(f'{value:.{digits}g}'):,.12g}"

"""Tell a minimiser of a few unknowns from a place at which J has only become flat.

Where two terms of a fit have merged, or one has died out, g vanishes and H has no negative
eigenvalue, and yet J may be far above its least value.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization

_REACH = 0.1  # of its size: the move of the unknown that a probe changes most
_LEVEL = 1e-8  # of J


def is_flat(
    space: Space,
    point: Linearization,
    direction: Array,
    sizes: Array,
    run: Callable[[Array], Linearization],
) -> bool:
    """Say whether J fails to rise on one side, over a long step for unknowns of these `sizes`."""
    step = _REACH * direction / space.extrema(np.abs(direction) / sizes)[1]
    for z in (point.z + step, point.z - step):
        try:
            there = run(z)
        except SolveError:
            continue
        is_moved = space.extrema(np.abs(there.z - point.z) / sizes)[1] > _REACH / 2
        if is_moved and there.objective - point.objective <= _LEVEL * abs(point.objective):
            return True
    return False

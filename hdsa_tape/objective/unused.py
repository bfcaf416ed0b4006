"""The entries of z on which J does not depend, such as the interior of a boundary control."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization, Regularization
from hdsa_tape.objective.stiffened import Stiffened

_STIFF = 1e8


def unused_entries(
    space: Space, point: Linearization, rows: Callable[[], Array]
) -> tuple[Mask, Array]:
    """Mark the nodes of a field where H_R, g and some other `rows` are zero.

    Also return the norms of the rows of H_R.
    """
    assert point.regularization is not None
    norms = row_norms(space, point.regularization.apply)
    parts = space.parts.values()
    in_field = np.repeat([p.is_field for p in parts], [p.local_size for p in parts])
    unused = in_field & (norms == 0) & (point.gradient == 0)
    if space.any(unused):
        unused &= ~rows().any(axis=1)
    return unused, norms


def pin_unused(
    space: Space, point: Linearization, rows: Callable[[], Array]
) -> Regularization | None:
    """Return H_R, made regular on the `unused_entries`.

    Those are coupled to nothing, so they stay where they are, and the rest is unchanged.
    """
    regularization = point.regularization
    if regularization is None:
        return None
    unused, norms = unused_entries(space, point, rows)
    if not space.any(unused):
        return regularization
    largest = space.extrema(norms)[1] or 1.0
    return Stiffened(regularization, np.where(unused, _STIFF * largest, 0.0))

"""The entries of z on which J does not depend, such as the interior of a boundary control."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Linearization, Regularization

_STIFF = 1e8


@dataclass(frozen=True)
class _Held:
    """H_R + diag(stiffness)."""

    plain: Regularization
    stiffness: Array

    def apply(self, block: Array) -> Array:
        return self.plain.apply(block) + self.stiffness[:, None] * block

    def factorize(self, shift: Array | None = None) -> Operator:
        return self.plain.factorize(self.stiffness + (0.0 if shift is None else shift))


def holding_idle(
    space: Space, point: Linearization, rows: Callable[[], Array]
) -> Regularization | None:
    """Return H_R, made regular on the nodes of a field where it, g and some other `rows` are zero.

    Those are coupled to nothing, so they stay where they are, and the rest is unchanged.
    """
    if (plain := point.regularization) is None:
        return None
    norms = row_norms(space, plain.apply)
    parts = space.parts.values()
    in_field = np.repeat([p.is_field for p in parts], [p.local_size for p in parts])
    idle = in_field & (norms == 0) & (point.gradient == 0)
    if space.sum(int(idle.sum())):
        idle &= ~rows().any(axis=1)
    if not space.sum(int(idle.sum())):
        return plain
    return _Held(plain, _STIFF * (space.extrema(norms)[1] or 1.0) * idle)

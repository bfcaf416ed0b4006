"""The box l ≤ z ≤ u."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.linalg.space import Array


@dataclass(frozen=True, eq=False)
class Bounds:
    """This rank's rows of l and u, which are ∓∞ where there is no bound."""

    lower: Array
    upper: Array

    def clip(self, z: Array) -> Array:
        """Return the nearest point within the bounds."""
        return np.clip(z, self.lower, self.upper)

    def free(self, z: Array, gradient: Array, reach: Array | float = 0.0) -> Array:
        """Return 0 for each entry within `reach` of a bound that −g points out of, and else 1."""
        below = (z - self.lower <= reach) & (gradient > 0)
        above = (self.upper - z <= reach) & (gradient < 0)
        return 1.0 - (below | above | (self.lower == self.upper))


def within(bounds: Bounds | None, z: Array) -> Array:
    """Return the nearest z that the bounds allow, if there are any."""
    if bounds is None:
        return z
    return bounds.clip(z)

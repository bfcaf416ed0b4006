"""Whether our J, R or quantity is the user's.

Every such test has the form

    |ours − theirs| ≤ share · scale + noise.

The scale is the value itself, or its change after a move of the inputs. The noise is what rounding
or an inexact solver can do. It often costs a run to measure, so it is added only when needed.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray


@dataclass(frozen=True)
class Agreement:
    """The two sides of that test, for one scalar or for several.

    A value that is not a number neither agrees nor disagrees: `holds` and `fails` are both false.
    """

    gap: NDArray[np.float64]
    allowed: NDArray[np.float64]

    @property
    def holds(self) -> bool:
        """Whether every scalar is known to agree."""
        return bool(np.all(self.gap <= self.allowed))

    @property
    def fails(self) -> bool:
        """Whether any scalar is known to disagree."""
        return bool(np.any(self.gap > self.allowed))

    def allowing(self, noise: ArrayLike) -> Agreement:
        """Return the same test with more noise allowed."""
        return Agreement(self.gap, self.allowed + np.asarray(noise, dtype=float))


def agreement(
    ours: ArrayLike, theirs: ArrayLike, share: float, scale: ArrayLike | None = None
) -> Agreement:
    """Test |ours − theirs| ≤ share · |scale|. The scale is `theirs`, unless one is given."""
    ours = np.asarray(ours, dtype=float)
    theirs = np.asarray(theirs, dtype=float)
    scale = theirs if scale is None else np.asarray(scale, dtype=float)
    with np.errstate(invalid="ignore"):
        return Agreement(np.abs(ours - theirs), share * np.abs(scale))

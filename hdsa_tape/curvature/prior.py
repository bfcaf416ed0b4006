"""The variance that the prior alone gives, on the entries that no bound holds.

The resolution 1 − Γᵢᵢ/Cᵢᵢ compares with this C, and is 0 if that is negative. Where R leaves a
level free, C is that of the field less its mean. The resolution is 1 for an unknown of which R says
nothing, and 0 for one that a bound holds.

With a Matérn prior it does not depend on the mesh. A rougher prior has no finite variance at a
point, so its resolution falls as the mesh is refined: slowly with a gradient penalty, and with the
area of a cell for a plain L² penalty.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.linalg.diagonal import Variance, variance_of
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

_ROUNDING = 1e-10  # of a variance


@dataclass(frozen=True, eq=False)
class Prior:
    """N(0, H_R⁻¹), where H_R may leave the directions Z free.

    Attributes
    ----------
    null
        Z, with ZᵀH_M Z = I.
    solve
        A positive semidefinite S that inverts H_R for the loads b with Zᵀb = 0.
    diagonal
        Gives diag(S), if there is a cheaper way to that than by solves.
    """

    space: Space
    null: Array
    solve: Operator
    diagonal: Callable[[], Variance | None] = lambda: None

    @cached_property
    def variation(self) -> Variance:
        """The variance of each unknown about the best fit of Z to the field, such as its mean.

        That is diag(Π S Πᵀ), where Π removes Z in the inner product of the mass matrix. It is the
        same for every S, and is diag(H_R⁻¹) if there is no Z.
        """
        found = self.diagonal() or variance_of(self.space, self.solve, [])
        null = self.null
        if not null.shape[1]:
            return found
        # Each field counts by its own size, whatever its unit.
        sizes = self.space.spread(self.space.sizes(np.sqrt(self._from_null)))[:, None]
        sizes[sizes == 0] = 1.0
        weighted = self.space.mass(np.ascontiguousarray(null / sizes)) / sizes
        duals = weighted @ np.linalg.pinv(self.space.inner(null, weighted), hermitian=True)
        solved = self.solve(np.ascontiguousarray(duals))
        change = np.sum(null * (null @ self.space.inner(duals, solved) - 2 * solved), axis=1)
        return Variance((found.pointwise + change).clip(0), found.totals, found.error)

    @cached_property
    def _from_null(self) -> Array:
        """The variance that the data leave along Z, by which rounding is judged."""
        return np.sum(self.null**2, axis=1)

    @property
    def is_unlimited(self) -> Mask:
        """Mark the unknowns that Z moves, whose variance is infinite."""
        return self._from_null > _ROUNDING * self.variation.pointwise

    @property
    def is_absent(self) -> Mask:
        """Mark the unknowns of which the prior says nothing at all."""
        return self.variation.pointwise < _ROUNDING * self._from_null

    def variances(self, loads: Array) -> Array:
        """Return qᵀH_R⁻¹q for each column q, which is infinite if Z changes the quantity."""
        found = column_inner(self.space, loads, self.solve(np.ascontiguousarray(loads)))
        from_null = np.sum(self.space.inner(self.null, loads) ** 2, axis=0)
        return np.where(from_null > _ROUNDING * found, np.inf, found)

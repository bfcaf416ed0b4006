"""Γ A Γ by one more selected inversion: (H + tA)⁻¹ has the derivative −Γ A Γ at t = 0.

Where A is indefinite, or the inversion costs too much, it is sampled instead.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdsa_tape.curvature.basis.inverse import STRICT
from hdsa_tape.curvature.factor import sampling
from hdsa_tape.curvature.factor.diagonals import WithPart, batches_of_draws
from hdsa_tape.curvature.factor.hessian import FactoredHessian
from hdsa_tape.curvature.factor.recurrence import KrylovSpaces, block_width
from hdsa_tape.curvature.scatter import CONCAVE, error_of_sampled, floor_of_sampled
from hdsa_tape.linalg.diagonal import Variance, traces
from hdsa_tape.linalg.recurrence import ProjectedPencil
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.objective.protocol import Linearization, hessian
from hdsa_tape.progress import Progress

_STEPS = 12  # of a recurrence with Γ A, whose eigenvalues lie within a few units


@dataclass(frozen=True, eq=False)
class FactorScatter:
    """See `Scatter`. `whole` has Γ, and `step` is that in t."""

    whole: WithPart
    gauss_newton: Linearization | None
    step: float

    @property
    def _hessian(self) -> FactoredHessian:
        return self.whole.hessian

    def _misfit(self, block: Array) -> Array:
        point = self.gauss_newton or self._hessian.point
        return point.misfit_hessian(np.ascontiguousarray(block))

    def _recurrence(self, loads: Array) -> KrylovSpaces:
        """Return the Krylov spaces of Γ A from Γ V."""
        own = self._hessian
        pencil = ProjectedPencil(own.space, self._misfit, own.on_free_entries, own.solve)
        return KrylovSpaces(pencil, loads).advance(_STEPS)

    @cached_property
    def _is_convex(self) -> bool:
        own = self._hessian
        loads = own.prior(own.on_free_entries(own.space.random(1, seed=0)))
        nodes, _ = self._recurrence(loads).quadrature()
        return bool(nodes.min(initial=0) > CONCAVE)

    def _products(self, loads: Array) -> tuple[Array, Array]:
        refine = self.whole.tolerance < STRICT
        solved = self._hessian.solve(loads, refine=refine)
        return solved, self._hessian.solve(self._misfit(solved), refine=refine)

    @cached_property
    def _diagonals(self) -> Array | None:
        """diag(Γ) and diag(Γ A Γ) in two rows, if selected inversions give them."""
        own = self._hessian
        if self.gauss_newton is None or not self._is_convex:
            return None
        whole = own.inverse_diagonal()
        stiffer = None if whole is None else own.stiffened_diagonal(self.gauss_newton, self.step)
        if whole is None or stiffer is None:
            return None
        return np.array([whole, (whole - stiffer).clip(0) / self.step])

    def variance(self, *weights: Operator) -> Variance:
        diagonals = self._diagonals
        if diagonals is None:
            return self._sampled(weights)
        parts = replace(self.whole, products=self._products, diagonals=lambda: (diagonals, 0.0))
        return parts.variances(weights)[1]

    def _resolved(self, draws: Array) -> Array:
        """Return Γ A X, with the negative eigenvalues as zero."""
        own = self._hessian
        if self._is_convex:
            return own.solve_roughly(self._misfit(draws))
        return self._recurrence(hessian(own.point, draws)).apply(_positive)

    def _sampled(self, weights: tuple[Operator, ...]) -> Variance:
        """Take E[x (Γ A x)ᵀ] over draws x from N(0, Γ), as a share of E[x xᵀ]."""
        space = self._hessian.space
        size = space.local_size
        batches, width = batches_of_draws(space)
        sums = np.zeros((3, size + len(weights)))
        with Progress("The noise's part", enabled=self.whole.progress) as bar:
            for batch in range(batches):
                bar.update(batch / batches, f"{batch * width} of {batches * width} samples")
                draws = sampling.draws(self._hessian, width, seed=2**20 + batch)
                images = in_blocks(self._resolved, draws, block_width(space))
                for k, (x, y) in enumerate([(draws, draws), (draws, images), (images, images)]):
                    sums[k] += np.append(np.sum(x * y, axis=1), traces(space, x, y, weights))
        found = floor_of_sampled(sums[1], sums[2])
        shares = np.divide(found, sums[0], out=np.zeros_like(found), where=sums[0] > 0)
        whole = self.whole.variances(weights)[0]
        error = error_of_sampled(space, sums[2, :size], sums[0, :size], batches * width)
        return Variance(shares[:size] * whole.pointwise, shares[size:] * whole.totals, error)

    def variances(self, loads: Array) -> Array:
        space = self._hessian.space
        if self._is_convex:
            solved = self._hessian.solve(loads)
            return column_inner(space, solved, self._misfit(solved))
        return column_inner(space, loads, self._recurrence(loads).apply(_positive))


def _positive(values: Array) -> Array:
    return values.clip(0)

"""What is kept of a capped basis: the Ritz vectors V that have converged, and H V.

With VᵀH V = D = diag(±1), the projector Z = I − V D VᵀH splits the inverse exactly:

    H⁻¹ = V D Vᵀ + Z (ZᵀH Z)⁺ Zᵀ.

The pencil (H, H_R) splits in the same way, but for the residuals of V. As Z is orthogonal in H and
not in H_R, a pair's residual reaches the small eigenvalues only after division by its own λ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdsa_tape.curvature.basis.eigenproblem import build_pencil
from hdsa_tape.linalg.basis import Metric
from hdsa_tape.linalg.lanczos import block_lanczos
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.recurrence import ProjectedPencil
from hdsa_tape.linalg.space import Array, Space, column_inner, identity
from hdsa_tape.objective.protocol import Linearization, Objective

WIDTH = 8
"""The columns that run at a time."""

# The residual that a kept pair may have, over its λ. Near the threshold it must be the smaller.
_RESIDUAL = 1e-4, 1e-2
_FLAT = 1e-8  # an update that adds less curvature leaves a direction as good as free


@dataclass(frozen=True, eq=False)
class Regularizer:
    """H_R + u uᵀ, given N = H_R + Y Yᵀ. The `filling` Y is H_M times the `null` space of H_R."""

    space: Space
    metric: Metric
    null: Array
    filling: Array
    update: Array

    @classmethod
    def of(cls, pencil: Pencil) -> Regularizer:
        basis = pencil.basis
        null = basis.vectors[:, : pencil.nullity].copy()
        filling = basis.duals[:, : pencil.nullity].copy()
        return cls(basis.space, basis.metric, null, filling, pencil.update)

    @cached_property
    def _solved_update(self) -> Array:
        return self.metric.solve(self.update[:, None])[:, 0]

    @cached_property
    def update_size(self) -> float:
        """uᵀN⁻¹u: the largest share by which the update changes any curvature."""
        return float(self.space.inner(self.update, self._solved_update))

    @cached_property
    def _lifted(self) -> Array | None:
        """p, where p pᵀ takes the filling out of the direction to which u gives curvature."""
        along = self.space.inner(self.null, self.update)
        square = float(along @ along)
        if square <= _FLAT:
            return None
        scale = 1 + self.update_size
        return (self.null @ along / square - self._solved_update / scale) * np.sqrt(scale)

    def apply(self, block: Array) -> Array:
        """Return (H_R + u uᵀ) V."""
        products = self.metric.apply(block)
        if self.null.shape[1]:
            products = products - self.filling @ self.space.inner(self.filling, block)
        if self.update_size:
            products = products + np.outer(self.update, self.space.inner(self.update, block))
        return products

    def solve(self, loads: Array) -> Array:
        """Invert `apply`, for loads that vanish on the directions that it leaves free."""
        if not self.update_size:
            return self.metric.solve(loads)
        along = self.space.inner(self._solved_update, loads) / (1 + self.update_size)
        solved = self.metric.solve(loads) - np.outer(self._solved_update, along)
        if self._lifted is not None:
            solved += np.outer(self._lifted, self.space.inner(self._lifted, loads))
        return solved


@dataclass(frozen=True, eq=False)
class Deflation:
    """H = H_M + H_R + u uᵀ at a point, with some of its eigenpairs.

    Attributes
    ----------
    values, vectors, products
        The λ, descending; V; and H V.
    beyond
        The number of unknowns that V leaves.
    cap
        The size of the basis that V was taken from, at most. V and H V together are no more.
    threshold
        The λ_min near which the pairs are accurate.
    lowest
        The least Ritz value of that basis.
    """

    objective: Objective
    point: Linearization
    regularizer: Regularizer
    values: Array
    vectors: Array
    products: Array
    beyond: int
    cap: int
    threshold: float
    lowest: float

    @classmethod
    def of(
        cls,
        objective: Objective,
        point: Linearization,
        pencil: Pencil,
        ritz: Ritz,
        cap: int,
        threshold: float,
    ) -> Deflation:
        """Keep the pairs of the largest |λ| that have converged. It holds on to no other vector."""
        if pencil.basis.size < pencil.basis.dimension <= cap // 2:  # all pairs have room
            pencil = replace(pencil, basis=pencil.basis.copy())
            while pencil.basis.extend(identity(pencil.basis.space, pencil.free)):
                ritz = pencil.rayleigh_ritz()
        basis = pencil.basis
        sizes = np.maximum(np.abs(ritz.values), threshold)
        allowed = np.clip(_RESIDUAL[0] * sizes / threshold, *_RESIDUAL)
        allowed *= np.minimum(sizes, np.abs(1 + ritz.values))
        good = np.flatnonzero(_residuals(pencil, ritz) < allowed)
        most = min(max(cap // 2, pencil.nullity), basis.dimension)
        kept = np.sort(good[np.argsort(-np.abs(ritz.values[good]), kind="stable")[:most]])
        coefficients = ritz.coefficients[:, kept] * np.sqrt(np.abs(ritz.weights[kept]))
        return cls(
            objective,
            point,
            Regularizer.of(pencil),
            values=ritz.values[kept],
            vectors=basis.vectors @ coefficients,
            products=basis.products @ coefficients + pencil.apply_regularization(coefficients),
            beyond=basis.dimension - len(kept),
            cap=cap,
            threshold=threshold,
            lowest=float(ritz.values[-1]),
        )

    @classmethod
    def explore(
        cls, objective: Objective, point: Linearization, update: Array, cap: int, threshold: float
    ) -> Deflation:
        """Run block Lanczos up to the cap, or until all that is left is far below a threshold."""
        pencil = build_pencil(objective, point, update)
        ritz, _ = block_lanczos(
            pencil, [threshold / 100], tolerance=1e-6, width=WIDTH, limit=cap, seed=0
        )
        return cls.of(objective, point, pencil, ritz, cap, threshold)

    def with_update(self, update: Array) -> Deflation:
        """Return the same pairs for another u. They still precondition, but may not be pairs."""
        return replace(self, regularizer=replace(self.regularizer, update=update))

    @property
    def space(self) -> Space:
        return self.regularizer.space

    @cached_property
    def signs(self) -> Array:
        """The diagonal of D, as a column."""
        return np.sign(1 + self.values)[:, None]

    def restricted(self, loads: Array) -> Array:
        """Return loads without the rows that a bound holds."""
        free = self.point.free
        return loads if free is None else free[:, None] * loads

    def hessian(self, block: Array) -> Array:
        """Return H V."""
        return self.point.misfit_hessian(block) + self.regularizer.apply(block)

    def along(self, loads: Array) -> Array:
        """Return Vᵀ times the loads."""
        return self.space.inner(self.vectors, loads)

    def project(self, loads: Array) -> Array:
        """Apply Zᵀ."""
        return self._without(loads, self.along(loads))

    def _without(self, loads: Array, along: Array) -> Array:
        if not self.beyond:
            return np.zeros_like(loads)
        return loads - self.products @ (self.signs * along)

    @cached_property
    def rest(self) -> ProjectedPencil:
        """The pencil (H, H_R + u uᵀ) beyond V, whose eigenvalues are the other 1 + λ."""
        return ProjectedPencil(self.space, self.hessian, self.project, self._solve_beyond)

    def _solve_beyond(self, loads: Array) -> Array:
        solved = self.regularizer.solve(loads)
        return solved - self.vectors @ (self.signs * self.space.inner(self.products, solved))

    def precondition(self, loads: Array, weight: float = 1.0) -> Array:
        """Apply a positive definite operator near (H_M + weight H_R)⁻¹, which is that on V."""
        loads = self.restricted(loads)
        along = self.along(loads)
        positive = self.values.clip(0)[:, None]
        on_kept = self.vectors @ (along * (positive + 1) / (positive + weight))
        return on_kept + self._solve_beyond(self._without(loads, along)) / weight


def _residuals(pencil: Pencil, ritz: Ritz) -> Array:
    """Return the norm in N⁻¹ of the part of each H_M v that lies outside the basis."""
    basis = pencil.basis
    found = np.zeros(len(ritz.values))
    if basis.complete:
        return found
    for start in range(0, len(found), 4 * WIDTH):
        columns = slice(start, start + 4 * WIDTH)
        outside = basis.products @ ritz.coefficients[:, columns]
        outside -= basis.duals @ basis.space.inner(basis.vectors, outside)
        found[columns] = column_inner(basis.space, outside, basis.metric.solve(outside))
    return np.sqrt(np.abs(found))

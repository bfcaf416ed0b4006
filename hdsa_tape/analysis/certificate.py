"""The Newton step, and what Theorems 3 and 4 say of the first-order update through it."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.analysis.ranking import relative_change
from hdsa_tape.analysis.subspace import Subspace
from hdsa_tape.linalg.lanczos import count_above
from hdsa_tape.linalg.pencil import Ritz, positive_definite
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

if TYPE_CHECKING:
    from hdsa_tape.analysis.solution import Solution


def newton_step(subspace: Subspace, scales: Array) -> Record:
    """Return n = −H⁻¹g in the modes, sᵀn with s = −g/‖g‖, and what they are judged against.

    The updated Hessian H̃ = H + u uᵀ gives ñ = −H̃⁻¹g from the eigenpairs, and Sherman–Morrison gives
    n = (1 + sᵀn/α) ñ. If H is not positive definite n means nothing: ñ is returned, and no sᵀn.
    `relative` holds, for each rank, the largest share that Pn is of any field's scale.
    """
    pencil = subspace.pairs.pencil
    ritz = subspace.pairs.ritz
    point = subspace.solution.point
    space = subspace.solution.controls
    size = subspace.pairs.size
    gradient = space.inner(pencil.basis.vectors, point.gradient)
    length = space.norm(point.gradient)
    along = ritz.coefficients[:, :size].T @ gradient
    step = -ritz.weights[:size] * along
    hessian = pencil.without_update().hessian()
    descent = None
    if positive_definite(hessian):
        descent = float(gradient @ cho_solve(cho_factor(hessian), gradient)) / (length or 1)
        step = step * (1 + descent / subspace.solution.alpha)
    partial_sums = np.cumsum(subspace.pairs.vectors * step, axis=1)
    relative = [0.0, *relative_lengths(subspace.solution, partial_sums, scales).tolist()]
    return {
        "coefficients": step.tolist(),
        "decreases": (-step * along / 2).tolist(),
        "descent": descent,
        "dual_norm": dual_norm(space, subspace.solution.measure.weight, point.gradient / length)
        if length
        else 0.0,
        "relative": relative,
        "scale": scale_of(subspace.solution, scales),
        "objective": float(point.objective),
    }


def scale_of(solution: Solution, scales: Array) -> float:
    """Return the norm that a step is set beside, given each field's scale."""
    spread = solution.measure.norm(solution.controls.spread(scales))
    return min(solution.measure.norm(solution.z) or spread, spread) or 1.0


def relative_lengths(solution: Solution, steps: Array, scales: Array) -> Array:
    """Return the largest share that each column is of any field's scale."""
    space = solution.controls
    z = solution.z
    found = np.zeros(steps.shape[1])
    if not len(found):
        return found
    for rows, scale in zip(space.fields, scales, strict=True):
        block = np.zeros((len(z), len(found) + 2))
        block[rows] = np.column_stack(
            [z[rows], np.full(rows.stop - rows.start, scale), steps[rows]]
        )
        size, spread, *lengths = np.sqrt(
            np.abs(column_inner(space, block, solution.measure.weight(block)))
        )
        # An estimate that is zero but for the optimiser's tolerance is no scale.
        found = np.maximum(
            found, np.divide(lengths, min(size, spread) if size > 1e-3 * spread else spread or 1.0)
        )
    return found


def dual_norm(space: Space, weight: Operator, s: Array) -> float | None:
    """Return ‖s‖ in the norm of W⁻¹, or None if CG finds W singular or too ill conditioned.

    The mass matrix preconditions, so the default W_z takes one iteration.
    """
    residual = s[:, None]
    direction = np.zeros((len(s), 1))
    total = 0.0
    energy = 1.0
    first = None
    for _ in range(500):
        preconditioned = space.solve_mass(residual)
        previous = energy
        energy = space.inner(residual, preconditioned).item()
        first = first or energy
        if energy <= 1e-12 * first:
            return float(np.sqrt(total))
        direction = preconditioned + energy / previous * direction
        product = weight(direction)
        curvature = space.inner(direction, product).item()
        if not curvature > 0 or energy > 1e12 * first:
            break
        total += energy**2 / curvature
        residual = residual - energy / curvature * product
    return None


def effect_of_alpha(
    subspace: Subspace, expansion: Expansion, rank: int, lambda_min: float | None
) -> Record:
    """Measure how the indices and P move for α/2, 2α and no update, in the basis already built.

    Returns each change relative to the largest index, and the sine of the largest angle by which
    dropping the update turns the subspace.
    """
    indices = expansion.indices(rank)
    pencil = subspace.pairs.pencil
    effects: Record = {"angle": 0.0}
    for label, factor in (("half", np.sqrt(2)), ("twice", np.sqrt(0.5)), ("none", 0.0)):
        ritz = replace(pencil, update=factor * pencil.update).rayleigh_ritz()
        count = rank if lambda_min is None else count_above(ritz.values, lambda_min)
        other = subspace.expand(ritz, count, sets=False).indices(count)
        effects[label] = relative_change(expansion, indices, other)
    if lambda_min is not None and rank + count:
        effects["angle"] = _angle(subspace.pairs.ritz, ritz, rank) if count == rank else 1.0
    return effects


def _angle(first: Ritz, second: Ritz, rank: int) -> float:
    """Return the sine of the largest angle between two leading subspaces, in the basis' metric."""
    x, y = (np.linalg.qr(ritz.coefficients[:, :rank])[0] for ritz in (first, second))
    return min(float(np.linalg.norm(x - y @ (y.T @ x), 2)), 1.0)

"""The residuals of the eigenpairs, and the error in the indices that follows from them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.linalg.basis import column_inner
from hdsa_tape.linalg.lanczos import TIE, angle_bounds
from hdsa_tape.linalg.space import Array

if TYPE_CHECKING:
    from hdsa_tape.analysis.subspace import Subspace

_ROUNDING = 1e-14  # the relative error taken for a product, whatever its symmetry shows
_SAFETY = 2.0


def residual_norms(subspace: Subspace, count: int) -> Array:
    """Return ‖H_M vⱼ − λⱼ H_R vⱼ‖ outside the basis, in the norm of H_R⁻¹, for leading pairs.

    They come from the stored products, not from the Lanczos recurrence, so an inexact solve shows.
    """
    basis = subspace.pencil.basis
    coefficients = subspace.ritz.coefficients[:, :count]
    if basis.complete:
        return np.zeros(coefficients.shape[1])
    space, update = basis.space, subspace.pencil.update
    # H_R Q lies along the basis, and so does u if the basis was started from it.
    outside = update - basis.duals @ space.inner(basis.vectors, update)
    along = space.inner(update, basis.vectors) @ coefficients
    residuals = basis.products @ coefficients
    residuals -= basis.duals @ space.inner(basis.vectors, residuals)
    if space.norm(outside) > 1e-9 * space.norm(update):
        residuals -= np.outer(outside, along * subspace.ritz.values[:count])
    return np.sqrt(np.abs(column_inner(space, residuals, basis.metric.solve(residuals))))


def measure_accuracy(
    subspace: Subspace, everything: Expansion, count: int, *, residuals: bool
) -> dict[str, Any]:
    """Return, as plain data, what `index_error` needs of each Ritz pair, `everything` holding all.

    With `residuals`, those of the leading `count` pairs are computed; otherwise they count as zero.
    """
    basis, size = subspace.pencil.basis, subspace.size
    coefficients = subspace.ritz.coefficients
    couplings = np.abs(np.hstack([np.zeros((basis.size, 0)), *everything.couplings.values()]))

    def largest(local: Array) -> Array:
        return np.max(basis.space.comm.allgather(local.max(axis=1, initial=0)), axis=0)

    # Errors of the products themselves: the asymmetry of QᵀH_M Q shows what iterative solves leave.
    projected = basis.space.inner(basis.vectors, basis.products)
    sizes = np.abs(coefficients[:, :size])
    magnitude = np.abs(projected) + np.abs(subspace.pencil.hessian() - basis.matrix)
    blur = np.abs(coefficients[:, :size].T @ (projected - projected.T) @ coefficients)
    blur += _ROUNDING * sizes.T @ magnitude @ np.abs(coefficients)
    tails = np.sqrt(np.cumsum(couplings[::-1] ** 2, axis=0)[::-1])
    values = everything.eigenvalues[:count]
    return {
        "values": values.tolist(),
        "residuals": (residual_norms(subspace, count) if residuals else 0 * values).tolist(),
        "blur": _blur(everything, blur).tolist(),
        "lengths": np.sqrt(np.abs(np.diag(everything.gram))).tolist(),
        "couplings": largest(couplings[:size]).tolist(),
        "tails": largest(tails[: size + 1]).tolist(),
    }


def _blur(everything: Expansion, blur: Array) -> Array:
    """Return the relative error of each weight 1/(1 + λⱼ), and of its mode, from errors in QᵀH Q."""
    root = np.sqrt(np.abs(everything.weights))
    root[len(blur) :] = root[len(blur) :].clip(max=1)  # a discarded λ near −1 does no harm
    return np.linalg.norm(root[: len(blur), None] * blur * root, axis=1)


def index_error(expansion: Expansion, rank: int, lambda_min: float, data: dict[str, Any]) -> float:
    """Estimate the largest error of any index.

    Mode j adds vⱼ (vⱼᵀB eᵢ)/(1 + λⱼ) to P D eᵢ. If vⱼ is off by the angle δⱼ, both of its factors are
    off, by at most δⱼ times their sizes over the discarded modes. Those sizes are taken from the
    discarded Ritz vectors, which makes this an estimate and not a bound.
    """
    values, residuals = np.array(data["values"]), np.array(data["residuals"])
    lengths, couplings = np.array(data["lengths"]), np.array(data["couplings"])
    weights, blur = np.abs(expansion.weights[:rank]), np.array(data["blur"][:rank])
    start = rank if rank < len(lengths) else 0
    far_length, far_coupling = np.linalg.norm(lengths[start:]), data["tails"][start]
    inside = blur * (1 + np.abs(values[:rank]))  # as a residual
    angles = angle_bounds(values, residuals, rank)
    if rank < len(lengths):
        gaps = np.maximum(values[:rank] - values[min(rank, len(values) - 1)], TIE * values[:rank])
        angles = np.minimum(angles + inside / gaps * np.sqrt(weights / weights.max(initial=0)), 1)
    turned = angles * weights * (couplings[:rank] * far_length + lengths[:rank] * far_coupling)
    root = np.sqrt(weights)
    noise = (_ROUNDING * 100 + blur.max(initial=0)) * (root @ lengths[:rank])
    error = turned.sum() + noise * np.linalg.norm(root * couplings[:rank])
    if rank < len(values) and values[rank] + residuals[rank] >= lambda_min > values[rank]:
        error += far_length * far_coupling / (1 + lambda_min)  # modes may be missing
    return float(_SAFETY * error)

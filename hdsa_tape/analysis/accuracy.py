"""The residuals of the eigenpairs, and the error in the indices that follows from them."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.curvature.basis.eigenpairs import Eigenpairs
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.lanczos import angle_bounds
from hdsa_tape.linalg.space import Array, column_inner

_ROUNDING = 2e-15  # the relative error taken for a product, whatever its symmetry shows
_SAFETY = 2.0


def residual_norms(pairs: Eigenpairs, count: int) -> Array:
    """Return ‖H_M vⱼ − λⱼ H_R vⱼ‖ outside the basis, in the norm of H_R⁻¹, for leading pairs.

    They come from the stored products, not from the Lanczos recurrence, so an inexact solve shows.
    """
    basis = pairs.pencil.basis
    coefficients = pairs.ritz.coefficients[:, :count]
    if basis.complete:
        return np.zeros(coefficients.shape[1])
    space = basis.space
    update = pairs.pencil.update
    # H_R Q lies along the basis, and so does u if the basis was started from it.
    outside = update - basis.duals @ space.inner(basis.vectors, update)
    along = space.inner(update, basis.vectors) @ coefficients
    residuals = basis.products @ coefficients
    residuals -= basis.duals @ space.inner(basis.vectors, residuals)
    if space.norm(outside) > 1e-9 * space.norm(update):
        residuals -= np.outer(outside, along * pairs.ritz.values[:count])
    with digits.solved_to(digits.FEW):
        solved = basis.metric.solve(residuals)
    return np.sqrt(np.abs(column_inner(space, residuals, solved)))


def measure_accuracy(
    pairs: Eigenpairs, everything: Expansion, count: int, *, residuals: bool
) -> Record:
    """Return, as plain data, what `index_error` needs of each Ritz pair, `everything` holding all.

    With `residuals`, those of the leading `count` pairs are computed; otherwise they count as zero.
    """
    basis = pairs.pencil.basis
    size = pairs.size
    coefficients = pairs.ritz.coefficients
    couplings = np.abs(np.hstack([np.zeros((basis.size, 0)), *everything.couplings.values()]))

    def largest(local: Array) -> Array:
        return np.max(basis.space.comm.allgather(local.max(axis=1, initial=0)), axis=0)

    # E, the error of VᵀH V: rounding, and what inexact solves leave, which asymmetry shows.
    projected = basis.space.inner(basis.vectors, basis.products)
    leading = coefficients[:, :size]
    magnitude = np.abs(projected) + np.abs(pairs.pencil.hessian() - basis.matrix)
    blur = np.abs(leading.T @ (projected - projected.T) @ coefficients)
    blur += _ROUNDING * np.abs(leading.T) @ magnitude @ np.abs(coefficients)
    strongest = largest(couplings[:size])
    tails = np.sqrt(np.cumsum(couplings[::-1] ** 2, axis=0)[::-1])
    values = everything.eigenvalues[:count]
    return {
        "values": values.tolist(),
        "residuals": (residual_norms(pairs, count) if residuals else 0 * values).tolist(),
        "leaks": np.linalg.norm(np.triu(blur, 1), axis=1).tolist(),
        "noise": (blur[:, :size] @ (np.abs(everything.weights[:size]) * strongest)).tolist(),
        "lengths": np.sqrt(np.abs(np.diag(everything.gram))).tolist(),
        "couplings": strongest.tolist(),
        "tails": largest(tails[: size + 1]).tolist(),
    }


def index_error(expansion: Expansion, rank: int, lambda_min: float, data: Record) -> float:
    """Estimate the largest error of any index.

    Mode j adds vⱼ (vⱼᵀB eᵢ)/(1 + λⱼ) to P D eᵢ. If vⱼ is off by the angle δⱼ, each of its two
    factors is off by at most δⱼ times that factor's size over the discarded modes. Those sizes are
    taken from the discarded Ritz vectors, which makes this an estimate and not a bound. An error E
    of the products adds V diag(1/(1 + λ)) E diag(1/(1 + λ)) VᵀB eᵢ.
    """
    values = np.array(data["values"])
    residuals = np.array(data["residuals"])
    lengths = np.array(data["lengths"])
    couplings = np.array(data["couplings"][:rank])
    weights = np.abs(expansion.weights[:rank])
    start = rank if rank < len(lengths) else 0
    far_length = np.linalg.norm(lengths[start:])
    far_coupling = data["tails"][start]
    if rank < len(lengths):
        residuals[:rank] += data["leaks"][:rank]
    angles = angle_bounds(values, residuals, rank)
    turned = angles * (couplings * far_length + lengths[:rank] * far_coupling)
    blurred = lengths[:rank] * (np.array(data["noise"][:rank]) + 100 * _ROUNDING * couplings)
    error = weights @ (turned + blurred)
    if rank < len(values) and values[rank] + residuals[rank] >= lambda_min > values[rank]:
        error += far_length * far_coupling / (1 + lambda_min)  # modes may be missing
    return float(_SAFETY * error)

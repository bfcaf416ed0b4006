"""Block Lanczos in the H_R inner product, with full reorthogonalisation.

It keeps every product, and takes the eigenpairs by Rayleigh–Ritz. It stops when each kept pair's
residual over its gap to the first discarded eigenvalue, which bounds its angle to the true
subspace, is below the tolerance, and that discarded pair is plainly below the threshold.

A block finds no more copies of an eigenvalue than it has random vectors. When it finds that many,
more are drawn. Rounding in the products costs the small eigenvalues up to about 1e-16 λ₁.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdsa_tape.linalg.basis import Basis
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array, column_inner, identity

TIE = 1e-10
"""Eigenvalues this close below a threshold are kept, lest rounding split a repeated one."""

_MIN_STEPS = 3  # a random start needs these to show even a well separated eigenvalue
_REPEATED = 1e-5  # relative distance under which eigenvalues may hide further copies


def count_above(values: Array, threshold: float) -> int:
    """Return the number of values at or above a positive threshold."""
    return int(np.count_nonzero(values >= threshold * (1 - TIE)))


def angle_bounds(values: Array, residuals: Array, rank: int) -> Array:
    """Bound the sine of the angle from each leading Ritz vector to the leading eigenspace.

    This is the Davis–Kahan bound ‖rⱼ‖/(λⱼ − λᵣ₊₁), with λᵣ₊₁ taken as the next Ritz value plus its
    residual.
    """
    beyond = values[rank] + residuals[rank] if rank < len(values) else 0.0
    gaps = np.maximum(values[:rank] - beyond, TIE * np.abs(values[:rank]))
    # An exact pair of the eigenvalue 0 has neither a gap nor a residual.
    gaps = np.maximum(gaps, np.finfo(float).tiny)
    return np.minimum(residuals[:rank], gaps) / gaps


def unconverged(values: Array, residuals: Array, threshold: float, tolerance: float) -> float:
    """Return the factor by which the residuals must still fall; at most 1 when they are done.

    The pairs above the threshold must be accurate, and the next must plainly lie below it.
    """
    rank = count_above(values, threshold)
    excess = angle_bounds(values, residuals, rank).max(initial=0) / tolerance
    if rank < len(values):
        excess = max(excess, residuals[rank] / (1e-2 * (threshold - values[rank])))
    return float(excess)


def block_lanczos(
    pencil: Pencil,
    thresholds: Sequence[float],
    *,
    tolerance: float,
    width: int,
    limit: int,
    seed: int,
    side: int = 1,
    monitor: Callable[[int, float], None] = lambda rank, excess: None,
    gives_up: Callable[[int, int], bool] = lambda rank, size: False,
) -> tuple[Ritz, bool]:
    """Grow the pencil's basis until the eigenpairs with side·λ ≥ each threshold have converged.

    Parameters
    ----------
    tolerance
        The largest of `angle_bounds` that is accepted.
    width, limit
        The size of a block, and the most vectors that the basis may hold.
    side
        1 for the top of the spectrum, −1 for the bottom.
    monitor
        Called after each test with the rank so far and the value of `unconverged`.
    gives_up
        Is asked with the rank so far and the size that the basis would have next, whether to stop.

    Returns
    -------
    ritz, converged
        All Ritz pairs of the basis, and whether they converged.
    """
    basis = pencil.basis
    space = pencil.basis.space
    if basis.dimension <= min(2 * width, limit):
        basis.extend(identity(space, basis.free))
    if basis.complete:
        return pencil.rayleigh_ritz(), True
    start = random_block(basis, width, seed)
    if space.norm(pencil.update) > 0:
        start[:, :1] = basis.metric.solve(pencil.update[:, None])
    block, duals = basis.orthonormalize(start)
    drawn = width - 1  # the most copies of one eigenvalue that the Krylov space can hold
    steps = 0
    depth = 0
    wait = _MIN_STEPS
    tested = 0
    rank = 0
    while basis.size < limit:
        room = limit - basis.size
        if steps and gives_up(rank, basis.size + block.shape[1]):
            break
        products = basis.append(block[:, :room], duals[:, :room])
        steps += 1
        if basis.complete or block.shape[1] > room:
            break
        block, duals = basis.orthonormalize(basis.metric.solve(products))
        fresh = 0 if block.shape[1] else width
        # A test costs the cube of the basis size, so a large basis is tested less often.
        if steps >= wait and basis.size >= 1.04 * tested:
            ritz = pencil.rayleigh_ritz()
            tested = basis.size
            last = ritz.coefficients[-products.shape[1] :]
            residuals = np.linalg.norm(space.inner(block, products) @ last, axis=0)[::side]
            values = side * ritz.values[::side]
            excess = max(unconverged(values, residuals, t, tolerance) for t in thresholds)
            rank = count_above(values, min(thresholds))
            monitor(rank, excess)
            if excess <= 1:
                finite = values[pencil.nullity if side > 0 else 0 : rank]
                copies = _most_copies(finite, max(_REPEATED, 10 * tolerance))
                if copies < drawn:
                    return ritz, True
                # There may be more copies: draw new vectors, and follow them as far as the first.
                fresh = width * -(-copies // width)
                depth = depth or steps
                drawn = drawn + fresh
                wait = steps + depth
        if fresh:
            extra = random_block(basis, fresh, seed + steps)
            block, duals = basis.orthonormalize(np.hstack([block, extra]))
            if not block.shape[1]:
                break
    return pencil.rayleigh_ritz(), basis.complete


def random_block(basis: Basis, width: int, seed: int) -> Array:
    """Return random vectors with a fair share in each field's rough and smooth directions of N."""
    space = basis.space
    noise = space.random(2 * width, seed + 3)
    noise = noise if basis.free is None else basis.free[:, None] * noise
    rough = noise[:, :width] / basis.vector_scales
    load = noise[:, width:] / basis.load_scales
    smooth = basis.metric.solve(load)
    rough /= np.sqrt(np.abs(column_inner(space, rough, basis.metric.apply(rough))))
    return rough + smooth / np.sqrt(np.abs(column_inner(space, smooth, load)))


def _most_copies(values: Array, distance: float) -> int:
    """Return the largest multiplicity among descending positive values, to a relative distance."""
    ascending = values[::-1]
    ends = np.searchsorted(ascending, ascending * (1 + distance))
    return int((ends - np.arange(len(ascending))).max(initial=0))

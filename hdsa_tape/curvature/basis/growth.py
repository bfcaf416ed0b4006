"""Growing a pencil's basis Q until it answers a question. Each question has its own test."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from hdsa_tape.curvature.basis.low_rank import LowRankInverse
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.galerkin import galerkin_solve
from hdsa_tape.linalg.lanczos import random_block
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, column_inner
from hdsa_tape.progress import Progress

TOLERANCE = 1e-9
"""The relative error of a solve."""
NEGLIGIBLE = 1e-7
"""An eigenvalue that changes H⁻¹ by no more than this share."""
NOT_DEFINITE = (
    "The Hessian of J is not positive definite at this estimate, so only what lies in the informed "
    "subspace has a meaning. Invert further, or pass projected=True."
)

_WIDTH = 8
# A response is made exact; or, after so many actions, it may miss this share.
_EXACT_WITHIN = 256
_MAY_MISS = 0.1
_TAIL = 0.04  # of the unknowns that the data fix: a generous estimate of what is left unseen


def for_loads(pencil: Pencil, loads: Array, limit: int, tolerance: float = TOLERANCE) -> Array:
    """Return Y with Q Y = H⁻¹V, after adding at most `limit` vectors."""
    try:
        coefficients, _, converged = galerkin_solve(
            pencil, loads, tolerance=tolerance, limit=pencil.basis.size + limit
        )
    except IndefiniteError:
        raise IndefiniteError(NOT_DEFINITE) from None
    if not converged:
        raise AnalysisError(
            f"A solve with the Hessian did not converge in {limit} actions. Analyse with a larger "
            "max_actions, or pass projected=True."
        )
    return coefficients


def for_random_loads(pencil: Pencil, draw: Callable[[int], Array], limit: int) -> float:
    """Add what Q misses of the answers to fresh random loads, and return the share still missed."""
    basis = pencil.basis
    first = basis.size
    missed = 0.0
    while not basis.complete:
        size = basis.size
        excess: list[float] = []
        galerkin_solve(
            pencil, draw(_WIDTH), tolerance=TOLERANCE, limit=size + _WIDTH, monitor=excess.append
        )
        missed = excess[0] * TOLERANCE if excess else 0.0
        added = basis.size - first
        enough = added >= _EXACT_WITHIN and missed <= _MAY_MISS
        if enough or basis.size == size or added >= limit:
            break
    return 0.0 if basis.complete else missed


def for_variance(pencil: Pencil, tolerance: float, size: int, *, progress: bool = False) -> float:
    """Grow until H_M beyond Q is under `tolerance`, or until Q has `size` vectors.

    Returns an estimate of the largest |λ| left out, which is the relative error of taking H_R for
    H beyond the basis. Without a regularisation that is infinite until the basis is complete.
    """
    basis = pencil.basis
    missed = np.inf
    inverse = _inverse_on_basis(pencil)
    with Progress("Smaller eigenvalues", enabled=progress) as bar:
        while not basis.complete and missed > tolerance and basis.size < size:
            # Half of the block samples what couples the basis to the rest. The other half is
            # random, and misses what is left; the powers of N⁻¹H_M that follow find it.
            start = basis.size
            mixture = np.random.default_rng(start).standard_normal((start, _WIDTH))
            coupled = basis.metric.solve(basis.products @ (inverse.factor @ mixture))
            block = np.hstack([coupled, random_block(basis, _WIDTH, start)])
            for _ in range(3):
                if added := basis.extend(block):
                    block = basis.metric.solve(basis.products[:, -added:])
            if basis.size == start:
                raise AnalysisError("The Hessian is too ill conditioned for its whole inverse.")
            inverse = _inverse_on_basis(pencil)
            if pencil.regularized:
                products = basis.products[:, start:]
                energies = column_inner(basis.space, products, inverse(products))
                missed = np.sqrt(np.abs(energies).max())
            status = f"{basis.size} directions"
            if missed < np.inf:
                status += f", error {missed:.1e} (aim {tolerance:.0e})"
            bar.update(None, status)
    return 0.0 if basis.complete else float(missed)


def _inverse_on_basis(pencil: Pencil) -> LowRankInverse:
    try:
        root = cholesky(pencil.hessian(), check_finite=False)
    except LinAlgError:
        raise IndefiniteError(NOT_DEFINITE) from None
    return LowRankInverse(pencil.basis, solve_triangular(root, np.eye(len(root))))


def exhaust(pencil: Pencil, limit: int) -> None:
    """Grow until H_M vanishes beyond Q, so that H = H_R there."""
    if for_variance(pencil, NEGLIGIBLE, pencil.basis.size + limit) > NEGLIGIBLE:
        raise AnalysisError(
            "The whole Hessian takes more actions than max_actions allows, as its spectrum "
            "falls slowly. Analyse with a larger max_actions, or pass projected=True."
        )


def for_determinant(pencil: Pencil, limit: int) -> bool:
    """Grow until the rest adds little to log det(H_R⁻¹H), and say whether it got there.

    The sum converges well before the eigenvectors do. What is left is taken as the last block's
    share times the number of blocks, as it would be for eigenvalues that fall as 1/j².
    """
    basis = pencil.basis
    most = basis.size + limit
    block = basis.metric.solve(basis.products[:, -_WIDTH:])
    small_blocks = 0
    while not basis.complete and small_blocks < 2:
        if basis.size >= most:
            return False
        values = np.linalg.eigvalsh(basis.matrix).clip(0)
        added = basis.extend(block) or basis.extend(random_block(basis, _WIDTH, basis.size))
        if not added:
            break
        new = basis.matrix[-added:, -added:]
        share = abs(np.trace(new)) + np.sum(new**2)
        is_small = share * basis.size / added <= _TAIL * np.sum(values / (1 + values))
        small_blocks = small_blocks + 1 if is_small else 0
        block = basis.metric.solve(basis.products[:, -added:])
    return True

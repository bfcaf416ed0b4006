"""Solves with the whole Hessian, in a basis that grows by preconditioned residuals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hdsa_tape.errors import IndefiniteError
from hdsa_tape.linalg.pencil import Pencil
from hdsa_tape.linalg.space import Array, column_inner

_SINGULAR = 1e-13  # of the equilibrated matrix: less leaves under three digits of its inverse


def least_curvature(matrix: Array) -> float:
    """Return the smallest eigenvalue of a symmetric matrix that is scaled to a unit diagonal."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    return float(np.linalg.eigvalsh(matrix / np.outer(scale, scale)).min(initial=1))


def solve_definite(matrix: Array, rhs: Array) -> Array:
    """Solve with a small matrix, or raise IndefiniteError unless it is plainly positive."""
    if least_curvature(matrix) < _SINGULAR:
        raise IndefiniteError("The Hessian of J is not positive definite at this estimate.")
    scale = np.sqrt(np.diag(matrix))[:, None]
    return np.linalg.solve(matrix / (scale * scale.T), rhs / scale) / scale


def galerkin_solve(
    pencil: Pencil,
    rhs: Array,
    *,
    tolerance: float,
    limit: int,
    monitor: Callable[[float], None] = lambda excess: None,
) -> tuple[Array, Array, bool]:
    """Solve (H_M + H_R + u uᵀ) X = rhs with X = Q Y, growing the pencil's basis Q as needed.

    This is block conjugate gradients, deflated by whatever Q holds already.

    Returns
    -------
    coefficients, errors, converged
        Y; an estimate of each column's error in the norm of N; and whether each of those fell to
        `tolerance` times its column's norm before Q had `limit` vectors.
    """
    basis = pencil.basis
    space = pencil.basis.space
    if not basis.size:
        basis.extend(basis.metric.solve(rhs[:, :limit]))
    while True:
        hessian = pencil.hessian()
        coefficients = solve_definite(hessian, space.inner(basis.vectors, rhs))
        if basis.complete or not basis.size:
            return coefficients, np.zeros(rhs.shape[1]), True
        residual = rhs - basis.products @ coefficients - pencil.apply_regularization(coefficients)
        # Its part along Q is noise of the products, which no new vector can remove.
        residual -= basis.duals @ space.inner(basis.vectors, residual)
        corrections = basis.metric.solve(residual)
        lowest = max(np.linalg.eigvalsh(hessian)[0], _SINGULAR * np.diag(hessian).min())
        if pencil.regularized:
            lowest = min(lowest, 1.0)  # where the data say nothing, H is H_R
        errors = np.sqrt(np.abs(column_inner(space, residual, corrections))) / lowest
        allowed = tolerance * np.linalg.norm(coefficients, axis=0) + 1e-12 * errors + 1e-300
        excess = float((errors / allowed).max(initial=0))
        monitor(excess)
        if excess <= 1 or basis.size >= limit:
            return coefficients, errors, excess <= 1
        # Columns share directions: add only those that matter most to the unconverged ones.
        scale = 1 / (allowed * lowest)
        gram = space.inner(residual * scale, corrections * scale)
        values, rotation = np.linalg.eigh((gram + gram.T) / 2)
        wanted = np.count_nonzero(values > max(0.5, 1e-8 * values[-1]))
        count = min(max(int(wanted), 1), limit - basis.size)
        enough = min(1.15 * basis.size, limit - count)
        added = basis.extend(corrections @ (scale[:, None] * rotation[:, -count:]))
        if not added:
            return coefficients, errors, False
        # Each pass costs the cube of the basis size, so a large basis takes several steps in one.
        while added and basis.size < enough:
            added = basis.extend(basis.metric.solve(basis.products[:, -added:]))

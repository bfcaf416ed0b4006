"""Noise whose covariance is the positive part of a symmetric operator, by products alone."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hdsa_tape.linalg.recurrence import Lanczos, ProjectedPencil, Tridiagonal
from hdsa_tape.linalg.space import Array, Operator, Space

# The relative residual of S x = S η. A small eigenvalue shows in that only by its own size.
_TOLERANCE = 1e-7
_NULL = 1e-10  # of the largest eigenvalue


def root_times(space: Space, apply: Operator, white: Array, limit: int) -> tuple[Array, bool]:
    """Return S^½ η for one vector η, with the negative eigenvalues as 0, and whether it converged.

    It is found as S^−½ (S η), so that it lies in the range of S however early the recurrence
    stops. That runs twice for at most `limit` steps, and keeps no basis.
    """
    pencil = ProjectedPencil(space, apply, np.asarray, np.asarray)
    start = apply(white[:, None])
    lanczos = Lanczos(pencil, start)
    coefficients = np.zeros(0)
    converged = not len(lanczos.columns)
    while not converged and lanczos.steps < limit:
        lanczos.step()
        coefficients, residual = _inverse_root(lanczos.tridiagonal(0))
        converged = residual < _TOLERANCE
    lanczos = Lanczos(pencil, start)
    total = np.zeros_like(white)
    for coefficient in coefficients:
        total += coefficient * lanczos.step()[0][:, 0]
    return total, converged


def _inverse_root(matrix: Tridiagonal) -> tuple[Array, float]:
    """Return T^−½ times the start, on the positive eigenvalues of T, and the residual of T⁻¹."""
    values, rotation = eigh_tridiagonal(matrix.diagonal, matrix.beside[:-1])
    values[np.abs(values) <= _NULL * np.abs(values).max()] = np.inf
    residual = matrix.beside[-1] * abs(rotation[-1] @ (rotation[0] / values))
    roots = np.sqrt(np.where(values > 0, values, np.inf))
    return matrix.length * rotation @ (rotation[0] / roots), float(residual)

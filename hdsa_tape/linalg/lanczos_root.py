"""Noise whose covariance is the positive part of a symmetric operator, by products alone."""

from __future__ import annotations

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hdsa_tape.linalg.recurrence import Lanczos, ProjectedPencil, Tridiagonal
from hdsa_tape.linalg.space import Array, Operator, Space

_TOLERANCE = 1e-4  # the relative change of the answer in one step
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
        beta = lanczos.step()[2][0]
        before = np.append(coefficients, 0.0)
        coefficients = _inverse_root(lanczos.tridiagonal(0))
        change = np.linalg.norm(coefficients - before)
        converged = bool(beta == 0 or change < _TOLERANCE * np.linalg.norm(coefficients))
    lanczos = Lanczos(pencil, start)
    total = np.zeros_like(white)
    for coefficient in coefficients:
        total += coefficient * lanczos.step()[0][:, 0]
    return total, converged


def _inverse_root(matrix: Tridiagonal) -> Array:
    """Return T^−½ e₁ times the length of the start, on the positive eigenvalues of T."""
    values, rotation = eigh_tridiagonal(matrix.diagonal, matrix.beside[:-1])
    kept = values > _NULL * np.abs(values).max()
    return matrix.length * rotation[:, kept] @ (rotation[0, kept] / np.sqrt(values[kept]))

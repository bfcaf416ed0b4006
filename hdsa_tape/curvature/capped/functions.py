"""Functions of the pencil: exact on the kept pairs, and by Lanczos's method beyond them."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.lanczos import TIE
from hdsa_tape.linalg.matrix_function import Images, IsDone, SpectralFunction, apply_functions
from hdsa_tape.linalg.recurrence import Tridiagonal
from hdsa_tape.linalg.space import Array

MOST_STEPS = 5000
"""Of any recurrence."""

_SETTLED = 3e-3
_PATIENCE = 6  # times the steps that first resolved the threshold
# Residuals for a shift as far from the real axis as the threshold is large. The first will do where
# a norm is watched as well.
_REACHED = 1.0
_RESOLVED = 0.1


def too_slow(deflation: Deflation, what: str) -> AnalysisError:
    """Return the refusal of a recurrence that has reached `MOST_STEPS`."""
    return AnalysisError(
        f"{what} did not converge in {MOST_STEPS} actions beyond the {len(deflation.values)} "
        f"eigenpairs that max_actions = {deflation.cap} keeps. Analyse with a larger max_actions."
    )


def cut_at(threshold: float) -> float:
    """Return the μ = 1 + λ from which on a direction is informed."""
    return 1 + threshold * (1 - TIE)


def informed_inverse(threshold: float) -> SpectralFunction:
    """Return the function that gives P H⁻¹."""
    cut = cut_at(threshold)
    return SpectralFunction(lambda mu: (mu >= cut) / np.maximum(mu, cut), cut)


def resolves(matrix: Tridiagonal, threshold: float, residual: float = _RESOLVED) -> bool:
    """Say whether a recurrence can tell the λ around a threshold from those far from it."""
    return matrix.residual(1 + threshold + 1j * threshold) <= residual * threshold


def inverts(matrix: Tridiagonal, tolerance: float) -> bool:
    """Say whether a recurrence gives H⁻¹b to a tolerance, or has shown that H is indefinite."""
    lowest = matrix.lowest()
    return lowest <= 0 or matrix.residual(0) <= tolerance * min(lowest, 1)


def has_settled(matrix: Tridiagonal, sizes: Sequence[Array], threshold: float) -> bool:
    """Say whether a norm has stayed within 0.3% over the last 40% of the steps, or never will.

    It may never, if single modes at the threshold count for that much. The rough answer shows that.
    The norms for further thresholds may move twice as much.
    """
    # Before this the answer may stand still only because it has not reached the threshold.
    if len(sizes) < 5 or not resolves(matrix, threshold, _REACHED):
        return False
    allowed = _SETTLED * sizes[-1]
    allowed[1:] *= 2
    if np.all(np.ptp(sizes[-4:], axis=0) <= allowed):
        return True
    steps = len(matrix.diagonal)
    return steps == MOST_STEPS or resolves(matrix.leading(steps // _PATIENCE or 1), threshold)


def functions_of(
    deflation: Deflation,
    loads: Array,
    functions: Sequence[SpectralFunction],
    is_done: IsDone,
    *,
    norm: Callable[[Array], Array] | None = None,
    with_kept: bool = True,
) -> Images:
    """Return Σ f(1 + λ) v vᵀb for each function, over all pairs or those beyond the kept ones.

    Here vᵀH_R v = 1. It raises AnalysisError if a column is not done in `MOST_STEPS`.
    """
    mu = 1 + deflation.values
    on_kept = np.array([function.values(mu) * np.abs(mu) * with_kept for function in functions])
    found = np.zeros((len(functions), *loads.shape))
    rough = found if norm is None else np.zeros_like(found)
    matrices = []
    for start in range(0, loads.shape[1], WIDTH):
        columns = slice(start, start + WIDTH)
        block = deflation.restricted(loads[:, columns])
        known = deflation.vectors @ (on_kept[:, :, None] * deflation.along(block))
        images = apply_functions(
            deflation.rest, block, functions, known, is_done=is_done, norm=norm, limit=MOST_STEPS
        )
        if not images.converged:
            raise too_slow(deflation, "A Lanczos recurrence")
        found[:, :, columns] = images.found
        rough[:, :, columns] = images.rough
        matrices += images.matrices
    return Images(found, rough, matrices, True)

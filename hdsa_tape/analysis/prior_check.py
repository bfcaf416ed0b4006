"""Whether the estimate lies where its prior expects it.

If R is a Gaussian prior with the mean m, then z − m = H_R⁻¹∇R, and d² = ∇RᵀH_R⁻¹∇R is the squared
distance in the prior's standard deviations. If the truth is a draw from that prior, the estimate's
part vᵀ∇R along a mode has the variance λ/(1 + λ), which is below 1. So d² is about Σ λ/(1 + λ).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtri

from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.phrases import called, figure
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError
from hdsa_tape.linalg.semidefinite import factorize
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.notes import Note
from hdsa_tape.objective.restricted import restricted, unrestricted
from hdsa_tape.objective.unused import pin_unused

_FAR = 5.0  # standard deviations along one direction
_CHANCE = 1e-6  # of so large a d², if the prior is right
_WIDER = 3.0  # times the expected distance: a prior is seldom known better than that
_MANY = 1000  # readings that a misfit may hold, where they cannot be counted


@dataclass(frozen=True)
class _Prior:
    """∇R, the solve with H_R and its null space, on the entries that the data have moved.

    `held` counts those among them that a bound holds.
    """

    slope: Array
    solve: Operator
    null: Array
    free: Array
    held: int = 0


def prior_conflict(result: Result, fit: Fit) -> list[Note]:
    """Warn of an estimate that is far from its prior's mean, unless J is no log posterior."""
    point = result.solution.point
    if point.regularization is None or fit.integral or fit.weighted or fit.nonlinear:
        return []
    # A Gaussian has d² = 2R but for a constant. A far larger d² shows an R of another kind.
    most = 4 * fit.regularization if fit.regularization >= 0 else np.inf
    if most < _FAR**2:
        return []
    prior = _prior(result)
    offset = prior.solve(prior.slope[:, None])[:, 0]
    square = float(result.solution.controls.inner(prior.slope, offset))
    if not _FAR**2 <= square <= most:
        return []
    finding = next(_findings(result, prior, offset, square, _scale(fit, square)), None)
    if finding is None:
        return []
    text = (
        f"The estimate contradicts its prior, if R is one: {finding}. Either the prior's mean or "
        "width is wrong, or the estimate makes up for a wrong model, parameter or reading. The "
        "standard errors allow for neither."
    )
    return [Note(text, warns=True, code="prior_conflict")]


def _scale(fit: Fit, square: float) -> float:
    """Return the largest factor by which J may exceed a negative log posterior."""
    if fit.columns:
        return max(1.0, *fit.factors)
    # Along an informed mode, a conflict adds less than d² to 2M.
    return max(1.0, (2 * fit.misfit - square) / (fit.count or _MANY))


def _findings(
    result: Result, prior: _Prior, offset: Array, square: float, scale: float
) -> Iterator[str]:
    """Yield what lies too far out, the most telling first."""
    far = _FAR * np.sqrt(scale)
    deviations = "of the prior's standard deviations from the prior's mean"
    distance, name = max(_of_pieces(result, prior, offset), default=(0.0, ""))
    explored = result.analysed.explored
    nullity = explored.null.shape[1]
    along = result.solution.controls.inner(explored.vectors[:, nullity:], prior.slope)
    along_mode = np.abs(along).max(initial=0)
    if distance > max(far, along_mode / 2):
        yield f"{name} lies {figure(distance, 2)} {deviations}"
    if along_mode > far:
        yield f"in one pattern that the data inform, it lies {figure(along_mode, 2)} {deviations}"
    expected = max(result.analysed.fitted - nullity + prior.held, 1.0)
    if square / scale > max(_WIDER**2 * expected, chdtri(expected, _CHANCE)):
        yield (
            f"over all directions it lies {figure(np.sqrt(square), 2)} {deviations}, where about "
            f"{figure(np.sqrt(expected), 2)} would be expected"
        )


def _of_pieces(result: Result, prior: _Prior, offset: Array) -> Iterator[tuple[float, str]]:
    """Yield |qᵀ(z − m)|/√(qᵀH_R⁻¹q) for each number and each field's mean that has a prior."""
    space = result.solution.controls
    measure = result.measure
    loads = np.zeros((space.local_size, len(measure.pieces)))
    for j, piece in enumerate(measure.pieces):
        loads[piece.rows, j] = 1
    loads = prior.free[:, None] * space.mass(loads)
    variances = column_inner(space, loads, prior.solve(loads))
    shifts = space.inner(loads, offset)
    # The variance of a load that moves a free direction is not the prior's.
    weights = np.abs(space.inner(prior.null, loads))
    sizes = space.inner(np.abs(prior.null), np.abs(loads))
    has_prior = np.all(weights <= 1e-8 * sizes, axis=0) & (variances > 0)
    for j in np.flatnonzero(has_prior).tolist():
        piece = measure.pieces[j]
        name = called(measure.described(piece))
        if not piece.is_number:
            name = f"the mean of {name}"
        yield float(abs(shifts[j]) / np.sqrt(variances[j])), name


def _prior(result: Result) -> _Prior:
    """Return the analysis's own factors, unless the data have pushed entries on to a bound."""
    space = result.solution.controls
    point = result.solution.point
    explored = result.analysed.explored
    free = np.ones(space.local_size) if point.free is None else point.free
    own = _Prior(point.regularization_gradient, explored.solve, explored.null, free)
    whole = unrestricted(point)
    # An entry that R itself presses on a bound is where the prior wants it.
    pushed = (free == 0) & (whole.regularization_gradient * whole.gradient < 0)
    bounds = result.solution.bounds
    if bounds is None or not space.any(pushed := pushed & (bounds.lower < bounds.upper)):
        return own
    wider = restricted(space, whole, free + pushed)
    curvature = pin_unused(space, wider, lambda: wider.misfit_hessian(space.random(1, seed=0)))
    assert curvature is not None
    try:
        factors = factorize(space, curvature.apply, curvature.factorize)
    except AnalysisError:
        return own
    slope = wider.regularization_gradient
    return _Prior(slope, factors.solve, factors.null, free + pushed, space.count(pushed))

"""Laplace's approximation at an estimate: with the whole Hessian, or else that of Gauss–Newton."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.protocol import ExactInverse, Gaussian
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.objective.joint import JointPoint
from hdsa_tape.objective.protocol import Forecast, Linearization
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty.variance import Uncertainty

_ENOUGH = 0.01


@dataclass(frozen=True)
class Laplace:
    """The Gaussian of z, or of (z, ξ), and how it came about.

    Attributes
    ----------
    point
        The linearisation of J, in z alone, with the kind of Hessian that was used.
    gauss_newton, fell_back
        Whether that is Gauss–Newton's, and whether it is so because the whole one is indefinite.
    tolerance
        The relative error that a variance was allowed.
    """

    gaussian: Gaussian
    point: Linearization
    gauss_newton: bool
    fell_back: bool
    tolerance: float


def laplace_at(
    result: Result,
    joint: JointPoint | None = None,
    *,
    near: Linearization | None = None,
    gauss_newton: bool | None = None,
    tolerance: float | None = None,
    progress: bool = False,
) -> Laplace:
    """Return the posterior at a result's estimate, or with θ unknown too at a `joint` point.

    Parameters
    ----------
    joint
        It lies around the estimate or near it, on the entries that no bound holds there.
    near
        Another point to take it at, such as the estimate at another θ, on its own free entries.
    gauss_newton
        The Hessian to try first; by default the result's.
    tolerance
        The relative error that a variance may have. By default 1%, and less while that is cheap.
    """
    solution = result.solution
    allowed = _ENOUGH if tolerance is None else tolerance
    whole = (near or solution.point) if joint is None else joint.inner
    first = solution.settings.gauss_newton if gauss_newton is None else gauss_newton
    choices = [first]
    if not first and solution.model.has_gauss_newton:
        choices.append(True)
    for choice in choices:
        point = whole.gauss_newton() if choice else whole
        inverse: ExactInverse = result.curvature
        try:
            if whole is not solution.point or choice != solution.settings.gauss_newton:
                inverse = result.curvature.at(point)
            if joint is not None:
                inverse = inverse.joint(replace(joint, inner=point))
            gaussian = inverse.gaussian(tolerance, progress=progress)
        except IndefiniteError:
            continue
        return Laplace(gaussian, point, choice, choice != first, allowed)
    if joint is None:
        raise IndefiniteError(
            "The Hessian of J is not positive definite here, so it gives no covariance. Invert "
            "further."
        )
    raise IndefiniteError(
        "The Hessian of J in z and θ is not positive definite here, so it gives no covariance. "
        "Invert further, state smaller deviations, or iterate with exact=True."
    )


def deviations_as_fixed(
    result: Result, sigma: Covariance, forecasts: Mapping[str, Forecast], tolerance: float | None
) -> list[float | None]:
    """Return the standard deviation of each control and then of each quantity, as `posterior` does.

    They are what an answer that means another standard deviation sets beside its own.
    """
    try:
        laplace = laplace_at(result, tolerance=tolerance)
        uncertainty = Uncertainty(laplace.gaussian, sigma, result.measure, by_cause=False)
        found = uncertainty.of_controls()
        found += [q.deviations for q in uncertainty.of_quantities(forecasts).values()]
    except AnalysisError:
        return [None] * (len(result.measure.pieces) + len(forecasts))
    return [deviations.total for deviations in found]

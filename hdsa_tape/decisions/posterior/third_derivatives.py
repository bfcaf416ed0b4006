"""How θ changes the information gain and the variance of a forecast.

Both change with the Hessian, so they need third derivatives of J.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.protocol import Gaussian, TraceProbe
from hdsa_tape.decisions.posterior.summary import GradientMethod
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.laplace import Laplace, laplace_at
from hdsa_tape.uncertainty.third_derivatives import (
    Differences,
    prior_action,
    total_derivatives,
    whole_action,
)

_GROUPS = 8  # of probes, whose scatter gives the sampling error


@dataclass(frozen=True, eq=False)
class Gradients:
    """The gradients in θ of the information gain, and of each quantity's variance at a known θ.

    `gain_errors` are the standard errors of the first, if random draws give it. `actions` are those
    taken beside the estimate.
    """

    of_gain: Array | None = None
    of_variances: dict[str, Array] = field(default_factory=dict)
    method: GradientMethod = field(default_factory=GradientMethod)
    actions: int = 0
    gain_errors: Array | None = None


def gradients_in_theta(
    result: Result,
    laplace: Laplace,
    wanted: Quantities,
    deviation: Array,
    tolerance: float | None,
    progress: bool,
) -> Gradients:
    """Differentiate along θ and the estimate that follows it, or say why that cannot be done.

    `deviation` is that of each unknown, and `tolerance` the one that `laplace` was made with.
    """
    solution = result.solution
    try:
        # The derivatives of Gauss–Newton's Hessian lack the symmetry.
        whole = laplace
        if laplace.gauss_newton and not laplace.fell_back:
            whole = laplace_at(result, gauss_newton=False, tolerance=tolerance, progress=progress)
        if whole.gauss_newton:
            return Gradients(method=GradientMethod(indefinite=True))
        differences = Differences(solution.objective, solution.point, deviation)
        of_gain, groups, sampled = _of_gain(whole.gaussian, differences, progress)
        of_variances = _of_variances(whole.gaussian, differences, wanted)
    except SolveError as error:
        return Gradients(method=GradientMethod(failure=str(error)))
    method = GradientMethod(whole_hessian=laplace.gauss_newton, sampled=sampled)
    columns = list(of_variances.values())
    if of_gain is not None:
        columns.append(of_gain)
    totals = total_derivatives(whole.gaussian.inverse, np.hstack(columns))
    errors = None
    if sampled == 1:
        by_group = total_derivatives(whole.gaussian.inverse, groups)
        errors = np.sqrt(_GROUPS) * by_group.std(axis=1, ddof=1)
    return Gradients(
        gain_errors=errors,
        of_gain=None if of_gain is None else totals[:, -1],
        of_variances={name: totals[:, j] for j, name in enumerate(of_variances)},
        method=method,
        actions=differences.actions,
    )


def _of_gain(
    gaussian: Gaussian, differences: Differences, progress: bool
) -> tuple[Array | None, Array, float]:
    """Return the gain's gradient in (z, θ), its probes' terms in groups, and the share sampled.

    Its term ½ ∇RᵀH_R⁻¹∇R changes by sᵀd∇R − ½ sᵀdH_R s, with s = H_R⁻¹∇R. The Gaussian has probes
    for the other. There is no gradient if the prior leaves a direction free.
    """
    s = gaussian.from_prior_mean()
    if s is None:
        return None, np.zeros((0, _GROUPS)), 0.0
    gradient = prior_action(gaussian.inverse.point, s)
    gradient -= differences.of_probe(TraceProbe(u=s, w=np.zeros_like(s), p=s)) / 2
    probes = gaussian.gain_probes()
    groups = np.zeros((len(gradient), _GROUPS))
    with Progress("Sensitivities", enabled=progress) as bar:
        for j, probe in enumerate(probes.probes):
            term = differences.of_probe(probe, one_sided=probes.sampled == 1)
            gradient += term
            if j >= probes.certain:
                groups[:, j % _GROUPS] += term[:, 0]
            bar.update((j + 1) / probes.count, f"{j + 1} of {probes.count} directions")
    return gradient, groups, probes.sampled


def _of_variances(
    gaussian: Gaussian, differences: Differences, wanted: Quantities
) -> dict[str, Array]:
    """Return the gradient in (z, θ) of each qᵀΓq. It changes by 2 yᵀdq − yᵀdH y, with y = Γq."""
    forecasts = wanted.at()
    if not forecasts:
        return {}
    solved = gaussian.inverse.solve(gradients(forecasts))

    def terms(name: str, y: Array, point: Linearization) -> Array:
        curvature = whole_action(point, y)
        forecast = wanted.offering(point).forecast(name)
        return 2 * np.append(forecast.gradient, forecast.parameter_gradient)[:, None] - curvature

    found = {}
    for j, name in enumerate(forecasts):
        y = solved[:, [j]]
        found[name] = differences.along(y, partial(terms, name, y))
    return found

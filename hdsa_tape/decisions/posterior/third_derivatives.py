"""How θ changes the information gain and the variance of a forecast.

Both change with the Hessian, so they need third derivatives of J. Those are symmetric: the gradient
of wᵀH u in all of z and θ is the change along u of (H w, Bᵀw), which two runs of the model give.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import Gaussian, Inverse, TraceProbe
from hdsa_tape.decisions.posterior.summary import GradientMethod
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, hessian
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.laplace import Laplace, laplace_at

_STEP = 1e-4  # of the size of z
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
        differences = _Differences(solution, deviation)
        of_gain, groups, sampled = _of_gain(whole.gaussian, differences, progress)
        of_variances = _of_variances(whole.gaussian, differences, wanted)
    except SolveError as error:
        return Gradients(method=GradientMethod(failure=str(error)))
    method = GradientMethod(whole_hessian=laplace.gauss_newton, sampled=sampled)
    columns = list(of_variances.values())
    if of_gain is not None:
        columns.append(of_gain)
    totals = _total_derivatives(whole.gaussian.inverse, np.hstack(columns))
    errors = None
    if sampled == 1:
        by_group = _total_derivatives(whole.gaussian.inverse, groups)
        errors = np.sqrt(_GROUPS) * by_group.std(axis=1, ddof=1)
    return Gradients(
        gain_errors=errors,
        of_gain=None if of_gain is None else totals[:, -1],
        of_variances={name: totals[:, j] for j, name in enumerate(of_variances)},
        method=method,
        actions=differences.actions,
    )


def _of_gain(
    gaussian: Gaussian, differences: _Differences, progress: bool
) -> tuple[Array | None, Array, float]:
    """Return the gain's gradient in (z, θ), its probes' terms in groups, and the share sampled.

    Its term ½ ∇RᵀH_R⁻¹∇R changes by sᵀd∇R − ½ sᵀdH_R s, with s = H_R⁻¹∇R. The Gaussian has probes
    for the other. There is no gradient if the prior leaves a direction free.
    """
    s = gaussian.from_prior_mean()
    if s is None:
        return None, np.zeros((0, _GROUPS)), 0.0
    gradient = _prior_action(gaussian.inverse.point, s)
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
    gaussian: Gaussian, differences: _Differences, wanted: Quantities
) -> dict[str, Array]:
    """Return the gradient in (z, θ) of each qᵀΓq. It changes by 2 yᵀdq − yᵀdH y, with y = Γq."""
    forecasts = wanted.at()
    if not forecasts:
        return {}
    solved = gaussian.inverse.solve(gradients(forecasts))

    def terms(name: str, y: Array, point: Linearization) -> Array:
        curvature = _action(point, y)
        forecast = wanted.at(point)[name]
        return 2 * np.append(forecast.gradient, forecast.parameter_gradient)[:, None] - curvature

    found = {}
    for j, name in enumerate(forecasts):
        y = solved[:, [j]]
        found[name] = differences.along(y, partial(terms, name, y))
    return found


def _total_derivatives(inverse: Inverse, partials: Array) -> Array:
    """Return ∇_θ + Dᵀ∇_z, for columns that hold ∇_z above ∇_θ."""
    size = inverse.controls.local_size
    return partials[size:] + inverse.adjoint(partials[:size])


def _action(point: Linearization, block: Array) -> Array:
    """Return H V above BᵀV."""
    misfit, couplings = point.action(block)
    return np.vstack([hessian(point, block, misfit), couplings])


def _prior_action(point: Linearization, block: Array) -> Array:
    """Return H_R V above R's part of BᵀV, at a point that has a regularisation."""
    assert point.regularization is not None
    return np.vstack([point.regularization.apply(block), point.regularization_couplings(block)])


class _Differences:
    """Differences between runs of the model beside the estimate. Each takes one action."""

    def __init__(self, solution: Solution, deviation: Array) -> None:
        self._solution = solution
        self.actions = 0
        space = solution.controls
        # An estimate near zero says nothing of its scale.
        least = np.minimum(space.sizes(deviation), solution.objective.typical())
        self._sizes = np.maximum(space.sizes(solution.z), least).clip(1e-300)

    def of_probe(self, probe: TraceProbe, *, one_sided: bool = False) -> Array:
        """Return the gradient in (z, θ) of wᵀH u + pᵀH_R u."""

        def terms(point: Linearization) -> Array:
            return _action(point, probe.w) + _prior_action(point, probe.p)

        return self.along(probe.u, terms, one_sided=one_sided)

    def along(
        self, u: Array, function: Callable[[Linearization], Array], *, one_sided: bool = False
    ) -> Array:
        """Return [f(z + h u) − f(z − h u)]/2h, for an f with the rows of z and then of θ.

        A `one_sided` difference takes one run. It has four digits, which do for a sampled sum.
        """
        solution = self._solution
        length = float(np.max(solution.controls.sizes(u) / self._sizes))
        if not length:
            return np.zeros((len(u) + solution.parameters.local_size, 1))
        h = _STEP / length
        ahead = function(self._run(h * u[:, 0]))
        if one_sided:
            return (ahead - function(solution.point)) / h
        behind = function(self._run(-h * u[:, 0]))
        return (ahead - behind) / (2 * h)

    def _run(self, step: Array) -> Linearization:
        solution = self._solution
        self.actions += 1
        point = solution.objective.at(solution.z + step, near=solution.point.run)
        return solution.on_free_entries(point)

"""The marginal of θ, with z integrated out, and the estimate z*(θ̂) with all of its error."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.analysis.quantities import Quantities, gradients
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.decisions.marginal.inputs import Inputs
from hdsa_tape.decisions.marginal.methods import Integration
from hdsa_tape.decisions.marginal.normal import Normal
from hdsa_tape.decisions.marginal.profile import Profile, Station
from hdsa_tape.decisions.marginal.scales import Scales
from hdsa_tape.decisions.marginal.search import MarginalSearch, Summit
from hdsa_tape.decisions.marginal.spread import Found
from hdsa_tape.decisions.marginal.summary import LearnedScale
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.diagonal import Variance, variance_of_factor
from hdsa_tape.linalg.sketched_root import SketchedRoot, in_blocks, sketched_root
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.protocol import Forecast, Objective
from hdsa_tape.objective.restricted import unrestricted
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.dependence import Dependence, dependence_of, widths_of
from hdsa_tape.uncertainty.prior import factorize_prior, prior_minimum
from hdsa_tape.uncertainty.volume import GROUPS

_FLAT = 0.1  # a precision that would make x three times as uncertain as it was
_NOTICEABLE = 0.1  # a slope in x


@dataclass(frozen=True, eq=False)
class _Spread:
    """Γ/α + D S⁻¹Dᵀ, where D = dz*/dx, and x has the precision S."""

    inputs: Inputs
    station: Station
    normal: Normal
    tolerance: float

    def apply(self, loads: Array) -> Array:
        station = self.station
        at_known = station.laplace.gaussian.apply(loads) / station.precision
        return at_known + station.follow(self.normal.power(station.pull(loads), -1))

    def variance(self, *weights: Operator) -> Variance:
        station = self.station
        known = station.laplace.gaussian.variance(*weights)
        root = self._through_inputs
        added = variance_of_factor(station.inverse.controls, root.columns, weights)
        return Variance(
            known.pointwise / station.precision + added.pointwise,
            known.totals / station.precision + added.totals,
            float(np.hypot(known.error, root.error)),
        )

    def sample(self, count: int, seed: int) -> Array:
        station = self.station
        at_known = station.laplace.gaussian.sample(count, seed) / np.sqrt(station.precision)
        white = self.inputs.space.random(count, seed + 2**41)
        return at_known + in_blocks(self._follow, white)

    def deviations(self, forecasts: dict[str, Forecast]) -> list[float]:
        """Return the standard deviation of each quantity."""
        if not forecasts:
            return []
        station = self.station
        loads = gradients(forecasts)
        at_known = station.laplace.gaussian.inverse.variances(loads).total / station.precision
        direct = np.column_stack([q.parameter_gradient for q in forecasts.values()])
        slopes = self.normal.power(self.inputs.load(direct) + station.pull(loads), -0.5)
        return np.sqrt(at_known.clip(0) + column_inner(self.inputs.space, slopes, slopes)).tolist()

    def of_inputs(self) -> tuple[Array, Array]:
        """Return the variances of θ and of (t, s)."""
        inputs = self.inputs
        vectors = self.normal.vectors
        found = []
        for images, before in (
            (inputs.theta(vectors), inputs.variances),
            (inputs.logs(vectors), inputs.scales**2),
        ):
            beyond = before - np.sum(images**2, axis=1)
            beyond[beyond < 1e-12 * before] = 0
            found.append(images**2 @ (1 / self.normal.values) + beyond)
        return found[0], found[1]

    def _follow(self, white: Array) -> Array:
        return self.station.follow(self.normal.power(white, -0.5))

    @cached_property
    def _through_inputs(self) -> SketchedRoot:
        return sketched_root(
            self.inputs.space,
            self.station.inverse.controls,
            self._follow,
            lambda loads: self.normal.power(self.station.pull(loads), -0.5),
            tolerance=self.tolerance / 2,
            used=self.inputs.used,
        )


def integrate(
    result: Result,
    sigma: Covariance,
    wanted: Quantities,
    scales: Scales,
    *,
    exact: bool,
    tolerance: float | None,
    max_iterations: int,
    progress: bool,
) -> Found:
    """Find the most probable θ and scales with z integrated out, and the estimate there."""
    solution = result.solution
    cost = Cost(actions=-solution.point.actions)
    objective = Counted(solution.objective, cost)
    widths = widths_of(solution, objective, sigma)
    inputs = Inputs(sigma, [scales.weight, scales.noise], widths.of_noise)
    draw = inputs.theta(inputs.space.random(1, seed=0))[:, 0]
    dependence = dependence_of(solution, objective, draw)
    least, least_moves = _least_of_prior(solution, objective, inputs, dependence)
    profile = Profile(result, objective, inputs, scales.readings, least, tolerance)
    with Progress("Marginal", enabled=progress) as bar:
        summit = MarginalSearch(profile, dependence, exact=exact).run(max_iterations, bar)

    station = summit.station
    laplace = station.laplace
    spread = _Spread(inputs, station, summit.normal.definite(_FLAT), laplace.tolerance)
    forecasts = wanted.at(station.point)
    deviations = spread.deviations(forecasts)
    theta_variance, log_variance = spread.of_inputs()
    measured = len(summit.volume.hessian)
    prior_moves = dependence.prior_on_theta or bool(scales.weight)
    method = Integration(
        steps=summit.steps,
        runs=cost.runs,
        remaining=summit.remaining,
        unsettled=station.unsettled,
        is_minimum=bool(np.all(summit.normal.values > _FLAT)),
        is_blurred=summit.volume.is_blurred,
        is_linear=not dependence.on_z and solution.bounds is None,
        is_held=station.is_held,
        directions=measured if 0 < measured < inputs.count else None,
        sampling_error=_sampling_error(summit, spread, theta_variance, log_variance),
        exact=exact,
        held=widths.of_noise,
        normalized=widths.normalized,
        prior_is_rough=prior_moves and dependence.prior_on_z,
        least_moves=least_moves,
    )
    learned = zip(("weight", "noise"), station.logs, inputs.scales, log_variance, strict=True)
    return Found(
        z=station.point.z,
        theta=inputs.theta(station.x[:, None])[:, 0],
        theta_variance=theta_variance,
        spread=spread,
        laplace=laplace,
        missed=max(laplace.gaussian.missed, station.hessian.missed),
        values={name: float(forecast.value) for name, forecast in forecasts.items()},
        deviations=dict(zip(forecasts, deviations, strict=True)),
        method=method,
        actions=cost.actions + solution.point.actions,
        scales=tuple(
            LearnedScale(name, float(log), float(before), float(np.sqrt(variance)))
            for name, log, before, variance in learned
            if before
        ),
    )


def _least_of_prior(
    solution: Solution, objective: Objective, inputs: Inputs, dependence: Dependence
) -> tuple[float, bool]:
    """Return the least value of a quadratic R if it matters, and whether θ changes that."""
    if dependence.prior_on_z or not (dependence.prior_on_theta or inputs.scales[0]):
        return 0.0, False
    space = solution.controls
    point = unrestricted(solution.point)
    z, least = prior_minimum(space, point, factorize_prior(space, point))
    if not dependence.prior_on_theta:
        return least, False
    try:
        slope = objective.at(z).regularization_parameter_gradient
    except SolveError:
        return least, False
    return least, inputs.space.norm(inputs.load(slope[:, None])[:, 0]) > _NOTICEABLE


def _sampling_error(summit: Summit, spread: _Spread, of_theta: Array, of_logs: Array) -> float:
    """Return the largest standard error that sampling V gives an input, over its deviation."""
    inputs = spread.inputs
    volume = summit.volume
    scatter = (volume.gradients - volume.gradient[:, None]) / np.sqrt(GROUPS * (GROUPS - 1))
    shifts = spread.normal.power(scatter, -1)
    squares = np.sum(np.vstack([inputs.theta(shifts), inputs.logs(shifts)]) ** 2, axis=1)
    variances = np.append(of_theta, of_logs)
    return float(np.sqrt(inputs.space.extrema(squares / variances.clip(1e-300))[1]))

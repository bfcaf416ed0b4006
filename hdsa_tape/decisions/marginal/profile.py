"""The profile Φ(x) = J(z*(x), x) + n s, for n readings, with its first two derivatives."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hdsa_tape.analysis.derivative import is_minimizer, newton_gain
from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.protocol import ExactInverse
from hdsa_tape.decisions.marginal.inputs import RATIO, Inputs
from hdsa_tape.decisions.marginal.normal import Projection
from hdsa_tape.errors import AnalysisError
from hdsa_tape.inversion.follow import Guess, follow
from hdsa_tape.inversion.search import Search
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.protocol import Linearization, Objective
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.objective.weighted import Weighted
from hdsa_tape.uncertainty.laplace import Laplace, laplace_at

_SETTLED = 1e-6  # the gain in J for which a result's estimate is not inverted again
_NEGLIGIBLE = 1e-8  # a step, over the size of its field
# Limits on Newton iterations: with a preconditioner from the last station, and then without.
_PRECONDITIONED = 10
_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Profile:
    """Inverts at any x.

    Attributes
    ----------
    objective
        The result's, with its work counted.
    readings, least
        n, and the least value of R, which its weight does not multiply.
    tolerance
        The relative error that a variance may have.
    """

    result: Result
    objective: Objective
    inputs: Inputs
    readings: int
    least: float
    tolerance: float | None

    def problem_at(self, x: Array) -> tuple[Objective, Array]:
        """Return M + ρR and θ."""
        ratio = math.exp(RATIO @ self.inputs.logs(x[:, None])[:, 0])
        objective = self.objective if ratio == 1 else Weighted(self.objective, ratio)
        return objective, self.inputs.theta(x[:, None])[:, 0]

    def start(self) -> Station:
        """Return the station at x = 0."""
        result = self.result
        solution = result.solution
        x = np.zeros(self.inputs.space.local_size)
        if is_minimizer(result) and newton_gain(result) <= _SETTLED:
            return Station(self, x, solution.point)
        return self._invert(x, solution.z, solution.point, [self._search()])

    def advance(self, station: Station, step: Array) -> Station:
        """Invert at another x, from the estimate that a station predicts there."""
        solution = self.result.solution
        z = within(solution.bounds, station.point.z + station.follow(step[:, None])[:, 0])
        gaussian = station.laplace.gaussian
        search = self._search()
        searches = [replace(search, needs_factor=gaussian.inverse.by_solves)]
        # Γ is zero for the entries that a bound holds, which may have to leave it.
        if not (station.is_held or search.optimizer is not None):
            inverse = gaussian.apply
            if gaussian.by_recurrence:
                inverse = self.result.curvature.precondition
            short = replace(search, max_iterations=_PRECONDITIONED, preconditioner=inverse)
            searches.insert(0, replace(short, radius=1e3))
        return self._invert(station.x + step, z, station.point, searches)

    def _search(self) -> Search:
        solution = self.result.solution
        sizes = solution.controls.sizes
        limits = _NEGLIGIBLE * sizes(solution.z)
        return solution.search(
            max_iterations=_ITERATIONS, is_negligible=lambda step: bool(all(sizes(step) <= limits))
        )

    def _invert(self, x: Array, z: Array, near: Linearization, searches: list[Search]) -> Station:
        solution = self.result.solution
        objective, theta = self.problem_at(x)
        arrival = follow(objective, Guess(z, theta, near.run), searches)
        point = without_active_set(solution.controls, arrival.point, solution.bounds)
        return Station(self, x, point)


class Station:
    """The estimate at one x. Its `point` is of M + ρR, on the entries that no bound holds.

    Attributes
    ----------
    logs, precision
        (t, s), and α.
    """

    def __init__(self, profile: Profile, x: Array, point: Linearization) -> None:
        self.x = x
        self.point = point
        self._profile = profile
        self._inputs = profile.inputs
        self._controls = profile.objective.controls
        self.logs = profile.inputs.logs(x[:, None])[:, 0]
        self.precision = math.exp(-2 * self.logs[1])
        self._misfit = point.objective - point.regularization_value
        self._penalty = point.regularization_value - math.exp(RATIO @ self.logs) * profile.least

    @cached_property
    def is_held(self) -> bool:
        """Whether a bound holds any entry."""
        return self.point.free is not None and self._controls.any(self.point.free == 0)

    @cached_property
    def laplace(self) -> Laplace:
        """Of M + ρR, so the covariance of z at this x is its Γ/α."""
        profile = self._profile
        return laplace_at(profile.result, near=self.point, tolerance=profile.tolerance)

    @cached_property
    def inverse(self) -> ExactInverse:
        """The inverse of the whole Hessian, if it has one: only that says how z follows x."""
        laplace = self.laplace
        if laplace.gauss_newton and not laplace.fell_back:
            with suppress(AnalysisError):
                whole = self._profile.result.curvature.at(self.point)
                self._mixed(whole, self._inputs.space.random(1, seed=0))  # as a test
                return whole
        return laplace.gaussian.inverse

    @property
    def value(self) -> float:
        """Φ + ½ ‖x‖²."""
        profile = self.precision * (self._misfit + self._penalty)
        profile += self._profile.readings * self.logs[1]
        return float(profile + self._inputs.space.norm(self.x) ** 2 / 2)

    @cached_property
    def gradient(self) -> Array:
        """That of `value`. What the inversion has left of ∇_z J is allowed for."""
        point = self.point
        on_logs = np.array([[self._penalty], [self._profile.readings / self.precision]])
        on_logs[1] -= 2 * self._misfit
        gradient = self._inputs.load(point.parameter_gradient[:, None], on_logs)
        gradient += self._coupled(-self._newton_step)
        return self.precision * gradient[:, 0] + self.x

    @property
    def unsettled(self) -> float:
        """How far z is from the minimiser at this x, in standard deviations."""
        gain = self._controls.inner(self.point.gradient, self._newton_step[:, 0])
        return math.sqrt(self.precision * abs(gain))

    @cached_property
    def _newton_step(self) -> Array:
        return self.inverse.solve_to(self.point.gradient[:, None], 1e-2)

    @cached_property
    def hessian(self) -> Projection:
        """That of Φ."""
        return Projection(self._inputs.space, self._action, self._inputs.used)

    def follow(self, block: Array) -> Array:
        """Return dz*/dx times a block."""
        return self._mixed(self.inverse, block)

    def pull(self, loads: Array) -> Array:
        """Apply the transpose of `follow`."""
        return self._coupled(-self.inverse.solve(loads))

    def _mixed(self, inverse: ExactInverse, block: Array) -> Array:
        loads = self._by_ratio(block)
        if self._inputs.sigma.space.size:
            loads += inverse.point.mixed(self._inputs.theta(block))
        return -inverse.solve(loads)

    def _by_ratio(self, block: Array) -> Array:
        """Return the change of ∇_z(M + ρR) with ρ."""
        return np.outer(self.point.regularization_gradient, RATIO @ self._inputs.logs(block))

    def _coupled(self, changes: Array) -> Array:
        """Return the change of ∇_x J/α with z. At a minimiser ∇_z M = −∇_z ρR."""
        point = self.inverse.point
        on_logs = np.outer(RATIO, self._controls.inner(point.regularization_gradient, changes))
        on_theta = np.zeros((0, changes.shape[1]))
        if self._inputs.sigma.space.size:
            on_theta = point.action(np.ascontiguousarray(changes))[1]
        return self._inputs.load(on_theta, on_logs)

    def _action(self, block: Array) -> Array:
        """Apply the Hessian of Φ, at two actions and a solve for each column."""
        inputs = self._inputs
        point = self.inverse.point
        theta = inputs.theta(block)
        logs = inputs.logs(block)
        of_penalty = point.regularization_parameter_gradient
        across = np.column_stack([of_penalty, -2 * (point.parameter_gradient - of_penalty)])
        on_theta = across @ logs
        on_logs = inputs.sigma.space.inner(across, theta)
        on_logs += np.array([[self._penalty], [4 * self._misfit]]) * logs
        loads = self._by_ratio(block)
        if inputs.sigma.space.size:
            mixed, curvature = point.parameter_action(theta)
            loads += mixed
            on_theta += curvature
        through_z = self._coupled(-self.inverse.solve(loads))
        return self.precision * (inputs.load(on_theta, on_logs) + through_z)

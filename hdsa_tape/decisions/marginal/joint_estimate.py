"""The joint peak: the minimiser of J(z, Lξ) + ½ ‖ξ‖² over x = (z, ξ), by one step or by many."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hdsa_tape.analysis.quantities import Quantities
from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.protocol import ExactInverse, Gaussian
from hdsa_tape.decisions.marginal.methods import NOTICEABLE, JointIteration, JointStep
from hdsa_tape.decisions.marginal.spread import Found
from hdsa_tape.errors import IndefiniteError, SolveError
from hdsa_tape.inversion.follow import Arrival, Guess, follow
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.search import Search
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.joint import Joint, JointPoint
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.objective.restricted import without_active_set
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.progress import Progress
from hdsa_tape.uncertainty.laplace import Laplace, laplace_at


@dataclass(frozen=True, eq=False)
class _Spread:
    """The rows of z in a Gaussian of (z, ξ)."""

    joint: Joint
    gaussian: Gaussian

    def apply(self, loads: Array) -> Array:
        on_xi = np.zeros((self.joint.inner.parameters.local_size, loads.shape[1]))
        return self.gaussian.apply(np.vstack([loads, on_xi]))[self.joint.z]

    def variance(self, *weights: Operator) -> Variance:
        return self.gaussian.variance(*weights)

    def sample(self, count: int, seed: int) -> Array:
        return self.gaussian.sample(count, seed)[self.joint.z]


class JointProblem:
    """Estimates z and θ together, from a result's estimate and θ = 0.

    `tolerance` is the relative error that a variance may have.
    """

    def __init__(
        self,
        result: Result,
        sigma: Covariance,
        wanted: Quantities,
        tolerance: float | None,
        progress: bool,
    ) -> None:
        self._result = result
        self._solution = result.solution
        self._sigma = sigma
        self._wanted = wanted
        self._tolerance = tolerance
        self._progress = progress
        self._joint = Joint(result.solution.objective, sigma.root)
        self._bounds = self._joint.bounds(result.solution.bounds)
        self._start = self._joint.around(result.solution.point)

    def one_step(self, forecasts: dict[str, Forecast]) -> Found | None:
        """Return x = x₀ − H⁻¹g within the bounds, or None if that is no good.

        That is so if it makes the fit worse, or if an entry should then leave its bound.

        The quantities, whose `forecasts` are those at x₀, follow to first order.
        """
        joint = self._joint
        start = self._start
        before = start.actions
        laplace = self._laplace(start)
        inverse = laplace.gaussian.inverse
        slopes = {name: joint.slope(forecast) for name, forecast in forecasts.items()}
        # One block of solves gives the step and all the variances.
        loads = np.column_stack([-start.gradient, *slopes.values()])
        reached = start.z + inverse.solve(loads)[:, 0]
        x = within(self._bounds, reached)
        gained = self._gain(x)
        clipped = joint.controls.any(x != reached)
        if gained < -NOTICEABLE or (not clipped and self._releases(x)):
            return None
        slope, *changes = joint.controls.inner(loads, x - start.z).tolist()
        values = [float(q.value) + dq for q, dq in zip(forecasts.values(), changes, strict=True)]
        deviations = _deviations(inverse, loads)[1:]
        return self._found(
            x,
            laplace,
            values=dict(zip(forecasts, values, strict=True)),
            deviations=dict(zip(forecasts, deviations, strict=True)),
            method=JointStep(gained, promised=slope / 2, clipped=clipped),
            actions=start.actions - before,
        )

    def minimize(self, max_iterations: int) -> Found:
        """Iterate to the minimiser, and take the Gaussian and the quantities there."""
        solution = self._solution
        before = self._start.actions
        search = self._search(max_iterations)
        cost = Cost(actions=self._start.actions - before)
        joint = replace(self._joint, inner=Counted(solution.objective, cost))
        arrival = self._follow(joint, search)
        x = arrival.point.z
        inner = joint.at(x).inner  # the model has kept this run
        inner = without_active_set(solution.controls, inner, solution.bounds)
        laplace = self._laplace(joint.around(inner, x[joint.xi]))
        forecasts = self._wanted.at(inner)
        deviations = []
        if forecasts:
            slopes = np.column_stack([joint.slope(forecast) for forecast in forecasts.values()])
            deviations = _deviations(laplace.gaussian.inverse, slopes)
        return self._found(
            x,
            laplace,
            values={name: float(forecast.value) for name, forecast in forecasts.items()},
            deviations=dict(zip(forecasts, deviations, strict=True)),
            method=JointIteration(arrival.inversion.converged, arrival.inversion.message),
            actions=cost.actions,
        )

    def _found(
        self,
        x: Array,
        laplace: Laplace,
        *,
        values: dict[str, float],
        deviations: dict[str, float],
        method: JointStep | JointIteration,
        actions: int,
    ) -> Found:
        joint = self._joint
        gaussian = laplace.gaussian
        return Found(
            z=x[joint.z],
            theta=joint.theta(x),
            theta_variance=gaussian.parameter_variance(self._sigma.root, self._sigma.diagonal),
            spread=_Spread(joint, gaussian),
            laplace=laplace,
            missed=gaussian.missed,
            values=values,
            deviations=deviations,
            method=method,
            actions=actions,
        )

    def _releases(self, x: Array) -> bool:
        """Say whether the gradient at x pulls an entry off the bound that held it."""
        free = self._start.free
        if self._bounds is None or free is None:
            return False
        return self._joint.controls.any(self._bounds.free(x, self._joint.at(x).gradient) > free)

    def _laplace(self, point: JointPoint) -> Laplace:
        return laplace_at(self._result, point, tolerance=self._tolerance, progress=self._progress)

    def _gain(self, x: Array) -> float:
        """Run the model once, to see whether it is as linear as the step takes it to be."""
        try:
            return self._start.objective - self._joint.at(x).objective
        except SolveError:
            return -np.inf

    def _search(self, max_iterations: int) -> Search:
        """Return the problem's search, preconditioned by a rough joint Γ where that can serve."""
        search = replace(
            self._solution.search(), bounds=self._bounds, max_iterations=max_iterations
        )
        # Under bounds, Γ is zero for entries that the minimiser may have to release.
        if search.bounds is not None or search.optimizer is not None:
            return search
        try:
            rough = laplace_at(self._result, self._start, tolerance=1.0).gaussian
        except IndefiniteError:
            return search
        gradient = self._start.gradient
        newton_length = np.sqrt(abs(self._joint.controls.inner(gradient, rough.apply(gradient))))
        return replace(search, preconditioner=rough.apply, radius=1 + float(newton_length))

    def _follow(self, joint: Joint, search: Search) -> Arrival:
        guess = Guess(self._start.z, near=self._start.run)
        with Progress("Joint inversion", enabled=self._progress) as bar:

            def watch(state: State) -> None:
                bar.update(None, f"iteration {state.iteration}")

            return follow(joint, guess, [replace(search, callback=watch)])


def _deviations(inverse: ExactInverse, slopes: Array) -> list[float]:
    """Return √(qᵀH⁻¹q) for each column q. θ is among the unknowns, so it adds no further term."""
    return np.sqrt(inverse.variances(slopes).total.clip(0)).tolist()

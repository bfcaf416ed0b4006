"""The minimiser at another θ, by following dz/dt = D(z, t θ) θ from the estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdsa_tape.analysis.derivative import is_minimizer
from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.updates import SecondOrderUpdate
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.follow import Arrival, ColdStartError, Guess, NoMinimizerError, follow
from hdsa_tape.inversion.learning_preconditioner import LearningPreconditioner
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.plus import Plus, Quadratic
from hdsa_tape.objective.protocol import Linearization, Objective, hessian
from hdsa_tape.objective.restricted import masked, unrestricted

TOLERANCE = 1e-8
_LOOSE = 1e-2  # the tolerance of a stage that is not the last
_SHORTEST = 1 / 256  # of the way, for one stage
_MOST_RUNS = 500  # of the model, after which no further stage starts
_REACH = 5  # times the linear change: a minimiser further away is not the same one
_BLOWN_UP = 1e3  # times J, or the energy of the predicted change
# Limits on Newton iterations: with the result's curvature as the preconditioner, and then without.
_PRECONDITIONED = 25
_NEARBY = 40
_FAR = 200

Watch = Callable[[State], None] | None


@dataclass(frozen=True)
class _Stage:
    """One prediction and its correction.

    Attributes
    ----------
    length
        That of the prediction, in the energy norm.
    allowed_rise
        How far J may lie above its value at the `origin`, if it is to be corrected.
    iterations
        The limit of the search without a preconditioner; 0 if the stage need not converge.
    """

    origin: Linearization
    z: Array
    theta: Array
    length: float
    allowed_rise: float
    tolerance: float
    iterations: int


class Continuation:
    """Inverts again from a result's estimate, preconditioned with the curvature found there.

    It keeps to the result's bounds, on which entries may arrive and from which they may leave.

    Parameters
    ----------
    objective
        What to run, if not the result's own.
    stationary
        Add the first-order update even at a minimiser, so that no drift hides a small change.

    Attributes
    ----------
    updated
        Whether the estimate is no minimiser of J, so that the updated problem takes J's place.
    cost
        That of all re-inversions so far, failed ones and products with B included.
    """

    def __init__(
        self, result: Result, objective: Objective | None = None, *, stationary: bool = False
    ) -> None:
        solution = self._solution = result.solution
        curvature = result.curvature
        self.updated = not is_minimizer(result)
        self.cost = Cost()
        self._lifted = 0
        updates: list[Quadratic] = []
        if self.updated or stationary:
            updates.append(solution.first_order_update())
        if self.updated:
            # A small ε, or a λ just above −1, would leave directions so flat that no step is small.
            second = SecondOrderUpdate.of(curvature, epsilon=1.0, depth=0.5)
            updates.append(second)
            self._lifted = len(second.eigenvalues)
        self._plain = objective or solution.objective
        self._products: list[tuple[Array, Array]] = []
        self._objective = Counted(Plus(self._plain, updates), self.cost, self._note_product)
        start = solution.point_of(self._plain)
        self._start = self._objective.at(start.z)
        self._first_inverse = self._releasing(curvature.precondition, unrestricted(start))

    def _note_product(self, block: Array, product: Array) -> None:
        self._products.append((block, product))

    def _releasing(self, inverse: Operator, point: Linearization) -> Operator:
        """Add a diagonal on the active set, whose entries must be able to leave their bound."""
        free = self._solution.point.free
        if free is None:
            return inverse
        norms = row_norms(self._solution.controls, partial(hessian, point))
        diagonal = (1 - free) / np.where(norms > 0, norms, 1.0)
        return lambda block: inverse(block) + diagonal[:, None] * block

    def finding(self) -> str:
        """Name the updated problem."""
        terms = "the first-order update"
        if self._lifted:
            terms += f", and the second-order update of {counted(self._lifted, 'eigenvalue')}"
        return f"the updated problem (J with {terms})"

    def tangent(self, theta: Array) -> Step:
        """Return D θ for the problem that is minimised, to about three digits."""
        step = self._tangent(self._start, theta, self._first_inverse, 1e-3)
        if not step.interior:
            raise NoMinimizerError("the Hessian is not positive definite at the estimate")
        return step

    def _tangent(
        self, point: Linearization, theta: Array, inverse: Operator, forcing: float
    ) -> Step:
        """Solve H p = −B θ. Where H is not definite, take the preconditioner's answer."""
        free = self._free(point)
        load = point.mixed(theta[:, None])[:, 0]
        if free is not None:
            load = free * load
        inverse = masked(inverse, free)
        curved = masked(partial(hessian, point), free)
        solver = TruncatedCG(self._solution.controls, load, curved, inverse)
        solver.forcing = forcing
        if not solver.slope:
            return Step(np.zeros_like(load), 0.0, 0.0, True)
        step = solver.step(1e6 * solver.slope)
        if step.interior:
            return step
        return Step(-inverse(load[:, None])[:, 0], solver.slope, solver.slope**2 / 2, False)

    def _free(self, point: Linearization) -> Array | None:
        bounds = self._solution.bounds
        if bounds is None or point is self._start:
            return self._solution.point.free
        return bounds.free(point.z, point.gradient)

    def nearby(self, direction: Array, tangent: Step, h: float) -> Array:
        """Return the change of the minimiser for θ = h `direction`, near h times its tangent."""
        norm = self._solution.measure.norm
        start = self._start
        reach = _REACH * h * norm(tangent.vector)

        def watch(state: State) -> None:
            if norm(state.z - start.z) > reach:
                raise NoMinimizerError("the inversion leaves the neighbourhood of the estimate")

        stage = _Stage(
            origin=start,
            z=within(self._solution.bounds, start.z + h * tangent.vector),
            theta=h * direction,
            length=h * tangent.length,
            allowed_rise=_BLOWN_UP * max(h**2 * tangent.decrease, abs(start.objective)),
            tolerance=TOLERANCE,
            iterations=_NEARBY,
        )
        arrival = self._correct(stage, self._fresh_inverse(), watch)
        if arrival is None:
            raise NoMinimizerError("the model fails or blows up at the predicted estimate")
        return arrival.require_converged().z - start.z

    def to(self, theta: Array, tolerance: float, watch: Watch = None) -> Linearization:
        """Go to θ in as few stages as the model allows, and return J itself at the minimiser."""
        inverse = self._fresh_inverse()
        point = self._start
        runs = self.cost.runs
        done = 0.0
        share = 1.0
        tangent = None
        while done < 1:
            if tangent is None:
                if self.cost.runs - runs > _MOST_RUNS:
                    cause = f"{_MOST_RUNS} runs of the model led only {done:.0%} of the way to θ"
                    raise NoMinimizerError(cause)
                tangent = self._tangent(point, theta, inverse, 0.1)
            end = min(done + share, 1.0)
            share = end - done
            stage = _Stage(
                origin=point,
                z=within(self._solution.bounds, point.z + share * tangent.vector),
                theta=end * theta,
                length=share * tangent.length,
                # A correction that outweighs both the prediction and J leads far astray.
                allowed_rise=max(share**2 * tangent.decrease, abs(point.objective)) or math.inf,
                tolerance=tolerance if end == 1 else _LOOSE,
                iterations=_FAR if end == 1 else 0,
            )
            arrival = self._correct(stage, inverse, watch)
            if arrival is not None:
                point = arrival.require_converged() if end == 1 else arrival.point
                done = end
                share *= 2
                tangent = None
            elif share / 2 >= _SHORTEST:
                share /= 2
            else:
                cause = f"the model fails or blows up beyond {done:.0%} of the way to θ"
                raise NoMinimizerError(cause)
        return self._plain.at(point.z, point.theta)  # which `follow` has just confirmed

    def _fresh_inverse(self) -> LearningPreconditioner:
        """Forget earlier products, so that no re-inversion depends on those before it."""
        self._products.clear()
        bounded = self._solution.bounds is not None
        return LearningPreconditioner(self._solution.controls, self._first_inverse, bounded=bounded)

    def _predicted_objective(self, stage: _Stage) -> float | None:
        """Return J at a prediction, if it has risen little or Newton's step there gains little."""
        try:
            point = self._objective.at(stage.z, stage.theta, near=stage.origin.run)
            if point.objective < stage.origin.objective + stage.allowed_rise:
                return point.objective
            g = point.gradient[:, None]
        except SolveError:
            return None
        inverse = masked(self._first_inverse, self._free(point))
        with np.errstate(all="ignore"):
            gain = self._solution.controls.inner(g, inverse(g)).item() / 2
        return point.objective if gain < stage.allowed_rise else None

    def _correct(
        self, stage: _Stage, inverse: LearningPreconditioner, watch: Watch
    ) -> Arrival | None:
        """Minimise from a stage's prediction, or return None if that has reached too far."""
        objective = self._predicted_objective(stage)
        if objective is None:
            return None

        def forget(state: State) -> None:
            if watch is not None:
                watch(state)
            self._products.clear()

        def learn(state: State) -> None:
            if watch is not None:
                watch(state)
            # After a rejected step the same conjugate gradients go on, with the same operator.
            if state.history[-1]["accepted"]:
                inverse.learn(self._products)
                self._products.clear()

        # A first step longer than the prediction could hop out of a shallow basin.
        radius = min(stage.length, 0.1 * math.sqrt(2 * abs(objective))) or None
        search = partial(self._solution.search, tolerance=stage.tolerance, radius=radius)
        searches = [search(max_iterations=_PRECONDITIONED, preconditioner=inverse, callback=learn)]
        if stage.iterations:
            # If the preconditioner no longer fits, the norm of H_R makes the safer trust region.
            searches.append(search(max_iterations=stage.iterations, callback=forget))
        try:
            return follow(self._objective, Guess(stage.z, stage.theta, stage.origin.run), searches)
        except ColdStartError:
            return None
        except SolveError as error:
            raise NoMinimizerError(f"the model cannot be solved there ({error})") from error

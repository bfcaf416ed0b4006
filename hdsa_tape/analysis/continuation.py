"""The minimiser at another θ, by following dz/dt = D(z, t θ) θ from the estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hdsa_tape.analysis.active_set import multipliers
from hdsa_tape.analysis.derivative import is_minimizer
from hdsa_tape.analysis.effects import size_of
from hdsa_tape.analysis.method_choice import successor_at
from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.analysis.updates import SecondOrderUpdate
from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.follow import Arrival, ColdStartError, Guess, NoMinimizerError, follow
from hdsa_tape.inversion.learning_preconditioner import LearningPreconditioner
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.search import Search
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.plus import Plus, Quadratic, Tilt
from hdsa_tape.objective.protocol import Linearization, Objective, hessian
from hdsa_tape.objective.restricted import masked, releasing

TOLERANCE = 1e-8
_LOOSE = 1e-2  # the tolerance of a stage that is not the last
_SHORTEST = 1 / 256  # of the way, for one stage
_MOST_RUNS = 500  # of the model, after which no further stage starts
_FAILED_RUN = 15  # warm runs: a solver that fails goes on to its limit of iterations
_REACH = 5  # times the linear change: a minimiser further away is not the same one
_BLOWN_UP = 1e3  # times J, or the energy of the predicted change
# Limits on Newton iterations: with the result's curvature as the preconditioner, and then without.
_PRECONDITIONED = 25
_NEARBY = 40
_FAR = 200
_FAR_UP = 2  # times J at the last minimiser
_MANY_DIRECTIONS = 128  # that the data inform, from which on new factors pay
_FAILS = "the model fails or blows up at the predicted estimate"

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
    is_negligible: Callable[[Array], bool] | None = None


@dataclass(frozen=True)
class Corrected:
    """A predicted `change`, after one `correction` with the curvature at the estimate.

    Attributes
    ----------
    releases, changes_set
        Whether an entry leaves its bound, and whether one leaves or reaches one.
    """

    change: Array
    correction: Array
    releases: bool
    changes_set: bool


class Continuation:
    """Inverts again from a result's estimate, preconditioned with the curvature found there.

    It keeps to the result's bounds, on which entries may arrive and from which they may leave.

    Parameters
    ----------
    objective
        What to run, if not the result's own.
    stationary
        Add the first-order update even at a minimiser, so that no drift hides a small change.
    by_user
        Use the problem's optimiser, if it has one.

    Attributes
    ----------
    updated
        Whether the estimate is no minimiser of J, so that the updated problem takes J's place.
    cost
        That of all re-inversions so far, failed ones and products with B included.
    """

    def __init__(
        self,
        result: Result,
        objective: Objective | None = None,
        *,
        stationary: bool = False,
        by_user: bool = True,
    ) -> None:
        solution = self._solution = result.solution
        self._result = result
        curvature = result.curvature
        self.updated = not is_minimizer(result)
        self.cost = Cost()
        self._lifted = 0
        updates: list[Quadratic] = []
        is_large = successor_at(solution, solution.point) is not None
        is_dense = is_large and result.rank > _MANY_DIRECTIONS
        self._is_factored = is_dense or result.settings["eigensolver"] == "factor"
        self._stops_early = is_large or self._is_factored
        self._search = solution.search
        if not by_user:
            # Near the estimate only a factor needs Gauss–Newton, whose matrices cost extra.
            has_gauss_newton = self._is_factored and solution.model.has_gauss_newton
            self._search = partial(
                Search, bounds=solution.bounds, has_gauss_newton=has_gauss_newton
            )
        if stationary and self._is_factored and not self.updated:
            # The update's curvature is slight at a minimiser, and would rule out further factors.
            updates.append(Tilt(solution.controls, solution.z, -solution.point.gradient))
        elif self.updated or stationary:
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
        self._first_inverse = releasing(
            solution.controls, curvature.precondition, solution.on_free_entries(start)
        )

    def _note_product(self, block: Array, product: Array) -> None:
        self._products.append((block, product))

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
        """Solve H p = −B θ."""
        load = point.mixed(theta[:, None])[:, 0]
        return self._newton(point, load, self._free(point), inverse, forcing)

    def _newton(
        self,
        point: Linearization,
        load: Array,
        free: Array | None,
        inverse: Operator,
        forcing: float,
    ) -> Step:
        """Solve H p = −b on the free entries; where H is indefinite, by the preconditioner."""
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

    def corrected(self, direction: Array, tangent: Step, h: float) -> Corrected:
        """Run the model once at the prediction for θ = h `direction`, and correct that once."""
        solution = self._solution
        start = self._start
        z = within(solution.bounds, start.z + h * tangent.vector)
        try:
            point = self._objective.at(z, h * direction, near=start.run)
            gradient = point.gradient
        except SolveError:
            raise NoMinimizerError(_FAILS) from None
        free = self._free(point)
        with np.errstate(all="ignore"):
            correction = -masked(self._first_inverse, free)(gradient[:, None])[:, 0]
        if solution.controls.any(~(np.abs(correction) < 1e100)):
            raise NoMinimizerError(_FAILS)
        change = within(solution.bounds, z + correction) - start.z
        releases = free is not None and solution.controls.any(
            (solution.point.free == 0) & (free > 0)
        )
        return Corrected(change, correction, releases, releases or self.changes_set(change))

    def changes_set(self, change: Array) -> bool:
        """Say whether a change takes an entry to a bound, or off one."""
        bounds = self._solution.bounds
        if bounds is None:
            return False
        z = self._start.z
        slack = 1e-6 * np.abs(change)
        is_on_bound = (z + change <= bounds.lower + slack) | (z + change >= bounds.upper - slack)
        is_held = self._solution.point.free == 0
        return self._solution.controls.any((change != 0) & (is_held | is_on_bound))

    def releasing(self, theta: Array) -> tuple[float, Array]:
        """Return the share of θ at which an entry first leaves its bound, and the change for all.

        That is the step of the quadratic model, on the entries that are free by then.
        """
        solution = self._solution
        assert solution.bounds is not None
        start = self._start
        step = self.tangent(theta).vector
        pressure = multipliers(solution, solution.bounds)
        rate = hessian(start, step[:, None])[:, 0] + start.mixed(theta[:, None])[:, 0]
        leaves = pressure * (pressure + rate) < 0
        if not solution.controls.any(leaves):
            return math.inf, step
        share = solution.controls.extrema(-pressure[leaves] / rate[leaves])[0]
        free = np.where(leaves, 1.0, np.asarray(solution.point.free))
        further = self._newton(start, leaves * (pressure + rate), free, self._first_inverse, 1e-2)
        return share, solution.bounds.clip(start.z + step + further.vector) - start.z

    def nearby(
        self,
        direction: Array,
        tangent: Step,
        h: float,
        tolerance: float = TOLERANCE,
        most_runs: float = math.inf,
    ) -> Array:
        """Return the change of the minimiser for θ = h `direction`, near h times its tangent."""
        solution = self._solution
        start = self._start
        linear = h * tangent.vector
        if solution.bounds is not None:  # entries that leave their bound may move far more
            linear = max(linear, self.releasing(h * direction)[1], key=self._size)
        reach = _REACH * self._size(linear)
        most_effort = self._effort() + most_runs

        def watch(state: State) -> None:
            if self._effort() > most_effort:
                raise NoMinimizerError("a short inversion finds no minimum nearby")
            if self._size(state.z - start.z) > reach:
                raise NoMinimizerError("the inversion leaves the neighbourhood of the estimate")

        def is_negligible(step: Array) -> bool:
            return self._size(step) <= tolerance * reach

        energy = solution.controls.inner(linear, hessian(start, linear[:, None])[:, 0])
        stage = _Stage(
            origin=start,
            z=within(solution.bounds, start.z + linear),
            theta=h * direction,
            length=abs(h) * tangent.length,
            allowed_rise=_BLOWN_UP * max(energy / 2, abs(start.objective)),
            tolerance=tolerance,
            iterations=_NEARBY,
            # On a large model, the last digits of g cost several runs and move nothing.
            is_negligible=is_negligible if self._stops_early else None,
        )
        arrival = self._correct(stage, self._fresh_inverse(), watch)
        if arrival is None:
            raise NoMinimizerError(_FAILS)
        return arrival.require_converged().z - start.z

    def _effort(self) -> int:
        return self.cost.runs + _FAILED_RUN * self.cost.failures

    def _size(self, change: Array) -> float:
        return size_of(self._result, change)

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
        search = partial(self._search, tolerance=stage.tolerance, radius=radius)
        search = partial(search, is_negligible=stage.is_negligible)
        searches = [search(max_iterations=_PRECONDITIONED, preconditioner=inverse, callback=learn)]
        if self._is_factored and not self.updated and objective > _FAR_UP * stage.origin.objective:
            # So far up the wall of the valley, the estimate's own curvature misleads.
            limit = _PRECONDITIONED + stage.iterations
            searches = [search(max_iterations=limit, needs_factor=True, callback=forget)]
        elif stage.iterations:
            # If the preconditioner no longer fits, the norm of H_R makes the safer trust region.
            searches.append(search(max_iterations=stage.iterations, callback=forget))
        try:
            return follow(self._objective, Guess(stage.z, stage.theta, stage.origin.run), searches)
        except ColdStartError:
            return None
        except SolveError as error:
            raise NoMinimizerError(f"the model cannot be solved there ({error})") from error

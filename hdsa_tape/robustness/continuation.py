"""The minimiser at another θ, by following dz/dt = D(z, t θ) θ from the estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from hdsa_tape.analysis.derivative import is_minimizer, linearize_again
from hdsa_tape.analysis.hessian_inverse import LowRankInverse
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.held import hessian, masked, unheld
from hdsa_tape.inversion.records import Inversion, State
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.subproblem import Step
from hdsa_tape.inversion.trust_region import minimize
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.protocol import Linearization, Model
from hdsa_tape.robustness.preconditioner import Preconditioner
from hdsa_tape.robustness.updated_problem import Update, UpdatedLinearization, UpdatedModel

TOLERANCE = 1e-8
_LOOSE = 1e-2  # the tolerance of a stage that is not the last
_SHORTEST = 1 / 256  # of the way, for one stage
_MOST_RUNS = 500  # of the model, after which no further stage starts
_REACH = 5  # times the linear change: a minimiser further away is not the same one
_BLOWN_UP = 1e3  # times J, or the energy of the predicted change
# Limits on Newton iterations: with the eigenpairs as the preconditioner, and then without.
_PRECONDITIONED = 25
_NEARBY = 40
_FAR = 200

Watch = Callable[[State], None] | None


class Lost(AnalysisError):
    """No minimiser was found where the prediction pointed, for a `cause`."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"No minimiser was found: {cause}.")
        self.cause = cause


@dataclass(frozen=True)
class Arrival:
    """The linearisation of J at the minimiser, and the actions and model runs that led there."""

    point: Linearization
    actions: int
    runs: int


@dataclass(frozen=True)
class _Guess:
    """A predicted minimiser z at θ, and the length of that prediction in the energy norm."""

    z: Array
    theta: Array
    length: float


class Continuation:
    """Re-inverts from a result's estimate, preconditioned with the eigenpairs found there.

    It keeps to the result's bounds, on which entries may arrive and from which they may leave.

    Parameters
    ----------
    model
        The model to run, if not the result's.
    stationary
        Add the first-order update even at a minimiser, so that no drift hides a small change.

    Attributes
    ----------
    updated
        Whether the estimate is no minimiser of J, so that the updated problem takes J's place.
    lifted
        The number of eigenvalues that the second-order update lifts.
    actions
        The Hessian actions of all re-inversions so far, failed ones and products with B included.
    """

    def __init__(self, result: Result, model: Model | None = None, *, stationary: bool = False):
        live = self._live = result.live
        self.updated = not is_minimizer(result)
        self.lifted = 0
        updates: list[Update] = []
        if self.updated or stationary:
            updates.append(live.first_order_update())
        if self.updated:
            # A small ε, or a λ just above −1, would leave directions so flat that no step is small.
            second = live.second_order_update(1.0, depth=0.5)
            updates.append(second)
            self.lifted = len(second.eigenvalues)
        self._model = UpdatedModel(model or live.model, updates)
        start = unheld(linearize_again(result, self._model.plain))
        self._start = UpdatedLinearization(start, self._model)
        rank = int(np.sum(live.ritz.values > 0))
        self._inverse: Operator = LowRankInverse.of_leading(live.pencil, live.ritz, rank)
        if live.pencil.free is not None:
            # The eigenpairs know nothing of the held entries, which must be able to leave.
            norms = row_norms(live.model.controls, partial(hessian, start))
            held = ((1 - live.pencil.free) / np.where(norms > 0, norms, 1.0))[:, None]
            on_free = self._inverse
            self._inverse = lambda block: on_free(block) + held * block

    @property
    def actions(self) -> int:
        return self._model.actions

    def finding(self) -> str:
        """Name the updated problem."""
        count = self.lifted
        second = f", and the second-order update of {count} eigenvalue{'s' * (count != 1)}"
        return f"the updated problem (J with the first-order update{second * bool(count)})"

    def tangent(self, theta: Array) -> Step:
        """Return D θ for the problem that is minimised, to about three digits."""
        step = self._tangent(self._start, theta, self._inverse, 1e-3)
        if not step.interior:
            raise Lost("the Hessian is not positive definite at the estimate")
        return step

    def _tangent(
        self, point: UpdatedLinearization, theta: Array, inverse: Operator, forcing: float
    ) -> Step:
        """Solve H p = −B θ. Where H is not definite, take the preconditioner's answer."""
        free = self._free(point)
        load = point.mixed(theta[:, None])[:, 0]
        inverse = masked(inverse, free)
        load = load if free is None else free * load
        curved = masked(partial(hessian, cast(Linearization, point)), free)
        solver = TruncatedCG(self._model.controls, load, curved, inverse)
        solver.forcing = forcing
        if not solver.slope:
            return Step(np.zeros_like(load), 0.0, 0.0, True)
        step = solver.step(1e6 * solver.slope)
        if step.interior:
            return step
        return Step(-inverse(load[:, None])[:, 0], solver.slope, solver.slope**2 / 2, False)

    def _free(self, point: UpdatedLinearization) -> Array | None:
        bounds = self._live.bounds
        if bounds is None or point is self._start:
            return self._live.pencil.free
        return bounds.free(point.z, point.gradient)

    def nearby(self, direction: Array, tangent: Step, h: float) -> Array:
        """Return the change of the minimiser for θ = h `direction`, near h times its tangent."""
        z = self._start.z
        objective = self._start.objective
        start = _Guess(self._live.within(z + h * tangent.vector), h * direction, h * tangent.length)
        reach = _REACH * h * self._live.norm(tangent.vector)

        def watch(state: State) -> None:
            if self._live.norm(state.z - z) > reach:
                raise Lost("the inversion leaves the neighbourhood of the estimate")

        allowed = _BLOWN_UP * max(h**2 * tangent.decrease, abs(objective))
        if not self._promising(start, objective, allowed):
            raise Lost("the model fails or blows up at the predicted estimate")
        inverse = self._fresh_inverse()
        return self._converge(inverse, start, TOLERANCE, watch, _NEARBY).z - z

    def follow(self, theta: Array, tolerance: float, watch: Watch = None) -> Arrival:
        """Go to θ by predictions and Newton corrections, in as few stages as the model allows."""
        model = self._model
        inverse = self._fresh_inverse()
        point = self._start
        actions = model.actions
        runs = model.runs
        done = 0.0
        length = 1.0
        while done < 1:
            if model.runs - runs > _MOST_RUNS:
                raise Lost(f"{_MOST_RUNS} runs of the model led only {done:.0%} of the way to θ")
            tangent = self._tangent(point, theta, inverse, 0.1)
            while True:
                end = min(done + length, 1.0)
                length = end - done
                z = self._live.within(point.z + length * tangent.vector)
                guess = _Guess(z, end * theta, length * tangent.length)
                # A correction that outweighs both the prediction and J leads far astray.
                allowed = max(length**2 * tangent.decrease, abs(point.objective))
                if self._promising(guess, point.objective, allowed or math.inf):
                    break
                length /= 2
                if length < _SHORTEST:
                    raise Lost(f"the model fails or blows up beyond {done:.0%} of the way to θ")
            if end < 1:
                point = self._correct(inverse, guess, _LOOSE, watch, _PRECONDITIONED)[1]
            else:
                point = self._converge(inverse, guess, tolerance, watch, _FAR)
            done = end
            length = 2 * length
        return Arrival(point.plain, model.actions - actions, model.runs - runs)

    def _fresh_inverse(self) -> Preconditioner:
        """Forget earlier products, so that no re-inversion depends on those before it."""
        self._model.products.clear()
        return Preconditioner(self._model.controls, self._inverse, self._live.bounds is not None)

    def _promising(self, guess: _Guess, objective: float, allowed: float) -> bool:
        """Say whether J rises by under `allowed` at a guess, or Newton's step gains under that."""
        try:
            point = self._model.at(guess.z, guess.theta)
            if point.objective < objective + allowed:
                return True
            g = point.gradient[:, None]
            inverse = masked(self._inverse, self._free(point))
        except SolveError:
            return False
        with np.errstate(all="ignore"):
            return bool(self._model.controls.inner(g, inverse(g)).item() / 2 < allowed)

    def _converge(
        self,
        inverse: Preconditioner,
        guess: _Guess,
        tolerance: float,
        watch: Watch,
        limit: int,
    ) -> UpdatedLinearization:
        inversion, point = self._correct(inverse, guess, tolerance, watch, _PRECONDITIONED)
        if not inversion.converged:
            # The eigenpairs no longer fit, and the norm of H_R makes the safer trust region.
            inversion, point = self._correct(
                None, replace(guess, z=point.z), tolerance, watch, limit
            )
        if not inversion.converged:
            raise Lost(f"the inversion does not converge (‖g‖₂ = {inversion.gradient_norm:.1e})")
        return point

    def _correct(
        self,
        inverse: Preconditioner | None,
        guess: _Guess,
        tolerance: float,
        watch: Watch,
        limit: int,
    ) -> tuple[Inversion, UpdatedLinearization]:
        def learn(state: State) -> None:
            if watch is not None:
                watch(state)
            if inverse is None:
                self._model.products.clear()
            elif state.history[-1]["accepted"]:
                # After a rejected step the same conjugate gradients go on, with the same operator.
                inverse.learn(self._model.products)

        try:
            # A first step longer than the prediction could hop out of a shallow basin.
            usual = 0.1 * math.sqrt(2 * abs(self._model.at(guess.z, guess.theta).objective))
            inversion, point = minimize(
                cast(Model, self._model), guess.z, guess.theta, max_iterations=limit,
                tolerance=tolerance, preconditioner=inverse, callback=learn,
                radius=min(guess.length, usual) or None, bounds=self._live.bounds,
            )  # fmt: skip
        except SolveError as error:
            raise Lost(f"the model cannot be solved there ({error})") from error
        return inversion, cast(UpdatedLinearization, point)

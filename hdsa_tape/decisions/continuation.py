"""The minimiser at another θ, by following dz/dt = D(z, t θ) θ from the estimate."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import cast

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.derivative import is_minimizer, linearize_again
from hdsa_tape.decisions.inverse import LowRankInverse
from hdsa_tape.decisions.preconditioner import Preconditioner
from hdsa_tape.decisions.updated import Update, UpdatedLinearization, UpdatedModel
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.records import State
from hdsa_tape.inversion.steihaug import TruncatedCG
from hdsa_tape.inversion.trust_region import minimize
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.model import Linearization, Model

TOLERANCE = 1e-8
_ITERATIONS = 60  # of one correction
_SHORTEST = 1 / 64  # of the way, for one stage
_ON_THE_WAY = 1e-3  # the tolerance of a stage that is not the last


class Lost(AnalysisError):
    """No minimiser was found where the prediction pointed."""


@dataclass(frozen=True)
class Arrival:
    """The linearisation of J at the minimiser, and the actions and model runs that led there."""

    point: Linearization
    actions: int
    runs: int


class Continuation:
    """Re-inverts from a result's estimate, preconditioned with the eigenpairs found there.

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
        The number of eigenvalues that the second-order update lifts, to 0.
    actions
        The Hessian actions of all re-inversions so far, failed ones and products with B included.
    """

    def __init__(self, result: Result, model: Model | None = None, *, stationary: bool = False):
        live = self._live = result.live
        self.updated, self.lifted = not is_minimizer(result), 0
        updates: list[Update] = []
        if self.updated or stationary:
            updates.append(live.first_order_update())
        if self.updated:
            # The usual small ε would leave directions so flat that any step is a large one.
            second = live.second_order_update(1.0)
            updates.append(second)
            self.lifted = len(second.eigenvalues)
        self._model = UpdatedModel(model or live.model, updates)
        self._start = UpdatedLinearization(linearize_again(result, self._model.plain), self._model)
        rank = int(np.sum(live.ritz.values > 0))
        self._inverse = LowRankInverse.of_leading(live.pencil, live.ritz, rank)

    @property
    def actions(self) -> int:
        return self._model.actions

    def finding(self) -> str:
        """Name the updated problem."""
        count = self.lifted
        second = f", and the second-order update of {count} eigenvalue{'s' * (count != 1)}"
        return f"the updated problem (J with the first-order update{second * bool(count)})"

    def tangent(self, theta: Array) -> Array:
        """Return D θ for the problem that is minimised, to about three digits."""
        step, convex = self._tangent(self._start, theta, self._inverse, 1e-3)
        if not convex:
            raise Lost("the Hessian is not positive definite at the estimate")
        return step

    def _tangent(
        self, point: UpdatedLinearization, theta: Array, inverse: Operator, forcing: float
    ) -> tuple[Array, bool]:
        def hessian(block: Array) -> Array:
            return point.whole(point.misfit_hessian(block), block)

        load = point.mixed(theta[:, None])[:, 0]
        solver = TruncatedCG(self._model.controls, load, hessian, inverse)
        solver.forcing = forcing
        if not solver.slope:
            return np.zeros_like(load), True
        step = solver.step(1e6 * solver.slope)
        return (step.vector, True) if step.interior else (-inverse(load[:, None])[:, 0], False)

    def nearby(self, theta: Array, step: Array, reach: float) -> Array:
        """Return the change of the minimiser, from z* + step and no further than `reach` away."""
        z = self._start.z

        def watch(state: State) -> None:
            if self._live.norm(state.z - z) > reach:
                raise Lost("the inversion leaves the neighbourhood of the estimate")

        return self._correct(self._fresh_inverse(), z + step, theta, TOLERANCE, watch).z - z

    def _fresh_inverse(self) -> Preconditioner:
        """Forget earlier products, so that no re-inversion depends on those before it."""
        self._model.products.clear()
        return Preconditioner(self._model.controls, self._inverse)

    def follow(
        self, theta: Array, tolerance: float, watch: Callable[[State], None] | None = None
    ) -> Arrival:
        """Go to θ in one stage of prediction and Newton corrections, or in more if that fails."""
        model, inverse, point = self._model, self._fresh_inverse(), self._start
        actions, runs = model.actions, model.runs
        done, length, tangent = 0.0, 1.0, None
        while done < 1:
            if tangent is None:
                tangent = self._tangent(point, theta, inverse, 0.1)[0]
            end = min(done + length, 1.0)
            guess = point.z + (end - done) * tangent
            wanted = tolerance if end == 1 else max(tolerance, _ON_THE_WAY)
            try:
                point = self._correct(inverse, guess, end * theta, wanted, watch)
                done, length, tangent = end, 2 * length, None
            except Lost as error:
                length = (end - done) / 2
                if length < _SHORTEST:
                    raise Lost(
                        f"Continuation got {done:.0%} of the way to these parameters: beyond that, "
                        f"{error}."
                    ) from error
        return Arrival(point.plain, model.actions - actions, model.runs - runs)

    def _correct(
        self,
        inverse: Preconditioner,
        guess: Array,
        theta: Array,
        tolerance: float,
        watch: Callable[[State], None] | None,
    ) -> UpdatedLinearization:
        def learn(state: State) -> None:
            if watch is not None:
                watch(state)
            # After a rejected step the same conjugate gradients go on, with the same operator.
            if state.history[-1]["accepted"]:
                inverse.learn(self._model.products)

        try:
            inversion, point = minimize(
                cast(Model, self._model), guess, theta, max_iterations=_ITERATIONS,
                tolerance=tolerance, preconditioner=inverse, callback=learn,
            )  # fmt: skip
        except SolveError as error:
            raise Lost(f"the model cannot be solved ({error})") from error
        if not inversion.converged:
            raise Lost("the inversion does not converge")
        return cast(UpdatedLinearization, point)

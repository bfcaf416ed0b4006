"""Randomised re-inversions, each with the linear twin that shares its random numbers.

Noise η is added to the data, the prior is tilted by b ~ N(0, H_R), and θ may be drawn from N(0, Σ).
With G the Jacobian of the data over their noise,

    the twin            x = Γ (Gᵀη + b − B θ),
    the re-inversion    y = the minimiser of the perturbed J, less z*.

The twin is a draw from the normal approximation, and y = x if the problem is linear.

Where the data cannot be reached, as in a model without a tape, J is tilted by H x for a draw x.
That is stricter: precise data leave a curved valley, which their noise shifts and a tilt distorts.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import numpy as np

from hdsa_tape.analysis.result import Result
from hdsa_tape.curvature.recurrent.gaussian import prior_loads
from hdsa_tape.derivatives.engines.data_noise import DataNoise, NoisyData
from hdsa_tape.errors import AnalysisError, SolveError
from hdsa_tape.inversion.follow import Arrival, Guess, follow
from hdsa_tape.inversion.search import Search
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.bounds import within
from hdsa_tape.objective.counted import Cost, Counted
from hdsa_tape.objective.plus import Plus, Tilt
from hdsa_tape.objective.protocol import Linearization, Objective, hessian
from hdsa_tape.objective.restricted import masked, releasing, unrestricted
from hdsa_tape.problem.covariance import Covariance
from hdsa_tape.uncertainty.laplace import Laplace

TOLERANCE = 0.03
"""The step, in standard deviations, that ends a re-inversion."""

STEPS = 40
"""The most that one takes, by default."""

_OWN_SEEDS = 2**42  # neither the analysis nor a Gaussian draws from these
_BLOWN_UP = 1e12  # times xᵀH x: a rise of J from which no search comes back in time
_REPRESENTED = 0.25  # the least share of the curvature that the loss must account for


@dataclass(frozen=True, eq=False)
class Reinversion:
    """One re-inversion, and its twin.

    Attributes
    ----------
    theta, twin
        The θ that was drawn, and x.
    z
        Where the search ended: z* + y. It is z* if the model could not be solved.
    point
        The last run of the model, which is within a negligible step of `z`; or None.
    converged
        Whether `z` is a minimiser.
    """

    theta: Array
    twin: Array
    z: Array
    point: Linearization | None
    converged: bool


class Reinversions:
    """Makes the re-inversions numbered from 0 to `count` − 1, each on demand.

    It raises InputError if the tape has changed since the result.

    Attributes
    ----------
    cost
        What they have taken.
    """

    def __init__(self, result: Result, laplace: Laplace, count: int, seed: int = 0) -> None:
        solution = result.solution
        self._solution = solution
        self._space = solution.controls
        self._laplace = laplace
        self._count = count
        self._seed = seed + _OWN_SEEDS
        self.cost = Cost()
        solution.point_of(solution.objective)
        self._covariance = masked(laplace.gaussian.apply, laplace.point.free)
        near_inverse: Operator = self._covariance
        if laplace.gaussian.by_recurrence:
            near_inverse = result.curvature.precondition
        self._preconditioner = releasing(self._space, near_inverse, laplace.point)
        self._is_factored = result.settings["eigensolver"] == "factor"
        self._noise = self._data_noise()
        self._reached = solution.z

    @property
    def perturbs_data(self) -> bool:
        """Whether the noise is added to the data, or else a tilt stands for it."""
        return self._noise is not None

    @property
    def work(self) -> int:
        """The runs so far. On the replay engine a Hessian action costs as much, and counts too."""
        is_replayed = self._solution.model.engine == "replay"
        return self.cost.runs + (self.cost.actions if is_replayed else 0)

    def has_exact_noise(self) -> bool:
        """Say whether the loss was a sum of squares as far as the latest re-inversion went.

        A robust loss that is written by hand is none. It takes a run of the model to tell.
        """
        if self._noise is None:
            return False
        counted = Counted(self._solution.objective, self.cost)
        try:
            return self._noise.is_exact_at(counted.at(self._reached, near=self._solution.point.run))
        except SolveError:
            return True

    def _data_noise(self) -> DataNoise | None:
        """A root or a logarithm of a sum of squares hides the data from Gauss–Newton."""
        solution = self._solution
        noise = DataNoise.of(solution.model, solution.objective, solution.point)
        if noise is None:
            return None
        informed = self._preconditioner(solution.point.misfit_hessian(self._space.random(1, 0)))
        whole, of_loss = (
            self._space.inner(informed, hessian(point, informed)).item()
            for point in (solution.point, solution.point.gauss_newton())
        )
        return noise if of_loss >= _REPRESENTED * whole else None

    @cached_property
    def offset(self) -> Array:
        """Newton's step −Γ g, which is zero unless the estimate has not converged."""
        return -self._covariance(self._solution.point.gradient[:, None])[:, 0]

    @cached_property
    def _tilts(self) -> Array:
        """The loads that are no noise in the data. Entries that a bound holds get theirs too."""
        space = self._space
        point = unrestricted(self._laplace.point)
        if self._noise is not None and point.regularization is None:
            return np.zeros((space.local_size, self._count))
        if self._noise is not None:
            return prior_loads(space, point, self._count, self._seed)
        loads = hessian(point, self._laplace.gaussian.sample(self._count, self._seed))
        free = self._laplace.point.free
        if free is None:
            return loads
        sizes = (1 - free) * np.sqrt(row_norms(space, partial(hessian, point)))
        return loads + sizes[:, None] * space.random(self._count, self._seed)

    def _tilt(self, number: int) -> Array:
        if self._noise is not None:
            point = unrestricted(self._laplace.point)
            load = self._noise.prior_load(point, [self._seed, number, 2])
            if load is not None:
                return load
        return self._tilts[:, number]

    def _perturbed(self, number: int) -> NoisyData:
        solution = self._solution
        noisy = NoisyData(solution.objective, np.zeros_like(solution.z))
        if self._noise is not None:
            noisy = self._noise.draw([self._seed, number, 1])
        tilt = self._tilt(number)
        objective = Plus(noisy.objective, [Tilt(self._space, solution.z, -tilt)])
        return NoisyData(Counted(objective, self.cost), noisy.load + tilt)

    def one(
        self,
        number: int,
        sigma: Covariance | None = None,
        size: Callable[[Array], float] | None = None,
        steps: int = STEPS,
    ) -> Reinversion:
        """Invert again. A failure is reported in the outcome, and not raised.

        Parameters
        ----------
        sigma
            Σ, to draw θ too. The other random numbers stay the same.
        size
            Measures a change of z in standard deviations. A step must be negligible by this as
            well as in the norm of H.
        """
        solution = self._solution
        point = self._laplace.point
        theta = np.zeros(solution.parameters.local_size)
        try:
            objective, load = self._perturbed(number)
        except SolveError:  # a misfit may have an equation of its own
            return Reinversion(theta, np.zeros_like(solution.z), solution.z, None, False)
        if sigma is not None:
            white = solution.parameters.random(1, self._seed + (number + 1) * 2**43)
            theta = sigma.root(white)[:, 0]
            load = load - point.mixed(theta[:, None])[:, 0]
        twin = self._covariance(load[:, None])[:, 0]
        energy = max(float(self._space.inner(twin, load)), 1.0)
        last_steps: list[Array] = []

        def is_negligible(step: Array) -> bool:
            last_steps.clear()
            if size is not None and size(step) > TOLERANCE:
                return False
            if self._space.inner(step, hessian(point, step[:, None])[:, 0]) > TOLERANCE**2 * energy:
                return False
            last_steps.append(step)
            return True

        # The problem's own optimiser is not used: its runs could not be limited.
        search = Search(
            bounds=solution.bounds,
            max_iterations=steps,
            has_gauss_newton=solution.model.has_gauss_newton,
            preconditioner=self._preconditioner,
            radius=np.sqrt(_BLOWN_UP * energy),  # a step that is cut short leaves the valley
            starts_near=True,
            is_negligible=is_negligible,
        )
        with np.errstate(all="ignore"):
            arrival = self._follow(objective, twin, theta, search, energy)
        if arrival is None:
            return Reinversion(theta, twin, solution.z, None, False)
        z = self._reached = arrival.point.z
        if arrival.inversion.converged and last_steps:
            z = within(solution.bounds, z + last_steps[-1])
        return Reinversion(theta, twin, z, arrival.point, arrival.inversion.converged)

    def _follow(
        self, objective: Objective, twin: Array, theta: Array, search: Search, energy: float
    ) -> Arrival | None:
        """Search from the twin, or from the estimate if the model fails or blows up that way.

        Where it blows up, every Newton step is tiny. So an end counts only if it has lowered J.
        """
        solution = self._solution
        near = solution.point.run
        guess = Guess(within(solution.bounds, solution.z + twin), theta, near)

        @cache
        def at_estimate() -> float:
            if not solution.parameters.any(theta != 0):
                return solution.point.objective
            with suppress(SolveError):
                return objective.at(solution.z, theta, near=near).objective
            return np.inf

        def is_below(value: float, allowance: float) -> bool:
            # The first is known without a run, and θ seldom lowers J.
            return (
                value - allowance <= solution.point.objective or value - allowance <= at_estimate()
            )

        with suppress(SolveError, AnalysisError):
            if is_below(objective.at(guess.z, theta, near=near).objective, _BLOWN_UP * energy):
                arrival = self._search(objective, guess, search)
                if is_below(arrival.point.objective, TOLERANCE * energy):
                    return arrival
        with suppress(SolveError, AnalysisError):
            return self._search(objective, Guess(solution.z, theta, near), search)
        return None

    def _search(self, objective: Objective, guess: Guess, search: Search) -> Arrival:
        """Far up the wall of the valley Γ misleads, so the steps need a new factor or more digits.

        The height is the gradient there, over that of a draw from the normal approximation.
        """
        space = self._space
        gradient = objective.at(guess.z, guess.theta, near=guess.near).gradient[:, None]
        height = np.sqrt(
            abs(space.inner(gradient, self._preconditioner(gradient)).item()) / space.size
        )
        search = replace(
            search,
            residual=TOLERANCE * np.sqrt(space.size) / max(height, 1.0),
            needs_factor=self._is_factored and height > 1,
        )
        return follow(objective, guess, [search])


def reinversion(
    result: Result, laplace: Laplace, seed: int = 0, sigma: Covariance | None = None
) -> Reinversion:
    """Return one randomised re-inversion, at θ = 0 unless Σ is given.

    Its `z` fits the data as a draw from the posterior does, which Laplace's samples may not.
    """
    return Reinversions(result, laplace, 1, seed).one(0, sigma)

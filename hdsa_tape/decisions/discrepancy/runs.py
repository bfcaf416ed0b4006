"""The runs of a better model, and the change Δz = −H⁻¹Fᵀβ that a load β on the readings causes."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from hdsa_tape import validation
from hdsa_tape.aliases import Estimate
from hdsa_tape.analysis.expansion import square_root
from hdsa_tape.analysis.solution import Solution
from hdsa_tape.curvature.protocol import Factors, Inverse
from hdsa_tape.decisions.discrepancy.predictions import read_predictions
from hdsa_tape.decisions.discrepancy.prior import Prior
from hdsa_tape.decisions.discrepancy.process import Process
from hdsa_tape.decisions.discrepancy.summary import DiscrepancyLimits
from hdsa_tape.errors import AnalysisError, InputError, SolveError
from hdsa_tape.linalg.sketched_root import SketchedRoot, is_small, sketched_root
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.objective.bounds import within
from hdsa_tape.uncertainty.readings import FittedReadings
from hdsa_tape.user_code import call_user

_MAY_MISS = 0.1  # of the answer to a random load, before that is worth a warning
_SAMPLED = 0.04  # the error that the variance of an unknown may have, where it is sampled


def require_runs(runs: object) -> None:
    """Refuse what is neither a better model, nor a list of its runs, nor None."""
    if runs is None:
        return
    if callable(runs):
        validation.function("runs", runs, ["z"])
    elif not (isinstance(runs, list | tuple) and all(map(_is_pair, runs))):
        takes = "a function of z, or a list of pairs (z, predictions)"
        raise validation.refusal("runs", takes, runs)


def _is_pair(run: object) -> bool:
    return isinstance(run, list | tuple) and len(run) == 2


class Modes(NamedTuple):
    """Z with Z Zᵀ = cov Δz, whose columns are orthogonal in W_z, and their descending norms.

    `error` is the relative one of a typical unknown's variance, if a part of Z is sampled.
    """

    vectors: Array
    sizes: Array
    error: float = 0.0


class BetterRuns:
    """The runs so far, and what follows from them.

    Attributes
    ----------
    steps, errors
        F (z − z*), and the better model's predictions less the problem's own. They are in units of
        σ, with a column for each run.
    """

    def __init__(
        self, solution: Solution, inverse: Inverse, readings: FittedReadings, prior: Prior
    ) -> None:
        self._solution = solution
        self._inverse = inverse
        self._readings = readings
        self._prior = prior
        self.steps = np.zeros((len(readings.values), 0))
        self.errors = np.zeros((len(readings.values), 0))

    @property
    def count(self) -> int:
        return self.errors.shape[1]

    def _add(self, z: Array, predicted: Array, given: Any) -> None:
        readings = self._readings
        what = f"The predictions of run {self.count + 1}"
        better = read_predictions(readings, given, what, self._solution.controls.comm)
        error = np.where(readings.is_used, better - predicted, 0.0) / readings.deviation
        step = readings.tangent((z - self._solution.z)[:, None])[:, 0]
        self.errors = np.column_stack([self.errors, error])
        self.steps = np.column_stack([self.steps, np.where(readings.is_used, step, 0.0)])

    def take(self, runs: Any) -> None:
        """Add the runs that the user has made."""
        space = self._solution.controls
        estimate = self._solution.z
        for number, (given, predictions) in enumerate(runs, start=1):
            z = space.from_object(given, f"The z of run {number}")
            if number > 1:
                self._add(z, self._predicted(z, number), predictions)
            elif np.all(space.sizes(z - estimate) <= 1e-6 * space.sizes(estimate)):
                self._add(estimate, self._readings.values, predictions)
            else:
                raise InputError("The first run must be at the estimate, result.estimate.")

    def _predicted(self, z: Array, number: int) -> Array:
        try:
            return self._readings.at(z)
        except SolveError as error:
            raise InputError(f"The model fails at the z of run {number}: {error}") from error

    def explore(self, better: Callable[[Estimate], Any], count: int) -> None:
        """Run the better model where that tells most."""
        solution = self._solution
        to_object = solution.controls.to_object
        norm = solution.measure.norm
        better = partial(call_user, solution.controls.comm, better)
        self._add(solution.z, self._readings.values, better(to_object(solution.z)))
        first = self.correction(self.process())
        for number in range(1, count):
            step = first
            if number > 1 or not norm(first):
                modes, sizes, _ = self.modes(self.process())
                if not (sizes.any() and self.errors.any()):
                    return
                # All modes at once: the leading one is smooth, and the error varies least along it.
                step = modes @ np.random.default_rng(number).choice([-1.0, 1.0], len(sizes))
                step *= (norm(first) or norm(step)) / norm(step)
            z, predicted = self._reach(step)
            self._add(z, predicted, better(to_object(z)))

    def _reach(self, step: Array) -> tuple[Array, Array]:
        """Return a point along a step at which the model runs, and the predictions there."""
        for share in 1.0, 0.25, 0.05:
            z = within(self._solution.bounds, self._solution.z + share * step)
            with suppress(SolveError):
                return z, self._readings.at(z)
        raise AnalysisError(
            "The correction is so large that the model fails a twentieth of the way to it. Check "
            "the order and the units of the predictions."
        )

    def process(self) -> Process:
        """Return the error, given the runs so far."""
        return self._prior.given(self.steps, self.errors)

    def _change(self, load: Array) -> Array:
        if not load.any():
            return np.zeros_like(self._solution.z)
        return -self._inverse.solve(self._readings.adjoint(load[:, None])[:, 0])

    def correction(self, process: Process) -> Array:
        """Return the mean of Δz."""
        return self._change(process.mean(self._readings.weigh, self._readings.residual))

    def second_order(self, process: Process, step: Array) -> Array:
        """Return the further Δz that the error's change along a correction asks for."""
        if not self.steps.any():
            return np.zeros_like(step)
        growth = process.growth(self._readings.tangent(step[:, None])[:, 0])
        return self._change(self._readings.weigh(growth[:, None])[:, 0])

    @cached_property
    def _response(self) -> Factors:
        """H⁻¹Fᵀ."""
        readings = self._readings
        return self._inverse.response(readings.adjoint, readings.tangent, len(readings.values))

    @property
    def _is_sketched(self) -> bool:
        """Whether the readings are too many for a solve each, and no basis holds their answers."""
        count = len(self._readings.values)
        return self._inverse.by_solves and not is_small(count, self._solution.controls.size)

    def _root(self, process: Process) -> SketchedRoot:
        """Return a root of cov Δz = H⁻¹Fᵀ cov β F H⁻¹."""
        readings = self._readings
        if self._is_sketched:
            root = process.root(readings.weigh, readings.residual)
            return sketched_root(
                Space(MPI.COMM_SELF, [Part("white noise", root.size, root.size)]),
                self._solution.controls,
                lambda white: self._inverse.solve(readings.adjoint(root.apply(white))),
                lambda loads: root.transpose(readings.tangent(self._inverse.solve(loads))),
                tolerance=_SAMPLED,
            )
        left = self._response.left
        right = self._response.right
        if not left.shape[1]:
            return SketchedRoot(left)
        core = right.T @ process.covariance(readings.weigh, readings.residual, right)
        return SketchedRoot(left @ square_root((core + core.T) / 2).T)

    def modes(self, process: Process) -> Modes:
        """Return the modes of cov Δz."""
        found = self._root(process)
        root = found.columns
        if not root.shape[1]:
            return Modes(root, np.zeros(0))
        values, rotation = np.linalg.eigh(self._solution.measure.gram(root))
        modes = root @ rotation[:, ::-1]
        # Fix the signs, which rounding would choose.
        skewness = self._solution.controls.sum(np.sum(modes**3, axis=0))
        modes *= np.where(skewness < 0, -1, 1)
        return Modes(modes, np.sqrt(values[::-1].clip(0)), found.error)

    def limits(self, clipped: float, sampled: float) -> DiscrepancyLimits:
        """Return what may make it wrong, given what the bounds cut off and `Modes.error`."""
        is_unvaried = bool(self.errors.any() and not self.steps.any())
        first_error = np.linalg.norm(self.errors[:, :1])
        return DiscrepancyLimits(
            variation_guessed=is_unvaried and self._prior.guesses_variation,
            large_error=bool(first_error > self._prior.scale / 2),
            clipped=clipped,
            limit_reached=not self._is_sketched and self._response.missed > _MAY_MISS,
            sampled=sampled,
        )

"""What both methods find: an estimate of z and θ, and how uncertain that is."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from hdsa_tape.decisions.marginal.methods import Integration, JointIteration, JointStep
from hdsa_tape.decisions.marginal.summary import LearnedScale
from hdsa_tape.linalg.diagonal import Variance
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.uncertainty.laplace import Laplace


class ErrorDistribution(Protocol):
    """The normal distribution of the error of z, with θ uncertain."""

    def apply(self, loads: Array) -> Array:
        """Multiply a block by the covariance."""

    def variance(self, *weights: Operator) -> Variance:
        """See `Gaussian.variance`."""

    def sample(self, count: int, seed: int) -> Array:
        """Return draws in columns."""


@dataclass(frozen=True, eq=False)
class Found:
    """z and θ with their errors, and each quantity's value and standard deviation.

    `missed` is the relative error that a variance may have.
    """

    z: Array
    theta: Array
    theta_variance: Array
    spread: ErrorDistribution
    laplace: Laplace
    missed: float
    values: dict[str, float]
    deviations: dict[str, float]
    method: Integration | JointStep | JointIteration
    actions: int
    scales: tuple[LearnedScale, ...] = ()

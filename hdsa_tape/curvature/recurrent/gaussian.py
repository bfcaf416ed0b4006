"""The parts of Laplace's posterior that need nothing but products with Γ, and draws from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hdsa_tape.curvature.protocol import (
    ExactInverse,
    Factors,
    GainProbes,
    Gaussian,
    TraceProbe,
    Variances,
)
from hdsa_tape.linalg.colored_noise import colored
from hdsa_tape.linalg.diagonal import FEW, Variance, variance_of
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.objective.joint import Root
from hdsa_tape.objective.protocol import Linearization


class _Probes(NamedTuple):
    """How many probe each term of the gain's change. The leading `modes` are among the first."""

    of_hessian: int
    modes: int
    of_prior: int


_PROBES = _Probes(112, 64, 16)
_FEWER_PROBES = _Probes(32, 16, 8)  # for a large model, of which each takes a run
_OWN_SEEDS = 2**40  # an analysis draws from the small seeds, and these must not depend on those


def prior_loads(
    space: Space, point: Linearization, count: int, seed: int, *, fine: bool = False
) -> Array:
    """Return draws from N(0, H_R) on the free entries. A call factorises H_R 21 times."""
    prior = point.regularization
    assert prior is not None
    white = space.random(count, seed + _OWN_SEEDS)
    loads = colored(space, prior.apply, prior.factorize, white, fine=fine)
    return loads if point.free is None else point.free[:, None] * loads


class SolvedGaussian(Gaussian):
    """See `Gaussian`. By default Γ is the `inverse`, which has no update and a regularisation.

    `solve_prior` is H_R⁻¹ on the free entries, or None if the prior leaves a direction free.
    """

    def __init__(self, inverse: ExactInverse, solve_prior: Operator | None) -> None:
        self.inverse = inverse
        self._space = inverse.controls
        self._point = inverse.point
        self._solve_prior = solve_prior

    def _covariance(self, loads: Array) -> Array:
        return self.inverse.solve(loads)

    def _prior(self, block: Array) -> Array:
        assert self._point.regularization is not None
        return self._point.regularization.apply(np.ascontiguousarray(block))

    def _resolved(self, block: Array) -> Array:
        """Return Γ H_M V = V − Γ H_R V, which takes no Hessian action."""
        return block - self._covariance(self._prior(block))

    def apply(self, loads: Array) -> Array:
        return self._space.apply(self._covariance, loads, "The loads", finite=False)

    def from_data(self, *weights: Operator) -> Variance:
        return variance_of(self._space, lambda x: self._resolved(self._covariance(x)), weights)

    def variances(self, loads: Array) -> Variances:
        solved = self._covariance(loads)
        total = column_inner(self._space, loads, solved)
        return Variances(total, total - column_inner(self._space, solved, self._prior(solved)))

    def from_prior_mean(self) -> Array | None:
        if self._solve_prior is None:
            return None
        return self._solve_prior(self._point.regularization_gradient[:, None])

    def information_gain(self, scale: float = 1.0) -> float | None:
        offset = self.from_prior_mean()
        if offset is None or not scale:
            return None
        distance = self._space.inner(self._point.regularization_gradient, offset[:, 0])
        return float(self._narrowing() + distance / scale) / 2

    def _narrowing(self) -> float:
        """Return Σ [log(1 + λ) − λ/(1 + λ)]."""
        return self.log_determinant() - self.fitted

    def gain_probes(self) -> GainProbes:
        counts = _PROBES if self._space.size <= FEW else _FEWER_PROBES
        modes, loads = self._leading_modes(counts.modes)
        draws = self.sample(counts.of_hessian - modes.shape[1])
        draws -= modes @ self._space.inner(loads, draws)
        root = np.hstack([modes, draws / np.sqrt(draws.shape[1])])
        probes = self._gain_probes(root, counts.of_prior)
        return GainProbes(probes, counts.of_hessian + counts.of_prior, 1.0, certain=modes.shape[1])

    def leading_modes(self) -> Array:
        return self._leading_modes(_FEWER_PROBES.modes)[0]

    def _leading_modes(self, count: int) -> tuple[Array, Array]:
        """Return V with VᵀH V = I, and H V. They cause most of a probe's noise, if left to one."""
        none = np.zeros((self._space.local_size, 0))
        return none, none

    def _gain_probes(self, root: Array, count: int) -> Iterator[TraceProbe]:
        """The change is ½ tr(Γ H_M Γ dH) − ½ tr(Γ H_M H_R⁻¹ dH_R).

        A `root` of Γ probes the first term, and draws from the prior the second. With one kind for
        both, the noise would grow with λ₁.
        """
        assert self._solve_prior is not None
        nothing = np.zeros((self._space.local_size, 1))
        images = self._resolved(root) / 2
        for j in range(root.shape[1]):
            yield TraceProbe(root[:, [j]], images[:, [j]], nothing)
        draws = self._solve_prior(prior_loads(self._space, self._point, count, seed=1))
        images = -self._resolved(draws) / (2 * count)
        for j in range(count):
            yield TraceProbe(draws[:, [j]], nothing, images[:, [j]])

    def known_derivative(self) -> Factors:
        rows = self.inverse.parameters.local_size
        return Factors(np.zeros((self._space.local_size, 0)), np.zeros((rows, 0)))

    def parameter_variance(self, root: Root, prior: Array) -> Array:
        """Where θ is no unknown, the data leave its variance as it is."""
        return prior

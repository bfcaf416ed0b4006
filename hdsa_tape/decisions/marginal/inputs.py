"""What the marginal is a distribution of: x = (ξ, a, b), which is standard normal beforehand.

θ = Lξ, where L Lᵀ = Σ. R is multiplied by exp(t) and the noise by exp(s), where t and s are a and b
times their standard deviations. So J becomes α (M + ρR), with α = exp(−2s) and ρ = exp(t + 2s).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.linalg.space import Array, Part, Space
from hdsa_tape.problem.covariance import Covariance

RATIO = np.array([1.0, 2.0])
"""The derivative of ln ρ in (t, s)."""


class Inputs:
    """Converts blocks of x to θ and (t, s), and derivatives back. `held` parameters stay at 0."""

    def __init__(self, sigma: Covariance, scales: Sequence[float], held: Sequence[str]) -> None:
        self.sigma = sigma
        self.scales = np.array(scales)
        parameters = sigma.space
        self._moves = np.ones((parameters.local_size, 1))
        for name in held:
            self._moves[parameters.rows[name]] = 0
        self._own = 2 if parameters.comm.rank == 0 else 0
        white = Part("ξ", parameters.local_size, parameters.size)
        self.space = Space(parameters.comm, [white, Part("scales", self._own, 2)])
        self._xi = self.space.rows["ξ"]

    def theta(self, block: Array) -> Array:
        """Return Lξ."""
        return self._moves * self.sigma.root(np.ascontiguousarray(block[self._xi]))

    def logs(self, block: Array) -> Array:
        """Return the rows t and s, on every rank."""
        return self.scales[:, None] * self.space.comm.bcast(block[self._xi.stop :])

    def load(self, on_theta: Array, on_logs: Array | None = None) -> Array:
        """Return derivatives in x, from blocks of those in θ and in (t, s)."""
        if on_logs is None:
            on_logs = np.zeros((2, on_theta.shape[1]))
        on_xi = self.sigma.root(self._moves * on_theta, transpose=True)
        return np.vstack([on_xi, (self.scales[:, None] * on_logs)[: self._own]])

    @property
    def variances(self) -> Array:
        """Those of θ beforehand."""
        return self._moves[:, 0] * self.sigma.diagonal

    @cached_property
    def used(self) -> Mask:
        """The entries of x on which anything depends."""
        return self.load(self.sigma.space.random(1, seed=0), np.ones((2, 1)))[:, 0] != 0

    @cached_property
    def count(self) -> int:
        """The number of those."""
        return self.space.count(self.used)

    def single(self, most: int) -> Mask:
        """Mark the scales, and the smallest parameters up to so many entries in all."""
        parameters = self.sigma.space
        marked = self.used.copy()
        counts = {name: parameters.count(marked[rows]) for name, rows in parameters.rows.items()}
        for name in sorted(counts, key=counts.__getitem__):
            most -= counts[name]
            if most < 0:
                marked[parameters.rows[name]] = False
        return marked

"""The errors that one parameter may have: N(0, Σ) if that is stated, and else any of size 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hdsa_tape.linalg.space import Array, identity
from hdsa_tape.problem.covariance import Covariance

# Up to _FEW entries are covered exactly. More get _LEADING patterns and _PROBES draws.
_FEW = 12
_LEADING = 4
_PROBES = 8


class _Patterns(NamedTuple):
    """Θ = S V with VᵀS V = I: uncorrelated parts of the error, of one standard deviation each."""

    errors: Array
    duals: Array


class ParameterError:
    """The error of one parameter, with all others exact. Blocks have all of this rank's rows of θ.

    S is its block of Σ, or else the inverse of its mass matrix. An *effect* is given as `loads` G,
    for which an error θ has an effect of the size ‖Gᵀθ‖.
    """

    def __init__(self, sigma: Covariance, name: str) -> None:
        self._sigma = sigma
        self._space = sigma.space
        self._name = name
        self._part = sigma.space.parts[name]
        self._inside = np.zeros(sigma.space.local_size)
        self._inside[sigma.space.rows[name]] = 1
        self.is_stated = name not in sigma.unstated
        self.is_single = self._part.size == 1

    @property
    def is_ranked(self) -> bool:
        """Whether it can be set beside the others. A change of 1 is no match for a likely error."""
        none_stated = len(self._sigma.unstated) == len(self._space.parts)
        is_basis = not self._part.fields
        return self.is_stated or none_stated or is_basis

    def apply(self, block: Array) -> Array:
        """Return S V."""
        if self.is_stated:
            return self._sigma.marginal(self._name, block)
        rows = self._space.rows[self._name]
        image = np.zeros(block.shape)
        image[rows] = self._part.solve_mass(np.ascontiguousarray(block[rows]))
        return image

    def gram(self, loads: Array) -> Array:
        """Return GᵀS G."""
        if not loads.shape[1]:
            return np.zeros((0, 0))
        gram = self._space.inner(loads, self.apply(loads))
        return (gram + gram.T) / 2

    @property
    def step(self) -> float:
        """The error of a single entry."""
        return float(np.sqrt(self.gram(self._inside[:, None]).item()))

    def effect(self, slope: Array) -> float:
        """Return how far it moves a number that has this gradient in θ; for one entry, signed."""
        if self.is_single:
            return self.step * float(self._space.inner(self._inside, slope))
        return float(np.sqrt(max(self.gram(slope[:, None]).item(), 0.0)))

    def typical(self, loads: Array) -> Array:
        """Return one error that has just the effect which the ranking gives to this parameter.

        It is a draw, in which each pattern that has an effect is set to ± one standard deviation.
        Without a stated Σ, it is the error of size 1 that does most.
        """
        if self.is_single:
            return self.step * self._inside
        patterns = self._patterns(loads)
        if not self.is_stated:
            if not patterns.errors.shape[1]:
                patterns = self._patterns(self._inside[:, None])
            worst = patterns.errors[:, 0]
            return worst if sum(self._space.extrema(worst)) >= 0 else -worst
        draw = self._inside * self._sigma.sample(0, 0)
        along = self._space.inner(patterns.duals, draw)
        return draw + patterns.errors @ (np.where(along < 0, -1.0, 1.0) - along)

    def covering(self, loads: Array) -> Array:
        """Return errors Θ with Θ Θᵀ = Σ on average, whose effects add up in squares."""
        if self.is_single or not self.is_stated:
            return self.typical(loads)[:, None]
        if self._part.size <= _FEW:
            return self._patterns(identity(self._space, self._inside)).errors
        errors, duals = (block[:, :_LEADING] for block in self._patterns(loads))
        draws = self._inside[:, None] * self._sigma.root(self._space.random(_PROBES, seed=0))
        rest = draws - errors @ self._space.inner(duals, draws)
        return np.hstack([errors, rest / np.sqrt(_PROBES)])

    def _patterns(self, loads: Array) -> _Patterns:
        """Return those that have an effect, the largest first."""
        values, rotation = np.linalg.eigh(self.gram(loads))
        kept = np.flatnonzero(values > 1e-12 * values.max(initial=0))[::-1]
        duals = loads @ (rotation[:, kept] / np.sqrt(values[kept]))
        return _Patterns(self.apply(duals) if len(kept) else duals, duals)

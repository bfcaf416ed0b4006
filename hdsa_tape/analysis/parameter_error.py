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


class Patterns(NamedTuple):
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
        self.name = name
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

    @property
    def is_sampled(self) -> bool:
        """Whether its `covering` is right only on average."""
        return self.is_stated and self._part.size > _FEW

    def apply(self, block: Array) -> Array:
        """Return S V."""
        if self.is_stated:
            return self._sigma.marginal(self.name, block)
        rows = self._space.rows[self.name]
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
        patterns = self.patterns(loads)
        if not self.is_stated:
            if not patterns.errors.shape[1]:
                patterns = self.patterns(self._inside[:, None])
            worst = patterns.errors[:, 0]
            return worst if sum(self._space.extrema(worst)) >= 0 else -worst
        draw = self._inside * self._sigma.sample(0, 0)
        along = self._space.inner(patterns.duals, draw)
        return draw + patterns.errors @ (np.where(along < 0, -1.0, 1.0) - along)

    def covering(self, loads: Array) -> Array:
        """Return errors Θ with Θ Θᵀ = Σ on average, whose effects add up in squares."""
        if self.is_single or not self.is_stated:
            return self.typical(loads)[:, None]
        if not self.is_sampled:
            return self.patterns(identity(self._space, self._inside)).errors
        leading = Patterns(*(block[:, :_LEADING] for block in self.patterns(loads)))
        return np.hstack([leading.errors, self.draws_beside(leading, _PROBES, seed=0)])

    def draws_beside(self, known: Patterns, count: int, seed: int) -> Array:
        """Return random errors that stand, in the sum of their squares, for all other patterns."""
        draws = self._inside[:, None] * self._sigma.root(self._space.random(count, seed))
        rest = draws - known.errors @ self._space.inner(known.duals, draws)
        return rest / np.sqrt(count)

    def all_patterns(self) -> Patterns:
        """Return one for each entry that is uncertain. That of a single entry is a rise."""
        if self.is_single:
            unit = self._inside[:, None]
            return Patterns(self.step * unit, unit / (self.step or np.inf))
        units = identity(self._space, self._inside)
        deviations = np.sqrt(np.diag(self.gram(units)).clip(0))
        return self.patterns(units / np.where(deviations > 0, deviations, 1.0))

    def more_patterns(self, known: Patterns, loads: Array) -> Patterns:
        """Return the known ones, and after them those that have the rest of some effects."""
        loads = self._inside[:, None] * loads
        size = np.trace(self.gram(loads))
        for _ in range(2):  # the second pass takes out what rounding left
            loads = loads - known.duals @ self._space.inner(known.errors, loads)
        added = self.patterns(loads, 1e-12 * size)
        return Patterns(*map(np.hstack, zip(known, added, strict=True)))

    def patterns(self, loads: Array, negligible: float = 0.0) -> Patterns:
        """Return those that have an effect, the largest first."""
        values, rotation = np.linalg.eigh(self.gram(loads))
        kept = np.flatnonzero(values > max(1e-12 * values.max(initial=0), negligible))[::-1]
        duals = loads @ (rotation[:, kept] / np.sqrt(values[kept]))
        return Patterns(self.apply(duals) if len(kept) else duals, duals)

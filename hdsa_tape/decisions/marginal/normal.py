"""A normal distribution whose precision differs from I in a few directions, and their search."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.aliases import Mask
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.sketched_root import extended, in_blocks
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner, identity

_FEW = 128  # entries, for which the whole matrix is made
_MOST = 1200  # directions
_WIDTH = 8


@dataclass(frozen=True, eq=False)
class Normal:
    """The precision S: `values` along the orthonormal `vectors`, and 1 beyond them."""

    space: Space
    vectors: Array
    values: Array

    def power(self, block: Array, exponent: float) -> Array:
        """Apply a power of S."""
        along = self.space.inner(self.vectors, block)
        return block - self.vectors @ along + self.vectors @ (self.values**exponent * along.T).T

    def length(self, step: Array) -> float:
        """Return the length of a vector in standard deviations."""
        return self.space.norm(self.power(step, 0.5))

    def definite(self, least: float) -> Normal:
        """Give a direction whose precision is under `least` at least the prior's."""
        values = np.where(self.values > least, self.values, np.abs(self.values).clip(1))
        return Normal(self.space, self.vectors, values)


class Projection:
    """A symmetric operator A on a growing orthonormal basis. It vanishes outside the `used` rows.

    Attributes
    ----------
    missed
        An estimate of the largest |eigenvalue| that the basis leaves out.
    """

    def __init__(self, space: Space, action: Operator, used: Mask) -> None:
        self._space = space
        self._action = action
        self._used = used
        self._dimension = space.count(used)
        self._vectors = self._products = np.zeros((space.local_size, 0))
        self.missed = np.inf
        if self._dimension <= _FEW:
            self.include(identity(space, used))
            self.missed = 0.0

    def include(self, block: Array) -> Array:
        """Add what is new in a block, and return A times that."""
        known = self._vectors.shape[1]
        block = self._used[:, None] * block
        if known < self._dimension and block.shape[1]:
            lengths = np.sqrt(column_inner(self._space, block, block))
            self._vectors, _ = extended(self._space, self._vectors, block / lengths.clip(1e-300))
        new = self._vectors[:, known:]
        if not new.shape[1]:
            return new
        products = in_blocks(self._action, new)
        self._products = np.hstack([self._products, products])
        return products

    def grow(self, tolerance: float) -> None:
        """Add blocks of Krylov's until they change a variance by less than `tolerance`."""
        space = self._space
        while self.missed > tolerance and self._vectors.shape[1] < _MOST:
            stop_if_interrupted()
            known = self._vectors.shape[1]
            # One half samples what couples the basis to the rest, and the other what it misses.
            mixture = np.random.default_rng(known).standard_normal((known, _WIDTH))
            block = np.hstack([self._products @ mixture, space.random(_WIDTH, seed=known)])
            for _ in range(2):
                block = self.include(block)
            new = self._products[:, known:]
            if self._vectors.shape[1] >= self._dimension or not new.shape[1]:
                self.missed = 0.0
                return
            scaled = self.normal().definite(1.0).power(new, -0.5)
            self.missed = float(np.sqrt(np.linalg.eigvalsh(space.inner(scaled, scaled))[-1]))

    def normal(self, directions: Array | None = None, added: Array | None = None) -> Normal:
        """Return I + A + U W Uᵀ, for the matrix W that is `added` along the `directions` U."""
        if directions is not None:
            self.include(directions)
        matrix = self._space.inner(self._vectors, self._products)
        if directions is not None:
            along = self._space.inner(self._vectors, directions)
            matrix = matrix + along @ added @ along.T
        values, rotation = np.linalg.eigh((matrix + matrix.T) / 2)
        return Normal(self._space, self._vectors @ rotation, 1 + values)

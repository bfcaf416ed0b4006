"""An approximate H⁻¹ that learns from the products made along the way, by BFGS updates."""

from __future__ import annotations

import numpy as np

from hdsa_tape.linalg.space import Array, Operator, Space

_MEMORY = 200  # the most pairs that are kept


class LearningPreconditioner:
    """Starts as `first`, and takes in each pair (s, H s) by H⁻¹ ← (I − s yᵀ) H⁻¹ (I − y sᵀ) + s sᵀ.

    Here y = H s, and both are scaled to sᵀy = 1. If `bounded`, a product teaches only of the
    entries that its direction moves: the free ones.
    """

    def __init__(self, space: Space, first: Operator, *, bounded: bool) -> None:
        self._space = space
        self._first = first
        self._bounded = bounded
        self._pairs: list[tuple[Array, Array]] = []

    def learn(self, products: list[tuple[Array, Array]]) -> None:
        """Take in those of some blocks (S, H S) that have a positive curvature."""
        for block, product in products:
            if self._bounded:
                product = product * (block != 0)
            for s, y in zip(block.T, product.T, strict=True):
                curvature = float(self._space.inner(s, y))
                if curvature > 1e-10 * self._space.inner(np.abs(s), np.abs(y)):
                    self._pairs.append((s / np.sqrt(curvature), y / np.sqrt(curvature)))
        del self._pairs[:-_MEMORY]

    def __call__(self, block: Array) -> Array:
        along = []
        for s, y in reversed(self._pairs):
            along.append(self._space.inner(s, block))
            block = block - np.outer(y, along[-1])
        block = self._first(block)
        for s, y in self._pairs:
            block = block + np.outer(s, along.pop() - self._space.inner(y, block))
        return block

"""Functions of T = H⁻¹H_R, by a short Lanczos recurrence for each column.

The eigenvalues of T are t = 1/(1 + λ), so however large λ₁ is, a threshold lies well inside the
spectrum. T is self-adjoint in H, which is definite even where H_R is not. That inner product takes
no Hessian action, as each vector is made from its load.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hdsa_tape.aliases import Mask
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

Function = Callable[[Array], Array]
"""A function of t, for an array of them."""

MOST_STEPS = 48
_BYTES = 2**27  # of the vectors that the recurrences of one block keep on a rank
_BREAKDOWN = 1e-7  # a step this short, beside the largest t, has found an invariant subspace


class Recurrence:
    """The Krylov spaces of T from the columns of H⁻¹V, with no reorthogonalisation.

    Parameters
    ----------
    solve, prior
        H⁻¹ and H_R.
    loads
        V.
    """

    def __init__(self, space: Space, solve: Operator, prior: Operator, loads: Array) -> None:
        self._space = space
        self._solve = solve
        self._prior = prior
        count = loads.shape[1]
        self._vectors: list[Array] = []
        self._diagonal = np.zeros((0, count))
        self._lengths = np.zeros((0, count))
        self._steps = np.zeros(count, dtype=int)
        self._is_running = np.ones(count, dtype=bool)
        self._is_invariant = np.zeros(count, dtype=bool)
        self._load = np.zeros_like(loads)
        self._residual = loads.copy()

    @property
    def is_running(self) -> bool:
        return bool(self._is_running.any())

    def stop(self, columns: Mask) -> None:
        """Take no further step for the columns that this mask marks."""
        self._is_running &= ~columns

    def advance(self, steps: int) -> Recurrence:
        """Go on until each running column has so many steps. Each takes one solve."""
        while len(self._vectors) < steps and self.is_running:
            stop_if_interrupted()
            self._step()
        return self

    def _step(self) -> None:
        running = self._is_running
        vector = np.zeros_like(self._residual)
        vector[:, running] = self._solve(np.ascontiguousarray(self._residual[:, running]))
        length = np.sqrt(column_inner(self._space, vector, self._residual).clip(0))
        is_short = length <= _BREAKDOWN * self._diagonal.max(axis=0, initial=0)
        self._is_invariant |= running & is_short
        running &= ~is_short
        scale = np.divide(1, length, out=np.zeros_like(length), where=running)
        vector *= scale
        load = self._residual * scale
        product = self._prior(vector)
        diagonal = column_inner(self._space, vector, product)
        self._residual = product - diagonal * load - length * self._load
        self._load = load
        self._vectors.append(vector)
        self._diagonal = np.vstack([self._diagonal, diagonal])
        self._lengths = np.vstack([self._lengths, length])
        self._steps += running

    def _ritz_pairs(self, share: float) -> Iterator[tuple[int, Array, Array]]:
        """Yield each column's number with the eigenpairs of its tridiagonal matrix."""
        for j, taken in enumerate(self._steps):
            steps = taken if self._is_invariant[j] else int(np.ceil(share * taken))
            if steps:
                yield j, *eigh_tridiagonal(self._diagonal[:steps, j], self._lengths[1:steps, j])

    def apply(self, function: Function, share: float = 1.0) -> Array:
        """Return f(T) H⁻¹V, from the first `share` of each column's steps."""
        coefficients = np.zeros_like(self._diagonal)
        for j, values, turn in self._ritz_pairs(share):
            coefficients[: len(values), j] = turn @ (function(values) * turn[0])
        total = np.zeros_like(self._load)
        for vector, row in zip(self._vectors, coefficients, strict=True):
            total += vector * (row * self._lengths[0])
        return total

    def quadrature(self) -> tuple[Array, Array]:
        """Return the nodes t and weights w with Σ w f(t) ≈ tr(Vᵀ f(T) H⁻¹V), by Gauss's rule."""
        nodes = [np.zeros(0)]
        weights = [np.zeros(0)]
        for j, values, turn in self._ritz_pairs(1.0):
            nodes.append(values)
            weights.append((self._lengths[0, j] * turn[0]) ** 2)
        return np.concatenate(nodes), np.concatenate(weights)


def block_width(space: Space) -> int:
    """Return how many columns' recurrences may run together."""
    rows = max(space.size // space.comm.size, 1)
    return int(np.clip(_BYTES // (8 * rows * MOST_STEPS), 1, 64))

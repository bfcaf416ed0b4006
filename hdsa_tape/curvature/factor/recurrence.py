"""Functions of T = H⁻¹H_R, by a short Lanczos recurrence for each column.

The eigenvalues of T are t = 1/(1 + λ), so however large λ₁ is, a threshold lies well inside the
spectrum. T is self-adjoint in H, which is definite even where H_R is not. That inner product takes
no Hessian action, as each vector is made from its load.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh_tridiagonal

from hdsa_tape.aliases import Indices, Mask
from hdsa_tape.linalg.recurrence import Lanczos, ProjectedPencil
from hdsa_tape.linalg.space import Array, Space

Function = Callable[[Array], Array]
"""A function of t, for an array of them."""

MOST_STEPS = 48
_BYTES = 2**27  # of the vectors that the recurrences of one block keep on a rank


class Recurrence:
    """The Krylov spaces of T from the columns of H⁻¹V. It keeps their vectors, as they are few.

    The `pencil` applies H_R, and solves with H.
    """

    def __init__(self, pencil: ProjectedPencil, loads: Array) -> None:
        self._lanczos = Lanczos(pencil, loads)
        self._shape = loads.shape
        self._started = self._lanczos.columns
        self._steps: list[tuple[Indices, Array]] = []

    def stop(self, columns: Mask) -> None:
        """Take no further step for the columns that this marks."""
        self._lanczos.keep(~columns[self._lanczos.columns])

    def advance(self, steps: int) -> Recurrence:
        """Go on until each running column has so many steps. Each takes one solve."""
        lanczos = self._lanczos
        while lanczos.steps < steps and len(lanczos.columns):
            vectors, _, betas = lanczos.step()
            self._steps.append((lanczos.columns, vectors))
            lanczos.keep(betas > 0)
        return self

    def apply(self, function: Function, *, rough: bool = False) -> Array:
        """Return f(T) H⁻¹V; if `rough`, from half of each column's steps."""
        coefficients = np.zeros((len(self._steps), self._shape[1]))
        for j in self._started:
            matrix = self._lanczos.tridiagonal(j)
            size = len(matrix.diagonal)
            if rough and matrix.beside[-1]:  # a column that ended by itself is exact
                size -= size // 2
            nodes, turn = eigh_tridiagonal(matrix.diagonal[:size], matrix.beside[: size - 1])
            coefficients[:size, j] = turn @ (function(nodes) * turn[0])
        coefficients *= self._lanczos.lengths
        total = np.zeros(self._shape)
        for (columns, vectors), row in zip(self._steps, coefficients, strict=True):
            if len(columns) == len(row):  # spares two copies
                total += vectors * row
            else:
                total[:, columns] += vectors * row[columns]
        return total

    def quadrature(self) -> tuple[Array, Array]:
        """Return the nodes t and weights w with Σ w f(t) ≈ tr(Vᵀ f(T) H⁻¹V), by Gauss's rule."""
        nodes = [np.zeros(0)]
        weights = [np.zeros(0)]
        for j in self._started:
            matrix = self._lanczos.tridiagonal(j)
            values, turn = eigh_tridiagonal(matrix.diagonal, matrix.beside[:-1])
            nodes.append(values)
            weights.append((self._lanczos.lengths[j] * turn[0]) ** 2)
        return np.concatenate(nodes), np.concatenate(weights)


def block_width(space: Space) -> int:
    """Return how many columns' recurrences may run together."""
    rows = max(space.size // space.comm.size, 1)
    return int(np.clip(_BYTES // (8 * rows * MOST_STEPS), 1, 64))

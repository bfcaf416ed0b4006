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
from hdsa_tape.linalg.lanczos import TIE
from hdsa_tape.linalg.matrix_function import centered_pairs
from hdsa_tape.linalg.recurrence import Lanczos, ProjectedPencil
from hdsa_tape.linalg.space import Array, Space

Function = Callable[[Array], Array]
"""A function of t, for an array of them."""

MOST_STEPS = 48  # at λ_min = 1
_MOST_DOUBLINGS = 4
_BYTES = 2**27  # of the vectors that the recurrences of one block keep on a rank


class KrylovSpaces:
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

    def advance(self, steps: int) -> KrylovSpaces:
        """Go on until each running column has so many steps. Each takes one solve."""
        lanczos = self._lanczos
        while lanczos.steps < steps and len(lanczos.columns):
            vectors, _, betas = lanczos.step()
            self._steps.append((lanczos.columns, vectors))
            lanczos.keep(betas > 0)
        return self

    def _pairs(self, column: int, cut: float | None, *, rough: bool = False) -> tuple[Array, Array]:
        """Return the eigenpairs of a column's tridiagonal matrix, with none at a `cut`."""
        matrix = self._lanczos.tridiagonal(column)
        diagonal = matrix.diagonal
        if not matrix.beside[-1]:  # a column that ended by itself is exact
            return eigh_tridiagonal(diagonal, matrix.beside[:-1])
        if rough:
            diagonal = diagonal[: (len(diagonal) + 1) // 2]
        beside = matrix.beside[: len(diagonal) - 1]
        return centered_pairs(np.diag(diagonal) + np.diag(beside, 1) + np.diag(beside, -1), cut)

    def apply(self, function: Function, cut: float | None = None, *, rough: bool = False) -> Array:
        """Return f(T) H⁻¹V, where f is zero below a `cut`; if `rough`, from half of the steps."""
        coefficients = np.zeros((len(self._steps), self._shape[1]))
        for j in self._started:
            nodes, turn = self._pairs(j, cut, rough=rough)
            kept = nodes > (-np.inf if cut is None else cut)
            coefficients[: len(nodes), j] = turn[:, kept] @ (function(nodes[kept]) * turn[0, kept])
        coefficients *= self._lanczos.lengths
        total = np.zeros(self._shape)
        for (columns, vectors), row in zip(self._steps, coefficients, strict=True):
            if len(columns) == len(row):  # spares two copies
                total += vectors * row
            else:
                total[:, columns] += vectors * row[columns]
        return total

    def quadrature(self, cut: float | None = None) -> tuple[Array, Array]:
        """Return nodes t and weights w with Σ w f(t) ≈ tr(Vᵀ f(T) H⁻¹V), for f as in `apply`."""
        nodes = [np.zeros(0)]
        weights = [np.zeros(0)]
        for j in self._started:
            values, turn = self._pairs(j, cut)
            kept = values > (-np.inf if cut is None else cut)
            nodes.append(values[kept])
            weights.append((self._lanczos.lengths[j] * turn[0, kept]) ** 2)
        return np.concatenate(nodes), np.concatenate(weights)


def cut_at(lambda_min: float) -> float:
    """Return the t above which a direction is not informed."""
    return 1 / (1 + lambda_min * (1 - TIE))


def lengthening(lambda_min: float) -> int:
    """Return by what factor a threshold needs more steps than λ_min = 1 does.

    Near the cut t, the nodes of n steps lie about π√t/n apart, so n must grow as 1/√t.
    """
    doublings = np.round(np.log2(max(lambda_min, 1.0)) / 2)
    return 2 ** int(min(doublings, _MOST_DOUBLINGS))


def block_width(space: Space, steps: int = MOST_STEPS) -> int:
    """Return how many columns' recurrences may run together."""
    rows = max(space.size // space.comm.size, 1)
    return int(np.clip(_BYTES // (8 * rows * steps), 1, 64))

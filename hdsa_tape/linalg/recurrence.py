"""Conjugate gradients and Lanczos's three-term recurrence, for each column of a block on its own.

Neither keeps a basis, so their memory does not grow with the steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh_tridiagonal, solve_banded

from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner

_FLAT = 1e-12  # of xᵀH x: what stands in for a squared seminorm that vanishes
_EXHAUSTED = 1e-13  # a β this small beside α is rounding: the Krylov space is invariant


def _finite(numbers: Array) -> Array:
    if not np.isfinite(numbers).all():
        raise AnalysisError(
            "A Hessian action is not finite. J must be twice differentiable at the estimate: "
            "look for a square root, a power or a logarithm of zero."
        )
    return numbers


def conjugate_gradients(
    space: Space,
    apply: Operator,
    precondition: Operator,
    loads: Array,
    *,
    norm: Callable[[Array], Array],
    tolerance: float,
    limit: int,
) -> tuple[Array, bool]:
    """Solve H X = V, and say whether every column converged in `limit` steps.

    A column has converged when its residual, in the norm of the preconditioner, is `tolerance`
    times the `norm` of its solution, or times its norm in H if that is less.
    """
    solutions = np.zeros_like(loads)
    columns = np.arange(loads.shape[1])
    residuals = loads
    directions = precondition(residuals)
    energies = _finite(column_inner(space, residuals, directions))
    gained = np.zeros(len(columns))  # xᵀH x
    for _ in range(limit):
        stop_if_interrupted()
        if np.any(energies <= tolerance**2 * gained):  # which is known without taking a norm
            sizes = norm(np.ascontiguousarray(solutions[:, columns]))
            going = energies > tolerance**2 * np.clip(sizes**2, _FLAT * gained, gained)
            columns = columns[going]
            residuals = residuals[:, going]
            directions = directions[:, going]
            energies = energies[going]
            gained = gained[going]
        if not len(columns):
            return solutions, True
        products = apply(np.ascontiguousarray(directions))
        curvatures = _finite(column_inner(space, directions, products))
        if curvatures.min() <= 0:
            raise IndefiniteError("The Hessian of J is not positive definite at this estimate.")
        lengths = energies / curvatures
        solutions[:, columns] += lengths * directions
        gained += lengths * energies
        residuals = residuals - lengths * products
        corrections = precondition(residuals)
        before = energies
        energies = column_inner(space, residuals, corrections)
        directions = corrections + energies / before * directions
    return solutions, False


@dataclass(frozen=True)
class ProjectedPencil:
    """H x = μ N x on a subspace.

    Attributes
    ----------
    apply
        H, which is symmetric.
    project
        Removes from loads what does not belong to the subspace.
    solve
        N⁻¹ on the subspace, for loads that have been projected.
    """

    space: Space
    apply: Operator
    project: Operator
    solve: Operator


class Tridiagonal(NamedTuple):
    """The matrix T of a recurrence, and the `length` of its start.

    The last of `beside` couples it to the next vector.
    """

    diagonal: Array
    beside: Array
    length: float

    def leading(self, size: int) -> Tridiagonal:
        """Return what the first steps gave."""
        return Tridiagonal(self.diagonal[:size], self.beside[:size], self.length)

    def rule(self, cut: float | None = None) -> tuple[Array, Array]:
        """Return the nodes of Gauss's quadrature, ascending, and weights that add up to length².

        For a function with a jump, it is Radau's with a node at the `cut`. The true weight on
        either side lies between those with and without that node, so each side gets half of it.
        """
        if cut is None:
            nodes, rotation = eigh_tridiagonal(self.diagonal, self.beside[:-1])
            return nodes, (self.length * rotation[0]) ** 2
        last = cut + self.beside[-1] ** 2 * self._solve(cut, -1)[-1].real
        nodes, rotation = eigh_tridiagonal(np.append(self.diagonal, last), self.beside)
        weights = (self.length * rotation[0]) ** 2
        at_cut = np.argmin(np.abs(nodes - cut))
        nodes[at_cut] = cut
        weights[at_cut] /= 2
        below = np.nextafter(cut, -np.inf)
        return np.insert(nodes, at_cut, below), np.insert(weights, at_cut, weights[at_cut])

    def lowest(self) -> float:
        """Return the least node."""
        found = eigh_tridiagonal(
            self.diagonal, self.beside[:-1], eigvals_only=True, select="i", select_range=(0, 0)
        )
        return float(found[0])

    def residual(self, shift: complex) -> float:
        """Return ‖r‖/‖x‖, for the x that these steps give for (H − shift N) x = the start."""
        solved = self._solve(shift, 0)
        return float(self.beside[-1] * abs(solved[-1]) / np.linalg.norm(solved))

    def _solve(self, shift: complex, column: int) -> NDArray[np.complex128]:
        """Return a column of (T − shift)⁻¹."""
        bands = np.zeros((3, len(self.diagonal)), dtype=complex)
        bands[0, 1:] = bands[2, :-1] = self.beside[:-1]
        bands[1] = self.diagonal - shift
        unit = np.zeros(len(self.diagonal), dtype=complex)
        unit[column] = 1
        return solve_banded((1, 1), bands, unit)


class Lanczos:
    """The recurrence of N⁻¹H from N⁻¹V, which projects at every step.

    Attributes
    ----------
    lengths
        The norm of each projected load in N⁻¹.
    columns
        The numbers of those that still run. One with no length never does.
    steps
        How many they have taken.
    """

    def __init__(self, pencil: ProjectedPencil, loads: Array) -> None:
        self._pencil = pencil
        self.columns: NDArray[np.intp] = np.arange(loads.shape[1])
        self.steps = 0
        self._entries: list[list[tuple[float, float]]] = [[] for _ in self.columns]
        self._previous = np.zeros_like(loads)
        # Twice, as most of a load may lie outside the subspace.
        self.lengths = self._normalize(pencil.project(loads))
        self.keep(self.lengths > 0)

    def _normalize(self, loads: Array) -> Array:
        loads = self._pencil.project(loads)
        vectors = self._pencil.solve(loads)
        lengths = np.sqrt(_finite(column_inner(self._pencil.space, loads, vectors)).clip(0))
        scales = np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)
        self._duals = loads * scales
        self._vectors = vectors * scales
        return lengths

    def keep(self, going: NDArray[np.bool_]) -> None:
        """Stop the running columns at which this is false."""
        self.columns = self.columns[going]
        self._previous = self._previous[:, going]
        self._duals = self._duals[:, going]
        self._vectors = self._vectors[:, going]

    def step(self) -> tuple[Array, Array, Array]:
        """Return the next vector of each running column, with α and β. β = 0 is the end."""
        stop_if_interrupted()
        vectors = np.ascontiguousarray(self._vectors)
        duals = self._duals
        products = self._pencil.apply(vectors) - self._previous
        alphas = column_inner(self._pencil.space, vectors, products)
        betas = self._normalize(products - alphas * duals)
        betas[betas <= _EXHAUSTED * np.abs(alphas)] = 0
        self._previous = betas * duals
        for column, alpha, beta in zip(self.columns, alphas, betas, strict=True):
            self._entries[column].append((alpha, beta))
        self.steps += 1
        return vectors, alphas, betas

    def tridiagonal(self, column: int) -> Tridiagonal:
        """Return T of a column that has taken a step."""
        alphas, betas = np.array(self._entries[column]).T
        return Tridiagonal(alphas, betas, float(self.lengths[column]))

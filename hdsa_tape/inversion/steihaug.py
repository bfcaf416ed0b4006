"""Truncated conjugate gradients: the usual step of the trust region."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdsa_tape.errors import IndefiniteError
from hdsa_tape.inversion.subproblem import MAX_ACTIONS, Step
from hdsa_tape.linalg import digits
from hdsa_tape.linalg.basis import Columns
from hdsa_tape.linalg.space import Array, Operator, Space


class TruncatedCG:
    """Steihaug's conjugate gradients, preconditioned by N and measured in its norm.

    Residuals are reorthogonalised: otherwise rounding brings the large eigenvalues back, again and
    again, at an action each time.

    Attributes
    ----------
    forcing, enough
        It stops once the residual has fallen by `forcing` in the norm of N⁻¹, or to `enough` in the
        Euclidean norm. Set them before the first step.
    accuracy
        The relative residual of the iterative solves within its products.
    """

    def __init__(self, space: Space, gradient: Array, hessian: Operator, solve: Operator) -> None:
        self._space = space
        self._gradient = gradient
        self._hessian = hessian
        self._solve = solve
        self._preconditioned = solve(gradient[:, None])[:, 0]
        self.slope = float(np.sqrt(self._energy(gradient, self._preconditioned)))
        self.forcing = 0.1
        self.enough = 0.0
        self.accuracy = digits.FULL
        self.actions = 0
        self._path: list[tuple[Array, float, float, float, float]] = []
        self._residuals = Columns(space.local_size, space.ledger)
        self._solved = Columns(space.local_size, space.ledger)
        self._next: tuple[Array, Array, float, float] | None = (
            gradient, -self._preconditioned, self.slope**2, self.slope**2
        )  # fmt: skip

    def _energy(self, residual: Array, preconditioned: Array) -> float:
        energy = float(self._space.inner(residual, preconditioned))
        if not energy >= -1e-8 * self._space.inner(np.abs(residual), np.abs(preconditioned)):
            raise IndefiniteError("The norm of the trust region is not positive definite.")
        return abs(energy)

    def _advance(self, residual: Array, direction: Array, energy: float, square: float) -> None:
        """Take one CG iteration: record its direction, and prepare the next unless it is done."""
        space = self._space
        product = self._hessian(direction[:, None])[:, 0]
        curvature = float(space.inner(direction, product))
        self._residuals.append(residual[:, None] / np.sqrt(energy))
        self._solved.append(self._preconditioned[:, None] / np.sqrt(energy))
        following = None
        beta = 0.0
        if curvature > 0 and self.actions + 1 < min(space.size, MAX_ACTIONS):
            residual = residual + energy / curvature * product
            residual -= self._residuals.array @ space.inner(self._solved.array, residual)
            self._preconditioned = self._solve(residual[:, None])[:, 0]
            new = self._energy(residual, self._preconditioned)
            if new > (self.forcing * self.slope) ** 2 and space.norm(residual) > self.enough:
                beta = new / energy
                turned = beta * direction - self._preconditioned
                following = residual, turned, new, new + beta**2 * square
        self._path.append((direction, curvature, energy, square, beta))
        self._next = following
        self.actions += 1

    def _segments(self) -> Iterator[tuple[Array, float, float, float, float]]:
        yield from list(self._path)
        while self._next is not None:
            with digits.solved_to(self.accuracy):
                self._advance(*self._next)
            yield self._path[-1]

    def step(self, radius: float) -> Step:
        """Follow the path of CG to its end or to the boundary."""
        step = np.zeros_like(self._gradient)
        decrease = length2 = overlap = 0.0  # the last two are pᵀN p and pᵀN d, by recurrence
        for direction, curvature, energy, square, beta in self._segments():
            spare = max(radius**2 - length2, 0.0)
            reach = spare / (overlap + np.sqrt(overlap**2 + square * spare))
            inside = curvature * reach > energy
            t = energy / curvature if inside else reach
            step += t * direction
            decrease += t * (energy - t * curvature / 2)
            if not inside:
                return Step(step, radius, float(decrease), False, concave=curvature <= 0)
            length2 += t * (2 * overlap + t * square)
            overlap = beta * (overlap + t * square)
        return Step(step, float(np.sqrt(length2)), float(decrease), True)

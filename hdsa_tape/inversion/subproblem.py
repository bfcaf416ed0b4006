"""Steps that lower the model m(p) = gᵀp + ½ pᵀH p within a trust region ‖p‖_N ≤ Δ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.basis import Columns, IndefiniteError, identity
from hdsa_tape.linalg.space import Array, Operator, Space

_MAX_CG = 400
_NOT_FINITE = "The Hessian of J is not finite at this iterate; J must be twice differentiable."


@dataclass(frozen=True)
class Step:
    """A step p, its length ‖p‖_N, the decrease −m(p), and whether it stops short of Δ."""

    vector: Array
    length: float
    decrease: float
    interior: bool


class Subproblem(Protocol):
    """The model at one iterate. After a rejected step it is asked again, at no new action."""

    actions: int
    slope: float
    """‖g‖ in the norm of N⁻¹."""

    def step(self, radius: float) -> Step: ...


class TruncatedCG:
    """Steihaug's conjugate gradients, preconditioned by N and measured in its norm.

    Residuals are reorthogonalised: otherwise rounding brings the large eigenvalues back, again and
    again, at an action each time.

    Attributes
    ----------
    forcing, enough
        It stops once the residual has fallen by `forcing` in the norm of N⁻¹, or to `enough` in the
        Euclidean norm. Set them before the first step.
    """

    def __init__(self, space: Space, gradient: Array, hessian: Operator, solve: Operator) -> None:
        self._space, self._gradient, self._hessian, self._solve = space, gradient, hessian, solve
        self._preconditioned = solve(gradient[:, None])[:, 0]
        self.slope = float(np.sqrt(self._energy(gradient, self._preconditioned)))
        self.forcing, self.enough, self.actions = 0.1, 0.0, 0
        self._path: list[tuple[Array, float, float, float, float]] = []
        self._residuals, self._solved = Columns(space.local_size), Columns(space.local_size)
        self._next: tuple[Array, Array, float, float] | None = (
            gradient, -self._preconditioned, self.slope**2, self.slope**2
        )  # fmt: skip

    def _energy(self, residual: Array, preconditioned: Array) -> float:
        energy = float(self._space.inner(residual, preconditioned))
        if not energy >= -1e-8 * self._space.norm(residual) * self._space.norm(preconditioned):
            raise IndefiniteError("The norm of the trust region is not positive definite.")
        return abs(energy)

    def _advance(self, residual: Array, direction: Array, energy: float, square: float) -> None:
        """Take one CG iteration: record its direction, and prepare the next unless it is done."""
        space = self._space
        product = self._hessian(direction[:, None])[:, 0]
        curvature = float(space.inner(direction, product))
        if not np.isfinite(curvature):
            raise SolveError(_NOT_FINITE)
        self._residuals.append(residual[:, None] / np.sqrt(energy))
        self._solved.append(self._preconditioned[:, None] / np.sqrt(energy))
        following, beta = None, 0.0
        if curvature > 0 and self.actions + 1 < min(space.size, _MAX_CG):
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
                return Step(step, radius, float(decrease), False)
            length2 += t * (2 * overlap + t * square)
            overlap = beta * (overlap + t * square)
        return Step(step, float(np.sqrt(length2)), float(decrease), True)


class ExactStep:
    """The exact minimiser of the model, for a few unknowns whose scales may differ widely.

    N = diag(scale), where `scale` is the largest |Hᵢᵢ| met so far, as in Moré's Levenberg–Marquardt.
    """

    def __init__(
        self, space: Space, gradient: Array, hessian: Operator, scale: list[float] | None
    ) -> None:
        self._rows = identity(space)
        matrix = space.inner(self._rows, hessian(self._rows))
        if not np.isfinite(matrix).all():
            raise SolveError(_NOT_FINITE)
        self.scale = np.maximum(np.abs(np.diag(matrix)), scale or 0.0)
        root = np.sqrt(np.where(self.scale > 0, self.scale, self.scale.max() or 1.0))
        self._values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(root, root))
        self._vectors = vectors / root[:, None]
        self._gradient = self._vectors.T @ space.inner(self._rows, gradient)
        self.slope = float(np.linalg.norm(self._gradient))
        self.actions = space.size

    def step(self, radius: float) -> Step:
        """Return p = −(H + μN)⁻¹g for the least μ ≥ 0 that is convex and keeps p in the region."""
        g, values = self._gradient, self._values
        # The floor keeps the step out of directions that are flat but for rounding.
        floor = 1e-15 * max(np.abs(values).max(), self.slope / radius)
        lifted = values + max(floor - values[0], 0.0)
        lifted = lifted.clip(floor)
        p = -g / lifted
        interior = bool(np.linalg.norm(p) <= radius)
        if not interior:
            shift = brentq(
                lambda mu: radius / np.linalg.norm(g / (lifted + mu)) - 1,
                0.0, 2 * self.slope / radius, xtol=1e-300, rtol=1e-10, maxiter=500,
            )  # fmt: skip
            p = -g / (lifted + shift)
        elif values[0] < -1e-10 * np.abs(values).max():
            # The hard case: g has no part along the most concave direction.
            p[0], interior = np.copysign(np.sqrt(radius**2 - p[1:] @ p[1:]), p[0]), False
        decrease = -float(g @ p + p @ (values * p) / 2)
        return Step(self._rows @ (self._vectors @ p), float(np.linalg.norm(p)), decrease, interior)

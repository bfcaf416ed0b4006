"""Steps that lower the model m(p) = gᵀp + ½ pᵀH p within a trust region ‖p‖_N ≤ Δ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from hdsa_tape.linalg.space import Array, Operator, Space, identity

MAX_ACTIONS = 400  # for one step


@dataclass(frozen=True)
class Step:
    """A step p, its length ‖p‖_N, the decrease −m(p), and whether it stops short of Δ."""

    vector: Array
    length: float
    decrease: float
    interior: bool


class Subproblem(Protocol):
    """The model at one iterate. After a rejected step it is asked again, and keeps its products."""

    slope: float
    """‖g‖ in the norm of N⁻¹."""

    @property
    def actions(self) -> int: ...

    def step(self, radius: float) -> Step: ...


def diagonal_step(values: Array, g: Array, radius: float) -> tuple[Step, float]:
    """Minimise the model for H = diag(values), ascending, and N = I.

    Returns p = −(H + μI)⁻¹g and μ, the least shift that is convex and keeps p in the region.
    """
    slope = float(np.linalg.norm(g))
    # The floor keeps the step out of directions that are flat but for rounding.
    floor = 1e-15 * max(np.abs(values).max(), slope / radius)
    shift = max(floor - values[0], 0.0)
    lifted = (values + shift).clip(floor)
    p = -g / lifted
    interior = bool(np.linalg.norm(p) <= radius)
    if not interior:

        def slack(mu: float) -> float:
            return float(radius / np.linalg.norm(g / (lifted + mu)) - 1)

        more = brentq(slack, 0.0, 2 * slope / radius, xtol=1e-300, rtol=1e-10, maxiter=500)
        p = -g / (lifted + more)
        shift = shift + more
    elif values[0] < -1e-10 * np.abs(values).max():
        # The hard case: g has no part along the most concave direction.
        p[0] = np.copysign(np.sqrt(max(radius**2 - p[1:] @ p[1:], 0)), p[0])
        interior = False
    decrease = -float(g @ p + p @ (values * p) / 2)
    return Step(p, float(np.linalg.norm(p)), decrease, interior), float(shift)


class ExactStep:
    """The exact minimiser of the model, for a few unknowns whose scales may differ widely.

    N = diag(scale), the largest |Hᵢᵢ| met so far, as in Moré's Levenberg–Marquardt method.
    Under bounds, only the entries at which `free` is 1 move.
    """

    def __init__(
        self,
        space: Space,
        gradient: Array,
        hessian: Operator,
        scale: list[float] | None,
        free: Array | None = None,
    ) -> None:
        rows = identity(space, free)
        matrix = space.inner(rows, hessian(rows))
        kept = slice(None) if free is None else space.inner(identity(space), free) > 0
        self.scale = np.array(scale or np.zeros(space.size))
        diagonal = self.scale[kept] = np.maximum(np.abs(np.diag(matrix)), self.scale[kept])
        root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        self._values, vectors = np.linalg.eigh((matrix + matrix.T) / 2 / np.outer(root, root))
        self._vectors = rows @ (vectors / root[:, None])
        self._gradient = space.inner(self._vectors, gradient)
        self.slope = float(np.linalg.norm(self._gradient))
        self.actions = len(matrix)

    def step(self, radius: float) -> Step:
        """Return the minimiser within the radius."""
        step = diagonal_step(self._values, self._gradient, radius)[0]
        return replace(step, vector=self._vectors @ step.vector)

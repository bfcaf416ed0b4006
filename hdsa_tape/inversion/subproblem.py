"""Steps that lower the model m(p) = gᵀp + ½ pᵀH p within a trust region ‖p‖_N ≤ Δ."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.optimize import brentq

from hdsa_tape.linalg.space import Array, Operator, Space, identity

MAX_ACTIONS = 400  # for one step
_MOST_STIFFENINGS = 20
_NULL = 1e-13
_SOFT = 1e-8


@dataclass(frozen=True)
class Step:
    """A step p, its length ‖p‖_N, the decrease −m(p), and whether it stops short of Δ.

    It is `concave` if it was found where the model has a direction of negative curvature. `shift`
    is μ, if it is known to be −(H + μN)⁻¹g.
    """

    vector: Array
    length: float
    decrease: float
    interior: bool
    concave: bool = False
    shift: float = 0.0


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
    Under bounds, only the entries at which `free` is 1 move. With `convex`, the eigenvalues of
    H count by their magnitude, so that no step runs along a concave direction to the boundary.

    Attributes
    ----------
    reach
        If set, no entry of a step may exceed it. N grows for those that would, since an unknown
        that J hardly feels could otherwise leap to where J does not feel it at all.
    nullity
        The number of eigenvalues of N⁻¹H that are zero but for rounding.
    soft
        A block of the eigenvectors along which H may be all but zero.
    """

    reach: Array | None = None

    def __init__(
        self,
        space: Space,
        gradient: Array,
        hessian: Operator,
        scale: list[float] | None,
        free: Array | None = None,
        convex: bool = False,
    ) -> None:
        self._space = space
        self._convex = convex
        self._rows = identity(space, free)
        matrix = space.inner(self._rows, hessian(self._rows))
        self._matrix = (matrix + matrix.T) / 2
        self._gradient = space.inner(self._rows, gradient)
        kept = slice(None) if free is None else space.inner(identity(space), free) > 0
        self.scale = np.array(scale or np.zeros(space.size))
        diagonal = self.scale[kept] = np.maximum(np.abs(np.diag(matrix)), self.scale[kept])
        self._root = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max() or 1.0))
        values, vectors = self._eigenpairs(self._root)
        self.nullity = int(np.sum(np.abs(values) < _NULL))
        self.soft = self._rows @ vectors[:, np.abs(values) < _SOFT]
        self.slope = float(np.linalg.norm(self._gradient / self._root))
        self.actions = len(matrix)

    def _eigenpairs(self, root: Array) -> tuple[Array, Array]:
        """Solve H v = λ N v for N = diag(root²), with λ ascending."""
        values, vectors = np.linalg.eigh(self._matrix / np.outer(root, root))
        if self._convex:
            values = np.abs(values)
        order = np.argsort(values, kind="stable")
        return values[order], vectors[:, order] / root[:, None]

    def step(self, radius: float) -> Step:
        """Return the minimiser within the radius."""
        root = self._root
        for _ in range(_MOST_STIFFENINGS):
            values, vectors = self._eigenpairs(root)
            step = diagonal_step(values, vectors.T @ self._gradient, radius)[0]
            p = self._rows @ (vectors @ step.vector)
            if self.reach is None:
                break
            excess = self._space.inner(self._rows, np.abs(p) / self.reach)
            if excess.max() <= 1:
                break
            root = np.where(excess > 1, 2 * excess * root, root)
        return replace(step, vector=p)

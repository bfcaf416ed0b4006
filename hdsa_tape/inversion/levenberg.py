"""The true minimiser −(H + μN)⁻¹g of the model within the radius, found in a growing subspace.

Unlike the path of CG, it does not tie the preconditioner to the norm N. That serves a sparse
factor, and a regularisation that is far from quadratic.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.subproblem import MAX_ACTIONS, Step, diagonal_step
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Regularization

Shifted = Callable[[Array, float], Array]
"""(V, μ) ↦ about (H + μN)⁻¹V."""


class ShiftedRegularization:
    """(H_R + μM)⁻¹, for steps in the norm of the mass matrix M.

    The Hessian of a total variation is smallest just where the quadratic model is worst. So it
    makes a poor norm, and a CG path cut at the boundary hardly beats steepest descent.
    """

    def __init__(self, space: Space, regularization: Regularization) -> None:
        self._space = space
        self._regularization = regularization
        lumped = space.mass(np.ones((space.local_size, 1)))[:, 0]
        self._lumped = np.maximum(lumped, 0.3 * row_norms(space, space.mass))
        self._floor = 1e-8 * (row_norms(space, regularization.apply) + 1e-8 * self._lumped)
        self._shift = np.inf
        self._solve: Operator = space.solve_mass

    def __call__(self, residual: Array, shift: float) -> Array:
        if not self._shift / 4 <= shift <= 4 * self._shift:
            self._shift = shift
            try:
                self._solve = self._regularization.factorize(shift * self._lumped + self._floor)
            except SolveError:
                self._solve = self._space.solve_mass
        return self._solve(residual)


class LevenbergStep:
    """The minimiser of the model in the norm of a `metric`.

    `shift` is a guess of μ; by default it is the largest that the radius allows.

    Attributes
    ----------
    forcing
        The relative error, in the energy norm, at which it stops. Set it before the first step.
    """

    def __init__(
        self,
        space: Space,
        gradient: Array,
        hessian: Operator,
        metric: Metric,
        precondition: Shifted,
        shift: float | None = None,
    ) -> None:
        self._space = space
        self._gradient = gradient[:, None]
        self._precondition = precondition
        self._basis = Basis(space, metric, lambda x: (hessian(x), x[:0]), 0)
        self._shift = shift
        self.slope = float(np.sqrt(abs(space.inner(gradient, metric.solve(self._gradient)[:, 0]))))
        self.forcing = 0.01

    @property
    def actions(self) -> int:
        return self._basis.size

    def step(self, radius: float) -> Step:
        """Grow the subspace until its minimiser within the radius is nearly the true one."""
        space = self._space
        basis = self._basis
        if not basis.size:
            guess = self.slope / radius if self._shift is None else self._shift
            basis.extend(self._precondition(self._gradient, guess))
        while True:
            values, rotation = np.linalg.eigh(basis.matrix)
            gradient = rotation.T @ space.inner(basis.vectors, self._gradient[:, 0])
            step, shift = diagonal_step(values, gradient, radius)
            along = (rotation @ step.vector)[:, None]
            residual = self._gradient + basis.products @ along + shift * basis.duals @ along
            shift = 0.0 if step.interior else shift
            correction = self._precondition(residual, shift)
            error = abs(space.inner(residual, correction).item())
            done = error <= 2 * self.forcing**2 * step.decrease or basis.size >= MAX_ACTIONS
            if done or not basis.extend(correction):
                vector = basis.vectors[:, : len(along)] @ along[:, 0]
                return replace(step, vector=vector, concave=values[0] < 0, shift=shift)

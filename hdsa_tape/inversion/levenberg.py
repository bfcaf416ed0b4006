"""Steps for a regularisation that is far from quadratic, such as total variation.

Its Hessian is smallest just where the quadratic model is worst, so it makes a poor norm, and a CG
path cut at the boundary hardly beats steepest descent. Here the norm is the mass matrix M, and the
step is the true minimiser −(H + μM)⁻¹g, found in a subspace that H_R + μM preconditions.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hdsa_tape.errors import SolveError
from hdsa_tape.inversion.subproblem import MAX_ACTIONS, Step, diagonal_step
from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.protocol import Regularization


class LevenbergStep:
    """The minimiser of the model in the norm of the mass matrix.

    Attributes
    ----------
    forcing
        The relative error, in the energy norm, at which it stops. Set it before the first step.
    """

    def __init__(
        self, space: Space, gradient: Array, hessian: Operator, regularization: Regularization
    ) -> None:
        self._space = space
        self._gradient = gradient[:, None]
        self._regularization = regularization
        self._basis = Basis(
            space, Metric(space.mass, space.solve_mass), lambda x: (hessian(x), x[:0]), 0
        )
        lumped = space.mass(np.ones_like(self._gradient))[:, 0]
        self._lumped = np.maximum(lumped, 0.3 * row_norms(space, space.mass))
        self._floor = 1e-8 * (row_norms(space, regularization.apply) + 1e-8 * self._lumped)
        self._shift = np.inf
        self._solve: Operator = space.solve_mass
        self.slope = float(np.sqrt(space.inner(gradient, space.solve_mass(self._gradient)[:, 0])))
        self.forcing = 0.01

    @property
    def actions(self) -> int:
        return self._basis.size

    def _precondition(self, residual: Array, shift: float) -> Array:
        if not self._shift / 4 <= shift <= 4 * self._shift:
            self._shift = shift
            try:
                self._solve = self._regularization.factorize(shift * self._lumped + self._floor)
            except SolveError:
                self._solve = self._space.solve_mass
        return self._solve(residual)

    def step(self, radius: float) -> Step:
        """Grow the subspace until its minimiser within the radius is nearly the true one."""
        space = self._space
        basis = self._basis
        if not basis.size:
            basis.extend(self._precondition(self._gradient, self.slope / radius))
        while True:
            values, rotation = np.linalg.eigh(basis.matrix)
            gradient = rotation.T @ space.inner(basis.vectors, self._gradient[:, 0])
            step, shift = diagonal_step(values, gradient, radius)
            along = (rotation @ step.vector)[:, None]
            residual = self._gradient + basis.products @ along + shift * basis.duals @ along
            correction = self._precondition(residual, 0.0 if step.interior else shift)
            error = abs(space.inner(residual, correction).item())
            done = error <= 2 * self.forcing**2 * step.decrease or basis.size >= MAX_ACTIONS
            if done or not basis.extend(correction):
                return replace(step, vector=basis.vectors[:, : len(along)] @ along[:, 0])

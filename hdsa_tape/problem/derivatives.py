"""J and its derivatives at one point, as users' own algorithms get them."""

from __future__ import annotations

from functools import partial

from numpy.typing import ArrayLike

from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Linearization, Objective, hessian


class Derivatives:
    """J and its derivatives at one point. Nothing done later changes them.

    Arrays hold this rank's coefficients of the controls, in order; a scalar belongs to rank 0.
    Directions are one such array, or one in each column. Blocks of eight are the fastest.

    Attributes
    ----------
    z, objective
        The point, and J there.
    """

    def __init__(self, point: Linearization, objective: Objective) -> None:
        self._point = point
        self._controls = objective.controls
        self._parameters = objective.parameters
        self.z = point.z.copy()
        self.objective = point.objective

    @property
    def gradient(self) -> Array:
        """∇_z J, with no Riesz map."""
        return self._point.gradient.copy()

    def hessian(self, directions: ArrayLike) -> Array:
        """Return H v = (H_M + H_R) v."""
        return self._controls.apply(partial(hessian, self._point), directions, "the directions")

    def action(self, directions: ArrayLike) -> tuple[Array, dict[str, Array]]:
        """Return H_M v and, by parameter name, Bᵀv, from one Hessian action on (v, 0)."""
        given = self._controls.from_rows(directions, "the directions")
        if given.ndim == 2:
            products, couplings = self._point.action(given)
            return products, self._parameters.split(couplings)
        products, couplings = self._point.action(given[:, None])
        return products[:, 0], self._parameters.split(couplings[:, 0])

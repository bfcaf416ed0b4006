"""`linearize`: the derivatives of a problem at one point, for users' own algorithms."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.model import Linearization
from hdsa_tape.problem.inverse_problem import InverseProblem, model_of


def _rows(what: str, given: ArrayLike, space: Space, dimensions: tuple[int, ...]) -> Array:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        array = np.zeros(())
    if not all(space.comm.allgather(array.ndim in dimensions and len(array) == space.local_size)):
        raise InputError(
            f"{what} must be an array with a row for each of this rank's {space.local_size} "
            "coefficients of the controls"
        )
    return array


class Derivatives:
    """J and its derivatives at one point. Nothing done later changes them.

    Arrays hold this rank's coefficients of the controls, in order; a scalar belongs to rank 0.
    Directions are one such array, or one in each column. Blocks of eight are the fastest.

    Attributes
    ----------
    z, objective
        The point, and J there.
    """

    def __init__(self, point: Linearization, controls: Space, parameters: Space) -> None:
        self._point = point
        self._controls = controls
        self._parameters = parameters
        self.z = point.z.copy()
        self.objective = point.objective

    @property
    def gradient(self) -> Array:
        """∇_z J, with no Riesz map."""
        return self._point.gradient.copy()

    def _block(self, directions: ArrayLike) -> tuple[Array, tuple[int, ...]]:
        array = _rows("the directions", directions, self._controls, (1, 2))
        return (array if array.ndim == 2 else array[:, None]), array.shape[1:]

    def hessian(self, directions: ArrayLike) -> Array:
        """Return H v = (H_M + H_R) v."""
        block, shape = self._block(directions)
        images = self._point.misfit_hessian(block)
        regularization = self._point.regularization
        return (images + regularization.apply(block) if regularization else images).reshape(
            len(block), *shape
        )

    def action(self, directions: ArrayLike) -> tuple[Array, dict[str, Array]]:
        """Return H_M v and, by parameter name, Bᵀv, from one Hessian action on (v, 0)."""
        block, shape = self._block(directions)
        images, rows = self._point.action(block)
        named = {
            name: x.reshape(len(x), *shape) for name, x in self._parameters.split(rows).items()
        }
        return images.reshape(len(block), *shape), named


def linearize(
    problem: InverseProblem, z: ArrayLike | None = None, *, engine: str = "auto"
) -> Derivatives:
    """Run the model at the coefficients z, by default the controls' current values.

    The tape is left as it was. `engine` is "auto", "frozen" or "replay".
    """
    if not isinstance(problem, InverseProblem):
        raise InputError(f"linearize needs an InverseProblem, not a {type(problem).__name__}")
    model = model_of(problem, engine)
    at = model.current() if z is None else _rows("z", z, model.controls, (1,))
    return Derivatives(model.linearize(at), model.controls, model.parameters)

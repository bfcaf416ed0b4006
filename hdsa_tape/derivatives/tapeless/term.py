"""A scalar with its derivatives, as a user's model in NumPy returns it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.linalg.space import Array


@dataclass(frozen=True, eq=False)
class Term:
    """The misfit, the regularisation or a quantity of a model without a tape, at one point.

    Its derivatives are by x = (z, θ): the entries of the controls, and then those of the
    parameters, each in the order of its dictionary. A term that has no θ may give them by z alone.

    Attributes
    ----------
    value, gradient
        The scalar, and its gradient.
    hessian
        Its second derivative: a dense or sparse matrix, or for the misfit a SciPy `LinearOperator`.
        A quantity needs none.
    gauss_newton
        For the misfit, optionally the same without the model's second derivatives, such as GᵀG for
        the Jacobian G of the residuals. It cannot be tested.
    """

    value: float
    gradient: ArrayLike
    hessian: Any = None
    gauss_newton: Any = None


class Matrix:
    """A user's second derivative, as a map on all of x."""

    def __init__(self, given: Any, what: str, size: int) -> None:
        self._what = what
        # Copies, as the model may fill the same arrays again in its next run.
        if sparse.issparse(given):
            given = sparse.csr_array(given, dtype=float, copy=True)
        elif not isinstance(given, LinearOperator):
            given = np.atleast_2d(_real(given, what))
        if given.shape != (size, size):
            raise InputError(
                f"{what} must have the shape {(size, size)}, as the gradient has {size} entries, "
                f"and not {given.shape}."
            )
        self.entries = given

    def __call__(self, block: Array) -> Array:
        size = self.entries.shape[0]
        image = np.zeros(block.shape)
        if block.shape[1]:
            image[:size] = self.entries @ block[:size].copy()
        if not np.isfinite(image).all():
            raise SolveError(f"{self._what} is not finite")
        return image


class CheckedTerm:
    """A Term whose shapes are right. x has `size` entries, of which `controls` are z."""

    def __init__(self, term: object, name: str, controls: int, size: int) -> None:
        if not isinstance(term, Term):
            raise InputError(
                f"The model must return {name} as a Term, not a {type(term).__name__}."
            )
        self.name = name
        value = _real(term.value, f"The value of {name}")
        if value.size != 1:
            raise InputError(f"The value of {name} must be one number, not {value.size}.")
        self.value = value.item()
        gradient = np.atleast_1d(_real(term.gradient, f"The gradient of {name}"))
        if gradient.shape not in ((controls,), (size,)):
            raise InputError(
                f"The gradient of {name} must have {size} entries, for z and θ, or {controls} for "
                f"z alone. It has the shape {gradient.shape}."
            )
        self.gradient = np.pad(gradient, (0, size - len(gradient)))

        def matrix(given: Any, what: str) -> Matrix | None:
            return None if given is None else Matrix(given, f"The {what} of {name}", len(gradient))

        self.hessian = matrix(term.hessian, "hessian")
        self.gauss_newton = matrix(term.gauss_newton, "gauss_newton")

    def require_finite(self) -> None:
        if not (np.isfinite(self.value) and np.isfinite(self.gradient).all()):
            raise SolveError(f"{self.name} or its gradient is not finite")

    def require_hessian(self) -> Matrix:
        if self.hessian is None:
            raise InputError(f"The Term of {self.name} needs its hessian.")
        return self.hessian


def _real(given: Any, what: str) -> Array:
    try:
        array = np.array(given)
    except ValueError:
        array = np.array(None)
    if array.dtype.kind not in "iuf":
        raise InputError(f"{what} must be made of real numbers, not {given!r:.40}.")
    return array.astype(float)

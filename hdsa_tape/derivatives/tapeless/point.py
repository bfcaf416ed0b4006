"""One run of a model in NumPy, as a `Linearization`."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, splu

from hdsa_tape.derivatives.tapeless.inputs import NamedArrays
from hdsa_tape.derivatives.tapeless.term import CheckedTerm, Matrix
from hdsa_tape.errors import InputError, SolveError
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.objective.series import Catalogue


@dataclass(frozen=True)
class Terms:
    """What one call of the model gave."""

    misfit: CheckedTerm
    regularization: CheckedTerm | None
    quantities: dict[str, CheckedTerm]
    catalogue: Catalogue

    @property
    def of_objective(self) -> list[CheckedTerm]:
        return [term for term in (self.misfit, self.regularization) if term is not None]


@dataclass(frozen=True)
class Stacking:
    """Converts between this rank's rows of z and of θ, and the whole x = (z, θ)."""

    controls: NamedArrays
    parameters: NamedArrays

    def from_z(self, block: Array) -> Array:
        return np.pad(self.controls.whole(block), [(0, self.parameters.space.size), (0, 0)])

    def from_theta(self, block: Array) -> Array:
        return np.pad(self.parameters.whole(block), [(self.controls.space.size, 0), (0, 0)])

    def z(self, x: Array) -> Array:
        return self.controls.owned(x[: self.controls.space.size])

    def theta(self, x: Array) -> Array:
        return self.parameters.owned(x[self.controls.space.size :])


class _MatrixRegularization:
    """The block of z in R's Hessian."""

    def __init__(self, hessian: Matrix, controls: NamedArrays) -> None:
        if isinstance(hessian.entries, LinearOperator):
            raise InputError(
                "The hessian of the regularisation is factorised, so give it as a dense or a "
                "sparse matrix."
            )
        size = controls.space.size
        self._controls = controls
        self._matrix = hessian.entries[:size, :size]

    def apply(self, block: Array) -> Array:
        return self._controls.owned(self._matrix @ self._controls.whole(block))

    def factorize(self, shift: Array | None = None) -> Operator:
        controls = self._controls
        matrix = sparse.csc_array(self._matrix)
        if shift is not None:
            matrix = matrix + sparse.diags_array(controls.whole(shift), format="csc")
        try:
            factor = splu(matrix)
        except RuntimeError:
            raise SolveError("the Hessian of the regularization is singular") from None
        return lambda block: controls.owned(factor.solve(controls.whole(block)))


@dataclass
class _Count:
    actions: int = 0


class ArrayPoint:
    """See `Linearization`."""

    free = None
    is_warm = False

    def __init__(self, stacking: Stacking, z: Array, theta: Array, terms: Terms) -> None:
        self.z = z
        self.theta = theta
        self.terms = terms
        self._stacking = stacking
        self._count = _Count()
        self._of_misfit = terms.misfit.require_hessian()
        self._of_penalty: Operator = np.zeros_like
        penalty_gradient = np.zeros_like(terms.misfit.gradient)
        self.regularization_value = 0.0
        if terms.regularization is not None:
            self._of_penalty = terms.regularization.require_hessian()
            penalty_gradient = terms.regularization.gradient
            self.regularization_value = terms.regularization.value
        self.objective = terms.misfit.value + self.regularization_value
        self.gradient = stacking.z(terms.misfit.gradient + penalty_gradient)
        self.parameter_gradient = stacking.theta(terms.misfit.gradient + penalty_gradient)
        self.regularization_gradient = stacking.z(penalty_gradient)
        self.regularization_parameter_gradient = stacking.theta(penalty_gradient)

    @property
    def run(self) -> ArrayPoint:
        return self

    @property
    def actions(self) -> int:
        return self._count.actions

    def misfit_hessian(self, block: Array) -> Array:
        self._count.actions += block.shape[1]
        return self._stacking.z(self._of_misfit(self._stacking.from_z(block)))

    def action(self, block: Array) -> tuple[Array, Array]:
        self._count.actions += block.shape[1]
        image = self._of_misfit(self._stacking.from_z(block))
        couplings = self._stacking.theta(image) + self.regularization_couplings(block)
        return self._stacking.z(image), couplings

    def mixed(self, block: Array) -> Array:
        return self.parameter_action(block)[0]

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        self._count.actions += block.shape[1]
        x = self._stacking.from_theta(block)
        image = self._of_misfit(x) + self._of_penalty(x)
        return self._stacking.z(image), self._stacking.theta(image)

    def optimality_system(self) -> None:
        return None

    def gauss_newton(self) -> ArrayPoint:
        if self.terms.misfit.gauss_newton is None:
            raise InputError("The Gauss–Newton Hessian needs gauss_newton in the misfit's Term.")
        other = copy(self)
        other._of_misfit = self.terms.misfit.gauss_newton
        return other

    @cached_property
    def regularization(self) -> _MatrixRegularization | None:
        term = self.terms.regularization
        if term is None:
            return None
        return _MatrixRegularization(term.require_hessian(), self._stacking.controls)

    def regularization_couplings(self, block: Array) -> Array:
        return self._stacking.theta(self._of_penalty(self._stacking.from_z(block)))

    def regularization_mixed(self, block: Array) -> Array:
        return self._stacking.z(self._of_penalty(self._stacking.from_theta(block)))

    def predictions(self) -> list[tuple[object, list[Array]]]:
        return []

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        return [self.forecast(name) for name in names]

    def forecast(self, name: str) -> Forecast:
        term = self.terms.quantities[self.terms.catalogue.key(name)]
        term.require_finite()
        gradient = term.gradient
        return Forecast(term.value, self._stacking.z(gradient), self._stacking.theta(gradient))

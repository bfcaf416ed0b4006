"""H⁻¹ by Galerkin's method, in a basis that grows as questions come."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_tape import validation
from hdsa_tape.curvature.basis import growth
from hdsa_tape.curvature.basis.gaussian import BasisGaussian
from hdsa_tape.curvature.basis.joint import joint_pencil
from hdsa_tape.curvature.basis.reweighting import BasisReweighting
from hdsa_tape.curvature.basis.unprojected import span_derivative
from hdsa_tape.curvature.protocol import (
    FEW_UNKNOWNS,
    ExactInverse,
    Factors,
    Gaussian,
    Reweighting,
    Variances,
)
from hdsa_tape.errors import AnalysisError, IndefiniteError
from hdsa_tape.linalg.diagonal import FEW
from hdsa_tape.linalg.galerkin import solve_definite
from hdsa_tape.linalg.pencil import Pencil, Ritz
from hdsa_tape.linalg.space import Array, Operator, Space, column_inner
from hdsa_tape.objective.joint import JointPoint
from hdsa_tape.objective.protocol import Linearization, Objective

_ENOUGH = 0.01  # the relative error that a variance has at most, by default


STRICT = 1e-4
"""A tolerance under this takes a factor two solves for each unknown."""


class Successor(NamedTuple):
    """What gives the posterior if a basis of this `size` has not settled it.

    `inverse` is of the same Hessian without an update, or None if there turns out to be none.
    """

    size: int
    inverse: Callable[[], ExactInverse | None]

    def joint(self, point: JointPoint) -> Successor:
        def inverse() -> ExactInverse | None:
            inner = self.inverse()
            return None if inner is None else inner.joint(point)

        return Successor(self.size, inverse)


class BasisInverse(ExactInverse):
    """See `ExactInverse`.

    Parameters
    ----------
    make_pencil
        Gives a pencil of the Hessian at `point` that may grow. It is called when first needed.
    limit
        The most vectors that one question may add to the basis.
    successor
        Gives what may take over from the basis. It is called when a posterior is asked for.
    """

    def __init__(
        self,
        objective: Objective,
        point: Linearization,
        make_pencil: Callable[[], Pencil],
        limit: int,
        successor: Callable[[], Successor | None] = lambda: None,
    ) -> None:
        self.controls = objective.controls
        self.parameters = objective.parameters
        self.point = point
        self._objective = objective
        self._make_pencil = make_pencil
        self._limit = limit
        self._successor = successor
        self._latest: tuple[Array, Array] | None = None

    @cached_property
    def _pencil(self) -> Pencil:
        return self._make_pencil()

    def _forget(self) -> None:
        """Let go of the grown basis. A later question starts from the first one again."""
        vars(self).pop("_pencil", None)
        self._latest = None

    def _restricted(self, loads: Array) -> Array:
        free = self.point.free
        return loads if free is None else free[:, None] * loads

    def _coefficients(self, loads: Array) -> Array:
        """Return Y with Q Y = H⁻¹V. The latest is kept, as several things are made of one solve."""
        if self._latest is not None and self._latest[0].shape == loads.shape:
            known, coefficients = self._latest
            if len(coefficients) == self._pencil.basis.size and not self.controls.any(
                known != loads
            ):
                return coefficients
        coefficients = growth.for_loads(self._pencil, self._restricted(loads), self._limit)
        self._latest = loads.copy(), coefficients
        return coefficients

    def _solve(self, loads: Array) -> Array:
        coefficients = self._coefficients(loads)
        return self._pencil.basis.vectors @ coefficients

    def _adjoint(self, loads: Array) -> Array:
        coefficients = self._coefficients(loads)
        return -self._pencil.basis.couplings @ coefficients

    def solve_to(self, loads: Array, tolerance: float) -> Array:
        coefficients = growth.for_loads(self._pencil, loads, self._limit, tolerance)
        return self._pencil.basis.vectors @ coefficients

    def variances(self, loads: Array) -> Variances:
        coefficients = self._coefficients(loads)
        total = column_inner(self.controls, loads, self._solve(loads))
        from_data = np.sum(coefficients * (self._pencil.basis.matrix @ coefficients), axis=0)
        return Variances(total, from_data)

    def factors(self, other: tuple[Linearization, Space] | None = None) -> Factors:
        point, parameters = other or (self.point, self.parameters)
        _, converged = span_derivative(
            self._pencil, point.mixed, parameters, tolerance=growth.TOLERANCE, limit=self._limit
        )
        if not converged:
            raise AnalysisError(
                f"The whole derivative takes more than max_actions = {self._limit} actions. "
                "Analyse with a larger max_actions, or pass projected=True."
            )
        return factors_of(self._pencil, self._pencil.rayleigh_ritz(), other)

    def response(self, loads: Operator, transpose: Operator, count: int) -> Factors:
        generator = np.random.default_rng(0)

        def draw(width: int) -> Array:
            return self._restricted(loads(generator.standard_normal((count, width))))

        try:
            missed = growth.for_random_loads(self._pencil, draw, self._limit)
            vectors = np.array(self._pencil.basis.vectors)
            images = solve_definite(self._pencil.hessian(), transpose(vectors).T).T
        except IndefiniteError:
            raise AnalysisError(growth.NOT_DEFINITE) from None
        return Factors(vectors, images, missed)

    def gaussian(self, tolerance: float | None = None, *, progress: bool = False) -> Gaussian:
        plain = self.without_update()
        wanted = growth.NEGLIGIBLE
        if tolerance != 0:
            wanted = validation.positive("tolerance", _ENOUGH if tolerance is None else tolerance)
        basis = plain._pencil.basis
        most = basis.size + self._limit
        missed = np.inf
        if (successor := self._successor()) is not None:
            is_costly = wanted < STRICT and self.controls.size > FEW
            size = most if is_costly else min(most, successor.size)
            missed = growth.for_variance(plain._pencil, wanted, size, progress=progress)
            if missed > wanted and (other := successor.inverse()) is not None:
                self._forget()
                return other.gaussian(tolerance, progress=progress)
        if missed > wanted and tolerance == 0:
            growth.exhaust(plain._pencil, most - basis.size)
        elif missed > wanted:
            missed = growth.for_variance(plain._pencil, wanted, most, progress=progress)
        if tolerance == 0:
            return BasisGaussian(plain, plain._pencil, 0.0)
        if missed == np.inf:
            raise AnalysisError(
                "Without a regularisation the covariance takes an action for each of "
                f"{basis.dimension} unknowns. Analyse with a larger max_actions."
            )
        if tolerance is None and missed > growth.NEGLIGIBLE:
            cheap = FEW_UNKNOWNS if basis.dimension <= FEW_UNKNOWNS else 3 * basis.size // 2
            size = min(most, cheap)
            less = growth.for_variance(plain._pencil, growth.NEGLIGIBLE, size, progress=progress)
            missed = min(missed, less)
        return BasisGaussian(plain, plain._pencil, missed)

    def without_update(self) -> BasisInverse:
        # The two share one basis, so each starts from the other's solves.
        return BasisInverse(
            self._objective,
            self.point,
            lambda: self._pencil.without_update(),
            self._limit,
            self._successor,
        )

    def joint(self, point: JointPoint) -> ExactInverse:
        pencil = joint_pencil(self._pencil.without_update(), point, self._limit)

        def successor() -> Successor | None:
            inner = self._successor()
            return None if inner is None else inner.joint(point)

        return BasisInverse(point.joint, point, lambda: pencil, self._limit, successor)

    def reweighting(self, *, determinant: bool) -> Reweighting:
        pencil = self._pencil.without_update()
        load = self.point.regularization_gradient
        return BasisReweighting(pencil, load, self._limit, determinant=determinant)


def factors_of(pencil: Pencil, ritz: Ritz, other: tuple[Linearization, Space] | None) -> Factors:
    """Return D = −V diag(1/(1 + λ)) VᵀB, through all Ritz vectors of a basis that holds it."""
    vectors = pencil.basis.vectors @ ritz.coefficients
    if other is None:
        couplings = pencil.basis.couplings @ ritz.coefficients
    else:
        couplings = other[0].action(vectors)[1]
    return Factors(vectors, -couplings * ritz.weights)

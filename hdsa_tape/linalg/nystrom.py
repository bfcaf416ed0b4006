"""The part of a covariance that some readings feel, by Nyström's method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hdsa_tape.linalg.basis import Basis, Metric
from hdsa_tape.linalg.space import Array, Operator, Space

_TESTS = 8
_WIDTH = 64


@dataclass(frozen=True)
class Jacobian:
    """C and Cᵀ, for `count` readings that are whole on every rank."""

    apply: Operator
    transpose: Operator
    count: int


class Sketch:
    """U Uᵀ = X V (VᵀX V)⁻¹ VᵀX, for a covariance X and some loads V.

    A load has its exact covariance with everything else, so adding one makes that exact. In the
    coordinates a of x = U a, the covariance is the identity.

    Parameters
    ----------
    space, free
        Where x lives, and the rows on which X is not zero.
    covariance, jacobian, weight
        X, the readings' C, and the W of a norm.

    Attributes
    ----------
    gram
        UᵀW U.
    """

    def __init__(
        self,
        space: Space,
        free: Array | None,
        covariance: Operator,
        jacobian: Jacobian,
        weight: Operator,
    ) -> None:
        self.space = space
        self.gram = np.zeros((0, 0))
        self._jacobian = jacobian

        def action(U: Array) -> tuple[Array, Array]:
            return weight(U), jacobian.apply(U)

        # The basis holds loads that are orthonormal in X, and so U as their duals. Its action is
        # taken on those, as a product with X can cost a whole solve.
        self._basis = Basis(space, Metric(covariance, np.copy), action, jacobian.count, free)

    @property
    def readings(self) -> Array:
        """C U, whole on every rank."""
        return self._basis.couplings

    def along(self, load: Array) -> Array:
        """Return Uᵀv."""
        return self.space.inner(self._basis.duals, load)

    def vectors(self, coordinates: Array) -> Array:
        """Return U a, for the columns a of a block."""
        return self._basis.duals @ coordinates

    def add(self, load: Array) -> None:
        """Add one load."""
        self._extend(load[:, None])

    def add_readings(self, weights: Array) -> None:
        """Add the loads CᵀW of some combinations of the readings."""
        if weights.shape[1] and not self._basis.complete:
            self._extend(self._jacobian.transpose(weights))

    def _extend(self, loads: Array) -> None:
        basis = self._basis
        loads, U = basis.orthonormalize(loads)
        if not loads.shape[1]:
            return
        weighted = basis.append(loads, U, known=basis.action(np.ascontiguousarray(U)))
        above, corner = np.vsplit(self.space.inner(basis.duals, weighted), [len(self.gram)])
        self.gram = np.block([[self.gram, above], [above.T, (corner + corner.T) / 2]])

    def fill(self, width: int) -> float:
        """Add random combinations, and return the share of the readings' variance left out."""
        generator = np.random.default_rng(0)
        count = self._jacobian.count
        if self._basis.dimension <= 2 * width:
            width = self._basis.dimension
        width = min(width, count + _TESTS)  # further combinations are no new ones
        for start in range(0, width, _WIDTH):
            self.add_readings(generator.standard_normal((count, min(_WIDTH, width - start))))
        size = self._basis.size
        tests = generator.standard_normal((count, _TESTS))
        self.add_readings(tests)
        squares = (tests.T @ self.readings) ** 2
        return float(squares[:, size:].sum() / (squares.sum() or 1.0))

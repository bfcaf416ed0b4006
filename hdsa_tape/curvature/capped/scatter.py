"""Γ A Γ: exact on the kept pairs V, and by the draws x of Γ beyond them.

With Γ = V Vᵀ + E[x xᵀ], its diagonal is that of V (VᵀA V) Vᵀ + E[x (Γ A x + V VᵀA x)ᵀ]. That takes
an action for each pair, and a solve for each draw.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hdsa_tape.curvature.capped import functions
from hdsa_tape.curvature.capped.deflation import WIDTH, Deflation
from hdsa_tape.curvature.protocol import Gaussian
from hdsa_tape.curvature.scatter import error_of_sampled, floor_of_sampled, positive_root
from hdsa_tape.linalg.diagonal import Variance, traces
from hdsa_tape.linalg.matrix_function import SpectralFunction
from hdsa_tape.linalg.sketched_root import in_blocks
from hdsa_tape.linalg.space import Array, Operator, column_inner
from hdsa_tape.objective.protocol import Linearization


class RestOfVariance(NamedTuple):
    """The `draws` x over the root of their number, and Γ H_M x without the negative λ.

    `corrected` is the best estimate of the diagonal of E[x xᵀ], followed by its traces.
    """

    draws: Array
    convex: Array
    corrected: Array


@dataclass(frozen=True, eq=False)
class CappedScatter:
    """See `Scatter`. `tolerance` is that of the recurrences."""

    gaussian: Gaussian
    pairs: Deflation
    gauss_newton: Linearization | None
    rest: Callable[[tuple[Operator, ...]], RestOfVariance]
    tolerance: float
    _images: list[tuple[Array, Array]] = field(default_factory=list)

    @cached_property
    def _roots(self) -> tuple[Array, Array]:
        pairs = self.pairs
        if self.gauss_newton is not None:
            return positive_root(pairs.space, pairs.vectors, self.gauss_newton.misfit_hessian)
        root = pairs.vectors * np.sqrt(np.abs(pairs.values) / (1 + pairs.values))
        return root[:, pairs.values > 0], root[:, pairs.values < 0]

    def _images_of(self, rest: RestOfVariance) -> tuple[Array, Array]:
        """Return Γ A x and V VᵀA x."""
        if self.gauss_newton is None or not self.pairs.beyond:
            return rest.convex, np.zeros_like(rest.convex)
        if not self._images:
            loads = in_blocks(self.gauss_newton.misfit_hessian, rest.draws, WIDTH)
            along = self.pairs.along(loads)
            self._images.append((self.gaussian.apply(loads), self.pairs.vectors @ along))
        return self._images[0]

    def _products(self, left: Array, right: Array, weights: Sequence[Operator]) -> Array:
        totals = traces(self.pairs.space, left, np.ascontiguousarray(right), weights)
        return np.append(np.sum(left * right, axis=1), totals)

    def variance(self, *weights: Operator) -> Variance:
        space = self.pairs.space
        rest = self.rest(weights)
        images, on_kept = self._images_of(rest)
        sampled = self._products(rest.draws, rest.draws, weights)
        correction = np.divide(rest.corrected, sampled, out=0 * sampled, where=sampled > 0)
        kept = self._products(self._roots[0], self._roots[0], weights)
        found = kept + correction * self._products(rest.draws, images + on_kept, weights)
        squares = self._products(images, images, weights)
        found = floor_of_sampled(found, kept + squares)
        size = space.local_size
        whole = self.gaussian.variance(*weights).pointwise
        error = error_of_sampled(space, squares[:size], whole, rest.draws.shape[1])
        return Variance(found[:size], found[size:], error)

    def variances(self, loads: Array) -> Array:
        space = self.pairs.space
        if self.gauss_newton is None:
            convex = SpectralFunction(lambda mu: (mu - 1).clip(0) / mu**2)
            images = functions.functions_of(
                self.pairs, loads, [convex], lambda T, _: functions.inverts(T, self.tolerance)
            )
            return column_inner(space, loads, images.found[0])
        solved = self.gaussian.inverse.solve(loads)
        products = self.gauss_newton.misfit_hessian(solved)
        concave = np.sum(space.inner(self._roots[1], loads) ** 2, axis=0)
        convex_on_kept = np.sum(space.inner(self._roots[0], loads) ** 2, axis=0)
        return floor_of_sampled(column_inner(space, solved, products) + concave, convex_on_kept)

"""A linearisation on the free entries: the active set of the bounds is coupled to nothing.

Vectors keep all their rows. `free` is 1 on the free ones and 0 on the others, and Π = diag(free).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Forecast, Linearization, Regularization, hessian
from hdsa_tape.objective.proxy import ProxyPoint

_STIFF = 1e8
_SLACK = 1e-5  # of a field's size: how near to a bound an interior-point optimiser may stop


def masked(operator: Operator, free: Array | None) -> Operator:
    """Return Π A Π, or A itself without bounds."""
    if free is None:
        return operator
    return lambda block: free[:, None] * operator(free[:, None] * block)


def restricted_space(space: Space, free: Array) -> Space:
    """Return the space with Π M Π as its mass matrix, and Π M⁻¹ Π as a near inverse of that."""
    parts = [
        replace(
            part,
            mass=masked(part.mass, free[space.rows[name]]),
            solve_mass=masked(part.solve_mass, free[space.rows[name]]),
        )
        for name, part in space.parts.items()
    ]
    return Space(space.comm, parts, space.ledger)


class _RestrictedRegularization:
    """Π H_R Π, with a diagonal of H_R's own size on the active rows to keep it regular."""

    def __init__(self, space: Space, whole: Regularization, free: Array) -> None:
        self._whole = whole
        self._free = free
        norms = row_norms(space, whole.apply)
        largest = space.extrema(norms)[1] or 1.0
        self._diagonal = (1 - free) * np.where(norms > 0, norms, largest)

    def apply(self, block: Array) -> Array:
        return masked(self._whole.apply, self._free)(block) + self._diagonal[:, None] * block

    def factorize(self, shift: Array | None = None) -> Operator:
        free = self._free
        shifts = np.zeros_like(free) if shift is None else shift
        # Π H_R⁻¹ Π is not the inverse on the free rows. With stiff active rows it is, to 1/_STIFF
        # whatever the condition of H_R, and one refinement squares that error.
        stiff = masked(self._whole.factorize(shifts + _STIFF * self._diagonal), free)
        on_active = (1 - free) / (self._diagonal + shifts * (1 - free) + free)

        def solve(block: Array) -> Array:
            x = stiff(block)
            x += stiff(block - self._whole.apply(x) - shifts[:, None] * x)
            return x + on_active[:, None] * block

        return solve


@dataclass(frozen=True, eq=False)
class RestrictedPoint(ProxyPoint):
    """Π g, Π H Π and Π B. On the active set, the gradient of `inner` is the multipliers."""

    space: Space
    mask: Array

    def _keep(self, block: Array) -> Array:
        return self.mask[:, None] * block

    @property
    def free(self) -> Array:
        return self.mask

    @cached_property
    def gradient(self) -> Array:
        return self.mask * self.inner.gradient

    def misfit_hessian(self, block: Array) -> Array:
        return self._keep(self.inner.misfit_hessian(self._keep(block)))

    def action(self, block: Array) -> tuple[Array, Array]:
        products, couplings = self.inner.action(self._keep(block))
        return self._keep(products), couplings

    def mixed(self, block: Array) -> Array:
        return self._keep(self.inner.mixed(block))

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        mixed, curvature = self.inner.parameter_action(block)
        return self._keep(mixed), curvature

    def optimality_system(self) -> OptimalitySystem | None:
        system = self.inner.optimality_system()
        return None if system is None else system.restricted(self.mask)

    @cached_property
    def regularization(self) -> Regularization | None:
        whole = self.inner.regularization
        if whole is None or not self.space.any(self.mask == 0):
            return whole
        return _RestrictedRegularization(self.space, whole, self.mask)

    @property
    def regularization_gradient(self) -> Array:
        return self.mask * self.inner.regularization_gradient

    def regularization_couplings(self, block: Array) -> Array:
        return self.inner.regularization_couplings(self._keep(block))

    def regularization_mixed(self, block: Array) -> Array:
        return self._keep(self.inner.regularization_mixed(block))

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        found = self.inner.forecasts(names)
        return [replace(whole, gradient=self.mask * whole.gradient) for whole in found]


def restricted(space: Space, point: Linearization, free: Array | None) -> Linearization:
    """Return a linearisation on the `free` entries, or as it is without bounds."""
    if free is None:
        return point
    return RestrictedPoint(unrestricted(point), space, free)


def unrestricted(point: Linearization) -> Linearization:
    """Undo `restricted`."""
    if isinstance(point, RestrictedPoint):
        return point.inner
    return point


def releasing(space: Space, inverse: Operator, point: Linearization) -> Operator:
    """Add to a near inverse of Π H Π a diagonal on the active set, so that it can be left."""
    if point.free is None:
        return inverse
    norms = row_norms(space, partial(hessian, unrestricted(point)))
    diagonal = (1 - point.free) / np.where(norms > 0, norms, 1.0)
    return lambda block: inverse(block) + diagonal[:, None] * block


def without_active_set(space: Space, point: Linearization, bounds: Bounds | None) -> Linearization:
    """Return a linearisation on the entries that do not press on a bound at that point."""
    if bounds is None:
        return point
    point = unrestricted(point)
    slack = _SLACK * space.spread(space.sizes(point.z))
    free = bounds.free(point.z, point.gradient)
    if space.any(bounds.free(point.z, point.gradient, slack) != free):
        # An entry just inside counts if even its own Newton step would cross the bound.
        curvature = row_norms(space, partial(hessian, point))
        reach = np.divide(np.abs(point.gradient), curvature, out=slack.copy(), where=curvature > 0)
        free = bounds.free(point.z, point.gradient, np.minimum(reach, slack))
    return restricted(space, point, free)

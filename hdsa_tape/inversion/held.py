"""A linearisation on the free entries: those that a bound holds are coupled to nothing.

Vectors keep all their rows. `free` is 1 on the free ones and 0 on the others, and Π = diag(free).
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from hdsa_tape.linalg.semidefinite import row_norms
from hdsa_tape.linalg.space import Array, Operator, Space
from hdsa_tape.model import Forecast, Linearization, Regularization

_STIFF = 1e8


def masked(operator: Operator, free: Array | None) -> Operator:
    """Return Π A Π, or A itself without bounds."""
    if free is None:
        return operator
    return lambda block: free[:, None] * operator(free[:, None] * block)


def restricted(space: Space, free: Array) -> Space:
    """Return the space with Π M Π as its mass matrix, and Π M⁻¹ Π as a near inverse of that."""
    parts = [
        replace(
            part,
            mass=masked(part.mass, free[space.rows[name]]),
            solve_mass=masked(part.solve_mass, free[space.rows[name]]),
        )
        for name, part in space.parts.items()
    ]
    return Space(space.comm, parts)


class _HeldRegularization:
    """Π H_R Π, with a diagonal of H_R's own size on the held rows to keep it regular."""

    def __init__(self, space: Space, plain: Regularization, free: Array) -> None:
        self._plain = plain
        self._free = free
        self._restricted = masked(plain.apply, free)
        norms = row_norms(space, plain.apply)
        self._diagonal = (1 - free) * np.where(norms > 0, norms, space.extrema(norms)[1] or 1.0)

    def apply(self, block: Array) -> Array:
        return self._restricted(block) + self._diagonal[:, None] * block

    def factorize(self, shift: Array | None = None) -> Operator:
        free = self._free
        shift = np.zeros_like(free) if shift is None else shift
        # Π H_R⁻¹ Π is not the inverse on the free rows. With stiff held rows it is, to 1/_STIFF
        # whatever the condition of H_R, and one refinement squares that error.
        stiff = masked(self._plain.factorize(shift + _STIFF * self._diagonal), free)
        held = ((1 - free) / (self._diagonal + shift * (1 - free) + free))[:, None]

        def solve(block: Array) -> Array:
            x = stiff(block)
            x += stiff(block - self._plain.apply(x) - shift[:, None] * x)
            return x + held * block

        return solve


class HeldLinearization:
    """See `hdsa_tape.model.Linearization`. Every derivative in z is that in the free entries.

    Attributes
    ----------
    unheld
        The linearisation in all entries. On the held ones, its gradient is the multipliers.
    """

    def __init__(self, space: Space, unheld: Linearization, free: Array) -> None:
        self._space = space
        self.unheld = unheld
        self.free = free
        self._mask = free[:, None]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.unheld, name)

    @cached_property
    def gradient(self) -> Array:
        return self.free * self.unheld.gradient

    @property
    def regularization_gradient(self) -> Array:
        return self.free * self.unheld.regularization_gradient

    @cached_property
    def regularization(self) -> Regularization | None:
        plain = self.unheld.regularization
        if plain is None or not self._space.sum(int(not self.free.all())):
            return plain
        return _HeldRegularization(self._space, plain, self.free)

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        mask = self._mask
        return mask * self.unheld.misfit_hessian(mask * block, gauss_newton=gauss_newton)

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        products, couplings = self.unheld.action(self._mask * block, gauss_newton=gauss_newton)
        return self._mask * products, couplings

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        return self._mask * self.unheld.mixed(block, gauss_newton=gauss_newton)

    def parameter_action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        mixed, curvature = self.unheld.parameter_action(block, gauss_newton=gauss_newton)
        return self._mask * mixed, curvature

    def regularization_couplings(self, block: Array) -> Array:
        return self.unheld.regularization_couplings(self._mask * block)

    def regularization_mixed(self, block: Array) -> Array:
        return self._mask * self.unheld.regularization_mixed(block)

    def forecast(self, name: str) -> Forecast:
        whole = self.unheld.forecast(name)
        return replace(whole, gradient=self.free * whole.gradient)


def hold(space: Space, point: Linearization, free: Array | None) -> Linearization:
    """Return a linearisation on the `free` entries, or as it is without bounds."""
    if free is None:
        return point
    return cast(Linearization, HeldLinearization(space, unheld(point), free))


def unheld(point: Linearization) -> Linearization:
    """Undo `hold`."""
    return point.unheld if isinstance(point, HeldLinearization) else point


def hessian(point: Linearization, block: Array, *, gauss_newton: bool = False) -> Array:
    """Return H V = (H_M + H_R) V."""
    product = point.misfit_hessian(block, gauss_newton=gauss_newton)
    return product if point.regularization is None else product + point.regularization.apply(block)

"""A Hessian with a diagonal added, which pins some entries or narrows their Gaussian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Regularization
from hdsa_tape.objective.proxy import ProxyPoint


@dataclass(frozen=True)
class Stiffened:
    """H_R + diag(stiffness)."""

    inner: Regularization
    stiffness: Array

    def apply(self, block: Array) -> Array:
        return self.inner.apply(block) + self.stiffness[:, None] * block

    def factorize(self, shift: Array | None = None) -> Operator:
        return self.inner.factorize(self.stiffness + (0.0 if shift is None else shift))


@dataclass(frozen=True, eq=False)
class StiffenedPoint(ProxyPoint):
    """The same J and gradient, with diag(stiffness) in H_R, or without an R in H_M."""

    stiffness: Array

    @cached_property
    def regularization(self) -> Regularization | None:
        if self.inner.regularization is None:
            return None
        return Stiffened(self.inner.regularization, self.stiffness)

    def _of_misfit(self, products: Array, block: Array) -> Array:
        if self.inner.regularization is None:
            return products + self.stiffness[:, None] * block
        return products

    def misfit_hessian(self, block: Array) -> Array:
        return self._of_misfit(self.inner.misfit_hessian(block), block)

    def action(self, block: Array) -> tuple[Array, Array]:
        products, couplings = self.inner.action(block)
        return self._of_misfit(products, block), couplings

    @cached_property
    def _system(self) -> OptimalitySystem | None:
        system = self.inner.optimality_system()
        return None if system is None else system.shifted(self.stiffness)

    def optimality_system(self) -> OptimalitySystem | None:
        return self._system

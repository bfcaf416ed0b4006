"""J + Σ q: an objective with quadratics in z added, such as the updates of the regularisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Linearization, Run
from hdsa_tape.objective.proxy import ProxyObjective, ProxyPoint


class Quadratic(Protocol):
    """q(z), with its gradient and its constant Hessian."""

    def __call__(self, z: Array) -> float: ...

    def gradient(self, z: Array) -> Array: ...

    def apply(self, block: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Tilt:
    """The linear term bᵀ(z − `center`), for the `slope` b."""

    space: Space
    center: Array
    slope: Array

    def __call__(self, z: Array) -> float:
        return float(self.space.inner(self.slope, z - self.center))

    def gradient(self, z: Array) -> Array:
        return self.slope

    def apply(self, block: Array) -> Array:
        return np.zeros_like(block)


@dataclass(frozen=True, eq=False)
class _PlusPoint(ProxyPoint):
    terms: Sequence[Quadratic]

    @cached_property
    def objective(self) -> float:
        return self.inner.objective + sum(term(self.z) for term in self.terms)

    @cached_property
    def gradient(self) -> Array:
        return sum((term.gradient(self.z) for term in self.terms), self.inner.gradient)

    def optimality_system(self) -> OptimalitySystem | None:
        if all(isinstance(term, Tilt) for term in self.terms):
            return self.inner.optimality_system()
        return None

    def _with_terms(self, products: Array, block: Array) -> Array:
        return sum((term.apply(block) for term in self.terms), products)

    def misfit_hessian(self, block: Array) -> Array:
        return self._with_terms(self.inner.misfit_hessian(block), block)

    def action(self, block: Array) -> tuple[Array, Array]:
        products, couplings = self.inner.action(block)
        return self._with_terms(products, block), couplings


@dataclass(frozen=True, eq=False)
class Plus(ProxyObjective):
    """J + Σ `terms`. Their curvature counts as the misfit's.

    With curved terms its points have no optimality system, as those have no sparse matrix. Solve
    with the inner point's, and add terms of low rank by Woodbury's formula.
    """

    terms: Sequence[Quadratic]

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        return _PlusPoint(self.inner.at(z, theta, near=near), self.terms)

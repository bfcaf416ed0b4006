"""An optimality system that each group of an Ensemble factorises for itself.

The groups may differ by rounding, but must take one branch. So all get the first one's answers.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

from hdsa_tape.aliases import Comm
from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.optimality_system import FactorCost, HessianFactor, OptimalitySystem
from hdsa_tape.ranks import on_each

T = TypeVar("T")
Sharing = Callable[[Comm, Operator, Array], Array]
"""Applies a map to a block, and gives the result to all groups."""


def _of_first(groups: Comm, work: Callable[[], T]) -> T:
    return groups.bcast(on_each(groups, work))


def in_step(groups: Comm, apply: Operator, block: Array) -> Array:
    """The `Sharing` for a map in which all groups must take part."""
    return _of_first(groups, partial(apply, block))


@dataclass(frozen=True)
class _AgreedFactor:
    inner: HessianFactor
    groups: Comm
    sharing: Sharing
    error: float
    is_exact: bool

    def solve(self, loads: Array, *, refine: bool = True) -> Array:
        return self.sharing(self.groups, partial(self.inner.solve, refine=refine), loads)

    def log_determinant(self) -> float:
        return _of_first(self.groups, self.inner.log_determinant)

    def inverse_diagonal(self) -> Array | None:
        return _of_first(self.groups, self.inner.inverse_diagonal)


@dataclass(frozen=True)
class AgreedSystem:
    """See `OptimalitySystem`."""

    inner: OptimalitySystem
    groups: Comm
    sharing: Sharing

    @property
    def cost(self) -> FactorCost:
        return self.inner.cost

    def factorize(self, weight: float = 1.0, *, rough: bool = False) -> HessianFactor:
        factorize = partial(self.inner.factorize, weight, rough=rough)
        return self._agreed(on_each(self.groups, factorize))

    def regularization_factor(self) -> HessianFactor | None:
        factor = on_each(self.groups, self.inner.regularization_factor)
        if any(self.groups.allgather(factor is None)) or factor is None:
            return None
        return self._agreed(factor)

    def _agreed(self, factor: HessianFactor) -> HessianFactor:
        error = max(self.groups.allgather(factor.error))
        is_exact = all(self.groups.allgather(factor.is_exact))
        return _AgreedFactor(factor, self.groups, self.sharing, error, is_exact)

    def negative_count(self, weight: float = 1.0) -> int:
        return _of_first(self.groups, partial(self.inner.negative_count, weight))

    def regularization_log_determinant(self) -> float:
        return _of_first(self.groups, self.inner.regularization_log_determinant)

    def blended(self, other: AgreedSystem, share: float) -> AgreedSystem:
        return replace(self, inner=self.inner.blended(other.inner, share))

    def weighted(self, weight: float) -> AgreedSystem:
        return replace(self, inner=self.inner.weighted(weight))

    def shifted(self, shift: Array) -> AgreedSystem:
        return replace(self, inner=self.inner.shifted(shift))

    def restricted(self, free: Array) -> AgreedSystem:
        return replace(self, inner=self.inner.restricted(free))

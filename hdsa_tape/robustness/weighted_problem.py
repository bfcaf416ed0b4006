"""J + (γ − 1) R = M + γ R, the problem with another weight of its regularisation, as a Model."""

from __future__ import annotations

import weakref
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.model import Linearization, Model, Regularization


@dataclass(frozen=True)
class _Scaled:
    """γ H_R."""

    plain: Regularization
    weight: float

    def apply(self, block: Array) -> Array:
        return self.weight * self.plain.apply(block)

    def factorize(self, shift: Array | None = None) -> Operator:
        solve = self.plain.factorize(None if shift is None else shift / self.weight)
        return lambda block: solve(block) / self.weight


class WeightedLinearization:
    """See `hdsa_tape.model.Linearization`. It lacks `parameter_action`, as ∇_θθ R is unknown."""

    def __init__(self, plain: Linearization, weight: float, cost: Counter[str]) -> None:
        self._plain = plain
        self._weight = weight
        self._cost = cost
        self.regularization_value = weight * plain.regularization_value
        self.objective = plain.objective + (weight - 1) * plain.regularization_value
        self.regularization = _Scaled(cast(Regularization, plain.regularization), weight)

    def __getattr__(self, name: str) -> Any:
        if name == "parameter_action":
            raise AttributeError(name)
        return getattr(self._plain, name)

    @cached_property
    def gradient(self) -> Array:
        return self._plain.gradient + (self._weight - 1) * self._plain.regularization_gradient

    @property
    def regularization_gradient(self) -> Array:
        return self._weight * self._plain.regularization_gradient

    @property
    def parameter_gradient(self) -> Array:
        more = (self._weight - 1) * self._plain.regularization_parameter_gradient
        return self._plain.parameter_gradient + more

    @property
    def regularization_parameter_gradient(self) -> Array:
        return self._weight * self._plain.regularization_parameter_gradient

    def regularization_couplings(self, block: Array) -> Array:
        return self._weight * self._plain.regularization_couplings(block)

    def regularization_mixed(self, block: Array) -> Array:
        return self._weight * self._plain.regularization_mixed(block)

    def misfit_hessian(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self._cost["actions"] += block.shape[1]
        return self._plain.misfit_hessian(block, gauss_newton=gauss_newton)

    def action(self, block: Array, *, gauss_newton: bool = False) -> tuple[Array, Array]:
        self._cost["actions"] += block.shape[1]
        product, couplings = self._plain.action(block, gauss_newton=gauss_newton)
        return product, couplings + (self._weight - 1) * self._plain.regularization_couplings(block)

    def mixed(self, block: Array, *, gauss_newton: bool = False) -> Array:
        self._cost["actions"] += block.shape[1]
        more = (self._weight - 1) * self._plain.regularization_mixed(block)
        return self._plain.mixed(block, gauss_newton=gauss_newton) + more


class WeightedModel:
    """A regularised model with R times `factor`. It adds its "runs" and "actions" to `cost`."""

    def __init__(self, plain: Model, factor: float, cost: Counter[str]) -> None:
        self._plain = plain
        self._factor = factor
        self._cost = cost
        self._latest: Callable[[], Array | None] = lambda: None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._plain, name)

    def linearize(self, z: Array, theta: Array | None = None) -> WeightedLinearization:
        self._cost["runs"] += 1
        point = self._plain.linearize(z, theta)
        # An engine keeps its latest point, and asking for that again is no run.
        self._cost["runs"] -= self._latest() is point.z
        self._latest = weakref.ref(point.z)
        return WeightedLinearization(point, self._factor, self._cost)

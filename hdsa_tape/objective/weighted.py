"""M + γ R = J + (γ − 1) R: the problem with another weight γ of its regularisation."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hdsa_tape.linalg.space import Array, Operator
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Linearization, Objective, Regularization, Run
from hdsa_tape.objective.proxy import ProxyObjective, ProxyPoint

_STEP = 1e-5  # of a change of θ


@dataclass(frozen=True)
class _Scaled:
    """γ H_R."""

    inner: Regularization
    weight: float

    def apply(self, block: Array) -> Array:
        return self.weight * self.inner.apply(block)

    def factorize(self, shift: Array | None = None) -> Operator:
        solve = self.inner.factorize(None if shift is None else shift / self.weight)
        return lambda block: solve(block) / self.weight


@dataclass(frozen=True, eq=False)
class _WeightedPoint(ProxyPoint):
    weight: float
    unweighted: Objective

    @property
    def objective(self) -> float:
        return self.inner.objective + (self.weight - 1) * self.inner.regularization_value

    @cached_property
    def gradient(self) -> Array:
        return self.inner.gradient + (self.weight - 1) * self.inner.regularization_gradient

    @property
    def parameter_gradient(self) -> Array:
        added = (self.weight - 1) * self.inner.regularization_parameter_gradient
        return self.inner.parameter_gradient + added

    def action(self, block: Array) -> tuple[Array, Array]:
        products, couplings = self.inner.action(block)
        added = (self.weight - 1) * self.inner.regularization_couplings(block)
        return products, couplings + added

    def mixed(self, block: Array) -> Array:
        added = (self.weight - 1) * self.inner.regularization_mixed(block)
        return self.inner.mixed(block) + added

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        """R's part of ∇_θθ J takes a run for each column, which should be a plausible change."""
        inner = self.inner
        mixed, curvature = inner.parameter_action(block)
        of_prior = inner.regularization_mixed(block)
        slope = inner.regularization_parameter_gradient
        if not self.unweighted.controls.any(bool(np.any(of_prior) or np.any(slope))):
            return mixed, curvature
        added = np.zeros_like(curvature)
        for j, change in enumerate(block.T):
            beside = self.unweighted.at(inner.z, inner.theta + _STEP * change, near=inner.run)
            added[:, j] = (beside.regularization_parameter_gradient - slope) / _STEP
        return mixed + (self.weight - 1) * of_prior, curvature + (self.weight - 1) * added

    def optimality_system(self) -> OptimalitySystem | None:
        system = self.inner.optimality_system()
        return None if system is None else system.weighted(self.weight)

    @property
    def regularization(self) -> Regularization | None:
        if self.inner.regularization is None:
            return None
        return _Scaled(self.inner.regularization, self.weight)

    @property
    def regularization_value(self) -> float:
        return self.weight * self.inner.regularization_value

    @property
    def regularization_gradient(self) -> Array:
        return self.weight * self.inner.regularization_gradient

    @property
    def regularization_parameter_gradient(self) -> Array:
        return self.weight * self.inner.regularization_parameter_gradient

    def regularization_couplings(self, block: Array) -> Array:
        return self.weight * self.inner.regularization_couplings(block)

    def regularization_mixed(self, block: Array) -> Array:
        return self.weight * self.inner.regularization_mixed(block)


@dataclass(frozen=True, eq=False)
class Weighted(ProxyObjective):
    """M + `weight` R."""

    weight: float

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        return _WeightedPoint(self.inner.at(z, theta, near=near), self.weight, self.inner)

"""θ as an unknown beside z: J(z, Lξ) + ½ ‖ξ‖², where L Lᵀ = Σ and so θ = Lξ has its prior.

Its controls x are the rows of z and then those of ξ. It has no parameters.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from hdsa_tape.linalg.space import Array, Operator, Part, Space
from hdsa_tape.objective.bounds import Bounds
from hdsa_tape.objective.protocol import Forecast, Linearization, Objective, Regularization, Run
from hdsa_tape.objective.proxy import ProxyObjective, ProxyPoint


class Root(Protocol):
    """V ↦ L V, or Lᵀ V."""

    def __call__(self, block: Array, transpose: bool = False) -> Array: ...


@dataclass(frozen=True, eq=False)
class Joint(ProxyObjective):
    """The joint objective of `inner`, for the square root `root` of Σ."""

    inner: Objective
    root: Root

    @cached_property
    def controls(self) -> Space:
        controls = self.inner.controls
        parameters = self.inner.parameters
        white = Part(f"ξ beside {list(controls.parts)}", parameters.local_size, parameters.size)
        return Space(controls.comm, [*controls.parts.values(), white], controls.ledger)

    @cached_property
    def parameters(self) -> Space:
        return Space(self.inner.controls.comm, [])

    @property
    def z(self) -> slice:
        """The rows of z in x."""
        return slice(self.inner.controls.local_size)

    @property
    def xi(self) -> slice:
        """The rows of ξ in x."""
        return slice(self.inner.controls.local_size, None)

    def typical(self) -> Array:
        return np.append(self.inner.typical(), 1.0)

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> JointPoint:
        point = self.inner.at(z[self.z], self.theta(z), near=near)
        return self.around(point, z[self.xi].copy())

    def around(self, point: Linearization, xi: Array | None = None) -> JointPoint:
        """Return the joint point of a linearisation of J at (z, Lξ). By default ξ = 0."""
        if xi is None:
            xi = np.zeros(self.inner.parameters.local_size)
        return JointPoint(point, self, xi)

    def theta(self, x: Array) -> Array:
        """Return Lξ of a vector."""
        return self.root(x[self.xi, None])[:, 0]

    def bounds(self, on_z: Bounds | None) -> Bounds | None:
        """Return the bounds on x. ξ has none."""
        if on_z is None:
            return None
        infinite = np.full(self.inner.parameters.local_size, np.inf)
        return Bounds(np.append(on_z.lower, -infinite), np.append(on_z.upper, infinite))

    def beside(self, operator: Operator, diagonal: Array | float = 1.0) -> Operator:
        """Return the direct sum of an operator on z and a diagonal on ξ."""

        def apply(block: Array) -> Array:
            on_z = operator(np.ascontiguousarray(block[self.z]))
            return np.vstack([on_z, diagonal * block[self.xi]])

        return apply

    def load(self, on_z: Array, on_theta: Array) -> Array:
        """Return derivatives in x from blocks of those in z and in θ: ∇_ξ = Lᵀ∇_θ."""
        return np.vstack([on_z, self.root(on_theta, transpose=True)])

    def slope(self, forecast: Forecast | Linearization) -> Array:
        """Return the gradient in x of a quantity, or of J."""
        return self.load(forecast.gradient[:, None], forecast.parameter_gradient[:, None])[:, 0]


@dataclass(frozen=True)
class _JointRegularization:
    """H_R ⊕ I."""

    joint: Joint
    on_z: Regularization

    def apply(self, block: Array) -> Array:
        return self.joint.beside(self.on_z.apply)(block)

    def factorize(self, shift: Array | None = None) -> Operator:
        joint = self.joint
        if shift is None:
            return joint.beside(self.on_z.factorize())
        return joint.beside(self.on_z.factorize(shift[joint.z]), 1 / (1 + shift[joint.xi, None]))


@dataclass(frozen=True, eq=False)
class JointPoint(ProxyPoint):
    """The joint objective at x = (z, ξ), where `inner` is J at (z, Lξ).

    ½ ‖ξ‖² is a part of its regularisation. Where z has none, all of it is misfit.
    It has no optimality system, as L is dense. Solve with `inner`'s, and a Schur complement on ξ.
    """

    joint: Joint
    xi: Array

    @cached_property
    def z(self) -> Array:
        return np.append(self.inner.z, self.xi)

    @property
    def theta(self) -> Array:
        return np.zeros(0)

    @property
    def free(self) -> Array | None:
        if self.inner.free is None:
            return None
        return np.append(self.inner.free, np.ones(len(self.xi)))

    @cached_property
    def _penalty(self) -> float:
        return self.joint.controls.norm(self.xi) ** 2 / 2

    @property
    def objective(self) -> float:
        return self.inner.objective + self._penalty

    @cached_property
    def gradient(self) -> Array:
        gradient = self.joint.slope(self.inner)
        gradient[self.joint.xi] += self.xi
        return gradient

    @property
    def parameter_gradient(self) -> Array:
        return np.zeros(0)

    def coupled_hessian(self, block: Array) -> Array:
        """Apply the Hessian of J(z, Lξ), less H_R, at two actions a column."""
        joint = self.joint
        along_z = self.inner.action(np.ascontiguousarray(block[joint.z]))
        along_theta = self.inner.parameter_action(joint.root(block[joint.xi]))
        return joint.load(along_z[0] + along_theta[0], along_z[1] + along_theta[1])

    def misfit_hessian(self, block: Array) -> Array:
        products = self.coupled_hessian(block)
        if self.inner.regularization is None:
            products[self.joint.xi] += block[self.joint.xi]
        return products

    def action(self, block: Array) -> tuple[Array, Array]:
        return self.misfit_hessian(block), block[:0]

    def mixed(self, block: Array) -> Array:
        return np.zeros((len(self.z), block.shape[1]))

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        return self.mixed(block), block

    @property
    def regularization(self) -> Regularization | None:
        if self.inner.regularization is None:
            return None
        return _JointRegularization(self.joint, self.inner.regularization)

    @property
    def regularization_value(self) -> float:
        if self.inner.regularization is None:
            return 0.0
        return self.inner.regularization_value + self._penalty

    @property
    def regularization_gradient(self) -> Array:
        if self.inner.regularization is None:
            return np.zeros(len(self.z))
        on_theta = self.inner.regularization_parameter_gradient[:, None]
        gradient = self.joint.load(self.inner.regularization_gradient[:, None], on_theta)[:, 0]
        gradient[self.joint.xi] += self.xi
        return gradient

    @property
    def regularization_parameter_gradient(self) -> Array:
        return np.zeros(0)

    def regularization_couplings(self, block: Array) -> Array:
        return block[:0]

    def regularization_mixed(self, block: Array) -> Array:
        return self.mixed(block)

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        found = self.inner.forecasts(names)
        return [Forecast(own.value, self.joint.slope(own), np.zeros(0)) for own in found]

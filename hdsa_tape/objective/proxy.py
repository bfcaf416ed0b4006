"""An objective and a linearisation that pass everything on. A combinator overrides what differs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Forecast, Linearization, Objective, Regularization, Run


@dataclass(frozen=True, eq=False)
class ProxyPoint:
    """See `Linearization`."""

    inner: Linearization

    @property
    def z(self) -> Array:
        return self.inner.z

    @property
    def theta(self) -> Array:
        return self.inner.theta

    @property
    def run(self) -> Run:
        return self.inner.run

    @property
    def is_warm(self) -> bool:
        return self.inner.is_warm

    @property
    def free(self) -> Array | None:
        return self.inner.free

    @property
    def actions(self) -> int:
        return self.inner.actions

    @property
    def objective(self) -> float:
        return self.inner.objective

    @property
    def gradient(self) -> Array:
        return self.inner.gradient

    @property
    def parameter_gradient(self) -> Array:
        return self.inner.parameter_gradient

    def misfit_hessian(self, block: Array) -> Array:
        return self.inner.misfit_hessian(block)

    def action(self, block: Array) -> tuple[Array, Array]:
        return self.inner.action(block)

    def mixed(self, block: Array) -> Array:
        return self.inner.mixed(block)

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        return self.inner.parameter_action(block)

    def gauss_newton(self) -> Linearization:
        return replace(self, inner=self.inner.gauss_newton())

    def optimality_system(self) -> OptimalitySystem | None:
        """None, since the inner point's is wrong for a combinator that changes H."""
        return None

    @property
    def regularization(self) -> Regularization | None:
        return self.inner.regularization

    @property
    def regularization_value(self) -> float:
        return self.inner.regularization_value

    @property
    def regularization_gradient(self) -> Array:
        return self.inner.regularization_gradient

    @property
    def regularization_parameter_gradient(self) -> Array:
        return self.inner.regularization_parameter_gradient

    def regularization_couplings(self, block: Array) -> Array:
        return self.inner.regularization_couplings(block)

    def regularization_mixed(self, block: Array) -> Array:
        return self.inner.regularization_mixed(block)

    def predictions(self) -> list[tuple[object, list[Array]]]:
        return self.inner.predictions()

    def forecast(self, name: str) -> Forecast:
        return self.forecasts([name])[0]

    def forecasts(self, names: Sequence[str]) -> list[Forecast]:
        return self.inner.forecasts(names)


@dataclass(frozen=True, eq=False)
class ProxyObjective:
    """See `Objective`."""

    inner: Objective

    @property
    def controls(self) -> Space:
        return self.inner.controls

    @property
    def parameters(self) -> Space:
        return self.inner.parameters

    @property
    def quantities(self) -> tuple[str, ...]:
        return self.inner.quantities

    def typical(self) -> Array:
        return self.inner.typical()

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        return self.inner.at(z, theta, near=near)

    def confirm(self, point: Linearization) -> bool:
        return self.inner.confirm(point)

"""An objective that keeps account of the work done with it, at all of its points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakSet

from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Linearization, Run, hessian
from hdsa_tape.objective.proxy import ProxyObjective, ProxyPoint

Listener = Callable[[Array, Array], None]
"""Is told each block V that `misfit_hessian` is applied to, with H V."""


@dataclass
class Cost:
    """Runs of the model, Hessian actions, and how many of the runs failed."""

    runs: int = 0
    actions: int = 0
    failures: int = 0
    _seen: WeakSet[Run] = field(default_factory=WeakSet, repr=False)

    def add_run(self, run: Run) -> None:
        """Count a run once: a model keeps its latest, and asking for that again is free."""
        if run not in self._seen:
            self._seen.add(run)
            self.runs += 1


@dataclass(frozen=True, eq=False)
class _CountedPoint(ProxyPoint):
    cost: Cost
    listener: Listener | None

    def misfit_hessian(self, block: Array) -> Array:
        self.cost.actions += block.shape[1]
        products = self.inner.misfit_hessian(block)
        if self.listener is not None:
            self.listener(block, hessian(self.inner, block, products))
        return products

    def action(self, block: Array) -> tuple[Array, Array]:
        self.cost.actions += block.shape[1]
        return self.inner.action(block)

    def mixed(self, block: Array) -> Array:
        self.cost.actions += block.shape[1]
        return self.inner.mixed(block)

    def parameter_action(self, block: Array) -> tuple[Array, Array]:
        self.cost.actions += block.shape[1]
        return self.inner.parameter_action(block)

    def optimality_system(self) -> OptimalitySystem | None:
        return self.inner.optimality_system()


@dataclass(frozen=True, eq=False)
class Counted(ProxyObjective):
    """The same J. Its work is added to `cost`, failed runs included."""

    cost: Cost
    listener: Listener | None = None

    def at(self, z: Array, theta: Array | None = None, *, near: Run = None) -> Linearization:
        try:
            point = self.inner.at(z, theta, near=near)
        except Exception:
            self.cost.runs += 1
            self.cost.failures += 1
            raise
        self.cost.add_run(point.run)
        return _CountedPoint(point, self.cost, self.listener)

"""Compare an engine's derivatives with finite differences of its own runs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, Protocol, TypeVar

import numpy as np

from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import SolveError
from hdsa_tape.linalg.space import Array, Space
from hdsa_tape.objective.protocol import Linearization, hessian

Run = TypeVar("Run")


class Runner(Protocol):
    """What the tests need of an engine."""

    program: Program
    controls: Space
    parameters: Space

    def fresh(self, z: Array, theta: Array | None = None) -> Linearization: ...


@dataclass
class Test(Generic[Run]):
    """A function f along a line, its claimed slope, and what differences made of it.

    Errors are relative, and the smallest over the steps. `remainders` holds each step h with
    ‖f(h) − f(0) − h f′‖, which falls as h² if the slope is right.
    """

    name: str
    function: Callable[[Run], Array]
    slope: Array
    norm: Callable[[Array], float]
    central: float = np.inf
    one_sided: float = np.inf
    remainders: list[tuple[float, float]] = field(default_factory=list)
    _bend: float | None = None

    def add(self, h: float, points: Sequence[Run]) -> None:
        behind, here, ahead = map(self.function, points)
        # A slope near zero is judged beside the curvature, and rounding is not held against it.
        if self._bend is None:
            self._bend = self.norm(ahead - 2 * here + behind) / h**2
        rounding = 1e-13 * self.norm(here) / h
        scale = max(self.norm(self.slope), self.norm(ahead - behind) / (2 * h), 1e-3 * self._bend)

        def error(difference: Array) -> float:
            return max(self.norm(difference - self.slope) - rounding, 0.0) / scale if scale else 0.0

        self.central = min(self.central, error((ahead - behind) / (2 * h)))
        sides = max(error((ahead - here) / h), error((here - behind) / h))
        self.one_sided = min(self.one_sided, sides)
        self.remainders.append((h, self.norm(ahead - here - h * self.slope)))

    @property
    def rate(self) -> float | None:
        """The order of the Taylor remainder, or None if f is linear to rounding."""
        if len(self.remainders) < 2:
            return None
        (coarse, large), (fine, small) = self.remainders[-2:]
        if small <= 1e-9 * fine * self.norm(self.slope) or not large:
            return None
        return float(np.log(large / small) / np.log(coarse / fine))


def directions(engine: Runner, count: int) -> tuple[Array, Array]:
    """Return seeded blocks of changes in z and in θ, each about as large as what it changes."""
    z, theta = (
        # The offset gives them a smooth part, which is what data see.
        inputs.typical()[:, None] * (0.5 + inputs.space.random(count, seed=1)) / 2
        for inputs in (engine.program.controls, engine.program.parameters)
    )
    return z, theta


def asymmetry(engine: Runner, point: Linearization) -> float:
    """Return |uᵀHv − vᵀHu| for two random directions, relative to the size of such products."""
    space = engine.controls
    block, _ = directions(engine, 2)
    images = hessian(point, block)
    products = space.inner(block, images)
    scale = max(np.abs(products).max(), np.sqrt(space.sum(np.sum((block * images) ** 2))))
    return float(abs(products[0, 1] - products[1, 0]) / scale) if scale else 0.0


def compare(
    engine: Runner,
    point: Linearization,
    steps: Sequence[float],
    passes: Callable[[Test[Linearization]], bool],
) -> list[Test[Linearization]]:
    """Test all first and mixed derivatives, with ever smaller steps until they pass."""
    Z = engine.controls
    T = engine.parameters
    dz, dtheta = directions(engine, 1)
    v = dz[:, 0]
    t = dtheta[:, 0]
    misfit, transposed = point.action(dz)

    def objective(at: Linearization) -> Array:
        return np.array([at.objective])

    def size(x: Array) -> float:
        return float(abs(x[0]))

    along_z = [
        Test("gradient", objective, np.array([Z.inner(point.gradient, v)]), size),
        Test("Hessian", lambda at: at.gradient, hessian(point, dz, misfit)[:, 0], Z.norm),
    ]
    lines = [(along_z, v, 0 * t)]
    if T.size:
        along_z.append(Test("Bᵀ", lambda at: at.parameter_gradient, transposed[:, 0], T.norm))
        slope = np.array([T.inner(point.parameter_gradient, t)])
        along_theta = [
            Test("gradient in θ", objective, slope, size),
            Test("B", lambda at: at.gradient, point.mixed(dtheta)[:, 0], Z.norm),
        ]
        lines.append((along_theta, 0 * v, t))
    for tests, v, t in lines:
        for h in steps:
            try:
                behind, ahead = (
                    engine.fresh(point.z + s * v, point.theta + s * t) for s in (-h, h)
                )
                for test in tests:
                    test.add(h, (behind, point, ahead))
            except SolveError:
                continue
            if all(map(passes, tests)):
                break
    return [test for tests, _, _ in lines for test in tests]


def first_fault(engine: Runner, point: Linearization, *, one_sided: bool = False) -> str | None:
    """Describe the first derivative that differences contradict. One-sided ones find kinks too."""

    def error(test: Test[Linearization]) -> float:
        return test.one_sided if one_sided else test.central

    tolerance = 1e-3 if one_sided else 1e-4
    steps = (1e-3, 1e-5, 1e-7, 1e-9) if one_sided else (1e-3, 1e-5, 1e-7)
    tests = compare(engine, point, steps, lambda test: error(test) <= tolerance)
    for test in tests:
        if not error(test) <= tolerance:
            return f"the {test.name} is off by {error(test):.1e} against finite differences"
    return None

"""The frozen engine: every derivative is sparse algebra on matrices stored at one point."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property

import numpy as np
from pyadjoint import no_annotations

from hdsa_tape.aliases import FunctionSpace, Value
from hdsa_tape.derivatives.engines.engine import Engine, TapeLinearization
from hdsa_tape.derivatives.engines.sampler import Sampler
from hdsa_tape.derivatives.engines.taped_system import TapedSystems
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.graph.hessian import Functional
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.sweeps import gradients
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, PARAMETER, Variable
from hdsa_tape.derivatives.tape.evaluation import Scalars
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.optimality_system import OptimalitySystem
from hdsa_tape.objective.protocol import Forecast
from hdsa_tape.objective.sparse_system import Summand


class FrozenLinearization(TapeLinearization):
    loads: Mapping[Variable, Array] | None = None  # see data_noise.py

    def __init__(
        self, engine: FrozenEngine, z: Array, theta: Array, nominal: bool, near: Point | None
    ) -> None:
        program = engine.program
        self.systems = engine.systems
        self.made_systems: dict[Hashable, OptimalitySystem] = {}
        point = program.evaluator.point(z, None if nominal else theta, program.graph.nodes, near)
        super().__init__(program, z, theta, point)
        self.objective = program.problem.scale * float(self.point[program.graph.objective][0])

    @cached_property
    @no_annotations
    def _misfit(self) -> Functional:
        program = self.program
        seeds = {program.graph.objective: program.problem.scale}
        graph = program.graph
        directions = program.budget.directions
        with np.errstate(all="ignore"):
            return Functional(
                graph.nodes, self.point, seeds, self._weights, directions, graph.shots, self.loads
            )

    @property
    def _parts(self) -> list[Functional]:
        return (
            [self._misfit, self._regularization_part]
            if self._regularization_part
            else [self._misfit]
        )

    @cached_property
    def gradient(self) -> Array:
        parts = [self.program.controls.restrict(part.gradient, 1) for part in self._parts]
        return self._finite("the gradient", np.sum(parts, axis=0)[:, 0])

    @cached_property
    @no_annotations
    def parameter_gradient(self) -> Array:
        parts = [self.program.parameters.restrict(part.sweep(ACTIVE), 1) for part in self._parts]
        return self._finite("the gradient in θ", np.sum(parts, axis=0)[:, 0])

    def _hessian(
        self, block: Array, source: int, targets: int, gauss_newton: bool
    ) -> tuple[Array, Array]:
        controls = self.program.controls
        parameters = self.program.parameters
        width = block.shape[1]
        seeds = (controls if source == CONTROL else parameters).expand(block)
        rows = self._misfit.hessian(seeds, source, targets, gauss_newton)
        z = controls.restrict(rows, width)
        theta = np.zeros((parameters.space.local_size, width))
        if targets & PARAMETER:
            theta = parameters.restrict(rows, width)
        if (
            self._regularization_part
            and (source | targets) & PARAMETER
            and any(x.sources & PARAMETER for x in self._weights)
        ):
            rows = self._regularization_part.hessian(seeds, source, targets)
            if targets & PARAMETER:
                theta += parameters.restrict(rows, width)
            if source == PARAMETER:
                z += controls.restrict(rows, width)
        return z, theta

    def misfit_term(self, gauss_newton: bool) -> Summand:
        """Return H_M with its matrix."""
        return self.systems.misfit(self._misfit, gauss_newton)

    def optimality_system(self, gauss_newton: bool = False) -> OptimalitySystem | None:
        if self.systems.cost is None or self.regularization is None:
            return None
        if gauss_newton not in self.made_systems:
            misfit = self.misfit_term(gauss_newton)
            self.made_systems[gauss_newton] = self.systems.at(misfit, self.regularization)
        return self.made_systems[gauss_newton]

    @no_annotations
    def _taped_forecasts(self, keys: Sequence[str]) -> dict[str, Forecast]:
        found: dict[str, Forecast] = {}
        width = self.program.budget.gradients
        for start in range(0, len(keys), width):
            found |= self._in_one_sweep(keys[start : start + width])
        return found

    def _in_one_sweep(self, keys: Sequence[str]) -> dict[str, Forecast]:
        program = self.program
        scalars = [program.graph.quantities[key] for key in keys]
        nodes = ancestry(program.graph.all_nodes, scalars, hints=True)
        program.evaluator.extend(self.point, nodes)
        adjoints = gradients(nodes, self.point, scalars, ACTIVE)
        by_z = program.controls.restrict(adjoints, len(keys)).T.copy()
        by_theta = program.parameters.restrict(adjoints, len(keys)).T.copy()
        found = {}
        for key, scalar, *slopes in zip(keys, scalars, by_z, by_theta, strict=True):
            finite = (self._finite(f"the derivative of {key!r}", slope) for slope in slopes)
            found[key] = Forecast(float(self.point[scalar][0]), *finite)
        return found

    def _values(self, variables: Sequence[Value]) -> list[Array]:
        taped = self.program.values.variables
        return [
            self.point[taped[v][0]] if v in taped else to_arrays(v.saved_output)[0]
            for v in variables
        ]

    def misfit_factors(self) -> list[float]:
        program = self.program
        multipliers = {node.outputs[0]: node.multipliers[0] for node in program.graph.nodes}
        # The multiplier of an explicit node is the adjoint of its output.
        adjoints: dict[Variable, float] = {}
        misfits = [program.variable_of(watch) for watch in program.misfits()]
        for part in self._parts:
            for misfit in multipliers.keys() & misfits:
                if (adjoint := part.point.values.get(multipliers[misfit])) is not None:
                    adjoints[misfit] = adjoints.get(misfit, 0.0) + float(adjoint[0])
        return [np.nan if misfit is None else adjoints.get(misfit, 0.0) for misfit in misfits]

    def sampler(self, wanted: Sequence[tuple[Watch, FunctionSpace]]) -> Sampler:
        return Sampler(self.program, self.point, wanted)

    def commit(self) -> None:
        self.program.evaluator.extend(self.point, self.program.graph.all_nodes)
        self.program.values.write(self.point)


class FrozenEngine(Engine):
    engine = "frozen"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.systems = TapedSystems(program)

    @no_annotations
    def scalars(self, z: Array, theta: Array, near: Point | None = None) -> Scalars:
        return self.program.runs.scalars(z, theta, near)

    def evaluate(
        self, z: Array, theta: Array, nominal: bool, near: Point | None = None
    ) -> FrozenLinearization:
        return FrozenLinearization(self, z, theta, nominal, near)

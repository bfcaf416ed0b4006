"""The replay engine: stock pyadjoint behind the same interface.

Each linearisation owns a set of checkpoints and adjoints, which it puts on the user's blocks for as
long as a sweep takes. H_R, which pyadjoint cannot solve with, comes from R's part of the graph.
"""

from __future__ import annotations

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from pyadjoint import (
    AdjFloat,
    Block,
    Control,
    Tape,
    compute_derivative,
    compute_hessian,
    no_annotations,
    set_working_tape,
)
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Value
from hdsa_tape.derivatives.engines.engine import Engine, TapeLinearization
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, is_numeric, to_arrays
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.derivatives.tape.blocks.foreign_block import stock_errors
from hdsa_tape.derivatives.tape.borrowing import TapeState, borrowed
from hdsa_tape.derivatives.tape.evaluation import Scalars
from hdsa_tape.derivatives.tape.model_function import quantity_label
from hdsa_tape.derivatives.tape.objects import from_arrays
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.objective.protocol import Forecast


def _between(
    blocks: Sequence[Block], leaves: Collection[BlockVariable], outputs: Collection[BlockVariable]
) -> list[Block]:
    """Return the blocks on a path from the leaves to the outputs."""
    moving = set(leaves)
    needed = set(outputs)
    kept = []
    for block in blocks:
        if not moving.isdisjoint(block.get_dependencies()):
            moving.update(block.get_outputs())
    for block in reversed(blocks):
        wanted = needed.intersection(block.get_outputs()).difference(leaves)
        if not moving.isdisjoint(wanted):
            kept.append(block)
            needed.update(block.get_dependencies())
    return kept[::-1]


@contextmanager
def _independence_allowed() -> Iterator[None]:
    """Drop pyadjoint's warning of a zero derivative, which each sweep would repeat.

    J need not depend on every parameter, nor a forecast on every input.
    """

    def is_kept(record: logging.LogRecord) -> bool:
        return "is the functional independent of the control" not in str(record.msg)

    logging.root.addFilter(is_kept)
    try:
        yield
    finally:
        logging.root.removeFilter(is_kept)


class ReplayLinearization(TapeLinearization):
    def __init__(self, engine: ReplayEngine, z: Array, theta: Array, nominal: bool) -> None:
        program = engine.program
        self._engine = engine
        needs = program.regularization.needs if program.regularization else []
        super().__init__(
            program, z, theta, program.evaluator.point(z, None if nominal else theta, needs)
        )
        self._state: TapeState | None = None
        with self._on_tape():
            for variable, fields in engine.leaves.items():
                variable._checkpoint = from_arrays(variable.output, [self.point[x] for x in fields])
            for block in engine.blocks:
                for output in block.get_outputs():
                    # pyadjoint solves into a checkpoint that is a Function, which is the user's.
                    if isinstance(output.checkpoint, FUNCTIONS) and is_numeric(output.output):
                        output._checkpoint = output.checkpoint.copy(deepcopy=True)
                block.reset()
                block.recompute()
            self.objective = program.problem.scale * float(
                program.problem.scalars["J"].block_variable.saved_output
            )
            self.scalars = {
                k: float(x.block_variable.saved_output) for k, x in program.problem.scalars.items()
            }
            self._state = TapeState(engine.blocks)

    @contextmanager
    def _on_tape(self) -> Iterator[Tape]:
        blocks = self._engine.blocks
        with (
            borrowed(blocks),
            stock_errors("stock pyadjoint"),
            _independence_allowed(),
            set_working_tape(Tape(blocks)) as tape,
        ):
            if self._state is not None:
                self._state.restore()
            yield tape

    def _collect(self, values: Sequence[Value]) -> Blocks:
        pairs = zip(self._engine.leaves.values(), values, strict=True)
        return {
            x: a[:, None]
            for fields, value in pairs
            for x, a in zip(fields, to_arrays(value), strict=True)
        }

    def _derivative(self, scalar: AdjFloat, tape: Tape) -> Blocks:
        controls = self._engine.stock_controls
        return self._collect(compute_derivative(scalar, controls, tape=tape))

    @cached_property
    def _gradients(self) -> Blocks:
        with self._on_tape() as tape:
            gradients = self._derivative(self.program.problem.scalars["J"], tape)
            self._state = TapeState(self._engine.blocks)
        return {x: self.program.problem.scale * block for x, block in gradients.items()}

    @cached_property
    def gradient(self) -> Array:
        return self._finite(
            "the gradient", self.program.controls.restrict(self._gradients, 1)[:, 0]
        )

    @cached_property
    def parameter_gradient(self) -> Array:
        return self.program.parameters.restrict(self._gradients, 1)[:, 0]

    def _hessian(
        self, block: Array, source: int, targets: int, gauss_newton: bool
    ) -> tuple[Array, Array]:
        if gauss_newton:
            raise InputError("the Gauss–Newton Hessian needs the frozen engine")
        program = self.program
        width = block.shape[1]
        seeds = (program.controls if source == CONTROL else program.parameters).expand(block)
        # pyadjoint's Hessian reads the adjoints of an earlier derivative, and ignores the scale.
        rows = {x: np.zeros((len(gradient), width)) for x, gradient in self._gradients.items()}
        with self._on_tape() as tape:
            for j in range(width):
                direction = [
                    from_arrays(variable.output, [_column(seeds, x, j) for x in fields])
                    for variable, fields in self._engine.leaves.items()
                ]
                controls = self._engine.stock_controls
                found = compute_hessian(
                    program.problem.scalars["J"], controls, direction, tape=tape
                )
                for x, column in self._collect(found).items():
                    rows[x][:, j] = program.problem.scale * column[:, 0]
        z = program.controls.restrict(rows, width)
        if source == CONTROL and self.regularization:
            z -= self.regularization.apply(block)
        return z, program.parameters.restrict(rows, width)

    def _taped_forecasts(self, keys: Sequence[str]) -> dict[str, Forecast]:
        return {key: self._by_replay(key) for key in keys}

    def _by_replay(self, name: str) -> Forecast:
        program = self.program
        quantity = program.problem.scalars[quantity_label(name)]
        with self._on_tape() as tape:
            for block in self._engine.blocks:
                block.adj_state = None
            slopes = self._derivative(quantity, tape)
            value = quantity.block_variable.saved_output
        z, theta = (
            inputs.restrict(slopes, 1)[:, 0] for inputs in (program.controls, program.parameters)
        )
        return Forecast(float(value), z, theta)

    def _values(self, variables: Sequence[Value]) -> list[Array]:
        with self._on_tape():
            return [to_arrays(variable.saved_output)[0] for variable in variables]

    def misfit_factors(self) -> list[float]:
        program = self.program
        _ = self._gradients  # its sweep leaves the adjoints
        with self._on_tape():
            return [
                np.nan
                if program.variable_of(watch) is None
                else program.problem.scale * float(watch.results[0].adj_value or 0.0)
                for watch in program.misfits()
            ]

    def commit(self) -> None:
        blocks = self._engine.blocks
        written = [
            *self.program.controls.leaves,
            *(y for block in blocks for y in block.get_outputs()),
        ]
        with self._on_tape():
            values = {
                variable: variable.checkpoint.copy(deepcopy=True)
                if isinstance(variable.checkpoint, FUNCTIONS)
                else variable.checkpoint
                for variable in written
            }
        for variable, value in values.items():
            variable._checkpoint = value
        self.program.values.note_written(values)


def _column(seeds: Blocks, x: Variable, j: int) -> Array:
    return seeds[x][:, j] if x in seeds else np.zeros(x.layout.local_size)


class ReplayEngine(Engine):
    engine = "replay"

    def __init__(self, program: Program) -> None:
        super().__init__(program)
        self.leaves = program.problem.leaves
        outputs = [scalar.block_variable for scalar in program.problem.scalars.values()]
        self.blocks = _between(program.problem.history.blocks, self.leaves, outputs)
        self.stock_controls = []
        for variable in self.leaves:
            control = Control(variable.output)
            control.block_variable = variable
            self.stock_controls.append(control)

    @no_annotations
    def scalars(self, z: Array, theta: Array, near: Point | None = None) -> Scalars:
        return self.evaluate(z, theta, False).scalars

    def evaluate(
        self, z: Array, theta: Array, nominal: bool, near: Point | None = None
    ) -> ReplayLinearization:
        return ReplayLinearization(self, z, theta, nominal)

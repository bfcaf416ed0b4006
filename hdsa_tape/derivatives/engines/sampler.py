"""Watched states at new points, with their tangent and adjoint."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
from firedrake.interpolation import InterpolateOptions
from pyadjoint import no_annotations

from hdsa_tape.aliases import FunctionSpace
from hdsa_tape.derivatives.equations.interpolation import (
    Interpolation,
    InterpolationTemplate,
    expression_key,
)
from hdsa_tape.derivatives.graph.node import ancestry
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sweeps import backward, forward, scheduled
from hdsa_tape.derivatives.graph.variable import ACTIVE
from hdsa_tape.derivatives.tape.program import Program
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import TapeError
from hdsa_tape.linalg.space import Array


class Sampler:
    """The interpolants of some watches, each in its space, linearised at one point.

    Attributes
    ----------
    values
        This rank's coefficients of each.
    """

    @no_annotations
    def __init__(
        self, program: Program, point: Point, wanted: Sequence[tuple[Watch, FunctionSpace]]
    ) -> None:
        self._program = program
        self._point = point
        templates: dict[Hashable, InterpolationTemplate] = {}
        nodes = []
        layouts = program.problem.layouts
        options = vars(InterpolateOptions())
        for watch, space in wanted:
            if watch.failure is not None:
                raise TapeError(f"the state cannot be read at new points, as {watch.failure}")
            layout = layouts.field(space)
            if (key := (expression_key(watch.expression), layout)) not in templates:
                templates[key] = InterpolationTemplate(watch.expression, layout, layouts, options)
            nodes.append(Interpolation(templates[key], watch.inputs))
        self._outputs = [node.outputs[0] for node in nodes]
        self._nodes = ancestry([*program.graph.every_node, *nodes], self._outputs, hints=True)
        program.evaluator.extend(point, self._nodes)
        self.values = [point[y] for y in self._outputs]

    @no_annotations
    def tangent(self, dz: Array, dtheta: Array) -> list[Array]:
        """Return the change of each for a block of directions."""
        program = self._program
        width = dz.shape[1]
        script = Script(self._point, width)
        blocks = Blocks()
        for x, seed in (program.controls.expand(dz) | program.parameters.expand(dtheta)).items():
            blocks[x] = script.block(x)
            blocks[x][...] = seed
        forward(scheduled(self._nodes, script), script, blocks, set(self._outputs))
        return [
            np.array(blocks[y]) if y in blocks else np.zeros((y.layout.local_size, width))
            for y in self._outputs
        ]

    @no_annotations
    def adjoint(self, loads: Sequence[Array]) -> tuple[Array, Array]:
        """Apply the transpose of `tangent`, and return the rows of z and of θ."""
        program = self._program
        width = loads[0].shape[1]
        script = Script(self._point, width)
        blocks = Blocks()
        for y, load in zip(self._outputs, loads, strict=True):
            blocks[y] = script.block(y)
            blocks[y][...] = load
        backward(scheduled(self._nodes, script), script, blocks, ACTIVE)
        script.settle(blocks)
        return program.controls.restrict(blocks, width), program.parameters.restrict(blocks, width)

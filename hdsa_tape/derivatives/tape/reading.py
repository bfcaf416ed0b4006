"""What a tape was read as: all that the checks need."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from pyadjoint import AdjFloat, Block

from hdsa_tape.derivatives.graph.memory_budget import Allowance
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable
from hdsa_tape.derivatives.tape.audit import Audit
from hdsa_tape.derivatives.tape.corrections import Corrections
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.linalg.space import Array


@dataclass(frozen=True)
class TapeReading:
    """A graph, with the tape that it came from.

    Attributes
    ----------
    nodes
        Those that the scalars depend on.
    scalars, outputs
        J, R and the quantities by name: the user's AdjFloats, and their variables.
    audit
        What was noticed of the blocks.
    room
        The bytes that a check may spend on matrices.
    corrections
        The checks' estimates of what iterative solves give.
    """

    reader: Reader
    nodes: Sequence[Node]
    scalars: Mapping[str, AdjFloat]
    outputs: Mapping[str, Variable]
    audit: Audit
    room: float
    corrections: Corrections

    def point(self, leaves: Mapping[Variable, Array], near: Point | None = None) -> Point:
        """Return a new layer that holds these values of the controls and parameters."""
        point = self.reader.base.layer(ACTIVE, Allowance(self.room))
        point.values.update(leaves)
        point.near = near
        return point

    def run(
        self,
        leaves: Mapping[Variable, Array],
        nodes: Sequence[Node] | None = None,
        near: Point | None = None,
    ) -> Point:
        """Evaluate the graph, or some of it, at these values. Keep the values, and no matrix."""
        point = self.point(leaves, near)
        run(self.nodes if nodes is None else nodes, point)
        return self.point(point.values)

    def leaves(self) -> dict[Variable, Array]:
        """Return the values that the controls and parameters have on the tape."""
        groups = self.reader.leaves.values()
        return {x: self.reader.recorded[x] for variables in groups for x in variables}

    def blocks(self) -> list[Block]:
        """Return the blocks that the nodes were read from."""
        return list(dict.fromkeys(self.reader.origins[node] for node in self.nodes))

    def values(self, point: Point) -> Array:
        """Return the scalars at a point."""
        return np.concatenate([point[y] for y in self.outputs.values()])

"""Run a graph at any z and θ."""

from __future__ import annotations

from collections.abc import Sequence
from hashlib import sha256

from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import differs
from hdsa_tape.derivatives.equations.solve import run_as_user
from hdsa_tape.derivatives.graph.memory_budget import Allowance, MemoryBudget
from hdsa_tape.derivatives.graph.node import Node, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, PARAMETER, Variable
from hdsa_tape.derivatives.tape.fixed_inputs import FixedInputs
from hdsa_tape.derivatives.tape.inputs import Inputs
from hdsa_tape.derivatives.tape.model_graph import ModelGraph
from hdsa_tape.linalg.space import Array

Scalars = dict[str, float]
"""J before its scale, R and the quantities, by label."""


class Evaluator:
    """Makes points in layers: constants, then what depends on θ alone, then what depends on z.

    The layer of the nominal θ is kept, with its matrices, until the tape holds another θ.

    Attributes
    ----------
    generation
        Counts the changes of the parameters' taped values.
    """

    def __init__(
        self,
        controls: Inputs,
        parameters: Inputs,
        base: Point,
        budget: MemoryBudget,
        fixed: FixedInputs,
    ) -> None:
        self.comm = controls.space.comm
        self.generation = 0
        self._controls = controls
        self._parameters = parameters
        self._base = base
        self._budget = budget
        self._fixed = fixed
        self._nominal: Point | None = None

    def current(self) -> Array:
        """Return the controls' taped values, and take the parameters' as nominal."""
        self._fixed.require_meshes()
        taped = self._parameters.taped()
        nominal = self._nominal
        if nominal is None or differs([nominal[x] for x in taped], list(taped.values()), self.comm):
            self._nominal = self._base.layer(PARAMETER)
            self._nominal.values.update(taped)
            self.generation += 1
        blocks = {x: value[:, None] for x, value in self._controls.taped().items()}
        return self._controls.restrict(blocks, 1)[:, 0]

    def point(
        self, z: Array, theta: Array | None, nodes: Sequence[Node], near: Point | None = None
    ) -> Point:
        """Evaluate these nodes at (z, θ), where θ = None is nominal.

        Nonlinear solves start from their solutions in `near`, if it is given.
        """
        if self._nominal is None:
            self.current()
        below = self._nominal or self._base
        allowance = self._budget.point_allowance()
        if theta is not None:
            changes = self._parameters.expand(theta)
            nominal = below
            below = self._base.layer(PARAMETER, allowance)
            below.values.update({x: nominal[x] + change for x, change in changes.items()})
        point = below.layer(CONTROL, allowance)
        point.values.update(self._controls.expand(z))
        point.near = near
        self.extend(point, nodes)
        point.near = None
        point.latest.clear()
        return point

    def extend(self, point: Point, nodes: Sequence[Node]) -> None:
        """Evaluate those of the nodes that a point from `point` lacks."""
        self._fixed.require_meshes()
        below = point.parent or point
        on_z = [node for node in nodes if node.sources & CONTROL]
        on_theta = [node for node in nodes if not node.sources & CONTROL]
        for part, layer in ((on_theta, below), (on_z, point)):
            run([node for node in part if node.outputs[0] not in layer.values], layer)

    def scratch(self, z: Array, theta: Array) -> Point:
        """Return a single layer that holds (z, θ), and that will keep no matrix."""
        self._fixed.require_meshes()
        point = self._base.layer(ACTIVE, Allowance(0))
        point.values.update(self._leaves_at(z, theta))
        return point

    def inputs_at(self, z: Array, theta: Array) -> dict[BlockVariable, list[Array]]:
        """Return the values of the user's controls and parameters."""
        values = self._leaves_at(z, theta)
        leaves = {**self._controls.leaves, **self._parameters.leaves}
        return {leaf: [values[x] for x in variables] for leaf, variables in leaves.items()}

    def _leaves_at(self, z: Array, theta: Array) -> dict[Variable, Array]:
        changes = self._parameters.expand(theta)
        nominal = self._parameters.taped()
        return self._controls.expand(z) | {x: nominal[x] + changes[x] for x in nominal}


class WholeRuns:
    """Runs of a whole graph for the sake of its scalars, which the checks compare."""

    def __init__(self, evaluator: Evaluator, graph: ModelGraph) -> None:
        self.graph = graph
        self._evaluator = evaluator
        self._known: dict[bytes, Scalars] = {}

    def point(
        self, z: Array, theta: Array, near: Point | None = None, *, as_user: bool = False
    ) -> Point:
        """Run with our solvers, which start from the solutions in `near`, or with the user's."""
        point = self._evaluator.scratch(z, theta)
        point.near = near
        if as_user:
            run_as_user(self.graph.all_nodes, point)
        else:
            run(self.graph.all_nodes, point)
        return point

    def scalars(
        self, z: Array, theta: Array, near: Point | None = None, *, as_user: bool = False
    ) -> Scalars:
        """Return the scalars of such a run."""
        known = None if as_user else self._known.get(self._key(z, theta))
        return known or self.scalars_in(self.point(z, theta, near, as_user=as_user))

    def remember(self, z: Array, theta: Array, point: Point) -> None:
        """Keep the scalars of a run with our solvers that has been made anyway."""
        self._known[self._key(z, theta)] = self.scalars_in(point)

    def scalars_in(self, point: Point) -> Scalars:
        return {label: float(point[y][0]) for label, y in self.graph.outputs.items()}

    def _key(self, z: Array, theta: Array) -> bytes:
        generation = bytes([self._evaluator.generation % 256])
        unsigned_zeros = theta + 0.0
        local = sha256(z.tobytes() + unsigned_zeros.tobytes() + generation).digest()
        return b"".join(self._evaluator.comm.allgather(local))

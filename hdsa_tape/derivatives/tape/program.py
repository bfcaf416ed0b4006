"""A taped problem as a graph from (z, θ) to J, R and the quantities of interest."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional

from hdsa_tape.derivatives.equations.arrays import differs, is_numeric
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.graph.memory_budget import Allowance, Budget
from hdsa_tape.derivatives.graph.node import Node, ancestry, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import CONTROL, PARAMETER, Variable
from hdsa_tape.derivatives.tape.borrowing import block_variables, forget_jacobians
from hdsa_tape.derivatives.tape.checks import recorded_run
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.inputs import Input, Inputs, Modes
from hdsa_tape.derivatives.tape.objects import from_arrays, name_of
from hdsa_tape.derivatives.tape.reading import Reading
from hdsa_tape.derivatives.tape.reduced_functional import communicator, controls_of, refuse_pruned
from hdsa_tape.derivatives.tape.regularization import RegularizationTerms
from hdsa_tape.derivatives.tape.tape_reader import Reader, Unreadable
from hdsa_tape.derivatives.tape.walk import walk
from hdsa_tape.errors import InputError, TapeError, UnsupportedError
from hdsa_tape.linalg.space import Array

_UNREACHED = (
    "Make its Control from the very Function that the forms use, after its last assignment and "
    "before anything overwrites it, and use it while annotating. An AdjFloat in a form becomes a "
    "plain number; use a Function in the Real space there."
)


class Program:
    """The graph, checked against what the tape recorded.

    Attributes
    ----------
    nodes
        The nodes that J depends on; `all_nodes` adds those of R and of the quantities.
    unsupported
        Why the frozen engine cannot run it, if it cannot.
    """

    def __init__(
        self,
        functional: ReducedFunctional,
        regularization: AdjFloat | None,
        parameters: Mapping[str, Modes],
        quantities: Mapping[str, AdjFloat],
        memory_budget: float | str | None,
    ) -> None:
        self.functional, self.scale = functional, float(functional.scale)
        self.comm = communicator(functional)
        self.layouts, self.budget = Layouts(self.comm), Budget(self.comm, memory_budget)
        self.controls = Inputs(self.comm, controls_of(functional, self.layouts), CONTROL)
        thetas = [
            Input(name, p.control, self.layouts, basis=p.basis, locations=p.locations)
            for name, p in parameters.items()
        ]
        self.parameters = Inputs(self.comm, thetas, PARAMETER)
        self.leaves = {**self.controls.leaves, **self.parameters.leaves}
        self._refuse_repeats()
        named = {f"the quantity {name!r}": Q for name, Q in quantities.items()}
        named = {"J": functional.functional, "R": regularization, **named}
        self.scalars = {name: scalar for name, scalar in named.items() if scalar is not None}
        self._history = History(functional.tape)
        self.blocks = self._history.blocks

        if parameters:
            refuse_pruned(functional)
        reader = self._read(undo=False)
        try:
            self._verify(reader)
        except TapeError as error:
            if reader.history.overwritten <= reader.history.produced:
                raise
            reader = self._read(undo=True)
            try:
                self._verify(reader)
            except TapeError:
                raise error from None
        self.quantities = {name: self._variable(reader, Q) for name, Q in quantities.items()}
        self.regularization = None
        if regularization is not None:
            self.regularization = RegularizationTerms(
                self.all_nodes, self.objective, self.scale, self.outputs["R"]
            )
        self._refuse_unreached()
        self._remember(reader)

    def _refuse_repeats(self) -> None:
        if len(self.controls.leaves) < len(self.controls.members):
            raise InputError("the ReducedFunctional lists one control twice")
        for member in self.parameters.members:
            if member.variable in self.controls.leaves:
                raise InputError(f"{member.name!r} is a control, so it cannot be a parameter too")

    def _variable(self, reader: Reader, scalar: AdjFloat) -> Variable:
        return reader.value(scalar.block_variable)[0]

    def _read(self, *, undo: bool) -> Reader:
        self.base = Point(0, None, Allowance(self.budget.limit / 2, self.budget))
        limit = self.budget.factor_limit
        reader = Reader(
            self._history, self.leaves, self.layouts, self.base, factor_limit=limit, undo=undo
        )
        self._doubts = walk(reader).doubts
        for name, scalar in self.scalars.items():
            if scalar.block_variable not in reader.history.produced | self.leaves.keys():
                raise TapeError(
                    f"{name} is not on the ReducedFunctional's tape. Call continue_annotation() "
                    "before the forward run, and do not convert it with float()."
                )
        self.outputs = {
            name: self._variable(reader, scalar) for name, scalar in self.scalars.items()
        }
        self.objective = self.outputs["J"]
        self.all_nodes = ancestry(reader.nodes, self.outputs.values(), hints=True)
        self.nodes = ancestry(self.all_nodes, [self.objective], hints=True)
        errors = [node.error for node in self.all_nodes if isinstance(node, Unreadable)]
        for error in errors:
            if not isinstance(error, UnsupportedError):
                raise error
        self.unsupported = str(errors[0]) if errors else None
        return reader

    def _verify(self, reader: Reader) -> None:
        self.budget.reserve(sum(y.layout.size for node in self.all_nodes for y in node.outputs))
        if self.unsupported is None:
            room = self.budget.for_matrices / 2
            recorded_run.verify(
                Reading(reader, self.all_nodes, self.scalars, self.outputs, self._doubts, room)
            )

    def _refuse_unreached(self) -> None:
        def inputs_of(nodes: Sequence[Node]) -> set[Variable]:
            used = ancestry(nodes, [self.objective], hints=False)
            return {self.objective, *(x for node in used for x in node.inputs)}

        reached = inputs_of(self.nodes)
        for kind, inputs in (("control", self.controls), ("parameter", self.parameters)):
            for member in inputs.members:
                if reached.isdisjoint(inputs.leaves[member.variable]):
                    raise TapeError(
                        f"the {kind} {member.name!r}, {name_of(member.owner)}, does not reach J "
                        f"on the tape. {_UNREACHED}"
                    )
        if self.regularization is not None:
            terms = self.regularization.terms
            misfit = [node for node in self.nodes if terms.isdisjoint(node.outputs)]
            if inputs_of(misfit).isdisjoint(self.controls.variables):
                raise TapeError(
                    "no control reaches the misfit on the tape: J depends on z through the "
                    f"regularization alone. {_UNREACHED}"
                )

    def _remember(self, reader: Reader) -> None:
        """Keep what is needed of the reader: where to write results, and what it took as fixed."""
        known = {y for node in self.all_nodes for y in node.outputs}
        known.update(self.controls.variables, self.parameters.variables)
        self.taped = {
            variable: own
            for variable, own in reader.values.items()
            if is_numeric(variable.output)
            and not known.isdisjoint(own)
            and all(x in known or x.value is not None for x in own)
            and variable not in self.parameters.leaves
            and (variable in reader.history.produced or variable in self.controls.leaves)
        }
        self._fixed = {
            variable: variable.checkpoint
            for variable in block_variables(self.blocks)
            if variable not in reader.history.produced
            and variable not in self.leaves
            and is_numeric(variable.output)
        }
        self._nominal: Point | None = None
        self.generation = 0
        """Counts the changes of the parameters' taped values."""

    def is_current(self) -> bool:
        """Whether every input but the controls and parameters is as it was when it was read."""
        return all(variable.checkpoint is then for variable, then in self._fixed.items())

    def current(self) -> Array:
        """Return the controls' taped values, and take the parameters' as nominal."""
        taped, nominal = self.parameters.taped(), self._nominal
        if nominal is None or differs([nominal[x] for x in taped], list(taped.values()), self.comm):
            self._nominal = self.base.layer(PARAMETER)
            self._nominal.values.update(taped)
            self.generation += 1
        blocks = {x: value[:, None] for x, value in self.controls.taped().items()}
        return self.controls.restrict(blocks, 1)[:, 0]

    def point(self, z: Array, theta: Array | None, nodes: Sequence[Node]) -> Point:
        """Evaluate these nodes at (z, θ), where θ = None is nominal."""
        if self._nominal is None:
            self.current()
        below = self._nominal or self.base
        # The optimiser holds two points at a time.
        share = (self.budget.for_matrices - self.base.store.allowance.used) / 2
        allowance = Allowance(share, self.budget)
        if theta is not None:
            changes, nominal = self.parameters.expand(theta), below
            below = self.base.layer(PARAMETER, allowance)
            below.values.update({x: nominal[x] + change for x, change in changes.items()})
        point = below.layer(CONTROL, allowance)
        point.values.update(self.controls.expand(z))
        self.extend(point, nodes)
        return point

    def extend(self, point: Point, nodes: Sequence[Node]) -> None:
        """Evaluate those of the nodes that a point from `point` lacks."""
        below = point.parent or point
        for node in nodes:
            layer = point if node.sources & CONTROL else below
            if node.outputs[0] not in layer.values:
                run([node], layer)

    def commit(self, point: Point) -> None:
        """Write a point into the tape, so that it holds a consistent run at the new controls."""
        self.extend(point, self.all_nodes)
        values = {
            variable: from_arrays(variable.output, [point[x] for x in own])
            for variable, own in self.taped.items()
        }
        for variable, value in values.items():
            variable._checkpoint = value
        forget_jacobians(self.blocks)

    def is_finite(self, *arrays: Array) -> bool:
        finite = all(np.isfinite(array).all() for array in arrays)
        return finite if self.comm.size == 1 else all(self.comm.allgather(finite))

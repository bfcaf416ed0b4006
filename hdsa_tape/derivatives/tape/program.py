"""A taped problem as a graph from (z, θ) to J, R and the quantities of interest."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from hashlib import sha256
from weakref import WeakSet

import numpy as np
from pyadjoint import AdjFloat, ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import differs, is_numeric, to_arrays
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.solve import Solve, run_as_user, warm_starts
from hdsa_tape.derivatives.graph.compilation import compile_ahead
from hdsa_tape.derivatives.graph.memory_budget import Allowance, MemoryBudget
from hdsa_tape.derivatives.graph.node import Node, ancestry, run
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import ACTIVE, CONTROL, PARAMETER, Variable, sources_of
from hdsa_tape.derivatives.tape import checkpoints
from hdsa_tape.derivatives.tape.bare import replayed
from hdsa_tape.derivatives.tape.bare.applied_conditions import check_applied
from hdsa_tape.derivatives.tape.borrowing import forget_jacobians
from hdsa_tape.derivatives.tape.checks import original_run
from hdsa_tape.derivatives.tape.checks.accuracy_of_solvers import check_end_to_end, check_solvers
from hdsa_tape.derivatives.tape.checks.detached import refuse_detached
from hdsa_tape.derivatives.tape.checks.divergence import first_divergence
from hdsa_tape.derivatives.tape.checks.fill_values import filled_inputs
from hdsa_tape.derivatives.tape.checks.original_run import Outcome
from hdsa_tape.derivatives.tape.checks.probe import Probe, random_move
from hdsa_tape.derivatives.tape.checks.recorded_run import LOOSE
from hdsa_tape.derivatives.tape.checks.self_test import run_self_tests
from hdsa_tape.derivatives.tape.checks.unreached import unreached
from hdsa_tape.derivatives.tape.fixed_inputs import FixedInputs
from hdsa_tape.derivatives.tape.inputs import Input, Inputs, ParameterLike
from hdsa_tape.derivatives.tape.kinds import open_tape
from hdsa_tape.derivatives.tape.model_function import ModelFunction, function_of, quantity_label
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.derivatives.tape.reduced_functional import (
    communicator,
    controls_of,
    experiments_of,
    plain_functional,
    refuse_pruned,
)
from hdsa_tape.derivatives.tape.regularization import RegularizationTerms, is_apart
from hdsa_tape.derivatives.tape.summands import split_off
from hdsa_tape.derivatives.tape.tape_reader import Reader, Unreadable
from hdsa_tape.derivatives.tape.walk import walk
from hdsa_tape.derivatives.tape.watch import Watch
from hdsa_tape.errors import InputError, SolveError, TapeError, UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note


class Program:
    """The graph, checked against what the tape recorded.

    Attributes
    ----------
    nodes
        The nodes that J depends on; `all_nodes` adds those of R and of the quantities.
    unsupported
        Why the frozen engine cannot run it, if it cannot.
    beyond_stock
        Something in it that a replay by stock pyadjoint would miss, if there is any.
    watches, every_node
        The states that sensors were given, and the nodes with those that no scalar depends on.
    function
        The model as a function of these very inputs, if it was given as one.
    move
        A small random move of z and of θ.
    unsized
        The inputs for which that move may be far too small, as the tape cannot tell their size.
    original
        What the inputs were in the user's run, if that is known.
    """

    all_nodes: list[Node]
    unsupported: str | None
    regularization: RegularizationTerms | None
    remarks: list[Note]
    original: dict[BlockVariable, list[Array]]
    anchor: Point | None
    _near: Point | None = None
    _as_read: dict[BlockVariable, list[Array]]

    def __init__(
        self,
        functional: ReducedFunctional,
        regularization: AdjFloat | None,
        parameters: Mapping[str, ParameterLike],
        quantities: Mapping[str, AdjFloat],
        memory_budget: float | str | None,
    ) -> None:
        # One member of an ensemble need not use every input.
        self._whole = experiments_of(functional) is None
        functional = plain_functional(functional)
        self.functional = functional
        self.scale = float(functional.scale)
        self.comm = communicator(functional)
        self.layouts, self.budget = Layouts(self.comm), MemoryBudget(self.comm, memory_budget)
        self.controls = Inputs(self.comm, controls_of(functional, self.layouts), CONTROL)
        thetas = [
            Input(name, p.control, self.layouts, basis=p.basis, locations=p.locations)
            for name, p in parameters.items()
        ]
        self.parameters = Inputs(self.comm, thetas, PARAMETER)
        self.leaves = {**self.controls.leaves, **self.parameters.leaves}
        self._refuse_repeats()
        named = {quantity_label(name): Q for name, Q in quantities.items()}
        named = {"J": functional.functional, "R": regularization, **named}
        self.scalars = {name: scalar for name, scalar in named.items() if scalar is not None}
        self._history, self._audit = open_tape(functional.tape, self.leaves, self.comm)
        for member in (*self.controls.members, *self.parameters.members):
            member.read = self._history.input_value
        self.function = function_of(functional, self.leaves.keys())
        self._scalars: dict[bytes, dict[str, float]] = {}
        self.blocks = self._history.blocks

        if parameters:
            refuse_pruned(functional)
        reading = self._read(undo=False)
        try:
            outcome = self._verify(reading)
        except TapeError as error:
            if self._history.overwritten <= self._history.produced:
                raise
            reading = self._read(undo=True)
            try:
                outcome = self._verify(reading)
            except TapeError:
                raise error from None
        reader = reading.reader
        self.quantities = {name: self._variable(reader, Q) for name, Q in quantities.items()}
        self.regularization = None
        self._remember(reader, outcome)
        if regularization is not None:
            self._find_regularization(self.outputs["R"])
        if self.function is None:  # else a second run says better what is lost
            self.refuse_unreached()
        refuse_detached(reader, self.scalars, self.quantities)
        self._test(reading, outcome)

    def _find_regularization(self, R: Variable) -> None:
        J = self.objective
        terms = set[Variable]()
        if self.unsupported is None and is_apart(self.all_nodes, J, R):
            z = self.current()
            typical = self.controls.typical()
            moves = (0 * z, 0.1 * typical, *(10 * random_move(self.controls, i) for i in (1, 2)))

            def points(nodes: Sequence[Node]) -> list[Point]:
                return [self.point(z + dz, None, nodes) for dz in moves]

            with suppress(SolveError), np.errstate(all="ignore"):
                self.all_nodes, terms = split_off(self.all_nodes, J, R, points)
                self.nodes = ancestry(self.all_nodes, [J], hints=True)
        self.regularization = RegularizationTerms(self.all_nodes, J, self.scale, R, terms)

    def _refuse_repeats(self) -> None:
        if len(self.controls.leaves) < len(self.controls.members):
            raise InputError("the ReducedFunctional lists one control twice")
        for member in self.parameters.members:
            if member.variable in self.controls.leaves:
                raise InputError(f"{member.name!r} is a control, so it cannot be a parameter too")

    def _variable(self, reader: Reader, scalar: AdjFloat) -> Variable:
        return reader.value(scalar.block_variable)[0]

    def _read(self, *, undo: bool) -> TapeReading:
        self.base = Point(0, None, Allowance(self.budget.limit / 2, self.budget))
        self.base.spill, limit = self.budget.spill, self.budget.factor_limit
        reader = Reader(
            self._history, self.leaves, self.layouts, self.base, factor_limit=limit, undo=undo
        )
        audit = self._audit(reader)
        walk(reader, audit, self.scalars["J"].block_variable)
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
        missed = (reader.beyond_stock.get(reader.origins[node]) for node in self.all_nodes)
        self.beyond_stock = next(filter(None, missed), None)
        if self.unsupported is None:
            compile_ahead(self.all_nodes)
        sizes = [y.layout.size for node in self.all_nodes for y in node.outputs]
        self.budget.reserve(sizes, scheduled=self._history.scheduled)
        room = self.budget.for_matrices / 2
        return TapeReading(reader, self.all_nodes, self.scalars, self.outputs, audit, room)

    def _verify(self, reading: TapeReading) -> Outcome:
        if self.unsupported is None and self._history.replayed:
            return replayed.verify(reading)
        if self.unsupported is None:
            return original_run.verify(reading)
        return Outcome(None if self._history.replayed else reading.leaves())

    def _test(self, reading: TapeReading, outcome: Outcome) -> None:
        """Make the checks that need a point other than the recorded one, and note the outcome."""
        self.move = random_move(self.controls, 1), random_move(self.parameters, 2)
        self.unsized: list[Input] = []
        z = self.current()
        ledger = self._history.ledger
        if self.unsupported is None:
            probe = Probe(reading, self.controls, self.parameters)
            self.move = (probe.dz, probe.dtheta)
            self.unsized = probe.unsized
            self.anchor = reading.point(warm_starts(self.all_nodes, probe.nominal))
            for at, point in (
                ((z, 0 * probe.dtheta), probe.nominal),
                ((z + probe.dz, probe.dtheta), probe.moved),
            ):
                if point is not None:
                    self._scalars[self._key(*at)] = self._named(point)
            check_applied(reading, probe, outcome.start)
            run_self_tests(reading, probe, outcome.solvers)
            if outcome.solvers.node and outcome.solvers.error > LOOSE:
                self._check_solvers(z, outcome.solvers.node, LOOSE)
            self.remarks += outcome.solvers.remarks
            self.check_truncated(z)
            check_end_to_end(reading, probe, outcome)
        if outcome.start is not None:
            ledger.checked.update(scalar.block_variable for scalar in self.scalars.values())
        for variable, now in self._as_read.items():
            if variable in self.original:
                ledger.original.setdefault(variable, self.original[variable])
            ledger.settled.setdefault(
                variable, now if self._history.replayed else self.original[variable]
            )

    def _check_solvers(self, z: Array, culprit: Node, share: float) -> None:
        dz, dtheta = self.move
        with suppress(SolveError):
            here, ours, theirs = (
                np.array(list(scalars.values()))
                for scalars in (
                    self.scalars_at(z, 0 * dtheta),
                    self.scalars_at(z + dz, dtheta),
                    self.scalars_at(z + dz, dtheta, as_user=True),
                )
            )
            check_solvers(ours, theirs, np.abs(ours - here), culprit, share)

    def check_truncated(self, z: Array) -> None:
        """Refuse a Newton solver with a fixed number of steps, unless those suffice near z."""
        culprit = next((n for n in self.all_nodes if isinstance(n, Solve) and n.is_truncated), None)
        if culprit is not None and self.unsupported is None:
            self._check_solvers(z, culprit, 1e-5)

    def unreached(self) -> dict[str, str]:
        """Return, by input, why it is refused if J does not depend on it."""
        terms = self.regularization.terms if self.regularization else None
        return unreached(self.nodes, self.objective, self.controls, self.parameters, terms)

    def only_in_regularization(self) -> set[str]:
        """Return the parameters that reach J through R alone, if at all."""
        terms = self.regularization.terms if self.regularization else set()
        others = [node for node in self.nodes if terms.isdisjoint(node.outputs)]
        read = {x for node in ancestry(others, [self.objective], hints=False) for x in node.inputs}
        members = self.parameters.members
        return {m.name for m in members if read.isdisjoint(self.leaves[m.variable])}

    def misfits(self) -> list[Watch]:
        """Return the watches whose misfit J holds."""
        held = self._history.upstream(self.scalars["J"].block_variable) if self.watches else ()
        return [watch for watch in self.watches if watch.results and watch.results[0] in held]

    def refuse_unreached(self) -> None:
        for refusal in self.unreached().values() if self._whole else ():
            raise TapeError(refusal)

    def _remember(self, reader: Reader, outcome: Outcome) -> None:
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
        self.fixed = FixedInputs(reader, self.leaves, self.comm, meshes=not self.unsupported)
        self._evolved = {
            v for v, own in reader.values.items() if sources_of(own)
        } - self.leaves.keys()
        self._as_read = {
            m.variable: m.taped() for m in (*self.controls.members, *self.parameters.members)
        }
        self.watches = reader.watches
        self.every_node = reader.nodes
        self.remarks = [*outcome.remarks, *filled_inputs(reader, self.nodes)]
        start = outcome.start
        self.original = (
            {v: [start[x].copy() for x in own] for v, own in self.leaves.items()} if start else {}
        )
        self._nominal: Point | None = None
        self.anchor = None
        """The solutions of the nonlinear solves at the inputs that the tape was read with."""
        self.generation = 0
        """Counts the changes of the parameters' taped values."""

    def unseen(self) -> Iterator[Input]:
        """Yield the inputs whose objects now hold a value that the tape has never had."""
        for member in (*self.controls.members, *self.parameters.members):
            variable = member.variable
            if isinstance(member.owner, float) or member.owner.block_variable in self._evolved:
                continue
            seen = (member.taped(), self._as_read[variable], self.original.get(variable, ()))
            if all(differs(to_arrays(member.owner), values, self.comm) for values in seen):
                yield member

    def _leaves_at(self, z: Array, theta: Array) -> dict[Variable, Array]:
        changes = self.parameters.expand(theta)
        nominal = self.parameters.taped()
        return self.controls.expand(z) | {x: nominal[x] + changes[x] for x in nominal}

    def inputs_at(self, z: Array, theta: Array) -> dict[BlockVariable, list[Array]]:
        """Return the values of the controls and parameters."""
        values = self._leaves_at(z, theta)
        return {variable: [values[x] for x in own] for variable, own in self.leaves.items()}

    def _whole_run(self, z: Array, theta: Array, as_user: bool) -> Point:
        self.fixed.require_meshes()
        point = self.base.layer(ACTIVE, Allowance(0))
        point.values.update(self._leaves_at(z, theta))
        point.near = self._near
        (run_as_user if as_user else run)(self.all_nodes, point)
        return point

    @contextmanager
    def starting_from(self, near: Point) -> Iterator[None]:
        """Let `scalars_at` start its nonlinear solves from the solutions in a point."""
        self._near = near
        try:
            yield
        finally:
            self._near = None

    def _key(self, z: Array, theta: Array) -> bytes:
        local = sha256(
            z.tobytes() + (theta + 0.0).tobytes() + bytes([self.generation % 256])
        ).digest()
        return b"".join(self.comm.allgather(local))

    def _named(self, point: Point) -> dict[str, float]:
        return {name: float(point[y][0]) for name, y in self.outputs.items()}

    def scalars_at(self, z: Array, theta: Array, *, as_user: bool = False) -> dict[str, float]:
        """Return J, R and the quantities, with our solvers or with the user's."""
        known = None if as_user else self._scalars.get(self._key(z, theta))
        return known or self._named(self._whole_run(z, theta, as_user))

    def parting(
        self, function: ModelFunction, z: Array, theta: Array, name: str, mismatch: float
    ) -> str | None:
        """Tape the model at (z, θ), and say where it parts from the graph on the way to `name`."""
        if self.unsupported:
            return None
        point = self._whole_run(z, theta, as_user=True)
        known = {**self.taped, **self.leaves}

        def predicted(variable: BlockVariable) -> list[Array] | None:
            if variable in known:
                return [point[x] for x in known[variable]]
            return [] if variable in self._evolved else None

        second = function.tape(self.inputs_at(z, theta)).tape
        relevant = self._history.upstream(self.scalars[name].block_variable)
        share = min(1e-2 * mismatch, 1e-4)
        return first_divergence(function.first.tape, second, predicted, relevant, self.comm, share)

    def current(self) -> Array:
        """Return the controls' taped values, and take the parameters' as nominal."""
        self.fixed.require_meshes()
        taped = self.parameters.taped()
        nominal = self._nominal
        if nominal is None or differs([nominal[x] for x in taped], list(taped.values()), self.comm):
            self._nominal = self.base.layer(PARAMETER)
            self._nominal.values.update(taped)
            self.generation += 1
        blocks = {x: value[:, None] for x, value in self.controls.taped().items()}
        return self.controls.restrict(blocks, 1)[:, 0]

    def point(
        self, z: Array, theta: Array | None, nodes: Sequence[Node], near: Point | None = None
    ) -> Point:
        """Evaluate these nodes at (z, θ), where θ = None is nominal."""
        if self._nominal is None:
            self.current()
        below = self._nominal or self.base
        # The optimiser holds two points at a time.
        share = (self.budget.for_matrices - self.base.store.allowance.used) / 2
        allowance = Allowance(share, self.budget)
        if theta is not None:
            changes = self.parameters.expand(theta)
            nominal = below
            below = self.base.layer(PARAMETER, allowance)
            below.values.update({x: nominal[x] + change for x, change in changes.items()})
        point = below.layer(CONTROL, allowance)
        point.values.update(self.controls.expand(z))
        point.near = near
        self.extend(point, nodes)
        point.near = None
        point.latest.clear()
        return point

    def extend(self, point: Point, nodes: Sequence[Node]) -> None:
        """Evaluate those of the nodes that a point from `point` lacks."""
        self.fixed.require_meshes()
        below = point.parent or point
        for node in nodes:
            layer = point if node.sources & CONTROL else below
            if node.outputs[0] not in layer.values:
                run([node], layer)

    def commit(self, point: Point) -> None:
        """Write a point into the tape, so that it holds a consistent run at the new controls."""
        self.extend(point, self.all_nodes)
        checkpoints.write(self.taped, point)
        self.note_written(self.taped)

    def note_written(self, variables: Iterable[BlockVariable]) -> None:
        """Note that these checkpoints now follow from the inputs as they are on the tape."""
        ledger = self._history.ledger
        ledger.written = WeakSet(variables)
        for member in (*self.controls.members, *self.parameters.members):
            ledger.settled[member.variable] = member.taped()
        forget_jacobians(self.blocks)

    def is_finite(self, *arrays: Array) -> bool:
        finite = all(np.isfinite(array).all() for array in arrays)
        return finite if self.comm.size == 1 else all(self.comm.allgather(finite))

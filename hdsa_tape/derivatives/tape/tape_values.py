"""The values on the user's tape: what they were when it was read, and writing new ones."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from weakref import WeakSet

from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.equations.arrays import differs, is_numeric, to_arrays
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape import checkpoints
from hdsa_tape.derivatives.tape.borrowing import forget_jacobians
from hdsa_tape.derivatives.tape.inputs import Input
from hdsa_tape.derivatives.tape.reading import TapeReading
from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.linalg.space import Array


class TapeValues:
    """The way back from a graph to its tape.

    Attributes
    ----------
    variables
        For the controls, and each block variable that the graph computes, the graph's variables.
    original
        What the inputs were in the user's run, `start`; empty if that is not known.
    """

    def __init__(
        self, problem: TapedProblem, reading: TapeReading, start: Mapping[Variable, Array] | None
    ) -> None:
        self._problem = problem
        self.variables = _computed(problem, reading)
        self.original: dict[BlockVariable, list[Array]] = {}
        if start:
            for leaf, variables in problem.leaves.items():
                self.original[leaf] = [start[x].copy() for x in variables]
        self._as_read = {member.variable: member.taped() for member in problem.members}
        varying = {v for v, variables in reading.reader.values.items() if sources_of(variables)}
        self._evolved = varying - problem.leaves.keys()

    def unseen(self) -> Iterator[Input]:
        """Yield the inputs whose objects now hold a value that the tape has never had."""
        for member in self._problem.members:
            leaf = member.variable
            if isinstance(member.owner, float) or member.owner.block_variable in self._evolved:
                continue
            seen = (member.taped(), self._as_read[leaf], self.original.get(leaf, ()))
            if all(differs(to_arrays(member.owner), values, self._problem.comm) for values in seen):
                yield member

    def predicted(self, point: Point, version: BlockVariable) -> list[Array] | None:
        """Return a version's value at a point: None if it is fixed, and [] if it is not needed."""
        variables = self._problem.leaves.get(version, self.variables.get(version))
        if variables is not None:
            return [point[x] for x in variables]
        return [] if version in self._evolved else None

    def write(self, point: Point) -> None:
        """Write a whole run into the tape, so that it is consistent at the new controls."""
        checkpoints.write(self.variables, point)
        self.note_written(self.variables)

    def note_written(self, versions: Iterable[BlockVariable]) -> None:
        """Note that these checkpoints now follow from the inputs as they are on the tape."""
        history = self._problem.history
        history.ledger.written = WeakSet(versions)
        for member in self._problem.members:
            history.ledger.settled[member.variable] = member.taped()
        forget_jacobians(history.blocks)

    def note_checked(self) -> None:
        """Leave what has been learnt of the user's run to later problems on this tape."""
        history = self._problem.history
        ledger = history.ledger
        if self.original:
            ledger.checked.update(x.block_variable for x in self._problem.scalars.values())
        for leaf, values in self.original.items():
            ledger.original.setdefault(leaf, values)
        settled = self._as_read if history.replayed else self.original
        for leaf, values in settled.items():
            ledger.settled.setdefault(leaf, values)


def _computed(
    problem: TapedProblem, reading: TapeReading
) -> dict[BlockVariable, Sequence[Variable]]:
    known = {y for node in reading.nodes for y in node.outputs}
    known.update(problem.controls.variables, problem.parameters.variables)
    return {
        version: variables
        for version, variables in reading.reader.values.items()
        if is_numeric(version.output)
        and not known.isdisjoint(variables)
        and all(x in known or x.value is not None for x in variables)
        and version not in problem.parameters.leaves
        and (version in problem.history.produced or version in problem.controls.leaves)
    }

"""Look for dependencies of a block, and changes of its inputs, that the tape did not record."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from fractions import Fraction
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.blocks import ConstantAssignBlock, FunctionAssignBlock
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Field, Terminal, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, to_arrays
from hdsa_tape.derivatives.graph.variable import ACTIVE, Variable, sources_of
from hdsa_tape.derivatives.tape import blocks
from hdsa_tape.derivatives.tape.audit import Audit
from hdsa_tape.derivatives.tape.bare import first_values, zeroed_loads
from hdsa_tape.derivatives.tape.blame import FROM_FUNCTION
from hdsa_tape.derivatives.tape.borrowing import overwritten_by_adjoints
from hdsa_tape.derivatives.tape.contents import applied_to, conditions_of, is_floating
from hdsa_tape.derivatives.tape.field_gaps import allowance, gaps
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import say

_PLAIN_NUMBER = (
    "An AdjFloat in a form becomes a plain number, and loses its dependence on the controls and "
    "parameters. Assign it to a Function in the Real space and use that"
)
_UPDATED = (
    "{} was updated in place before the tape had saved it, and an optimiser has since overwritten "
    "the run. Assign to it first, or make the InverseProblem before optimising."
)


def _has_digits(number: float, digits: int) -> bool:
    return (
        bool(np.isfinite(number))
        and abs(number - float(f"{number:.{digits - 1}g}")) > 1e-14 * number
    )


class BareAudit(Audit):
    """The guesses that are made of each block of a bare tape as it is read.

    An AdjFloat that was put into a form can be recognised only by its value. That is conclusive if
    the value is unlikely to be in the script twice: two digits for an input, ten for a result.
    """

    def __init__(self, reader: Reader) -> None:
        super().__init__(reader)
        self._states: set[BlockVariable] = set()
        self._loads = zeroed_loads.ZeroedLoads(reader)
        inputs = {
            abs(float(leaf.output)): variables
            for leaf, variables in reader.leaves.items()
            if isinstance(leaf.output, float)
        }
        self._numbers = {number: inputs[number] for number in inputs if _has_digits(number, 2)}
        self._round_numbers = inputs.keys() - self._numbers.keys()

    def note_result(self, value: Value, variables: Sequence[Variable]) -> None:
        if not isinstance(value, float) or not sources_of(variables):
            return
        number = abs(float(value))
        if _has_digits(number, 10) and float(Fraction(number).limit_denominator(10**4)) != number:
            self._numbers[number] = variables

    def _lost_numbers(self, block: Block) -> list[float]:
        if not self._numbers:
            return []
        # Constants made from an input are on the tape, but one made from float(result) is not.
        constants = [t for t in self._history.terminals(block) if isinstance(t, fd.Constant)]
        fixed = [c.values() for c in constants if not self._reader.sources(c)]
        if isinstance(block, ConstantAssignBlock):
            given = (v for v in block.get_dependencies() if not sources_of(self._reader.value(v)))
            fixed += [[v.output] for v in given if isinstance(v.output, float)]
        copied = {abs(float(x)) for values in fixed for x in values}
        numbers = self._history.numbers(block) | {x for x in copied if _has_digits(x, 10)}
        return sorted(numbers & self._numbers.keys())

    def unrecorded_sources(self, block: Block) -> int:
        lost = sources_of(x for number in self._lost_numbers(block) for x in self._numbers[number])
        if self._loads.remnants(block):
            lost |= ACTIVE
        return lost | super().unrecorded_sources(block)

    def inspect(self, block: Block) -> None:
        reader = self._reader
        history = self._history
        notes = history.notes[block]
        doubts = self.doubts[block]
        for condition, possible in zip(conditions_of(block), notes.data, strict=True):
            if len(possible) > 1:
                doubts[condition] = ()
        for variable in notes.guesses:
            cause = reader.shared(variable, partial(first_values.cause, variable.output, block))
            doubts[cause] = ()
        for variable in self._loads.in_doubt(block):
            load = variable.output
            doubts[reader.shared(("zeroed", id(load)), partial(zeroed_loads.cause, load))] = ()
        for variable in block.get_dependencies():
            if history.replayed and variable in history.updated:
                doubts[_UPDATED.format(name_of(variable.output))] = ()
        for variable in notes.unwatched:
            constant = variable.output
            entries = reader.value(variable)
            taped = [x.value for x in entries if x.value is not None]
            if len(taped) == len(entries) and not np.array_equal(taped, to_arrays(constant)):
                doubts[constant] = reader.constants(constant)
        for variable in block.get_dependencies():
            if reader.shared(("stale", variable), partial(self._is_stale, variable)):
                # Stock adjoints overwrite the states of a solver object, so theirs is a mere hint.
                computed = variable in history.produced
                doubts[variable.output] = () if computed else reader.value(variable)
        for number in history.numbers(block) & self._round_numbers:
            self._round_numbers.remove(number)
            say(
                f"A form holds the number {number:g}, which is also the value of an AdjFloat among "
                f"the controls or parameters. If that is no coincidence: {_PLAIN_NUMBER}."
            )

    def _is_stale(self, variable: BlockVariable) -> bool:
        """Whether an object now holds something else than the tape's latest version of it."""
        owner = variable.output
        history = self._history
        if not isinstance(owner, (*FUNCTIONS, fd.Constant)) or variable in self._reader.leaves:
            return False
        if variable in history.ledger.settled:
            return False
        if owner.block_variable is not variable or is_floating(owner):
            return False
        saved = self._reader.checkpoint(variable)
        if saved is None:
            return False
        if variable in history.produced and (history.replayed or history.ledger.written):
            if sources_of(self._reader.value(variable)) or id(owner) in self._in_jacobians:
                return False
            if variable in history.ledger.written:
                return False
        return differs(saved, to_arrays(owner, copy=False), self._reader.layouts.comm)

    @cached_property
    def _in_jacobians(self) -> set[int]:
        return overwritten_by_adjoints(self._history.blocks)

    def changed_state(self, block: Block, saved: Sequence[list[Array] | None]) -> Terminal | None:
        """Return a state of the model that was changed off the tape before this block read it.

        Such a block looks like fixed data, though its result may well come from z and θ, as after
        a Newton loop under stop_annotating().
        """
        reader = self._reader
        if len(saved) != 1 or saved[0] is None:
            return None
        if isinstance(block, FunctionAssignBlock) and block.expr is None:
            source = block.get_dependencies()[0]
            if self._is_iterated(source, saved[0]):
                return source.output
        stale = (v.output for v in block.get_dependencies() if v in self._states)
        culprit = next((x for x in stale if any(x is y for y in self.doubts[block])), None)
        if culprit is None:
            return None
        with suppress(TapeError, SolveError):
            outputs = blocks.read(reader, block)
            ours = [reader.preview(y) for y in outputs]
            if (gaps(outputs, ours, saved[0]) <= allowance(outputs, ours, 1e-6)).all():
                return None
        return culprit

    def _is_iterated(self, source: BlockVariable, copied: list[Array]) -> bool:
        """Whether a Function was given an earlier copy of itself, and then changed off the tape."""
        then = self._reader.checkpoint(source)
        reader = self._reader
        if not self._states or source not in self._history.produced or then is None:
            return False
        if [len(x) for x in then] != [len(x) for x in copied]:
            return False
        return differs(then, copied, reader.layouts.comm) and any(
            v.output is source.output for v in self._history.upstream(source) - {source}
        )

    def admit(self, block: Block, sources: int) -> None:
        if sources:
            self._states.update(block.get_dependencies())
        self._loads.refuse_unseen(block)
        lost = self._lost_numbers(block)
        if lost:
            raise TapeError(
                f"a form holds the number {lost[0]:.6g}, which is the value of a taped AdjFloat. "
                f"{_PLAIN_NUMBER}; if it is meant to be fixed, make it a Constant of its own, "
                "computed under stop_annotating()."
            )

    def undated_conditions(self, function: Field) -> list[fd.DirichletBC]:
        return applied_to(function)

    def suspects(self, blocks: Sequence[Block]) -> str:
        text = super().suspects(blocks)
        found = {id(t): t for block in blocks for t in self._history.terminals(block)}.values()
        for function in found:
            if isinstance(function, FUNCTIONS) and applied_to(function):
                text += f" bc.apply was called on {name_of(function)}."
        constants = [name_of(t) for t in found if isinstance(t, fd.Constant)]
        if constants:
            text += f" Or {' or '.join(constants[:8])} was changed off the tape."
        return f"{text} {FROM_FUNCTION}"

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

from hdsa_tape.aliases import Terminal, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, to_arrays
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape import blocks
from hdsa_tape.derivatives.tape.borrowing import overwritten_by_adjoints
from hdsa_tape.derivatives.tape.checks.agreement import allowance, gaps
from hdsa_tape.derivatives.tape.contents import conditions_of, is_floating, unknown_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import SolveError, TapeError
from hdsa_tape.linalg.space import Array
from hdsa_tape.progress import say

_PLAIN_NUMBER = (
    "An AdjFloat in a form becomes a plain number, and loses its dependence on the controls and "
    "parameters. Assign it to a Function in the Real space and use that"
)


def _has_digits(number: float, digits: int) -> bool:
    return (
        bool(np.isfinite(number))
        and abs(number - float(f"{number:.{digits - 1}g}")) > 1e-14 * number
    )


class Audit:
    """The checks that are made of each block as it is read.

    A RecordingTape needs none of the guesses here, as a second run tests it. On a bare tape, an
    AdjFloat that was put into a form can be recognised only by its value. That is conclusive if
    the value is unlikely to be in the script twice: two digits for an input, ten for a result.

    Attributes
    ----------
    doubts
        By block, the objects in it that have been changed; for inputs, with their variables.
    """

    def __init__(self, reader: Reader) -> None:
        leaves = reader.leaves
        self._reader = reader
        self._history = reader.history
        self._leaves = leaves
        self.doubts: dict[Block, dict[Terminal, Sequence[Variable]]] = {}
        self._states: set[BlockVariable] = set()
        bare = not reader.history.complete
        floats = [v for v in leaves if isinstance(v.output, float) and bare]
        inputs = {abs(float(v.output)): leaves[v] for v in floats}
        self._numbers = {number: own for number, own in inputs.items() if _has_digits(number, 2)}
        self._round_numbers = inputs.keys() - self._numbers.keys()

    def note_result(self, value: Value, variables: Sequence[Variable]) -> None:
        if isinstance(value, float) and sources_of(variables) and not self._history.complete:
            number = abs(float(value))
            if (
                _has_digits(number, 10)
                and float(Fraction(number).limit_denominator(10**4)) != number
            ):
                self._numbers[number] = variables

    def _lost_numbers(self, block: Block) -> list[float]:
        if not self._numbers:
            return []
        # Constants made from an input are on the tape, but one made from float(result) is not.
        constants = [t for t in self._history.terminals(block) if isinstance(t, fd.Constant)]
        fixed = [c.values() for c in constants if not self._reader.sources(c)]
        if isinstance(block, ConstantAssignBlock):
            own = (v for v in block.get_dependencies() if not sources_of(self._reader.value(v)))
            fixed += [[v.output] for v in own if isinstance(v.output, float)]
        copied = {abs(float(x)) for values in fixed for x in values}
        numbers = self._history.numbers(block) | {x for x in copied if _has_digits(x, 10)}
        return sorted(numbers & self._numbers.keys())

    def unrecorded_sources(self, block: Block) -> int:
        """Return the sources that reach a block, also by other ways than its dependencies."""
        sources = sources_of(x for n in self._lost_numbers(block) for x in self._numbers[n])
        placed = map(self._reader.storage.coordinates, self._history.meshes[block])
        sources |= sources_of(filter(None, placed))
        for terminal in self._history.terminals(block):
            if terminal is not unknown_of(block):
                sources |= self._reader.sources(terminal)
        return sources

    def inspect(self, block: Block) -> None:
        """Note the doubts about a block."""
        reader = self._reader
        history = self._history
        doubts: dict[Terminal, Sequence[Variable]] = {}
        self.doubts[block] = doubts
        if history.complete:
            return
        for condition, possible in zip(conditions_of(block), history.data(block), strict=True):
            if len(possible) > 1:
                doubts[condition] = ()
        for variable in history.hidden[block]:
            owner = variable.output
            own = reader.value(variable)
            if isinstance(owner, fd.Constant) and owner.block_variable is variable:
                taped = [x.value for x in own if x.value is not None]
                if len(taped) == len(own) and not np.array_equal(taped, to_arrays(owner)):
                    doubts[owner] = reader.constants(owner)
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
        if not isinstance(owner, (*FUNCTIONS, fd.Constant)) or variable in self._leaves:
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

    def note_reads(self, block: Block, sources: int) -> None:
        if sources:
            self._states.update(block.get_dependencies())

    def changed_state(self, block: Block, saved: Sequence[list[Array] | None]) -> Terminal | None:
        """Return a state of the model that was changed off the tape before this block read it.

        Such a block looks like fixed data, though its result may well come from z and θ, as after
        a Newton loop under stop_annotating().
        """
        reader = self._reader
        if len(saved) != 1 or saved[0] is None or self._history.complete:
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
            own = blocks.read(reader, block)
            ours = [reader.preview(y) for y in own]
            if (gaps(own, ours, saved[0]) <= allowance(own, ours, 1e-6)).all():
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

    def refuse(self, block: Block) -> None:
        """Raise TapeError if no reader could get this block right."""
        for number in self._lost_numbers(block):
            raise TapeError(
                f"a form holds the number {number:.6g}, which is the value of a taped AdjFloat. "
                f"{_PLAIN_NUMBER}; if it is meant to be fixed, make it a Constant of its own, "
                "computed under stop_annotating()."
            )

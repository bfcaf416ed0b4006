"""Look for dependencies of a block, and changes of its inputs, that the tape did not record."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from functools import partial

import firedrake as fd
import numpy as np
from firedrake.mesh import MeshGeometry
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Terminal, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS, differs, to_arrays
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.history import is_floating, unknown_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import TapeError, UnsupportedError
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

    An AdjFloat that was put into a form can be recognised only by its value. That is conclusive if
    the value is unlikely to be in the script twice: two digits for an input, ten for a result.

    Attributes
    ----------
    doubts
        By block, the objects in it that have been changed; for inputs, with their variables.
    """

    def __init__(self, reader: Reader) -> None:
        leaves = reader.leaves
        self._reader, self._history, self._leaves = reader, reader.history, leaves
        self.doubts: dict[Block, dict[Terminal, Sequence[Variable]]] = {}
        inputs = {
            abs(float(v.output)): own for v, own in leaves.items() if isinstance(v.output, float)
        }
        self._numbers = {number: own for number, own in inputs.items() if _has_digits(number, 2)}
        self._round_numbers = inputs.keys() - self._numbers.keys()

    def note_result(self, value: Value, variables: Sequence[Variable]) -> None:
        if isinstance(value, float) and sources_of(variables):
            number = abs(float(value))
            if (
                _has_digits(number, 10)
                and float(Fraction(number).limit_denominator(10**4)) != number
            ):
                self._numbers[number] = variables

    def _lost_numbers(self, block: Block) -> list[float]:
        numbers = self._history.numbers(block)
        # Constants made from an input are on the tape, but one made from float(result) is not.
        numbers |= {x for x in self._history.constant_values(block) if _has_digits(x, 10)}
        return sorted(numbers & self._numbers.keys())

    def unrecorded_sources(self, block: Block) -> int:
        """Return the sources that reach a block, also by other ways than its dependencies."""
        sources = sources_of(x for n in self._lost_numbers(block) for x in self._numbers[n])
        for terminal in self._history.terminals(block):
            if terminal is not unknown_of(block):
                sources |= self._reader.sources(terminal)
        return sources

    def inspect(self, block: Block) -> None:
        """Note the doubts about a block."""
        reader, history = self._reader, self._history
        constants = (t for t in history.terminals(block) if isinstance(t, fd.Constant))
        doubts: dict[Terminal, Sequence[Variable]] = {
            constant: () for constant in constants if history.reassigned(constant, reader.position)
        }
        for variable in block.get_dependencies():
            if reader.shared(("stale", variable), partial(self._is_stale, variable)):
                # Stock adjoints overwrite the states of a solver object, so theirs is a mere hint.
                computed = variable in history.produced
                doubts[variable.output] = () if computed else reader.value(variable)
        self.doubts[block] = doubts
        for number in history.numbers(block) & self._round_numbers:
            self._round_numbers.remove(number)
            say(
                f"A form holds the number {number:g}, which is also the value of an AdjFloat among "
                f"the controls or parameters. If that is no coincidence: {_PLAIN_NUMBER}."
            )

    def _is_stale(self, variable: BlockVariable) -> bool:
        """Whether an object now holds something else than the tape's latest version of it."""
        owner, history = variable.output, self._history
        if not isinstance(owner, (*FUNCTIONS, fd.Constant)) or variable in self._leaves:
            return False
        if owner.block_variable is not variable or is_floating(owner):
            return False
        saved = self._reader.checkpoint(variable)
        if saved is None or (history.replayed and variable in history.produced):
            return False
        return differs(saved, to_arrays(owner, copy=False), self._reader.layouts.comm)

    def refuse(self, block: Block) -> None:
        """Raise TapeError if no reader could get this block right."""
        for number in self._lost_numbers(block):
            raise TapeError(
                f"a form holds the number {number:.6g}, which is the value of a taped AdjFloat. "
                f"{_PLAIN_NUMBER}; if it is meant to be fixed, make it a Constant of its own, "
                "computed under stop_annotating()."
            )
        reader = self._reader
        for variable in block.get_dependencies():
            if isinstance(variable.output, MeshGeometry):
                moved = reader.shared(("moved", variable), partial(self._has_moved, variable))
                if moved or sources_of(reader.value(variable)):
                    raise UnsupportedError("the mesh moves")

    def _has_moved(self, variable: BlockVariable) -> bool:
        if not isinstance(variable.checkpoint, fd.Function):
            return False
        then, now = variable.checkpoint, variable.output.coordinates
        return differs([then.dat.data_ro], [now.dat.data_ro], self._reader.layouts.comm)

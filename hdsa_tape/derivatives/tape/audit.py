"""The watch that is kept, during a walk, for what the user's script did off the tape."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import firedrake as fd
from pyadjoint import Block

from hdsa_tape.aliases import Field, Terminal, Value
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.contents import unknown_of
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.linalg.space import Array


class Audit:
    """The audit of a RecordingTape, which has seen every write and so leaves nothing in doubt.

    What it cannot see, a second run tests. `bare.audit.BareAudit` adds a bare tape's guesses.

    Attributes
    ----------
    doubts
        By block, the objects in it that have been changed; for inputs, with their variables.
        A sentence in place of an object says what is in doubt.
    """

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._history = reader.history
        self.doubts: dict[Block, dict[Terminal | str, Sequence[Variable]]] = defaultdict(dict)

    def unrecorded_sources(self, block: Block) -> int:
        """Return the sources that reach a block, also by other ways than its dependencies."""
        placed = map(self._reader.storage.coordinates, self._history.meshes[block])
        sources = sources_of(filter(None, placed))
        for terminal in self._history.terminals(block):
            if terminal is not unknown_of(block):
                sources |= self._reader.sources(terminal)
        return sources

    def inspect(self, block: Block) -> None:
        """Note the doubts about a block."""

    def changed_state(self, block: Block, saved: Sequence[list[Array] | None]) -> Terminal | None:
        """Return a state of the model that was changed off the tape before this block read it."""
        return None

    def admit(self, block: Block, sources: int) -> None:
        """Let a block with these sources be read, or raise TapeError if no reader can be right."""

    def note_result(self, value: Value, variables: Sequence[Variable]) -> None:
        """Note the variables that one of a block's outputs was read as."""

    def undated_conditions(self, function: Field) -> list[fd.DirichletBC]:
        """Return the conditions that `apply` has put on a Function, at times that are not known."""
        return []

    def suspects(self, blocks: Sequence[Block]) -> str:
        """Name what can have changed in these blocks without leaving any trace."""
        history = self._history
        updated = [name_of(v.output) for v in history.updated]
        if not updated:
            return ""
        return f" Or {min(updated)} was updated in place before it was saved; assign to it first."

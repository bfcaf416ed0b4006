"""What the blocks of a tape read and overwrite, and which of its checkpoints can be trusted."""

from __future__ import annotations

from collections.abc import Collection, Mapping

from pyadjoint import Block, Tape
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from hdsa_tape.aliases import Comm, Mesh, Value
from hdsa_tape.derivatives.equations.arrays import differs, to_arrays
from hdsa_tape.derivatives.tape.block_notes import BlockNotes
from hdsa_tape.derivatives.tape.contents import keeps_old_values
from hdsa_tape.derivatives.tape.ledger import ledger_of
from hdsa_tape.derivatives.tape.scanner import Scanner
from hdsa_tape.derivatives.tape.versions import Latest, outputs_of, with_latest
from hdsa_tape.derivatives.tape.write_order import WriteOrder
from hdsa_tape.linalg.space import Array


class History:
    """One pass over a tape and its notes, whether those were recorded or inferred.

    Attributes
    ----------
    hidden
        By block, the versions of what it reads without recording it, its old target included.
    previous
        By block, the version of its target that it replaces, if that is known.
    meshes
        By block, those that it works on, with their versions.
    overwritten
        Block variables whose first user may have changed them before pyadjoint saved them, as
        `u += v` does. Their checkpoints cannot be trusted.
    saved_late
        Those of them that no block made, and that were or may have been saved after the update.
    updated
        Those of these that were not saved as zero, so that the update may have to be undone.
    guesses
        For the versions whose values the tape does not hold at all, what they may have been.
    outdated
        Block variables whose checkpoints do not follow from the inputs as they are now.
    replayed
        Stock pyadjoint has replaced the checkpoints of the user's run.
    scheduled
        The user has asked, by a checkpoint schedule, that the values do not all stay in memory.
    unchanging
        Block variables whose checkpoints nothing will write to, so that a graph needs no copy.
    """

    def __init__(
        self,
        tape: Tape,
        notes: Mapping[Block, BlockNotes],
        inputs: Collection[BlockVariable],
        scanner: Scanner,
        comm: Comm,
        *,
        scheduled: bool,
    ) -> None:
        self.order = WriteOrder(tape)
        self.blocks = self.order.blocks
        self.notes = notes
        self.replayed = tape.recompute_count > 0
        self.scheduled = scheduled
        self.unchanging: Collection[BlockVariable] = ()
        self.ledger = ledger_of(self.blocks)
        self._scanner = scanner
        self._in_steps = {v: x for step in tape.timesteps for v, x in step._checkpoint.items()}
        self.produced = outputs_of(self.blocks)
        self.assigned = {id(variable.output) for variable in self.produced}
        self.overwritten = set(self.order.overwritten)
        self.first_use = self.order.first_use
        self.guesses = {v: x for noted in notes.values() for v, x in noted.guesses.items()}
        self.hidden: dict[Block, list[BlockVariable]] = {}
        self.previous: dict[Block, BlockVariable | None] = {}
        self.meshes: dict[Block, dict[Mesh, BlockVariable | None]] = {}
        for block, latest in with_latest(self.blocks, inputs):
            self._find_hidden(block, latest)
            self._find_overwritten(block)
            self.meshes[block] = {mesh: latest.get(id(mesh)) for mesh in scanner.meshes(block)}
        self.needed = {*self.first_use, *(v for hidden in self.hidden.values() for v in hidden)}
        self.needed.update(noted.previous for noted in notes.values())
        self.outdated = self._find_outdated(comm)
        self.saved_late = [v for v in self.order.updated if self._may_be_late(v, comm)]
        self.updated = {v for v in self.saved_late if not self._is_zero(v, comm)}

    def _find_hidden(self, block: Block, latest: Latest) -> None:
        outputs = block.get_outputs()
        previous = self.notes[block].previous
        if previous is None and outputs:
            previous = latest.get(id(outputs[0].output))
        hidden = list(self.notes[block].hidden)
        if previous is not None and (keeps_old_values(block) or self.subset(block) is not None):
            hidden.append(previous)
        self.hidden[block] = hidden
        self.previous[block] = previous

    def _find_overwritten(self, block: Block) -> None:
        if self.subset(block) is not None:  # stock may save the source in place of the result
            self.overwritten.update(block.get_outputs())
        self.overwritten.update(self.notes[block].unsaved)
        for output in block.get_outputs():
            # A copy has no checkpoint of its own, but refers to that of its source.
            if getattr(output.checkpoint, "other", None) in self.overwritten:
                self.overwritten.add(output)

    def _is_zero(self, variable: BlockVariable, comm: Comm) -> bool:
        saved = to_arrays(self.input_value(variable), copy=False)
        return not differs(saved, [0 * x for x in saved], comm)

    def _may_be_late(self, variable: BlockVariable, comm: Comm) -> bool:
        """Whether a version's checkpoint can be the result of its update."""
        saved = to_arrays(self.input_value(variable), copy=False)
        result = self.order.updated[variable].get_outputs()[0]
        untrusted = result in self.overwritten or result in self.outdated
        if untrusted or self.replayed or self.ledger.written or result.checkpoint is None:
            return True
        return not differs(saved, to_arrays(result.saved_output, copy=False), comm)

    def _find_outdated(self, comm: Comm) -> set[BlockVariable]:
        ledger = self.ledger

        def moved(known: Mapping[BlockVariable, list[Array]]) -> list[BlockVariable]:
            now = {v: to_arrays(self.input_value(v)) for v in known}
            return [v for v in now if differs(now[v], known[v], comm)]

        outdated = self.downstream(moved(ledger.settled))
        outdated |= self.downstream(moved(ledger.original)).difference(ledger.written)
        if self.replayed:
            # Stock replays these with whatever the objects hold at the end.
            varying = (b for b in self.blocks if not self.produced.isdisjoint(self.hidden[b]))
            misreplayed = outputs_of([*varying, *self.order.early])
            outdated |= misreplayed | self.downstream(misreplayed)
        return outdated.difference(ledger.settled)

    def reads(self, block: Block) -> list[BlockVariable]:
        """Return all the versions that a block reads."""
        return [*self.order.dependencies(block), *self.hidden[block]]

    def downstream(self, variables: Collection[BlockVariable]) -> set[BlockVariable]:
        """Return all that is computed from these."""
        found: set[BlockVariable] = set()
        if not variables:
            return found
        for block in self.blocks:
            if any(v in found or v in variables for v in self.reads(block)):
                found.update(block.get_outputs())
        return found

    def upstream(self, *variables: BlockVariable) -> set[BlockVariable]:
        """Return some variables, and all that they are computed from."""
        found = set(variables)
        for block in reversed(self.blocks):
            if not found.isdisjoint(block.get_outputs()):
                found.update(self.reads(block))
        return found

    def input_value(self, variable: BlockVariable) -> Value:
        """Return an input's value. A checkpoint schedule moves that into a time step."""
        moved = variable.checkpoint is None and self._in_steps.get(variable) is not None
        if moved:
            return variable.output._ad_restore_at_checkpoint(self._in_steps[variable])
        return variable.saved_output

    def site(self, block: Block) -> str:
        """Return the words that place a block in the user's code, if that is known."""
        site = self.notes[block].site
        return "" if site is None else f" at {site}"

    def subset(self, block: Block) -> op2.Subset | None:
        """Return the nodes to which an assignment was confined."""
        return self.notes[block].keyword("subset")

    def terminals(self, block: Block) -> list[Value]:
        """Return the Functions, Constants and taped numbers in a block's UFL and boundary data."""
        return self._scanner.terminals(block, self.notes[block].data)

    def numbers(self, block: Block) -> set[float]:
        """Return the magnitudes of the literal numbers in a block's UFL and boundary data."""
        return self._scanner.numbers(block, self.notes[block].data)

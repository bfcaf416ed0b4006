"""Open a RecordingTape or a bare one, so that nothing that reads it need ask which it is."""

from __future__ import annotations

from collections.abc import Collection

from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Comm
from hdsa_tape.derivatives.tape.audit import Audit
from hdsa_tape.derivatives.tape.bare.audit import BareAudit
from hdsa_tape.derivatives.tape.bare.inferred_notes import infer_notes, is_scheduled
from hdsa_tape.derivatives.tape.history import History
from hdsa_tape.derivatives.tape.recording import RecordingTape
from hdsa_tape.derivatives.tape.scanner import Scanner


def open_tape(
    tape: Tape, inputs: Collection[BlockVariable], comm: Comm
) -> tuple[History, type[Audit]]:
    """Return the history of a tape, and the kind of audit that a walk over it needs."""
    scanner = Scanner()
    if isinstance(tape, RecordingTape):
        history = History(tape, tape.notes, inputs, scanner, comm, scheduled=tape.scheduled)
        if not history.replayed:
            history.unchanging = history.produced & tape.copied
        return history, Audit
    notes = infer_notes(tape, inputs, scanner)
    return History(tape, notes, inputs, scanner, comm, scheduled=is_scheduled(tape)), BareAudit

"""What earlier problems on a tape have learnt of it, and have written into it."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary, WeakSet

from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.linalg.space import Array

Values = MutableMapping[BlockVariable, list[Array]]


@dataclass
class Ledger:
    """It lets a tape be read again after its inputs have moved.

    Attributes
    ----------
    original
        What the controls and parameters were in the user's run, where that is known.
    settled
        What they were when the checkpoints were last written, by that run or by `invert`.
    written
        The checkpoints that `invert` last wrote.
    checked
        The scalars whose run has been reproduced.
    """

    original: Values = field(default_factory=WeakKeyDictionary)
    settled: Values = field(default_factory=WeakKeyDictionary)
    written: WeakSet[BlockVariable] = field(default_factory=WeakSet)
    checked: WeakSet[BlockVariable] = field(default_factory=WeakSet)


def ledger_of(blocks: Sequence[Block]) -> Ledger:
    """Return the ledger of a tape, which its first block carries.

    A Tape has no room for it. This way a copy of the tape shares it, and clearing drops it.
    """
    if not blocks:
        return Ledger()
    return vars(blocks[0]).setdefault("_hdsa_tape_ledger", Ledger())

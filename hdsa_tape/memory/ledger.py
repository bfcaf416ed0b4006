"""What a memory budget is spent on. All amounts are bytes on one rank."""

from __future__ import annotations

import math
from typing import Protocol
from weakref import WeakSet, finalize

import numpy as np
from numpy.typing import NDArray

from hdsa_tape.free_memory import describe, free_here, ranks_here
from hdsa_tape.memory.scratch import scratch_folder
from hdsa_tape.memory.spill import Spill
from hdsa_tape.progress import say

_SMALL = 1e5  # an array that is not worth a file
_WORTH_ASKING = 1e7  # asking the system what is free takes up to a millisecond
_WORTH_SAYING = 2e7  # an excess that shows beside the memory of Firedrake itself


class Movable(Protocol):
    def move(self) -> None:
        """Copy an array from `MemoryLedger.empty` into a new one, and drop the old."""


class MemoryLedger:
    """The entries of a budget, each with the most that its purpose has needed at one time.

    An entry never shrinks, and its amount is the same on all ranks. So what is kept and what is
    built again is decided alike on all of them, whenever each collects its garbage.

    Arrays from `empty`, such as those of a basis, live in what the entries leave, and beyond that
    on disk. That changes no number, so each rank decides alone.

    Attributes
    ----------
    movable
        The owners of such arrays that give way when an entry grows.
    """

    def __init__(self, limit: float = math.inf) -> None:
        self.limit = limit
        self.entries: dict[str, float] = {}
        self.movable: WeakSet[Movable] = WeakSet()
        self.in_arrays = 0.0
        self._has_overrun = False

    @property
    def left(self) -> float:
        return max(self.limit - sum(self.entries.values()), 0.0)

    def room_for(self, purpose: str) -> float:
        """Return the amount to which an entry could grow."""
        return self.left + self.entries.get(purpose, 0.0)

    def hold(self, purpose: str, amount: float) -> None:
        """Enter an amount, whether it fits or not."""
        if amount <= self.entries.get(purpose, 0.0):
            return
        self.entries[purpose] = amount
        if self.in_arrays > self.left and scratch_folder().room() > self.in_arrays:
            for owner in list(self.movable):
                owner.move()
        self._say_if_overrun()

    def empty(self, shape: tuple[int, ...]) -> NDArray[np.float64]:
        """Return a new array, in memory if there is room, and else on disk if there is."""
        nbytes = 8 * math.prod(shape)
        if nbytes < _SMALL:
            return np.empty(shape)
        if not self._has_room(nbytes) and nbytes < scratch_folder().room():
            return Spill().empty(shape)  # in a file of its own, which goes when it does
        array = np.empty(shape)
        self.in_arrays += nbytes
        finalize(array, self._give_back, nbytes).atexit = False
        self._say_if_overrun()
        return array

    def _has_room(self, nbytes: int) -> bool:
        if self.in_arrays + nbytes > self.left:
            return False
        return nbytes < _WORTH_ASKING or 2 * nbytes < free_here(ranks_here())

    def _give_back(self, nbytes: int) -> None:
        self.in_arrays -= nbytes

    def _say_if_overrun(self) -> None:
        amounts = self.entries | {"the basis": self.in_arrays}
        total = sum(amounts.values())
        if self._has_overrun or total < 1.25 * self.limit + _WORTH_SAYING:
            return
        self._has_overrun = True
        largest = sorted(amounts.items(), key=lambda entry: -entry[1])
        named = [f"{describe(x)} for {purpose}" for purpose, x in largest if x > total / 10]
        say(
            f"The memory budget of {describe(self.limit)} cannot be kept. A rank needs at least "
            f"{describe(total)}, with {' and '.join(named)}."
        )

"""All that some chains have found so far, in memory that does not grow beyond a limit."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.chain import ChainState

WARM_UP = 60
"""The paths of each chain that tune the step, and are then left out."""

MOST_DRAWS = 2048
"""Of each chain, that are kept of anything."""

_FEWEST_DRAWS = 8
_KEPT_ENTRIES = 2**23  # of whole draws, on all ranks


@dataclass(eq=False)
class Thinned:
    """Every `stride`-th draw, each with a row for each chain. The stride doubles at `most`."""

    most: int
    stride: int = 1
    draws: list[Array] = field(default_factory=list)

    def add(self, number: int, draw: Array) -> None:
        """Offer the draw of this number. They must come in order."""
        if number % self.stride == 0:
            self.draws.append(draw)
        if len(self.draws) > self.most:
            self.draws = self.draws[::2]
            self.stride *= 2

    def by_chain(self) -> Array:
        """Return them with the axes (chain, draw, entry)."""
        return np.stack(self.draws, axis=1)


@dataclass(eq=False)
class ChainRecord:
    """The chains after some `rounds`, in each of which every chain took one path.

    Attributes
    ----------
    levels
        The level of the step before each round of the warm-up so far, and after the last.
    runs, warm_up_runs
        Those of all chains; and the part that went into their starts and the warm-up.
    endings
        How many paths after the warm-up ended in each way.
    traces
        Some numbers of each draw, which are whole on every rank.
    fields
        This rank's rows of whole draws.
    mean, squares
        Of those rows, the mean of all draws, and the sum of the squares about it.
    """

    states: list[ChainState]
    levels: list[float]
    runs: int
    warm_up_runs: int
    traces: Thinned
    fields: Thinned
    mean: Array
    squares: Array
    rounds: int = 0
    endings: Counter[str] = field(default_factory=Counter)

    @staticmethod
    def starting(states: list[ChainState], level: float, runs: int, size: int) -> ChainRecord:
        """Return the record of chains that have not moved yet, for draws of `size` entries."""
        most = int(np.clip(_KEPT_ENTRIES // (len(states) * size), _FEWEST_DRAWS, MOST_DRAWS))
        zero = np.zeros_like(states[0].z)
        traces = Thinned(MOST_DRAWS)
        return ChainRecord(states, [level], runs, runs, traces, Thinned(most), zero, zero)

    @property
    def draws(self) -> int:
        """The number that each chain has made since the warm-up."""
        return max(self.rounds - WARM_UP, 0)

    @property
    def deviation(self) -> Array:
        """The standard deviation of this rank's rows, over all draws."""
        return np.sqrt(self.squares / (self.draws * len(self.states) - 1))

    def add(self, traces: Array, rows: Array) -> None:
        """Keep the next draw of every chain. The moments are updated by Chan's formula."""
        number = self.draws
        self.traces.add(number, traces)
        self.fields.add(number, rows)
        mean = rows.mean(axis=0)
        shift = mean - self.mean
        between = len(rows) * number / (number + 1) * shift**2
        self.squares = self.squares + np.sum((rows - mean) ** 2, axis=0) + between
        self.mean = self.mean + shift / (number + 1)

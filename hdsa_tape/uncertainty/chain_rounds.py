"""Several chains that go in step, on the groups of an Ensemble or in turn.

In a round each takes one path with the same steps, so the groups have equal work, and all chains
tune the step together. A random number depends on the seed, the chain and the round alone. So the
draws do not hang on the number of groups, on the budget, or on where the work was interrupted.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from hdsa_tape.aliases import Comm
from hdsa_tape.linalg.space import Array
from hdsa_tape.uncertainty.chain import ChainState, Hamiltonian, Move
from hdsa_tape.uncertainty.chain_record import WARM_UP, ChainRecord

T = TypeVar("T")

Observer = Callable[[ChainState], tuple[Array, Array]]
"""Gives what is kept of a draw: its traced numbers, and this rank's rows."""

_DURATION = 1.5  # of a path. A quarter turn, π/2, gives an independent draw of a normal posterior.
_CURVED = 0.3  # a level under this shows a curved valley, along which a path must go twice as far
_JITTER = 0.3, 1.2  # the range of a step over its level. Short ones get a chain out of a neck.
_FIRST_LEVEL = 0.4
_MOST_STEPS = 256
_ACCEPTANCE = 0.8  # above 3/4, so that three sound chains cannot hide a fourth that is stuck
_BATCH_ENTRIES = 2**22  # of the velocities that a chain draws at once, on all ranks
_BATCH = 8, 128


class Rounds:
    """Moves a number of chains. `groups` is the communicator between those of an Ensemble."""

    def __init__(
        self, hamiltonian: Hamiltonian, chains: int, seed: int, groups: Comm | None
    ) -> None:
        self._hamiltonian = hamiltonian
        self._chains = chains
        self._seed = seed
        self._groups = groups
        self._width = int(np.clip(_BATCH_ENTRIES // hamiltonian.space.size, *_BATCH))
        self._batches: dict[int, tuple[int, Array]] = {}

    def _for_each_chain(self, work: Callable[[int], T]) -> list[T]:
        """Share out the chains among the groups, and give each group the outcomes of all."""
        groups = self._groups
        if groups is None:
            return [work(chain) for chain in range(self._chains)]
        own = [work(chain) for chain in range(groups.rank, self._chains, groups.size)]
        found = groups.allgather(own)
        return [found[chain % groups.size][chain // groups.size] for chain in range(self._chains)]

    def _generator(self, purpose: int, chain: int, number: int) -> np.random.Generator:
        return np.random.default_rng([self._seed, purpose, chain, number])

    def begin(self, start: Callable[[int], tuple[ChainState, int]]) -> ChainRecord:
        """Start each chain where a function of its number says, which also returns its runs."""
        starts = self._for_each_chain(start)
        states = [state for state, _ in starts]
        runs = sum(runs for _, runs in starts)
        return ChainRecord.starting(states, _FIRST_LEVEL, runs, self._hamiltonian.space.size)

    def advance(self, record: ChainRecord, runs: int, observe: Observer) -> Iterator[None]:
        """Add rounds to a record while they fit in a total of `runs`, and yield after each."""
        while record.runs + self._chains * steps_of(record) <= runs:
            moves = self._for_each_chain(lambda chain: self._move(record, chain))
            record.states = [move.state for move in moves]
            record.runs += sum(move.runs for move in moves)
            if record.rounds < WARM_UP:
                record.levels.append(_tuned(record.levels, moves))
                record.warm_up_runs = record.runs
            else:
                record.endings.update(move.ending for move in moves)
                traces, rows = zip(*map(observe, record.states), strict=True)
                record.add(np.array(traces), np.array(rows))
            record.rounds += 1
            yield

    def _move(self, record: ChainRecord, chain: int) -> Move:
        number = record.rounds
        step = record.levels[-1] * self._generator(1, 0, number).uniform(*_JITTER)
        luck = self._generator(2, chain, number).random()
        velocity = self._velocity(chain, number)
        return self._hamiltonian.path(record.states[chain], velocity, step, steps_of(record), luck)

    def _velocity(self, chain: int, number: int) -> Array:
        """Take it from a batch, as a call for any number of draws may make dozens of factors."""
        batch, column = divmod(number, self._width)
        if chain not in self._batches or self._batches[chain][0] != batch:
            seed = int(self._generator(3, chain, batch).integers(2**32, 2**39))
            self._batches[chain] = batch, self._hamiltonian.gaussian.sample(self._width, seed)
        return self._batches[chain][1][:, column]


def steps_of(record: ChainRecord) -> int:
    """Return the number of steps in the next path, which is that of its runs."""
    level = record.levels[-1]
    duration = _DURATION
    if level < _CURVED and record.rounds >= WARM_UP:
        duration *= 2
    return min(int(np.ceil(duration / level)), _MOST_STEPS)


def _tuned(levels: list[float], moves: list[Move]) -> float:
    """Return the next level, by Robbins and Monro's rule. The last is the later half's mean."""
    if len(levels) == WARM_UP:
        return float(np.exp(np.mean(np.log(levels[WARM_UP // 2 :]))))
    chances = [move.chance for move in moves if move.chance is not None]
    excess = np.mean(chances) - _ACCEPTANCE if chances else 0.0
    level = levels[-1] * np.exp(2 * excess / np.sqrt(len(levels)))
    return float(min(level, np.pi / 2))

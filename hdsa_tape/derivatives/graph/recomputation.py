"""The tangents of a long sweep, computed again from checkpoints as the backward sweep needs them.

The sweep is cut into segments, which are the steps of a binomial schedule. A checkpoint is the
tangents that cross a cut: those made before it, and read after it. No block changes once its node
is done, so a checkpoint refers to blocks and copies none. The script records the whole schedule.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sweeps import Groups, Visitor, forward
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array


def block_bytes(x: Variable, width: int) -> int:
    """Return the mean size of a tangent on a rank, so that all ranks plan alike."""
    return 8 * width * x.layout.size // x.layout.comm.size


class Sweep:
    """One part of a graph, with what each of its groups needs.

    Parameters
    ----------
    order
        The groups of the backward sweep.
    live
        In each of them, the nodes whose tangents are needed.
    needs
        For each of them, the tangents that its second derivatives take.
    lasting
        The tangents that other parts use, which are made once and stay.

    Attributes
    ----------
    made, last_read
        By output of a live node, the number of its group, and of the last that reads it.
    """

    def __init__(
        self,
        order: Groups,
        live: Groups,
        needs: Sequence[Set[Variable]],
        lasting: Set[Variable],
    ) -> None:
        self.order = order
        self.live = live
        self.made = {y: i for i, group in enumerate(live) for node in group for y in node.outputs}
        self.needs = [{x for x in some if x in self.made} - lasting for some in needs]
        self.lasting = self.made.keys() & lasting
        self.last_read = dict(self.made)
        for i, group in enumerate(live):
            read = (*self.needs[i], *(x for node in group for x in node.inputs))
            self.last_read.update((x, i) for x in read if x in self.made)


@dataclass(frozen=True)
class Segments:
    """The groups at which a sweep is cut, and how many checkpoints may be held at a time.

    `nbytes` bounds the memory of the checkpoints and of one segment.
    """

    cuts: Sequence[int]
    checkpoints: int
    nbytes: float

    @staticmethod
    def within(room: float, sweep: Sweep, width: int) -> Segments:
        """Cut a sweep so that it fits `room`, or else into little more than it must take.

        With T bytes of tangents, of which F cross a cut, segments of √(T F) take least memory for
        one more forward sweep. With less room, there are fewer checkpoints than segments.
        """
        held = np.zeros(len(sweep.order))
        for x in set().union(*sweep.needs):
            held[sweep.made[x]] += block_bytes(x, width)
        changes = np.zeros(len(sweep.order))
        for x, i in sweep.made.items():
            changes[i] += block_bytes(x, width)
            changes[sweep.last_read[x]] -= block_bytes(x, width)
        crossing = max(changes.cumsum().max(), 1.0)
        length = max(min(math.sqrt(held.sum() * crossing), room / 2), crossing)
        numbers = (held.cumsum() - held) // length
        cuts = [0, *(np.flatnonzero(np.diff(numbers)) + 1).tolist(), len(held)]
        count = len(cuts) - 1
        longest = np.add.reduceat(held, cuts[:-1]).max()
        # Below log₂ of their number, the sweeps that a schedule takes grow quickly.
        fitting = max((room - longest) // crossing - 1, math.log2(count))
        checkpoints = min(math.ceil(fitting), count - 1)
        return Segments(cuts, checkpoints, float(longest + (checkpoints + 1) * crossing))

    @property
    def count(self) -> int:
        return len(self.cuts) - 1

    def schedule(self) -> MultistageCheckpointSchedule:
        return MultistageCheckpointSchedule(self.count, self.checkpoints, 0)

    def extra_sweeps(self) -> float:
        """Return how much is computed again, in whole forward sweeps."""
        steps = sum(len(action) for action in self.schedule() if isinstance(action, Forward))
        return steps / self.count - 1


class Recomputation:
    """Follows a schedule, and keeps in `tangents` those of the segment that is being reversed.

    It starts with the first forward sweep, which leaves the lasting tangents there too. Those of
    the first segment are left for the caller to release.
    """

    def __init__(
        self, sweep: Sweep, segments: Segments, script: Script, tangents: Blocks, after: Visitor
    ) -> None:
        self._after = after
        self._sweep = sweep
        self._script = script
        self._tangents = tangents
        self._given = dict(tangents)
        self._ranges = [range(*ends) for ends in pairwise(segments.cuts)]
        self._segment_of = {
            sweep.order[i][0]: k for k, groups in enumerate(self._ranges) for i in groups
        }
        self._state = Blocks()
        self._checkpoints: dict[int, Blocks] = {}
        self._provided = Blocks()
        self._owned: dict[int, Array] = {}
        self._is_first = True
        self._reversals = self._follow(segments.schedule())
        self._segment = next(self._reversals)

    def provide(self, group: Sequence[Node]) -> None:
        """Make the tangents that a group needs. The groups must come in reverse."""
        while self._segment > self._segment_of.get(group[0], self._segment):
            self._segment = next(self._reversals)

    def _follow(self, schedule: MultistageCheckpointSchedule) -> Iterator[int]:
        """Yield each segment, from the last to the first, while its tangents are there."""
        for action in schedule:
            if isinstance(action, Forward):
                if action.write_ics:
                    self._checkpoints[action.n0] = self._state
                for k in range(action.n0, action.n1):
                    self._advance(self._ranges[k], provides=action.write_adj_deps)
            elif isinstance(action, Copy):
                self._state = self._checkpoints[action.n]
            elif isinstance(action, Move):
                self._state = self._checkpoints.pop(action.n)
            elif isinstance(action, Reverse):
                self._is_first = False
                yield action.n0
                while self._provided:
                    del self._tangents[self._provided.popitem()[0]]
                self._release_unused()

    def _advance(self, groups: range, *, provides: bool) -> None:
        """Run a segment from the present state."""
        sweep = self._sweep
        live = [sweep.live[i] for i in groups if sweep.live[i]]
        made = [y for group in live for node in group for y in node.outputs]
        # No segment follows one that is about to be reversed.
        onward = [] if provides else [*self._state, *made]
        crossing = {x for x in onward if sweep.last_read[x] >= groups.stop}
        needed = {x for i in groups for x in sweep.needs[i]} if provides else set()
        lasting = sweep.lasting.intersection(made) if self._is_first else set()
        blocks = self._given | self._state
        forward(live, self._script, blocks, crossing | needed | lasting, self._after)
        self._owned.update({id(blocks[y]): blocks[y] for y in made if y in blocks})
        self._state = _among(blocks, crossing)
        self._provided = _among(blocks, needed)
        self._tangents.update(self._provided)
        for y, block in _among(blocks, lasting).items():
            self._tangents[y] = self._owned.pop(id(block))
        self._release_unused()

    def _release_unused(self) -> None:
        holders = (self._state, self._provided, *self._checkpoints.values())
        used = {id(block) for blocks in holders for block in blocks.values()}
        unused = [key for key in self._owned if key not in used]
        self._script.release([self._owned.pop(key) for key in unused])


def _among(blocks: Mapping[Variable, Array], variables: Set[Variable]) -> Blocks:
    return {x: blocks[x] for x in variables if x in blocks}

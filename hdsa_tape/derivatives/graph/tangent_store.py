"""Where the tangents of an action wait for its backward sweep: in memory, on disk, or nowhere.

Beyond the budget they are spilled or computed again, whichever moves fewer bytes. All is counted,
and alike on every rank.

So explicit steps tend to be recomputed, and the results of costly solves spilled. Of N steps, room
for about 3√N costs one more forward sweep, which adds a third to an action. Values and multipliers
are never recomputed.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence, Set

from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe
from hdsa_tape.derivatives.graph.recomputation import Recomputation, Segments, Sweep, block_bytes
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sweeps import Groups, Visitor, forward
from hdsa_tape.derivatives.graph.variable import CONTROL, Variable
from hdsa_tape.memory.spill import Spill

Provider = Callable[[Sequence[Node]], None]
"""Is called with each group of a backward sweep, before the tangents that it needs are read."""

# Costs are in bytes that pass through memory.
_DISK = 12  # for each byte that is written to a file, or read back
_BUILDING = 2e4  # for each row of a matrix that is assembled or factorised again
_SHARED_ENTRIES = 4  # in a row of a tensor's product, between a lumped form and a sparse one


class TangentStore:
    """Makes the forward sweeps of one action, part by part, within the budget of its point."""

    def __init__(self, script: Script, after: Visitor) -> None:
        self._script = script
        self._after = after
        self._budget = script.point.store.allowance.budget
        self._staying = 0.0  # in memory, of the parts so far
        self._spilled = 0.0
        self._memory = Spill()
        self._disk = Spill(room=0.0)

    def forward(
        self,
        live: Groups,
        tangents: Blocks,
        wanted: Set[Variable],
        describe: Callable[[], Sweep],
        *,
        passing: bool,
    ) -> Provider:
        """Make the `wanted` tangents of a part, or see to it that they are made in time.

        Those of a `passing` part are released before the next, unless they are lasting.
        """
        script = self._script
        budget = self._budget
        if budget is not None:
            outputs = (y for group in live for node in group for y in node.outputs)
            nbytes = sum(block_bytes(y, script.width) for y in outputs if y in wanted)
            script.spill = self._memory
            if nbytes <= max(budget.for_tangents - self._staying, 0.0):
                self._staying += 0.0 if passing else nbytes
            elif segments := self._plan(sweep := describe(), nbytes, passing):
                return Recomputation(sweep, segments, script, tangents, self._after).provide
        forward([group for group in live if group], script, tangents, wanted, self._after)
        return lambda group: None

    def close(self) -> None:
        """Enter in the budget what the action has taken in the end."""
        if self._budget is not None:
            self._budget.enter_action(self._script.nbytes)

    def _plan(self, sweep: Sweep, nbytes: float, passing: bool) -> Segments | None:
        """Return segments to recompute; or else None, and choose the memory or the disk."""
        budget = self._budget
        assert budget is not None
        width = self._script.width
        lasting = sum(block_bytes(y, width) for y in sweep.lasting)
        room = budget.for_tangents - self._staying
        segments = Segments.within(room - lasting, sweep, width)
        least = segments.nbytes + lasting
        saves = segments.count > 1 and least < nbytes
        can_spill = self._spilled + nbytes <= budget.disk_for_tangents
        fits = saves and least <= room
        if can_spill and not (fits and self._is_cheaper(segments, sweep, nbytes)):
            self._script.spill = self._disk
            self._spilled += lasting if passing else nbytes
            return None
        held = least if saves else nbytes
        self._staying += lasting if passing else held
        return segments if saves else None

    def _is_cheaper(self, segments: Segments, sweep: Sweep, nbytes: float) -> bool:
        return segments.extra_sweeps() * self._work(sweep.live) < 2 * _DISK * nbytes

    def _work(self, live: Groups) -> float:
        """Return the cost of a forward sweep, by the matrices that the gradient has built."""
        script = self._script
        point = script.point
        width = script.width
        rebuilt: set[Hashable] = set()

        def of_matrix(recipe: MatrixRecipe, row: Variable) -> float:
            if point.keeps(recipe):
                return float(point.get(recipe).nbytes * (_DISK if point.is_on_disk(recipe) else 1))
            if recipe.key in rebuilt:  # the last of its kind stays
                return _SHARED_ENTRIES * block_bytes(row, 1)
            rebuilt.add(recipe.key)
            return _BUILDING * block_bytes(row, 1) / 8

        work = 0.0
        for node in (node for group in live for node in group if node.sources & CONTROL):
            first = node.outputs[0]
            if node.is_foreign:  # its own code does the work, a direction at a time
                work += _BUILDING * block_bytes(first, width) / 8
            if node.inverse is not None:
                in_blocks = point.keeps(node.inverse) and point.get(node.inverse).gains_from_blocks
                work += (2 if in_blocks else width) * of_matrix(node.inverse, first)
            for term in (*node.implicit, *node.direct):
                if not term.column.sources & CONTROL:
                    continue
                work += 2 * block_bytes(term.row, width)
                if script.shares(term):
                    work += _SHARED_ENTRIES * block_bytes(term.row, width)
                else:
                    work += of_matrix(term.matrix, term.row)
        return work

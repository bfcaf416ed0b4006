"""Some calls of a misfit return zero, and a later one returns the misfit of them all.

That is right only if the user's arithmetic does the same with each of them.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
from pyadjoint import Block
from pyadjoint.adjfloat import AdjFloatExprBlock
from pyadjoint.block_variable import BlockVariable

from hdsa_tape.derivatives.tape.taped_problem import TapedProblem
from hdsa_tape.derivatives.tape.watch import Promise, WatchBlock
from hdsa_tape.errors import TapeError

_SAME = 1e-6  # relative; steps of time that are differences of times are equal only so far
_ADD_ALL = (
    "Add the misfit of every step, or leave the readings that should not count out of the table."
)
_ONE_FACTOR = (
    "They have one misfit between them, which can take only one factor. Add the misfits as they "
    "are, and put any weight into the readings' σ."
)


def require_whole_misfits(problem: TapedProblem) -> None:
    """Refuse a J or a quantity that does not treat alike the calls which share one misfit."""
    blocks = problem.history.blocks
    waiting = [(b.results[0], b.promise) for b in blocks if isinstance(b, WatchBlock) and b.promise]
    if not waiting:
        return
    returned = {x for misfit, promise in waiting for x in (misfit, promise.zero)}
    readers = _readers(blocks, returned)
    for label, scalar in problem.scalars.items():
        held = problem.upstream(label)
        slopes = _slopes(scalar.block_variable, readers, held)
        for misfit, promise in waiting:
            if fault := _fault(label, misfit, promise, held, slopes):
                raise TapeError(
                    f"The errors in {promise.what} are correlated with those of other calls, "
                    f"but {fault}"
                )


def _fault(
    label: str,
    misfit: BlockVariable,
    promise: Promise,
    held: Collection[BlockVariable],
    slopes: Mapping[BlockVariable, float],
) -> str | None:
    """Say how a scalar treats a call's zero unlike the misfit that holds its readings."""
    if misfit is promise.zero and misfit in held:
        return f"the model never calls misfit for {promise.awaited()}. {_ADD_ALL}"
    if (misfit in held) != (promise.zero in held):
        return f"{label} holds only some of their misfits. {_ADD_ALL}"
    if not np.isclose(slopes[promise.zero], slopes[misfit], rtol=_SAME, atol=0, equal_nan=True):
        return f"{label} gives their misfits different factors. {_ONE_FACTOR}"
    return None


_Reader = tuple[Block, list[int]]
"""A block, and which of its dependencies are of interest."""


def _readers(blocks: Iterable[Block], numbers: Collection[BlockVariable]) -> list[_Reader]:
    """Return the blocks that read these numbers, or what arithmetic has made of them."""
    reached = set(numbers)
    found = []
    for block in blocks:
        indices = [i for i, x in enumerate(block.get_dependencies()) if x in reached]
        if indices:
            found.append((block, indices))
            if isinstance(block, AdjFloatExprBlock):
                reached.update(block.get_outputs())
    return found


def _slopes(
    scalar: BlockVariable, readers: Sequence[_Reader], held: Collection[BlockVariable]
) -> defaultdict[BlockVariable, float]:
    """Return the scalar's derivatives in the numbers, by a backward sweep over the arithmetic.

    Any other block gets an arbitrary slope, so numbers are alike only if they reach it as one sum.
    """
    random = np.random.default_rng(0)
    slopes = defaultdict(float, {scalar: 1.0})
    for block, indices in reversed(readers):
        if not any(y in held for y in block.get_outputs()):
            continue
        inputs = block.get_dependencies()
        for i in indices:
            if isinstance(block, AdjFloatExprBlock):
                values = [np.float64(x.saved_output) for x in inputs]
                adjoints = [slopes[y] for y in block.get_outputs()]
                with np.errstate(all="ignore"):
                    slope = block.evaluate_adj_component(values, adjoints, inputs[i], i)
            else:
                slope = random.random()
            slopes[inputs[i]] += float(slope)
    return slopes

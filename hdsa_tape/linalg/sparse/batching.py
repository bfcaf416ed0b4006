"""Let the steps of a time loop share their passes over a matrix A, or a sum Λ, of tensor.py.

With eight directions those are eight matrices, and to read them takes longer than the arithmetic.
A u needs nothing that the sweep makes, so it can be formed a few steps early. Nothing reads Λ
before the last step has added to it, so a few steps can wait for one another.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np

from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call, address, kernel, new_block
from hdsa_tape.linalg.sparse.tensor import Contraction

_STEPS = 4  # what one pass of the kernel takes
_WORTH_BATCHING = 4  # entries a row; a sparser pass takes less time than copying its blocks


def batched(calls: Sequence[Call]) -> list[Call]:
    """Return calls that do the same. The block of an A or a Λ must serve no other in them."""
    lone: dict[int, list[tuple[int, Contraction]]] = defaultdict(list)
    for turn, call in enumerate(calls):
        if isinstance(call, Contraction) and _is_worth_batching(call):
            lone[id(call.entries)].append((turn, call))
    instead: dict[int, list[Call]] = {}
    for found in lone.values():
        first = found[0][1]
        if len(found) < _STEPS:
            continue
        stages = [new_block(*first.operands[0][1].shape) for _ in range(_STEPS)]
        for start in range(0, len(found) - _STEPS + 1, _STEPS):
            turns, steps = zip(*found[start : start + _STEPS], strict=True)
            rewrite = _late if first.outer else _early
            instead.update(zip(turns, rewrite(steps, stages), strict=True))
    return [each for turn, call in enumerate(calls) for each in instead.get(turn, (call,))]


def _is_worth_batching(call: Contraction) -> bool:
    pattern = call.pattern
    return len(call.operands) == 1 and pattern.entries >= _WORTH_BATCHING * pattern.rows.size


def _early(steps: Sequence[Contraction], stages: Sequence[Array]) -> list[list[Call]]:
    """Form the products at the first step, and let each step add its own."""
    move = kernel("products", "move_add", "ppid")
    operands = []
    calls: list[list[Call]] = []
    for step, stage in zip(steps, stages, strict=True):
        ((u, y, scale),) = step.operands
        operands.append((u, stage, 1.0))
        calls.append([partial(move, address(stage), address(y), y.size, scale)])
    calls[0].insert(0, Contraction(steps[0].pattern, steps[0].entries, False, operands))
    return calls


def _late(steps: Sequence[Contraction], stages: Sequence[Array]) -> list[list[Call]]:
    """Copy each step's block, and add all the outer products at the last."""
    operands = []
    calls: list[list[Call]] = []
    for step, stage in zip(steps[:-1], stages, strict=False):
        ((u, y, scale),) = step.operands
        operands.append((u, stage, scale))
        calls.append([partial(np.copyto, stage, y)])
    operands += steps[-1].operands
    return [*calls, [Contraction(steps[0].pattern, steps[0].entries, True, operands)]]

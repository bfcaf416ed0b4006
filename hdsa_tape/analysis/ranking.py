"""Whether two sets of indices tell the same story."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.linalg.space import Array

LEADERS = 5
_TIE = 0.02  # indices this close may change places: mirror images differ by less
_TIE_OF_EFFECTS = 0.05
_MINOR = 0.1  # of the largest effect: smaller ones may change places too


def keeps_order(
    before: Mapping[str, float], after: Mapping[str, float], *, tie: float = _TIE, zero: float = 0.0
) -> bool:
    """Say whether the names that both rankings have are in the same order.

    Two may change places if they end within the share `tie` of each other, or if both began under
    the share `zero` of the largest.
    """
    names = [name for name in before if name in after]
    floor = zero * max(before.values(), default=0.0)
    return not any(
        before[a] > max(before[b], floor) and after[a] < (1 - tie) * after[b]
        for a in names
        for b in names
    )


def compare_effects(before: Mapping[str, float], after: Mapping[str, float]) -> Record:
    """Compare the effects that matter in two rankings of the same names."""
    top = max(before.values(), default=0.0)
    change = max((abs(after[name] - before[name]) for name in before), default=0.0)
    return {
        "same_order_of_effects": keeps_order(before, after, tie=_TIE_OF_EFFECTS, zero=_MINOR),
        "leaders": [next(iter(scores), None) for scores in (before, after)],
        "change_of_effects": change / (top or change or 1.0),
    }


def relative_change(layout: Expansion, old: dict[str, Array], new: dict[str, Array]) -> float:
    """Return the largest change of an index, over the largest index."""
    change = layout.largest({name: new[name] - old[name] for name in old})
    return change / (layout.largest(old) or change or 1.0)


def compare_ranking(expansion: Expansion, rank: int, other: int) -> Record:
    """Compare the indices at two ranks.

    The ranking holds if the set indices keep their order and the five largest indices stay the five
    largest, ties apart.
    """
    old = expansion.indices(rank)
    new = expansion.indices(other)
    before = expansion.set_indices(rank)
    after = expansion.set_indices(other)
    same_order = keeps_order(before, after)
    leaders = expansion.leading(old, LEADERS)
    successors = expansion.leading(new, LEADERS)
    same_leaders = True
    if leaders:
        cut = leaders[-1][2]
        bar = (1 - _TIE) * successors[-1][2]
        shortfall = {name: np.where(old[name] >= cut, bar - new[name], 0).clip(0) for name in old}
        same_leaders = expansion.largest(shortfall) == 0
    return {
        "rank": other,
        "holds": same_order and same_leaders and (rank > 0) == (other > 0),
        "same_order_of_names": same_order,
        "same_leaders": same_leaders,
        "change": relative_change(expansion, old, new),
    }

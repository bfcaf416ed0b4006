"""Whether two sets of indices tell the same story."""

from __future__ import annotations

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.expansion import Expansion
from hdsa_tape.linalg.space import Array

LEADERS = 5
_TIE = 0.02  # indices this close may change places: mirror images differ by less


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
    same_order = not any(
        before[a] > before[b] and after[a] < (1 - _TIE) * after[b] for a in before for b in before
    )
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

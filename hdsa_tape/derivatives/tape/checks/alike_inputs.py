"""The inputs whose size the probe looks for together, as it does for the values of a field."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence

from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.variable import Variable

_FEWEST = 16  # for fewer, a few runs of the model for each are affordable
_RANGE = 1e3  # of the slopes in a group; beyond it, the numbers may be in other units


def alike(nodes: Sequence[Node], slopes: Mapping[Variable, float]) -> list[list[Variable]]:
    """Group the inputs that have these slopes of J, in the order of each group's first.

    Numbers go together if they are many, the same kinds of step read them, and J feels them alike.
    """
    readers: dict[Variable, set[Hashable]] = {x: set() for x in slopes}
    for node in nodes:
        for x in filter(readers.__contains__, node.inputs):
            readers[x].add(node.kind)
    kinds: dict[Hashable, list[Variable]] = defaultdict(list)
    for x in slopes:
        kinds[x if x.layout.is_field else (x.sources, frozenset(readers[x]))].append(x)
    groups: list[list[Variable]] = []
    for inputs in kinds.values():
        groups += _by_slope(inputs, slopes) if len(inputs) >= _FEWEST else [[x] for x in inputs]
    position = {x: i for i, x in enumerate(slopes)}
    return sorted(groups, key=lambda group: min(position[x] for x in group))


def _by_slope(inputs: Sequence[Variable], slopes: Mapping[Variable, float]) -> list[list[Variable]]:
    groups: list[list[Variable]] = []
    for x in sorted(inputs, key=lambda x: -slopes[x]):
        if not groups or _RANGE * slopes[x] < slopes[groups[-1][0]]:
            groups.append([])
        groups[-1].append(x)
    return groups

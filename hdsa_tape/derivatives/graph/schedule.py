"""The order of a graph's nodes: like ones side by side, and one shot after another.

A group is a few like nodes of which none depends on another, as the solves for several sources on
one matrix. They pass through that matrix as one block. A shot is a branch that shares with the
others only the head of the graph, which comes before them all, and the tail that sums them.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, Protocol, TypeVar

from hdsa_tape.derivatives.graph.point import MatrixRecipe
from hdsa_tape.derivatives.graph.variable import Variable

LANES = 8
"""The columns that the kernels take in one pass over a matrix."""

_SMALL = 0.1  # of the largest variable: numbers, and readings at a few points
_WORTH_PARTING = 0.75  # of all variables: if shots would still hold more, there are none


class Step(Protocol):
    """What a schedule needs to know of a `Node`."""

    inputs: tuple[Variable, ...]
    hints: tuple[Variable, ...]
    outputs: tuple[Variable, ...]
    kind: Hashable
    inverse: MatrixRecipe | None


N = TypeVar("N", bound=Step)
T = TypeVar("T")


def partition(items: Iterable[T], key: Callable[[T], Hashable]) -> list[list[T]]:
    """Return the items by key, in the order in which they come."""
    parts = defaultdict(list)
    for item in items:
        parts[key(item)].append(item)
    return list(parts.values())


def _chunks(items: list[T], size: int) -> list[list[T]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _parents(nodes: Sequence[Step], *, hints: bool) -> list[list[int]]:
    """Return, for each node, the places of the nodes that it reads."""
    places = {y: i for i, node in enumerate(nodes) for y in node.outputs}
    read = (node.inputs + node.hints if hints else node.inputs for node in nodes)
    return [[places[x] for x in variables if x in places] for variables in read]


def groups(nodes: Sequence[N], lanes: int = LANES, *, hints: bool = False) -> list[list[N]]:
    """Return the nodes in groups of at most `lanes`, each after all that it reads.

    Unless some independent solves share a matrix, each node is alone and keeps its place.
    """
    solves = [i for i, node in enumerate(nodes) if node.inverse is not None]
    if lanes < 2 or len(solves) < 2:
        return [[node] for node in nodes]
    parents = _parents(nodes, hints=hints)
    depths = _depths(nodes, parents)

    def likeness(i: int) -> Hashable:
        node = nodes[i]
        if node.inverse is not None:
            return depths[i], node.inverse.key
        if node.kind is None or not any(x.layout.is_field for x in node.inputs + node.outputs):
            return i
        return depths[i], node.kind

    if len(set(map(likeness, solves))) == len(solves):
        return [[node] for node in nodes]
    alike = partition(range(len(nodes)), likeness)
    found = [chunk for part in alike for chunk in _chunks(part, lanes)]
    return [[nodes[i] for i in group] for group in _in_order(found, parents)]


def _depths(nodes: Sequence[Step], parents: list[list[int]]) -> list[tuple[int, int]]:
    """Return the most solves on a path to each node, and then the most other nodes since.

    That grows along every edge, so nodes of one depth are independent.
    """
    depths: list[tuple[int, int]] = []
    for node, before in zip(nodes, parents, strict=True):
        solves, others = max(map(depths.__getitem__, before)) if before else (0, 0)
        depths.append((solves, others + 1) if node.inverse is None else (solves + 1, 0))
    return depths


def _in_order(found: list[list[int]], parents: list[list[int]]) -> list[list[int]]:
    """Keep to the order of the tape, but bring forward what the later members of a group read."""
    group_of = {i: group for group in found for i in group}
    done: set[int] = set()
    ordered = []
    pending = list(reversed(range(len(parents))))
    while pending:
        if pending[-1] in done:
            pending.pop()
            continue
        group = group_of[pending[-1]]
        missing = [j for i in group for j in parents[i] if j not in done]
        if missing:
            pending += reversed(missing)
        else:
            done.update(group)
            ordered.append(group)
    return ordered


def size_of(nodes: Iterable[Step]) -> int:
    """Return the number of entries in the outputs of some nodes, on all ranks."""
    return sum(y.layout.size for node in nodes for y in node.outputs)


class Shots(Generic[N]):
    """A graph parted into a head, shots and a tail, each in the order of the tape.

    A shot reads only the head and itself. A graph without independent branches is all head.

    Attributes
    ----------
    widest
        The entries of the variables of the head, the tail and the largest shot.
    """

    def __init__(self, nodes: Sequence[N]) -> None:
        self.head: list[N] = []
        self.tail: list[N] = []
        shots: dict[int, list[N]] = defaultdict(list)
        for node, label in zip(nodes, _labels(nodes), strict=True):
            if label == _HEAD:
                self.head.append(node)
            elif label == _TAIL:
                self.tail.append(node)
            else:
                shots[label].append(node)
        self.shots = list(shots.values())
        largest = max(map(size_of, self.shots), default=0)
        self.widest = size_of(self.head) + size_of(self.tail) + largest

    def stages(self, lanes: int, gains: Callable[[MatrixRecipe], bool]) -> list[list[N]]:
        """Return the shots one by one, or `lanes` at a time if they share an inverse that gains."""
        if lanes < 2:
            return self.shots
        inverses = [
            {node.inverse.key: node.inverse for node in shot if node.inverse is not None}
            for shot in self.shots
        ]
        users = Counter(key for own in inverses for key in own)

        def shared(i: int) -> Hashable:
            common = (key for key, A in inverses[i].items() if users[key] > 1 and gains(A))
            return next(common, i)

        alike = partition(range(len(self.shots)), shared)
        chunks = [chunk for part in alike for chunk in _chunks(part, lanes)]
        return [[node for i in chunk for node in self.shots[i]] for chunk in chunks]


_HEAD = -1
_TAIL = -2


def _labels(nodes: Sequence[Step]) -> list[int]:
    """Return for each node the number of its shot, or _HEAD or _TAIL."""
    parents = _parents(nodes, hints=False)
    sizes = [size_of([node]) for node in nodes]
    readers: list[list[int]] = [[] for _ in nodes]
    for i, before in enumerate(parents):
        for j in before:
            readers[j].append(i)

    # The sum would join all shots, so the small results that lead only to it are set apart.
    small = max(_SMALL * max(sizes, default=0), 1)
    final = [False] * len(nodes)
    for i in reversed(range(len(nodes))):
        if nodes[i].inverse is None and sizes[i] <= small:
            final[i] = all(final[j] for j in readers[i])
    body = [i for i in range(len(nodes)) if not final[i]]

    above, weights = _elimination_tree(body, readers, final, sizes)
    head = _best_head(above, weights, sizes)
    labels = [_HEAD] * len(nodes)
    if head is None:
        return labels
    for i in body:
        parent = above[i]
        if i not in head:
            labels[i] = i if parent is None or parent in head else labels[parent]
    for i in range(len(nodes)):
        if final[i] and (read := {labels[j] for j in parents[i]} - {_HEAD}):
            labels[i] = read.pop() if len(read) == 1 else _TAIL
    return labels


def _elimination_tree(
    body: list[int], readers: list[list[int]], final: list[bool], sizes: list[int]
) -> tuple[dict[int, int | None], dict[int, int]]:
    """Return the parent of each node of the body, and the size of its subtree.

    Going back through the tape, a node adopts the trees that read it. So whatever a node reads
    lies on its path to the root, and two subtrees are independent.
    """
    above: dict[int, int | None] = dict.fromkeys(body)
    weights = {i: sizes[i] for i in body}
    shortcut = {i: i for i in body}
    for i in reversed(body):
        for j in readers[i]:
            if final[j]:
                continue
            while j != i:
                onward = shortcut[j]
                shortcut[j] = i
                if onward == j:
                    above[j] = i
                    weights[i] += weights[j]
                    break
                j = onward
    return above, weights


def _best_head(
    above: dict[int, int | None], weights: dict[int, int], sizes: list[int]
) -> set[int] | None:
    """Return the top of the tree that leaves least to be held, or None if none saves enough.

    The head counts twice, as its adjoints gather while its tangents wait.
    """
    below = defaultdict(list)
    for i, parent in above.items():
        below[parent].append(i)
    trees = sorted((-weights[i], i) for i in below[None])
    least = _WORTH_PARTING * sum(weights[i] for i in below[None])
    taken: list[int] = []
    count = None
    held = 0
    while trees and held < least:
        negative_weight, root = heapq.heappop(trees)
        if held - negative_weight < least:
            least = held - negative_weight
            count = len(taken)
        taken.append(root)
        held += 2 * sizes[root]
        for i in below[root]:
            heapq.heappush(trees, (-weights[i], i))
    return None if count is None else set(taken[:count])

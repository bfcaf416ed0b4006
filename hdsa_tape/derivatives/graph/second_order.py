"""The sweeps of a Hessian action, one shot at a time.

A shot's tangents go forward, meet its second derivatives, and come back as adjoints of the head.
Then their memory serves the next shot. A second derivative that joins shots, as that of √(Σ Mₖ)
does, waits for them all. The backward sweep is linear, so a second one carries what that adds.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Iterable, Sequence
from functools import partial

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.recomputation import Sweep
from hdsa_tape.derivatives.graph.schedule import groups
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sharing import first_derivatives
from hdsa_tape.derivatives.graph.sweeps import Groups, backward
from hdsa_tape.derivatives.graph.tangent_store import Provider, TangentStore
from hdsa_tape.derivatives.graph.variable import Variable

Due = dict[Variable | None, list[MatrixTerm]]
"""Second derivatives by the variable at which a backward sweep needs them; None for the leaves."""


class Parts:
    """The nodes of a graph: its head, stages of one shot or a few, and its tail."""

    def __init__(
        self, head: Sequence[Node], stages: Sequence[Sequence[Node]], tail: Sequence[Node]
    ) -> None:
        self.all = [head, *stages, tail]
        self._places = {
            y: place for place, part in enumerate(self.all) for node in part for y in node.outputs
        }

    def place(self, variable: Variable) -> int:
        """Return the number of the part that makes a variable. The leaves count as head."""
        return self._places.get(variable, 0)

    def stage_of(self, term: MatrixTerm) -> int | None:
        """Return the number of the part that can apply a term alone, if that is a stage."""
        first, last = sorted((self.place(term.row), self.place(term.column)))
        return last if first in (0, last) and 0 < last < len(self.all) - 1 else None

    def is_coupled(self, terms: Iterable[MatrixTerm], source: int, targets: int) -> bool:
        """Whether the shots would need a second backward sweep."""
        for term in terms:
            sides = [(term.row, term.column)]
            if term.mirrored:
                sides.append((term.column, term.row))
            for row, column in sides:
                is_live = row.sources & targets and column.sources & source
                if is_live and self.place(row) and self.stage_of(term) is None:
                    return True
        return False


def second_order(
    parts: Parts,
    lanes: int,
    needed: Container[Node],
    terms: Sequence[MatrixTerm],
    script: Script,
    tangents: Blocks,
    targets: int,
) -> Blocks:
    """Return Tᵀ (Σ terms) T times the seeds in `tangents`, in the leaves that are `targets`.

    Only the `needed` nodes have tangents that the terms use.
    """
    script.expect(terms)
    script.expect(first_derivatives(node for part in parts.all for node in part))
    orders = [groups(part, lanes) for part in parts.all]
    whole = [group for order in orders for group in order]
    due = _due(parts, whole, terms)
    shared = _read_by_other_parts(parts, needed)
    lasting = _ends(due[None].values()) | shared
    wanted = lasting | _ends([terms])
    adjoints = Blocks()

    def add_curvature(some: Iterable[MatrixTerm], *, of_group: bool = False) -> None:
        products = []
        for term in some:
            if term.row.sources & targets and term.column in tangents:
                products.append((term, tangents[term.column], False))
            if term.mirrored and term.column.sources & targets and term.row in tangents:
                products.append((term, tangents[term.row], True))
        script.add(adjoints, products, of_group=of_group)

    def add_due(own: Due, provide: Provider, group: Sequence[Node]) -> None:
        provide(group)
        if some := _due_at(own, group):
            add_curvature(some, of_group=len(group) > 1)

    def describe(place: int, live: Groups) -> Sweep:
        order = orders[place]
        own = due.get(place or None, {})
        needs = [_ends([_due_at(own, group)]) for group in order]
        if place:
            return Sweep(order, live, needs, lasting)
        beyond = (term for term in terms if parts.place(term.row) or parts.place(term.column))
        return Sweep(order, live, needs, _ends([list(beyond)]) | shared)

    store = TangentStore(script)
    providers = []
    for place, order in enumerate(orders):
        live = [[node for node in group if node in needed] for group in order]
        sweep = partial(describe, place, live)
        provide = store.forward(live, tangents, wanted, sweep, passing=place in due)
        providers.append(provide)
        if place in due:
            backward(order, script, adjoints, targets, before=partial(add_due, due[place], provide))
            made = (y for node in parts.all[place] for y in node.outputs)
            script.release([tangents.pop(y) for y in made if y in tangents and y not in lasting])
    backward(whole, script, adjoints, targets, before=partial(add_due, due[None], providers[0]))
    add_curvature(due[None][None])
    script.settle(adjoints)
    store.close()
    return adjoints


def _due(parts: Parts, order: Groups, terms: Iterable[MatrixTerm]) -> dict[int | None, Due]:
    """Put each term off until a backward sweep needs it, so that few adjoints are held.

    That is at the later of its two variables, in the sweep of its stage or else in the last, None.
    """
    turns = {y: turn for turn, group in enumerate(order) for node in group for y in node.outputs}
    due: dict[int | None, Due] = defaultdict(lambda: defaultdict(list))
    for term in terms:
        made = (x for x in (term.row, term.column) if x in turns)
        due[parts.stage_of(term)][max(made, key=turns.__getitem__, default=None)].append(term)
    return due


def _due_at(own: Due, group: Sequence[Node]) -> list[MatrixTerm]:
    return [term for node in group for y in node.outputs for term in own.get(y, ())]


def _ends(lists: Iterable[Sequence[MatrixTerm]]) -> set[Variable]:
    return {x for terms in lists for term in terms for x in (term.row, term.column)}


def _read_by_other_parts(parts: Parts, needed: Container[Node]) -> set[Variable]:
    return {
        x
        for place, part in enumerate(parts.all[1:], 1)
        for node in part
        if node in needed
        for x in node.inputs
        if parts.place(x) != place
    }

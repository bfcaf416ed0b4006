"""The sweeps of a Hessian action, one shot at a time.

A shot's tangents go forward, meet its second derivatives, and come back as adjoints of the head.
Then their memory serves the next shot. A second derivative that joins shots, as that of √(Σ Mₖ)
does, waits for them all. The backward sweep is linear, so a second one carries what that adds.

A tangent that adds only to adjoints like that of z, which are held anyway, is used as soon as it
is made. So a model that is linear in its state keeps only the tangents that its misfit reads.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

from hdsa_tape.derivatives.graph.node import MatrixTerm, Node
from hdsa_tape.derivatives.graph.recomputation import Sweep
from hdsa_tape.derivatives.graph.schedule import groups
from hdsa_tape.derivatives.graph.script import Blocks, Script
from hdsa_tape.derivatives.graph.sharing import FEWEST_TERMS, first_derivatives
from hdsa_tape.derivatives.graph.sweeps import Groups, backward
from hdsa_tape.derivatives.graph.tangent_store import Provider, TangentStore
from hdsa_tape.derivatives.graph.variable import Variable


class TermProduct(NamedTuple):
    """A second derivative, or its transpose, from the tangent of `source` to the `target`."""

    term: MatrixTerm
    transposed: bool
    source: Variable
    target: Variable


Due = dict[Variable | None, list[TermProduct]]
"""Products by the variable at which a sweep makes them; None for the leaves."""


def products_of(terms: Iterable[MatrixTerm], source: int, targets: int) -> list[TermProduct]:
    """Return the products that lead from the `source` leaves to those that are `targets`."""
    found = []
    for term in terms:
        row = term.row
        column = term.column
        if row.sources & targets and column.sources & source:
            found.append(TermProduct(term, False, column, row))
        if term.mirrored and column.sources & targets and row.sources & source:
            found.append(TermProduct(term, True, row, column))
    return found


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

    def is_coupled(self, products: Iterable[TermProduct]) -> bool:
        """Whether the shots would need a second backward sweep."""
        return any(self.place(p.target) and self.stage_of(p.term) is None for p in products)


def second_order(
    parts: Parts,
    lanes: int,
    needed: Container[Node],
    products: Sequence[TermProduct],
    script: Script,
    tangents: Blocks,
    targets: int,
) -> Blocks:
    """Return Tᵀ (Σ products) T times the seeds in `tangents`, in the leaves that are `targets`.

    Only the `needed` nodes have tangents that the products use.
    """
    script.expect(first_derivatives(node for part in parts.all for node in part))
    orders = [groups(part, lanes) for part in parts.all]
    whole = [group for order in orders for group in order]
    turns = {y: turn for turn, group in enumerate(whole) for node in group for y in node.outputs}
    early, late = _early_and_late(products, turns)
    due = _due(parts, turns, late)
    shared = _read_by_other_parts(parts, needed)
    lasting = _sources(chain(*due[None].values())) | shared
    wanted = lasting | _sources(late)
    adjoints = Blocks()

    def add(some: Iterable[TermProduct], blocks: Blocks, *, of_group: bool) -> None:
        known = [(p.term, blocks[p.source], p.transposed) for p in some if p.source in blocks]
        script.add(adjoints, known, of_group=of_group)

    def add_early(group: Sequence[Node], blocks: Blocks) -> None:
        # They are taken out, as a tangent that is computed again must not add a second time.
        if some := [p for node in group for y in node.outputs for p in early.pop(y, ())]:
            add(some, blocks, of_group=len(group) > 1)

    def add_due(own: Due, provide: Provider, group: Sequence[Node]) -> None:
        provide(group)
        if some := _due_at(own, group):
            add(some, tangents, of_group=len(group) > 1)

    def describe(place: int, live: Groups) -> Sweep:
        order = orders[place]
        own = due.get(place or None, {})
        needs = [_sources(_due_at(own, group)) for group in order]
        if place:
            return Sweep(order, live, needs, lasting)
        beyond = (p for p in late if parts.place(p.source) or parts.place(p.target))
        return Sweep(order, live, needs, _sources(beyond) | shared)

    store = TangentStore(script, add_early)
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
    add(due[None][None], tangents, of_group=False)
    script.settle(adjoints)
    store.close()
    return adjoints


def _early_and_late(
    products: Sequence[TermProduct], made: Container[Variable]
) -> tuple[Due, list[TermProduct]]:
    """Return the products of the forward sweep by their sources, and the others.

    An early one adds to a leaf, or to a variable that all the steps of a loop add to.
    """
    alike = Counter((p.target, p.term.matrix.kind) for p in products)
    common = {target for (target, _), count in alike.items() if count >= FEWEST_TERMS}
    kept = _sources(p for p in products if p.target in made and p.target not in common)
    early: Due = defaultdict(list)
    late = []
    for product in products:
        if product.source in made and product.source not in kept:
            early[product.source].append(product)
        else:
            late.append(product)
    return early, late


def _due(
    parts: Parts, turns: Mapping[Variable, int], products: Iterable[TermProduct]
) -> dict[int | None, Due]:
    """Put each product off until a backward sweep needs it, so that few adjoints are held.

    That is at the later of its two variables, in the sweep of its stage or else in the last, None.
    """
    due: dict[int | None, Due] = defaultdict(lambda: defaultdict(list))
    for product in products:
        last = product.source
        if turns.get(product.target, -1) > turns.get(last, -1):
            last = product.target
        due[parts.stage_of(product.term)][last if last in turns else None].append(product)
    return due


def _due_at(own: Due, group: Sequence[Node]) -> list[TermProduct]:
    return [product for node in group for y in node.outputs for product in own.get(y, ())]


def _sources(products: Iterable[TermProduct]) -> set[Variable]:
    return {product.source for product in products}


def _read_by_other_parts(parts: Parts, needed: Container[Node]) -> set[Variable]:
    return {
        x
        for place, part in enumerate(parts.all[1:], 1)
        for node in part
        if node in needed
        for x in node.inputs
        if parts.place(x) != place
    }

"""Integrals on many subdomains that differ only in their numbers, as one integral.

Σ f(kᵢ) dx(i) is f(κ) on the union, for the field κ in DG0 that is kᵢ on the cells of subdomain i.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from itertools import count

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.renumbering import renumber_indices

from hdsa_tape.aliases import Indices, Terminal, Ufl
from hdsa_tape.derivatives.equations.dependence import Dependence
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.places import cells_of
from hdsa_tape.linalg.sparse.layout import Layout

FieldMaker = Callable[[Layout, Sequence[tuple[Ufl, Indices]]], Terminal]
"""Returns a stand-in for the field that has each of some values on some rows."""


@dataclass
class _Zone:
    """An integral, with its numbers in the order in which its integrand holds them."""

    integral: ufl.Integral
    numbers: list[Ufl]


def joined_subdomains(
    integrals: Sequence[ufl.Integral], facts: Dependence, layouts: Layouts, field: FieldMaker
) -> list[ufl.Integral]:
    """Return the same sum of pinned integrals, with those joined that hold many numbers."""
    marked = [i for i in integrals if _is_marked(i) and facts(i.integrand()).numbers]
    if not facts.have_many([integral.integrand() for integral in marked]):
        return list(integrals)
    blanks: dict[int, fd.Constant] = defaultdict(lambda: fd.Constant(0.0))
    alike: dict[Hashable, list[_Zone]] = defaultdict(list)
    for integral in marked:
        outline, numbers = _without_numbers(integral.integrand(), facts, blanks)
        measure = (integral.ufl_domain(), integral.integral_type(), repr(integral.metadata()))
        alike[measure, outline].append(_Zone(integral, numbers))
    joined = []
    replaced: set[int] = set()
    for zones in alike.values():
        if not facts.have_many([zone.integral.integrand() for zone in zones]):
            continue
        cells = layouts.field(fd.FunctionSpace(zones[0].integral.ufl_domain(), "DG", 0))
        joined += [_joined(apart, cells, facts, field) for apart in _disjoint(zones, cells)]
        replaced.update(id(zone.integral) for zone in zones)
    return [*joined, *(integral for integral in integrals if id(integral) not in replaced)]


def _is_marked(integral: ufl.Integral) -> bool:
    mesh = integral.ufl_domain()
    if integral.subdomain_data() is not None or integral.extra_domain_integral_type_map():
        return False
    return not (mesh.variable_layers or isinstance(integral.subdomain_id(), str))


def _without_numbers(
    integrand: Ufl, facts: Dependence, blanks: dict[int, fd.Constant]
) -> tuple[Ufl, list[Ufl]]:
    """Return what an integrand shares with those that differ in their numbers, and its own."""
    numbers = []

    def blank(number: Ufl, _: bool) -> Ufl:
        numbers.append(number)
        return blanks[len(numbers)]

    return renumber_indices(facts.with_numbers(integrand, blank)), numbers


def _disjoint(zones: Sequence[_Zone], cells: Layout) -> list[list[tuple[_Zone, Indices]]]:
    """Deal zones into sets that share no cell, as two stretches of boundary do at a corner."""
    sets: list[list[tuple[_Zone, Indices]]] = []
    taken: list[np.ndarray] = []
    for zone in zones:
        rows = cells_of(cells, zone.integral.integral_type(), zone.integral.subdomain_id())
        for number in count():
            if number == len(sets):
                sets.append([])
                taken.append(np.zeros(cells.local_size, dtype=bool))
            if not any(cells.comm.allgather(taken[number][rows].any())):
                break
        sets[number].append((zone, rows))
        taken[number][rows] = True
    return sets


def _joined(
    zones: Sequence[tuple[_Zone, Indices]], cells: Layout, facts: Dependence, field: FieldMaker
) -> ufl.Integral:
    first = zones[0][0].integral
    positions = count()

    def by_zone(number: Ufl, sided: bool) -> Ufl:
        position = next(positions)
        terms = [(zone.numbers[position], rows) for zone, rows in zones]
        if all(value == number for value, _ in terms):
            return number
        values = field(cells, terms)
        needs_side = first.integral_type().startswith("interior") and not sided
        return values("+") if needs_side else values

    integrand = facts.with_numbers(first.integrand(), by_zone)
    where: object = tuple(zone.integral.subdomain_id() for zone, _ in zones)
    covered = cells.comm.allreduce(sum(len(rows) for _, rows in zones))
    if first.integral_type() == "cell" and covered == cells.size:
        where = "everywhere"
    return first.reconstruct(integrand, subdomain_id=where)

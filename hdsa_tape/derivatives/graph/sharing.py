"""Find the terms of a sweep that one tensor can stand for; see linalg/sparse/tensor.py.

The steps of a time loop, or the sources of a survey, have terms of one kind that differ in a few
variables. If the matrix is affine in those, and one of its sides is the same variable z in all,
then no step needs a matrix of its own.

equations/affine.py decides that from the UFL. equations/form_tensors.py recovers the tensor, and
tests it against its form at rough vectors. Each step keeps its own matrix if that test fails, if
there are fewer steps than `FEWEST_TERMS` or than the pattern has colours, or if the matrices of all
steps have under 500,000 entries.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from hdsa_tape.derivatives.graph.node import MatrixFamily, MatrixTerm, Node
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.interrupts import stop_if_interrupted
from hdsa_tape.linalg.sparse.operators import Column, Diagonal, Map, Sparse

FEWEST_TERMS = 12
"""A tensor takes about as many assemblies, and as much memory, as this many matrices."""


class SharedTensor(NamedTuple):
    """The recipe of a `Tensor` whose columns are like z, and whether z is the terms' row."""

    recipe: MatrixRecipe
    transposed: bool


def first_derivatives(nodes: Iterable[Node]) -> list[MatrixTerm]:
    return [term for node in nodes for term in node.implicit + node.direct]


def alike(terms: Sequence[MatrixTerm]) -> Iterator[tuple[list[MatrixTerm], tuple[int, ...]]]:
    """Part terms of one kind into groups, each with the places of the variables that differ in it.

    A variable that seldom changes, as a frequency does from shot to shot, starts a new group.
    """
    by_place = zip(*(term.matrix.variables for term in terms), strict=True)
    counts = [len(set(variables)) for variables in by_place]
    most = max(len(terms) // FEWEST_TERMS, 1)
    own = tuple(place for place, count in enumerate(counts) if count > most)
    groups = defaultdict(list)
    for term in terms:
        common = tuple(x for place, x in enumerate(term.matrix.variables) if place not in own)
        groups[common].append(term)
    return ((group, own) for group in groups.values())


def shared_tensors(terms: Iterable[MatrixTerm]) -> dict[MatrixRecipe, SharedTensor]:
    """Return the tensors that pay, by the recipes of the matrices that they replace."""
    families = defaultdict(list)
    for term in terms:
        if term.family is not None and term.matrix.variables:
            families[term.family].append(term)
    sides = defaultdict(list)
    for family, members in families.items():
        if _are_many(family, len(members)):
            for term in members:
                sides[family, term.column, False].append(term)
                sides[family, term.row, True].append(term)
    found: dict[MatrixRecipe, SharedTensor] = {}
    for (family, _, transposed), members in sides.items():
        if len(members) < FEWEST_TERMS:
            continue
        for group, own in alike(members):
            count = len({term.matrix.variables for term in group})
            if not _are_many(family, count) or _have_gaps(group, own):
                continue
            recipe = family.tensor(group[0].matrix.variables, own, transposed, count)
            if recipe is not None:
                shared = SharedTensor(recipe, transposed)
                found.update({term.matrix: shared for term in group})
    return found


def _are_many(family: MatrixFamily, count: int) -> bool:
    return count >= FEWEST_TERMS and not family.is_small(count)


def _have_gaps(terms: Iterable[MatrixTerm], own: Sequence[int]) -> bool:
    return any(term.matrix.variables[place].has_gaps for term in terms for place in own)


def total(terms: Sequence[MatrixTerm], point: Point) -> Map:
    """Return the sum of terms of one kind between the same two variables."""
    parts = _parts(terms, point)
    scale, first = next(parts)
    value = scale * first.value
    for scale, part in parts:
        value = value + scale * part.value
    if isinstance(first, Sparse):
        return first.with_values(value)
    if isinstance(first, Column):
        return Column(first.layout, value, row=first.row)
    return Diagonal(first.layout, value)


def _at_once(terms: Sequence[MatrixTerm], own: tuple[int, ...], point: Point) -> Map | None:
    family = terms[0].family
    if family is None or len(terms) < FEWEST_TERMS or _have_gaps(terms, own):
        return None
    return family.total(terms, own, point)


def _parts(terms: Sequence[MatrixTerm], point: Point) -> Iterator[tuple[float, Any]]:
    for group, own in alike(terms):
        if not own:
            yield sum(term.scale for term in group), group[0].matrix.build(point)
        elif whole := _at_once(group, own, point):
            yield 1.0, whole
        else:
            for term in group:
                stop_if_interrupted()
                yield term.scale, term.matrix.build(point)

"""The values of one form for several sources, with as few assemblies as will do.

The sources differ in some variables x. If the form is affine in those, F(x) = F(0) + Σ K x, then
one assembly and a product for each x serve them all.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdsa_tape.derivatives.equations.forms import Family, SubForm
from hdsa_tape.derivatives.graph.point import Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array

Binding = Sequence[Variable]

# With fewer entries in all the results, assembling them takes less time than compiling K.
_WORTH_COMPILING = 20_000
_WORTH_ASSEMBLING = 6  # sources, for a matrix that serves them alone


def values_by_source(
    family: Family, bindings: Sequence[Binding], point: Point, lasting: set[Variable]
) -> list[list[Array]]:
    """Return the rows of a linear form for each binding.

    The point keeps a matrix that reads only `lasting` variables. Others may change at each step.
    """
    count = len(bindings)
    first = bindings[0]
    own = [p for p in range(family.arity) if _differ([b[p] for b in bindings], point)]
    if not own:
        return [family.evaluate(first, point)] * count
    slopes = _slopes(family, own, count) or []
    recipes = [slope.recipe(first) for *_, slope in slopes]
    are_kept = [lasting.issuperset(recipe.variables) for recipe in recipes]
    pays = bool(slopes) and (count >= _WORTH_ASSEMBLING or all(are_kept))
    if not pays or any(binding[p].has_gaps for binding in bindings for p in own):
        return [family.evaluate(binding, point) for binding in bindings]
    at_zero = list(first)
    for p in own:
        at_zero[p] = Variable(first[p].layout, 0, np.zeros(first[p].layout.local_size))
    rows = [np.repeat(row[:, None], count, axis=1) for row in family.evaluate(at_zero, point)]
    for (i, p, _), recipe, is_kept in zip(slopes, recipes, are_kept, strict=True):
        matrix = point.get(recipe) if is_kept else recipe.build(point)
        matrix.add_to(rows[i], np.transpose([point[binding[p]] for binding in bindings]))
    return [[row[:, source] for row in rows] for source in range(count)]


def _differ(variables: Sequence[Variable], point: Point) -> bool:
    """Equal numbers count as one variable, as the times of several sources' steps do."""
    if variables[0].layout.is_field:
        return len(set(variables)) > 1
    return len({float(point[x][0]) for x in variables}) > 1


def _slopes(family: Family, own: list[int], count: int) -> list[tuple[int, int, SubForm]] | None:
    """Return each K with its row and its variable's position, or None if they cannot serve."""
    if count * sum(layout.size for layout in family.layouts) < _WORTH_COMPILING:
        return None
    are_fields = all(family.slots.all[p].layout.is_field for p in own)
    if not are_fields or not family.kinks.isdisjoint(own):
        return None
    slopes = []
    for p in own:
        for i in range(len(family.layouts)):
            if slope := family.first(i, p):
                if not set(own).isdisjoint(slope.used):
                    return None
                slopes.append((i, p, slope))
    return slopes

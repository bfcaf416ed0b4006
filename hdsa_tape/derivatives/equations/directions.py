"""Derivatives of a form in many numbers that no field can stand for, by a fixed set of kernels.

The form is differentiated in all of them at once, along a direction that is a Constant. A unit
vector there gives the derivative in one.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from hdsa_tape.aliases import Ufl
from hdsa_tape.derivatives.equations.affine import LINEAR
from hdsa_tape.derivatives.equations.slots import Slots, without_slopes
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable

_FEWEST = 10  # below that, the short kernels of single derivatives are the cheaper
_PIECEWISE_LINEAR = (*LINEAR, classes.Abs, classes.MaxValue, classes.MinValue)

Unit = tuple[fd.Constant, int]
"""A direction, and its one entry that is 1."""


class Bundle:
    """The stand-ins at some positions, with a direction for each order of derivative."""

    def __init__(self, slots: Slots, positions: Sequence[int]) -> None:
        self.layout = slots.all[positions[0]].layout
        self._symbols = tuple(slots.all[i].symbol for i in positions)
        self._entries = {position: entry for entry, position in enumerate(positions)}
        self._directions = [fd.Constant(np.zeros(len(positions))) for _ in range(2)]
        slots.directions.update(self._directions)

    def derivative(self, form: Ufl, order: int) -> Ufl:
        direction = self._directions[order]
        entries = tuple(direction[i] for i in range(len(self._symbols)))
        flat = without_slopes(form, set(self._symbols))
        return expand_derivatives(ufl.derivative(flat, self._symbols, entries))

    def unit(self, order: int, position: int) -> Unit:
        """Return the direction of the derivative in one stand-in."""
        return self._directions[order], self._entries[position]


def units_of(bundles: Mapping[int, Bundle], *positions: int) -> list[Unit]:
    """Return the directions of a derivative in some stand-ins, for those that are in bundles."""
    return [bundles[i].unit(order, i) for order, i in enumerate(positions) if i in bundles]


def along(recipe: MatrixRecipe, units: Sequence[Unit]) -> MatrixRecipe:
    """Return the recipe of a derivative in bundles, with their directions set."""

    def build(point: Point) -> object:
        for direction, entry in units:
            direction.dat.data_wo[...] = 0.0
            direction.dat.data_wo[entry] = 1.0
        return recipe.build(point)

    # A form's signature numbers its Constants in this order.
    entries = (entry for _, entry in sorted(units, key=lambda unit: unit[0].count()))
    return MatrixRecipe((recipe.kind, *entries), recipe.variables, build, recipe.compile)


def bundled(active: Sequence[int], binding: Sequence[Variable]) -> list[tuple[int, ...]]:
    """Return the sets of positions to bundle: many numbers that follow the same of z and θ."""
    numbers = defaultdict(list)
    for position in active:
        if not binding[position].layout.is_field:
            numbers[binding[position].sources].append(position)
    return [tuple(group) for group in numbers.values() if len(group) >= _FEWEST]


def meeting(form: ufl.Form, slots: Slots, positions: Sequence[int]) -> list[tuple[int, int]]:
    """Return the pairs a ≤ b of these stand-ins in which a form may have a second derivative."""
    below = {slots.all[i].symbol: 1 << i for i in positions}  # sets of positions, as bits
    products: set[tuple[int, int]] = set()
    for integral in form.integrals():
        for e in unique_post_traversal(integral.integrand()):
            parts = [below[x] for x in e.ufl_operands]
            if isinstance(e, classes.Conditional):
                parts = parts[1:]
            below.setdefault(e, 0)
            for part in parts:
                below[e] |= part
            products.update(_multiplied(e, parts, below[e]))
    pairs = {(a, b) for left, right in products for a in _bits(left) for b in _bits(right)}
    return sorted({(min(pair), max(pair)) for pair in pairs})


def _multiplied(e: Ufl, parts: Sequence[int], whole: int) -> list[tuple[int, int]]:
    """Return the sets of stand-ins that one operation multiplies by each other."""
    if not parts or isinstance(e, (*_PIECEWISE_LINEAR, classes.Conditional, classes.Condition)):
        return []
    if isinstance(e, classes.Product):
        return [(parts[0], parts[1])]
    if isinstance(e, classes.Division):
        return [(whole, parts[1])]
    return [(whole, whole)]


def _bits(mask: int) -> Iterator[int]:
    while mask:
        yield (mask & -mask).bit_length() - 1
        mask &= mask - 1

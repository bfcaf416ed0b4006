"""The matrices of one form at many steps, from as many assemblies as a pattern has colours."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from mpi4py import MPI

from hdsa_tape.aliases import Ufl
from hdsa_tape.derivatives.equations.affine import coupled, couplings, is_affine
from hdsa_tape.derivatives.equations.slots import Slot
from hdsa_tape.derivatives.graph.node import MatrixTerm
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.colouring import Colouring
from hdsa_tape.linalg.sparse.layout import Layout, ripple
from hdsa_tape.linalg.sparse.operators import Map, Sparse
from hdsa_tape.linalg.sparse.pattern import Pattern
from hdsa_tape.linalg.sparse.probing import LARGE, Assemble, probed, summed, transposition
from hdsa_tape.linalg.sparse.tensor import Tensor

FEWEST_ENTRIES = 500_000
"""In the matrices of all steps. Fewer take little memory, and less time than probing a tensor.

The derivative in a scalar counts as one vector a step, which is faster to apply than a tensor.
"""


class Assembled(Protocol):
    """A form, and its entries for the values of the stand-ins that it reads."""

    form: Ufl
    kind: Hashable
    shape: tuple[Layout, Layout]

    @property
    def read(self) -> Sequence[Slot]: ...

    @property
    def pattern(self) -> Pattern | None: ...

    def at(self, values: Sequence[Array]) -> Array: ...

    def as_map(self, value: Array) -> Map: ...


class Colourings:
    """The coloured patterns of a family's forms, each made at its first use."""

    def __init__(self) -> None:
        self._longest: dict[Hashable, int] = {}
        self._made: dict[Hashable, Colouring] = {}

    def get(self, form: Ufl, rows: Layout, columns: Layout, most: int) -> Colouring | None:
        """Return how a form may couple two layouts, or None if that takes over `most` colours."""
        meshes = {layout.space.mesh() for layout in (rows, columns) if layout.is_field}
        meshes.update(integral.ufl_domain() for integral in form.integrals())
        if len(meshes) > 1 or not rows.is_field:
            return None
        key = (rows, columns, couplings(form))
        if key not in self._made and self._longest.get(key, 0) <= most:
            pattern = coupled(*key)
            longest = int(np.diff(pattern.start).max(initial=0))
            self._longest[key] = rows.comm.allreduce(longest, MPI.MAX)
            if self._longest[key] <= most:
                self._made[key] = Colouring(pattern, None if columns.is_field else np.zeros(1))
        colouring = self._made.get(key)
        return colouring if colouring and colouring.count <= most else None


class FormTensors:
    """The `MatrixFamily` of a form. A place is an index among the stand-ins that it reads.

    The form is linear in those at the places `multipliers`, and zero without them.
    """

    def __init__(self, piece: Assembled, multipliers: Sequence[int], known: Colourings) -> None:
        self._piece = piece
        self._multipliers = multipliers
        self._known = known
        self._affine: dict[tuple[int, ...], bool] = {}
        self._tested: dict[tuple[int, ...], bool] = {}

    def _is_affine(self, places: tuple[int, ...]) -> bool:
        if places not in self._affine:
            symbols = {self._piece.read[place].symbol for place in places}
            self._affine[places] = is_affine(self._piece.form, symbols)
        return self._affine[places]

    def _colourings(
        self, pairs: Sequence[tuple[Layout, int]], count: int
    ) -> list[Colouring] | None:
        """Colour how each place reaches some rows, unless `count` assemblies would be fewer."""
        found = []
        for rows, place in pairs:
            columns = self._piece.read[place].layout
            colouring = self._known.get(self._piece.form, rows, columns, count)
            if colouring is None:
                return None
            count -= colouring.count
            found.append(colouring)
        return found

    def _assembler(
        self, variables: Sequence[Variable], own: tuple[int, ...], point: Point
    ) -> Assemble:
        base = [
            np.zeros(x.layout.local_size) if place in own else point[x]
            for place, x in enumerate(variables)
        ]
        return lambda given: self._piece.at([given.get(i, x) for i, x in enumerate(base)])

    def is_small(self, count: int) -> bool:
        pattern = self._piece.pattern
        entries = pattern.entries if pattern else max(side.size for side in self._piece.shape)
        return count * entries < FEWEST_ENTRIES

    def tensor(
        self, variables: Sequence[Variable], own: tuple[int, ...], transposed: bool, count: int
    ) -> MatrixRecipe | None:
        rows = self._piece.shape[transposed]
        if not rows.is_field or not self._is_affine(own):
            return None
        colourings = self._colourings([(rows, place) for place in own], count)
        if colourings is None:
            return None
        by_place = dict(zip(own, colourings, strict=True))
        common = [x for place, x in enumerate(variables) if place not in own]
        build = partial(self._tensor, variables, by_place, transposed)
        return MatrixRecipe((self._piece.kind, own, transposed), common, build)

    @cached_property
    def _transposition(self) -> tuple[Pattern, Sparse]:
        assert self._piece.pattern is not None
        return transposition(self._piece.pattern)

    def _tensor(
        self,
        variables: Sequence[Variable],
        colourings: Mapping[int, Colouring],
        transposed: bool,
        point: Point,
    ) -> Tensor:
        assemble = self._assembler(variables, tuple(colourings), point)
        with np.errstate(all="ignore"):
            constant = assemble({})
            pattern = self._piece.pattern
            if pattern is None:
                pattern = coupled(self._piece.shape[transposed], self._piece.shape[not transposed])
                return probed(assemble, Sparse(pattern, constant), colourings).of_a_scalar()
            if not transposed:
                return probed(assemble, Sparse(pattern, constant), colourings)
            pattern, move = self._transposition

            def moved(given: Mapping[int, Array]) -> Array:
                return move(assemble(given)[:, None])[:, 0]

            return probed(moved, Sparse(pattern, move(constant[:, None])[:, 0]), colourings)

    def total(self, terms: Sequence[MatrixTerm], own: tuple[int, ...], point: Point) -> Map | None:
        multipliers = self._multipliers
        states = tuple(place for place in own if place not in multipliers)
        if not multipliers or not set(multipliers) <= set(own) or not self._is_affine(states):
            return None
        pairs = [(mu, u) for mu in multipliers for u in states]
        read = self._piece.read
        found = self._colourings([(read[mu].layout, u) for mu, u in pairs], len(terms))
        if found is None:
            return None
        assemble = self._assembler(terms[0].matrix.variables, own, point)
        total = partial(_total, assemble, multipliers, dict(zip(pairs, found, strict=True)))
        steps = [({i: point[t.matrix.variables[i]] for i in own}, t.scale) for t in terms]
        with np.errstate(all="ignore"):
            if own not in self._tested:
                self._tested[own] = self._sums_well(assemble, total, own)
            return self._piece.as_map(total(steps)) if self._tested[own] else None

    def _sums_well(
        self, assemble: Assemble, total: Callable[[Sequence[_Step]], Array], own: tuple[int, ...]
    ) -> bool:
        """Whether the sum over one step, of rough vectors, is that step's matrix."""
        read = self._piece.read
        step = {place: ripple(read[place].layout.local_size, 1.1 + place) for place in own}
        for place in own:
            if place not in self._multipliers:
                step[place] *= LARGE**0.5
        expected = assemble(step)
        entries = Layout(read[0].layout.comm, rows=len(expected))
        return entries.norm(total([(step, 1.0)]) - expected) <= 1e-10 * entries.norm(expected)


_Step = tuple[Mapping[int, Array], float]


def _total(
    assemble: Assemble,
    multipliers: Sequence[int],
    colourings: Mapping[tuple[int, int], Colouring],
    steps: Sequence[_Step],
) -> Array:
    """Return Σ scale · K(μ, u), for a matrix K that is linear in the μ and affine in the u."""
    sums = {mu: np.zeros_like(steps[0][0][mu]) for mu in multipliers}
    for step, scale in steps:
        for mu in multipliers:
            sums[mu] += scale * step[mu]
    total = assemble(sums)
    for (mu, u), colouring in colourings.items():
        pairs = ((step[mu], step[u], scale) for step, scale in steps)
        total = total + summed(assemble, (mu, u), colouring, pairs)
    return total

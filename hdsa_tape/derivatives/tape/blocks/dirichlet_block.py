"""Dirichlet conditions: which rows they fix, and the variables that hold their data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
from pyadjoint import Block

from hdsa_tape.aliases import FunctionSpace
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.linear import Combination, embedding
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blocks.assign_block import spread
from hdsa_tape.derivatives.tape.history import boundary_terminals
from hdsa_tape.derivatives.tape.objects import name_of
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import TapeError, UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Diagonal, Map


def read(reader: Reader, block: Block) -> Sequence[Variable]:
    """A condition stands for its data. Whether that is recorded is checked by the solve."""
    return [x for variable in block.get_dependencies() for x in reader.value(variable)]


def _sum(reader: Reader, layout: Layout, parts: Sequence[tuple[Map, Variable]]) -> Variable:
    return reader.add(Combination(layout, parts))[0]


@dataclass(frozen=True)
class Place:
    """Where a condition applies: a subspace, perhaps one component of it, and a boundary."""

    field: int
    component: int | None
    boundary: str

    @classmethod
    def of(cls, condition: fd.DirichletBC, space: FunctionSpace) -> Place:
        if type(condition) is not fd.DirichletBC:
            raise UnsupportedError(f"a boundary condition of the type {type(condition).__name__}")
        own = condition.function_space()
        whole = own if own.component is None else own.parent
        return cls(whole.index if len(space) > 1 else 0, own.component, repr(condition.sub_domain))


class Boundary:
    """The conditions of a solve. Where two overlap, the later one holds, as in Firedrake."""

    def __init__(
        self, reader: Reader, conditions: Sequence[fd.DirichletBC], space: FunctionSpace
    ) -> None:
        self.layouts = reader.layouts.of_space(space)
        self._places = [Place.of(condition, space) for condition in conditions]
        self._spaces = [(c.function_space(), c.sub_domain, c.nodes) for c in conditions]
        self.fixed = [np.zeros(layout.local_size) for layout in self.layouts]
        """For each subspace, 1 in the fixed rows."""
        self._masks: list[Array] = []
        for place, condition in zip(self._places[::-1], conditions[::-1], strict=True):
            layout = self.layouts[place.field]
            mask = np.zeros((layout.space.dof_dset.size, layout.space.block_size))
            owned = condition.nodes[condition.nodes < len(mask)]
            mask[owned, slice(None) if place.component is None else place.component] = 1
            self._masks.insert(0, mask.ravel() * (1 - self.fixed[place.field]))
            self.fixed[place.field] += self._masks[0]

    def conditions(self, data: fd.Function) -> list[fd.DirichletBC]:
        """Return the same conditions, with their data in a Function on the whole space."""
        built = []
        for place, (_, boundary, nodes) in zip(self._places, self._spaces, strict=True):
            space, values = data.function_space(), data
            if len(space) > 1:
                space, values = space.sub(place.field), values.sub(place.field)
            if place.component is not None:
                space, values = space.sub(place.component), values.sub(place.component)
            built.append(fd.DirichletBC(space, values, boundary))
            built[-1].nodes = nodes
        return built

    def lift(self, reader: Reader, conditions: Sequence[fd.DirichletBC]) -> list[Variable]:
        """Return, for each subspace, the boundary data extended by zero."""
        parts: list[list[tuple[Map, Variable]]] = [[] for _ in self.layouts]
        for k, (place, condition) in enumerate(zip(self._places, conditions, strict=True)):
            data = self._data(reader, condition, place)
            parts[place.field].append((self._placement(reader, k, data), data))
        return [
            reader.shared(tuple(own), partial(_sum, reader, layout, own))
            if own
            else reader.zero(layout)
            for layout, own in zip(self.layouts, parts, strict=True)
        ]

    def _placement(self, reader: Reader, k: int, data: Variable) -> Map:
        place, mask = self._places[k], self._masks[k]
        layout = self.layouts[place.field]

        def make() -> Map:
            if data.layout is layout:
                return Diagonal(layout, mask)
            if data.layout.is_field:
                return embedding(layout, data.layout, place.component or 0, mask)
            return Column(layout, mask)

        return reader.shared((self, k, data.layout), make)

    def _data(self, reader: Reader, condition: fd.DirichletBC, place: Place) -> Variable:
        layout = reader.layouts.field(condition.function_space())
        recorded = reader.value(reader.dependency(condition))
        given = condition._original_arg
        if recorded and given is condition._ad_args[1]:
            return spread(reader, recorded, [layout])[0]
        lost = [t for t in boundary_terminals(condition) if reader.sources(t)]
        if lost or sources_of(recorded):
            culprit = name_of(lost[0] if lost else condition._ad_args[1])
            raise TapeError(
                f"the Dirichlet value on boundary {condition.sub_domain} depends on {culprit}, but "
                "the tape records no dependency on it. Put the value into a Function first, and "
                "pass that by position: g = Function(V).interpolate(expression); "
                "DirichletBC(V, g, boundary). In a time loop, call g.interpolate at each step."
            )
        return self._untaped(reader, condition, place)

    def _untaped(self, reader: Reader, condition: fd.DirichletBC, place: Place) -> Variable:
        """Return data that depend on no control or parameter, though perhaps on time."""
        solution = reader.checkpoint(reader.block.get_outputs()[0])
        if solution is not None and boundary_terminals(condition):
            return Variable(self.layouts[place.field], 0, solution[place.field].copy())

        def evaluated() -> Variable:
            layout = reader.layouts.field(condition.function_space())
            values = fd.Function(layout.space).assign(condition.function_arg)
            return Variable(layout, 0, to_arrays(values)[0])

        return reader.shared(("data", condition), evaluated)

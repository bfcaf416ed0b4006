"""Dirichlet conditions: which rows they fix, and the variables that hold their data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from zlib import crc32

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, Block

from hdsa_tape.aliases import FunctionSpace, Value
from hdsa_tape.derivatives.equations.arrays import to_arrays
from hdsa_tape.derivatives.equations.linear import Combination, embedding
from hdsa_tape.derivatives.equations.slots import terminals
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.derivatives.tape.blame import blame
from hdsa_tape.derivatives.tape.blocks.assemble_block import Assembling
from hdsa_tape.derivatives.tape.blocks.formulas import spread
from hdsa_tape.derivatives.tape.contents import data_terminals
from hdsa_tape.derivatives.tape.tape_reader import Reader
from hdsa_tape.errors import UnsupportedError
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Column, Diagonal, Map

_IMPOSING = ("apply", "zero", "set", "function_arg")

_DRIFT = 1e-5  # of the solution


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
        # A subclass may choose its own nodes, as G-ADOPT's does for a free surface.
        kind = type(condition)
        if not issubclass(kind, fd.DirichletBC) or any(
            getattr(kind, name) is not getattr(fd.DirichletBC, name) for name in _IMPOSING
        ):
            raise UnsupportedError(f"a boundary condition of the type {kind.__name__}")
        subspace = condition.function_space()
        whole = subspace if subspace.component is None else subspace.parent
        nodes = subspace.comm.allgather(crc32(np.asarray(condition.nodes).tobytes()))
        return cls(
            whole.index if len(space) > 1 else 0,
            subspace.component,
            repr((condition.sub_domain, nodes)),
        )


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
            space = data.function_space()
            values = data
            if len(space) > 1:
                space = space.sub(place.field)
                values = values.sub(place.field)
            if place.component is not None:
                space = space.sub(place.component)
                values = values.sub(place.component)
            built.append(fd.DirichletBC(space, values, boundary))
            built[-1].nodes = nodes
        return built

    def lift(self, reader: Reader, conditions: Sequence[fd.DirichletBC]) -> list[Variable]:
        """Return, for each subspace, the boundary data extended by zero."""
        parts: list[list[tuple[Map, Variable]]] = [[] for _ in self.layouts]
        possible = reader.notes.data
        for k, (place, condition) in enumerate(zip(self._places, conditions, strict=True)):
            data = self._data(reader, k, condition, possible[k])
            parts[place.field].append((self._placement(reader, k, data), data))
        return [
            reader.shared(tuple(terms), partial(_sum, reader, layout, terms))
            if terms
            else reader.zero(layout)
            for layout, terms in zip(self.layouts, parts, strict=True)
        ]

    def _placement(self, reader: Reader, k: int, data: Variable) -> Map:
        place = self._places[k]
        mask = self._masks[k]
        layout = self.layouts[place.field]

        def make() -> Map:
            if data.layout is layout:
                return Diagonal(layout, mask)
            if data.layout.is_field:
                return embedding(layout, data.layout, place.component or 0, mask)
            return Column(layout, mask)

        return reader.shared((self, k, data.layout), make)

    def _data(
        self, reader: Reader, k: int, condition: fd.DirichletBC, possible: Sequence[Value]
    ) -> Variable:
        """Return the data of condition k: that one of the possible values which the result shows.

        `set_value` and `homogenize` leave no trace on a bare tape but the solution itself.
        """
        layout = self.layouts[self._places[k].field]
        mask = self._masks[k]
        solution = reader.in_first_run(reader.block.get_outputs()[0])
        operands = [t for data in possible for t in data_terminals(data)]
        varies = any(map(reader.sources, operands)) or bool(sources_of(reader.moving().values()))
        if solution is None:
            if varies and len(possible) > 1:
                raise blame(condition)
            return _variable(reader, condition, possible[-1])
        shown = solution[self._places[k].field]
        recorded = Variable(layout, 0, shown.copy())
        if operands and not varies:
            return recorded
        options = [_variable(reader, condition, data) for data in possible]
        size = layout.norm(mask * shown)
        if varies and len(options) == 1 and size:
            return options[0]

        # Multigrid moves the boundary's values too, by as much as its tolerance.
        is_one_number = len(options) == 1 and not operands and not varies
        slack = _DRIFT * layout.norm(shown) if is_one_number else 1e-12 * size

        def fits(x: Variable) -> bool:
            placed = np.zeros((layout.local_size, 1))
            self._placement(reader, k, x).add_to(placed, reader.preview(x)[:, None])
            return layout.norm(placed[:, 0] - mask * shown) <= slack

        fitting = list(dict.fromkeys(filter(fits, options)))
        if len(fitting) > 1 and sources_of(fitting):
            raise blame(condition)
        if fitting:
            return fitting[0]
        # If it has none of those values, and is not zero, the check of the solve will say so.
        return next((x for x in options if x.sources and size), recorded)


def _variable(reader: Reader, condition: fd.DirichletBC, data: Value) -> Variable:
    """Return a Dirichlet value, on the space of its condition or as one number."""
    layout = reader.layouts.field(condition.function_space())
    if isinstance(data, AdjFloat):
        return reader.value(data.block_variable)[0]
    if isinstance(data, (ufl.classes.Zero, ufl.classes.RealValue)):
        return reader.number(0.0 if isinstance(data, ufl.classes.Zero) else float(data))
    if isinstance(data, fd.Function):
        version = reader.dependency(condition)
        recorded = version is not None and any(data is x for x in condition._ad_args[1:2])
        value = reader.value(version) if recorded else reader.operand(data)
        return spread(reader, value, [layout])[0]
    scope = Assembling(reader)
    operands = tuple(scope.bind(terminals(data)))

    def interpolated() -> Variable:
        try:
            return scope.assemble(fd.interpolate(data, layout.space))[0]
        except NotImplementedError:  # Firedrake then projects the value
            if operands and reader.unrecorded() is not None:
                raise
            values = fd.Function(layout.space).assign(condition.function_arg)
            return Variable(layout, 0, to_arrays(values)[0])

    return reader.shared((condition, data, operands, *reader.moving().values()), interpolated)

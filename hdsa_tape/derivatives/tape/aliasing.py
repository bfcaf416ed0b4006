"""Which variable each piece of memory holds as the tape goes on.

pyadjoint follows objects, and so loses track when two of them share memory, as a vector field u
does with its component u.sub(0). It also cannot say what a Function held when a block used it
without recording it. Both can be told from the order of the blocks.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from firedrake.mesh import MeshGeometry
from pyop2 import op2

from hdsa_tape.aliases import Field, FunctionSpace, Mesh, Value
from hdsa_tape.derivatives.equations.arrays import FUNCTIONS
from hdsa_tape.derivatives.equations.function_spaces import Layouts
from hdsa_tape.derivatives.equations.linear import Combination, component_mask, embedding
from hdsa_tape.derivatives.graph.node import Node
from hdsa_tape.derivatives.graph.variable import Variable, sources_of
from hdsa_tape.linalg.sparse.layout import Layout
from hdsa_tape.linalg.sparse.operators import Diagonal, Transposed


@dataclass(frozen=True)
class _Content:
    writer: Field
    variables: tuple[Variable, ...]


def root_of(dat: op2.Dat) -> op2.Dat:
    return dat._parent if isinstance(dat, op2.DatView) else dat


def is_component(value: Value) -> bool:
    return isinstance(value, FUNCTIONS) and isinstance(value.dat, op2.DatView)


def shares_memory(a: Value, b: Value) -> bool:
    if not (isinstance(a, FUNCTIONS) and isinstance(b, FUNCTIONS)):
        return False
    return not {id(root_of(dat)) for dat in a.dat}.isdisjoint(id(root_of(dat)) for dat in b.dat)


class Storage:
    """`add` puts a node into the graph and returns its outputs."""

    def __init__(self, layouts: Layouts, add: Callable[[Node], Sequence[Variable]]) -> None:
        self._layouts = layouts
        self._add = add
        self._contents: dict[int, _Content] = {}
        self._components: dict[tuple[Variable, int], Sequence[Variable]] = {}

    def _by_field(
        self, function: Field, variables: Sequence[Variable]
    ) -> Iterator[tuple[FunctionSpace, op2.Dat, tuple[Variable, ...]]]:
        remaining = iter(variables)
        for space, dat in zip(function.function_space(), function.dat, strict=True):
            yield space, dat, tuple(next(remaining) for _ in self._layouts.of_space(space))

    def write(self, function: Field, variables: Sequence[Variable]) -> None:
        if isinstance(function, MeshGeometry):
            self._contents[id(function.coordinates.dat)] = _Content(function, tuple(variables))
        # A subfunction's writes reach its parent through a block of their own.
        if not isinstance(function, FUNCTIONS) or function.block_class is not None:
            return
        for space, dat, written in self._by_field(function, variables):
            if dat is not root_of(dat):
                written = self._with_component(space, dat, written[0])
            self._contents[id(root_of(dat))] = _Content(function, written)

    def coordinates(self, mesh: Mesh) -> Variable | None:
        """Return what was last written to a mesh's coordinates, if that depends on z or θ."""
        content = self._contents.get(id(mesh.coordinates.dat))
        return content.variables[0] if content and sources_of(content.variables) else None

    def forget(self, function: Field) -> None:
        if isinstance(function, MeshGeometry):
            self._contents.pop(id(function.coordinates.dat), None)
        if isinstance(function, FUNCTIONS) and function.block_class is None:
            for dat in function.dat:
                self._contents.pop(id(dat), None)

    def _with_component(
        self, space: FunctionSpace, view: op2.DatView, part: Variable
    ) -> tuple[Variable, ...]:
        layout = self._layouts.field(space.parent)
        before = self._contents.get(id(view._parent))
        whole = (
            before.variables[0] if before else Variable(layout, 0, view._parent.data_ro.flatten())
        )
        others = Diagonal(layout, 1 - component_mask(layout, space.component))
        into = embedding(layout, part.layout, space.component)
        return tuple(self._add(Combination(layout, [(others, whole), (into, part)])))

    def _component(self, space: FunctionSpace, whole: Variable, part: Layout) -> Sequence[Variable]:
        if (whole, space.component) not in self._components:
            out_of = Transposed(embedding(whole.layout, part, space.component))
            self._components[whole, space.component] = self._add(
                Combination(part, [(out_of, whole)])
            )
        return self._components[whole, space.component]

    def sources(self, function: Field) -> int:
        """Return what the Function's memory depends on at this place on the tape."""
        contents = (self._contents.get(id(root_of(dat))) for dat in function.dat)
        return sources_of(x for content in contents if content for x in content.variables)

    def read(self, function: Field, taped: Sequence[Variable], *, trust: bool) -> list[Variable]:
        """Correct the variables that pyadjoint holds for a Function by what its memory holds.

        With `trust`, pyadjoint is right about memory that the Function itself wrote last.
        """
        variables: list[Variable] = []
        for space, dat, given in self._by_field(function, taped):
            content = self._contents.get(id(root_of(dat)))
            if content is None:
                variables += given
                continue
            if dat is not root_of(dat):
                variables += self._component(space, content.variables[0], given[0].layout)
                continue
            fixed = not sources_of((*content.variables, *given))
            variables += (
                given if trust and (content.writer is function or fixed) else content.variables
            )
        return variables

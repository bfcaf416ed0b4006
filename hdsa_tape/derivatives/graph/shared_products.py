"""A script's products with the terms that tensors stand for; see linalg/sparse/tensor.py."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from hdsa_tape.derivatives.graph.node import MatrixTerm
from hdsa_tape.derivatives.graph.point import MatrixRecipe, Point
from hdsa_tape.derivatives.graph.schedule import partition
from hdsa_tape.derivatives.graph.sharing import SharedTensor, shared_tensors
from hdsa_tape.derivatives.graph.variable import Variable
from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.kernels import Call
from hdsa_tape.linalg.sparse.tensor import Contraction, Slope, Tensor

_Members = tuple[tuple[Slope, Variable], ...]
"""Slopes on one pattern, each with its z. They have one matrix A = Σ T δz, and one sum Λ."""


class _Part(NamedTuple):
    """A slope's part of a product between the blocks of z and of a step's own variable."""

    slope: Slope
    z: Variable
    z_block: Array
    own_block: Array
    u: Variable
    scale: float
    towards_z: bool

    def but_for_z(self) -> Hashable:
        return self.slope.pattern, id(self.own_block), self.u, self.scale, self.towards_z


class SharedProducts:
    """Its methods give operations, which the script does in their order."""

    def __init__(self, point: Point) -> None:
        self._point = point
        self.has_tensors = False
        self._shared: dict[MatrixRecipe, SharedTensor] = {}
        self._tensors: dict[Hashable, Tensor] = {}
        self._changes: dict[_Members, Array] = {}  # a script has one tangent of each z
        self._sums: dict[_Members, Array] = {}  # until they are settled
        self._waiting: dict[Variable, list[_Members]] = {}

    def expect(self, terms: Iterable[MatrixTerm]) -> None:
        self._shared.update(shared_tensors(terms))
        self.has_tensors = bool(self._shared)

    def takes(self, term: MatrixTerm) -> bool:
        shared = self._shared.get(term.matrix)
        if shared is None:
            return False
        if shared.recipe.key not in self._tensors:
            self._tensors[shared.recipe.key] = self._point.get(shared.recipe)
        return self._tensors[shared.recipe.key].is_sound

    def add(
        self,
        products: Iterable[tuple[MatrixTerm, Array, bool, Array]],
        zeros: Callable[[Variable], Array],
    ) -> Iterator[Call]:
        """Add to y the product with x of each (term, x, transpose, y) whose term it `takes`."""
        parts = []
        for term, x, transpose, y in products:
            shared = self._shared[term.matrix]
            tensor = self._tensors[shared.recipe.key]
            z = term.row if shared.transposed else term.column
            towards_z = transpose != shared.transposed
            if tensor.constant is not None:
                yield tensor.constant.bind(y, x, term.scale, towards_z)
            blocks = (y, x) if towards_z else (x, y)
            for slope in tensor.slopes:
                u = term.matrix.variables[slope.place]
                parts.append(_Part(slope, z, *blocks, u, term.scale, towards_z))
        passes = []
        for same in partition(parts, _Part.but_for_z):
            members = tuple((part.slope, part.z) for part in same)
            known = self._sums if same[0].towards_z else self._changes
            if members not in known:
                known[members] = zeros(Variable(same[0].slope.layout))
                yield from self._start(same, members)
            passes.append((known[members], same[0]))
        for alike in partition(passes, lambda pair: id(pair[0])):
            entries, first = alike[0]
            operands = [(self._point[p.u], p.own_block, p.scale) for _, p in alike]
            yield Contraction(first.slope.pattern, entries, first.towards_z, operands)

    def _start(self, parts: Sequence[_Part], members: _Members) -> Iterator[Call]:
        """Fill a new A, or note who waits for a new Λ."""
        for part in parts:
            if part.towards_z:
                self._waiting.setdefault(part.z, []).append(members)
            else:
                yield part.slope.entries.bind(self._changes[members], part.z_block, 1.0, False)

    def settle(
        self, blocks: Mapping[Variable, Array], variables: Iterable[Variable] | None
    ) -> Iterator[Call]:
        """Add Tᵀ Λ to the adjoints, for each sum Λ that has a part for one of these variables."""
        if variables is None:
            variables = list(self._waiting)
        for variable in variables:
            for members in self._waiting.pop(variable, ()):
                if (total := self._sums.pop(members, None)) is not None:
                    for slope, z in members:
                        yield slope.entries.bind(blocks[z], total, 1.0, True)

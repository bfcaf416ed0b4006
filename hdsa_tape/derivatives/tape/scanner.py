"""Look through the UFL of blocks. The steps of a time loop share theirs, so each is read once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import ufl
from firedrake.mesh import MeshGeometry
from pyadjoint import AdjFloat, Block

from hdsa_tape.aliases import Mesh, Terminal, Ufl, Value
from hdsa_tape.derivatives.equations.slots import literals, terminals
from hdsa_tape.derivatives.tape.contents import (
    conditions_of,
    data_terminals,
    expressions,
    meshes_in,
)

Data = Sequence[Sequence[Value]]
"""For each Dirichlet condition of a block, the values that it may have had."""


@dataclass
class _Scan:
    expression: Ufl

    @cached_property
    def terminals(self) -> list[Terminal]:
        return terminals(self.expression)

    @cached_property
    def numbers(self) -> set[float]:
        found = literals(self.expression)
        return {abs(x.value()) for x in found if isinstance(x, ufl.classes.FloatValue)}

    @cached_property
    def meshes(self) -> list[Mesh]:
        return meshes_in(self.expression)


class Scanner:
    def __init__(self) -> None:
        self._scans: dict[int, _Scan] = {}

    def _scan(self, expression: Ufl) -> _Scan:
        if id(expression) not in self._scans:
            self._scans[id(expression)] = _Scan(expression)
        return self._scans[id(expression)]

    def terminals(self, block: Block, data: Data) -> list[Value]:
        """Return the Functions, Constants and taped numbers in a block's UFL and boundary data."""
        found = [t for expression in expressions(block) for t in self._scan(expression).terminals]
        found += [t for possible in data for value in possible for t in data_terminals(value)]
        return list({id(t): t for t in found}.values())

    def numbers(self, block: Block, data: Data) -> set[float]:
        """Return the magnitudes of the literal numbers in a block's UFL and boundary data."""
        values = [x for possible in data for x in possible if not isinstance(x, AdjFloat)]
        return set().union(*(self._scan(x).numbers for x in (*expressions(block), *values)))

    def meshes(self, block: Block) -> list[Mesh]:
        """Return the meshes that a block works on."""
        found = [v.output for v in block.get_dependencies() if isinstance(v.output, MeshGeometry)]
        for expression in expressions(block):
            found += self._scan(expression).meshes
        found += [condition.function_space().mesh() for condition in conditions_of(block)]
        return list(dict.fromkeys(found))

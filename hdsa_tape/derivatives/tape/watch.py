"""A mark on the tape that says which state a sensor could read, and computes nothing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
from pyadjoint import Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from hdsa_tape.aliases import Mesh, Ufl, Value
from hdsa_tape.derivatives.graph.variable import Variable


class WatchBlock(Block):
    """Has no output, so stock pyadjoint passes over it. See `watch`."""

    def __init__(self, tag: object, state: Ufl, mesh: Mesh, results: Sequence[Value]) -> None:
        super().__init__()
        self.tag = tag
        self.state = state
        self.mesh = mesh
        self.results = [result.block_variable for result in results]
        for coefficient in extract_coefficients(state):
            if isinstance(coefficient, fd.Function):
                self.add_dependency(coefficient, no_duplicates=True)

    def __str__(self) -> str:
        return f"watch({self.state})"


def watch(tag: object, state: Ufl, mesh: Mesh, results: Sequence[Value]) -> None:
    """Note a state as it is now, with any misfit and then the predictions that were made of it."""
    if annotate_tape():
        get_working_tape().add_block(WatchBlock(tag, state, mesh, results))


@dataclass(frozen=True, eq=False)
class Watch:
    """A WatchBlock as read: an expression with its variables, or why there is none."""

    tag: object
    results: Sequence[BlockVariable]
    expression: Ufl = None
    inputs: Sequence[Variable] = ()
    failure: str | None = None

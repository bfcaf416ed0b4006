"""A mark on the tape that says which state a sensor could read, and computes nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
from pyadjoint import Block, annotate_tape, get_working_tape
from pyadjoint.block_variable import BlockVariable
from ufl.algorithms import extract_coefficients

from hdsa_tape.aliases import Mesh, Ufl, Value
from hdsa_tape.derivatives.graph.variable import Variable


@dataclass(frozen=True)
class Promise:
    """The zero that a call has returned, in place of a misfit that a later call will return."""

    zero: BlockVariable
    what: str
    awaited: Callable[[], str]


class WatchBlock(Block):
    """Has no output, so stock pyadjoint passes over it. See `watch`."""

    def __init__(self, tag: object, state: Ufl, mesh: Mesh, results: Sequence[Value]) -> None:
        super().__init__()
        self.tag = tag
        self.state = state
        self.mesh = mesh
        self.results = [result.block_variable for result in results]
        self.promise: Promise | None = None
        for coefficient in extract_coefficients(state):
            if isinstance(coefficient, fd.Function):
                self.add_dependency(coefficient, no_duplicates=True)

    def __str__(self) -> str:
        return f"watch({self.state})"

    def defer(self, what: str, awaited: Callable[[], str]) -> None:
        """Note that its misfit is a zero for now. `awaited` names a call that has yet to come."""
        self.promise = Promise(self.results[0], what, awaited)

    def settle(self, misfit: Value) -> None:
        """Take the misfit that holds its readings."""
        self.results[0] = misfit.block_variable


def watch(tag: object, state: Ufl, mesh: Mesh, results: Sequence[Value]) -> WatchBlock | None:
    """Note a state as it is now, with any misfit and then the predictions that were made of it."""
    if not annotate_tape():
        return None
    block = WatchBlock(tag, state, mesh, results)
    get_working_tape().add_block(block)
    return block


@dataclass(frozen=True, eq=False)
class Watch:
    """A WatchBlock as read: an expression with its variables, or why there is none."""

    tag: object
    results: Sequence[BlockVariable]
    expression: Ufl = None
    inputs: Sequence[Variable] = ()
    failure: str | None = None

"""The equations from (z, θ) to J, R and the quantities."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from hdsa_tape.derivatives.graph.node import Node, ancestry
from hdsa_tape.derivatives.graph.schedule import Shots
from hdsa_tape.derivatives.graph.variable import Variable


@dataclass(frozen=True)
class ModelGraph:
    """What a tape was read as, without the tape.

    Attributes
    ----------
    outputs
        The variables of J, R and the quantities, by label.
    quantities
        Those of the quantities, by name.
    all_nodes
        The nodes that any of the outputs depends on.
    every_node
        The nodes with those that no output depends on, which a watched state may need.
    unsupported
        Why the frozen engine cannot run it, if it cannot.
    beyond_stock
        Something in it that a replay by stock pyadjoint would miss, if there is any.
    """

    outputs: Mapping[str, Variable]
    quantities: Mapping[str, Variable]
    all_nodes: Sequence[Node]
    every_node: Sequence[Node]
    unsupported: str | None
    beyond_stock: str | None

    @property
    def objective(self) -> Variable:
        return self.outputs["J"]

    @cached_property
    def nodes(self) -> list[Node]:
        """The nodes that J depends on."""
        return ancestry(self.all_nodes, [self.objective], hints=True)

    @cached_property
    def shots(self) -> Shots[Node]:
        return Shots(self.nodes)

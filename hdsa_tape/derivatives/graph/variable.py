"""A variable of a graph, and what it depends on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from hdsa_tape.linalg.space import Array
from hdsa_tape.linalg.sparse.layout import Layout

CONTROL = 1
PARAMETER = 2
MULTIPLIER = 4
"""What a variable can depend on, as bits of `Variable.sources`."""
ACTIVE = CONTROL | PARAMETER


@dataclass(eq=False)
class Variable:
    """One version of one unmixed field, or one scalar. `value` is set if it never changes."""

    layout: Layout
    sources: int = 0
    value: Array | None = None


def sources_of(variables: Iterable[Variable]) -> int:
    sources = 0
    for variable in variables:
        sources |= variable.sources
    return sources

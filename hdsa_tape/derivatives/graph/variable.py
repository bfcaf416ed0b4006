"""A variable of a graph, and what it depends on."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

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

    @cached_property
    def has_gaps(self) -> bool:
        """Whether it is fixed data with NaN or infinity somewhere. All ranks must ask.

        A form may leave those places out, but a product with its matrix would not: 0 · NaN is NaN.
        """
        if self.value is None:
            return False
        return any(self.layout.comm.allgather(not np.isfinite(self.value).all()))


def sources_of(variables: Iterable[Variable]) -> int:
    sources = 0
    for variable in variables:
        sources |= variable.sources
    return sources

"""The analysis at one draw of θ."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_tape.linalg.space import Array


@dataclass(frozen=True)
class Sample:
    """The analysis at one θ, or why there is none.

    `indices` has this rank's rows, and `effects` the score of each parameter in order.
    """

    number: int
    actions: int
    failure: str | None = None
    indices: Array | None = None
    set_indices: list[float] | None = None
    values: list[float] | None = None
    rank: int | None = None
    effects: list[float] | None = None

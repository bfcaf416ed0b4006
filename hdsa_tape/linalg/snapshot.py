"""Arrays that are to outlast a process, and may come back on other ranks."""

from __future__ import annotations

from dataclasses import dataclass, field

from hdsa_tape.linalg.space import Array


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Arrays by name.

    Attributes
    ----------
    controls, parameters
        Blocks with this rank's rows of z, and of θ.
    whole
        Arrays that are the same on every rank.
    """

    controls: dict[str, Array] = field(default_factory=dict)
    parameters: dict[str, Array] = field(default_factory=dict)
    whole: dict[str, Array] = field(default_factory=dict)

    def __or__(self, other: Snapshot) -> Snapshot:
        return Snapshot(
            self.controls | other.controls,
            self.parameters | other.parameters,
            self.whole | other.whole,
        )

"""Arrays that are to outlast a process, and may come back on other ranks."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from hdsa_tape.linalg.space import Array, Space

_SAME = 1e-6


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

    def prefixed(self, prefix: str) -> Snapshot:
        """Return it with a prefix to each name."""
        groups = self.controls, self.parameters, self.whole
        return Snapshot(*({prefix + name: x for name, x in group.items()} for group in groups))

    def under(self, prefix: str) -> Snapshot:
        """Invert `prefixed`, and leave out all other arrays."""

        def chosen(group: dict[str, Array]) -> dict[str, Array]:
            return {n.removeprefix(prefix): x for n, x in group.items() if n.startswith(prefix)}

        return Snapshot(chosen(self.controls), chosen(self.parameters), chosen(self.whole))


def differ(space: Space, new: Array, old: Array, scale: Array) -> bool:
    """Say whether two blocks differ in any field by more than a millionth of `scale` there."""
    if not space.size:
        return False
    errors = space.sizes(np.nan_to_num(new - old, nan=np.inf))
    return bool(np.any(errors > _SAME * space.sizes(scale)))

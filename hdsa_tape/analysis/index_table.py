"""The indices of an analysis without eigenpairs, as plain data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hdsa_tape.analysis.expansion import Indices
from hdsa_tape.linalg.space import Array


class OfParameter(NamedTuple):
    """The index of each of a parameter's entries on this rank, and its set index."""

    indices: Array
    set_index: float


@dataclass(frozen=True, eq=False)
class IndexTable(Indices):
    """See `Indices`. It knows them at the analysed threshold alone, whatever `rank` is given.

    Attributes
    ----------
    eigenvalues
        The leading few that had converged before the basis was given up.
    entries
        How many each parameter has on this rank.
    find
        Gives a parameter's indices by its name. For a large field, the first call is slow.
    """

    eigenvalues: Array
    entries: dict[str, int]
    find: Callable[[str], OfParameter]
    fields: tuple[str, ...] = ()
    comm: Any = None

    @property
    def sizes(self) -> dict[str, int]:
        return self.entries

    def indices(self, rank: int) -> dict[str, Array]:
        return {name: self.find(name).indices for name in self.entries}

    def set_indices(self, rank: int) -> dict[str, float]:
        return {name: self.find(name).set_index for name in self.entries}

    def gathered(self) -> IndexTable:
        found = {name: self.find(name) for name in self.entries}
        for name in self.fields:
            found[name] = found[name]._replace(indices=self.joined(found[name].indices))
        return table_of(self.eigenvalues, found, self.fields)

    def scattered(self, positions: dict[str, Any], comm: Any) -> IndexTable:
        found = {name: self.find(name) for name in self.entries}
        for name in self.fields:
            found[name] = found[name]._replace(indices=found[name].indices[positions[name]])
        return replace(table_of(self.eigenvalues, found, self.fields), comm=comm)


def table_of(
    eigenvalues: Array, found: dict[str, OfParameter], fields: tuple[str, ...]
) -> IndexTable:
    """Return the table of indices that are all known, and whole."""
    entries = {name: len(own.indices) for name, own in found.items()}
    return IndexTable(eigenvalues, entries, found.__getitem__, fields)

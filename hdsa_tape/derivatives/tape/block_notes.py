"""What stock pyadjoint forgets of a block. A RecordingTape notes it; on a bare tape we infer it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from pyadjoint.block_variable import BlockVariable

from hdsa_tape.aliases import Mesh, Options, Value
from hdsa_tape.linalg.space import Array


@dataclass
class BlockNotes:
    """What is known of a block besides its dependencies. None stands for what is not known.

    Attributes
    ----------
    site
        The user's file and line.
    keywords
        Those of the call.
    hidden
        The versions of the Functions, Constants and numbers that it reads without recording them.
    unwatched
        Those of the hidden versions whose Constant may have been set off the tape.
    previous
        The version of its target that it replaces, where that can matter.
    unsaved
        The versions that it overwrote before pyadjoint had saved them.
    guesses
        For those of the hidden versions that were never saved, the values that they may have had.
    data
        For each of its Dirichlet conditions, the values that it may have had.
    coordinates
        Where the meshes lay.
    locates_points
        Whether `coordinates` covers the clouds of points, which may move with their cells.
    """

    site: str | None = None
    keywords: Options | None = None
    hidden: list[BlockVariable] = field(default_factory=list)
    unwatched: list[BlockVariable] = field(default_factory=list)
    previous: BlockVariable | None = None
    unsaved: list[BlockVariable] = field(default_factory=list)
    guesses: Mapping[BlockVariable, Sequence[list[Array]]] = field(default_factory=dict)
    data: list[list[Value]] = field(default_factory=list)
    coordinates: Mapping[Mesh, Array] = field(default_factory=dict)
    locates_points: bool = False

    def keyword(self, name: str) -> Value:
        """Return a keyword of the call, or None if it was not given or is not known."""
        return None if self.keywords is None else self.keywords.get(name)

"""How well chains have mixed, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from hdsa_tape.analysis.phrases import counted
from hdsa_tape.answers.tables import Cell, Worded

FEWEST_EFFECTIVE = 100
"""Samples, in the bulk and in the tails. They give a mean to a tenth of its deviation."""

MOST_R_HAT = 1.05
"""Sound chains with the fewest effective samples come to about this."""

_APART = 1.5  # an R-hat that being short hardly explains


@dataclass(frozen=True)
class Mixing:
    """ArviZ's effective samples and R-hat of one number. R-hat is None if no chain has moved."""

    label: str
    bulk: float
    tail: float
    r_hat: float | None

    @property
    def effective(self) -> float:
        return min(self.bulk, self.tail)

    @property
    def agrees(self) -> bool:
        return self.r_hat is not None and self.r_hat <= MOST_R_HAT

    @property
    def is_enough(self) -> bool:
        return self.effective >= FEWEST_EFFECTIVE and self.agrees

    @property
    def is_apart(self) -> bool:
        """Whether the chains disagree by more than short ones usually do."""
        return self.r_hat is not None and self.r_hat > _APART

    def spoken(self) -> str:
        """Say what it has, and its R-hat if that is at fault."""
        text = f"{self.label} has {counted(int(self.effective), 'effective sample')}"
        if self.agrees or self.r_hat is None:
            return text
        return f"{text} and an R-hat of {self.r_hat:.3f}"

    def cells(self) -> list[Cell]:
        """Return its row of the table."""
        r_hat = None if self.r_hat is None else Worded(self.r_hat, f"{self.r_hat:.3f}")
        return [self.label, int(self.bulk), int(self.tail), r_hat]


@dataclass(frozen=True)
class Verdict:
    """Whether the draws may be summarised.

    Attributes
    ----------
    required
        Of J and of each quantity.
    median, worst
        Of the watched entries.
    watched, lacking, unknowns
        How many entries were judged, how many of those lack samples, and how many there are.
    obstacle
        What forbids a summary, if there are draws enough to tell.
    runs_needed
        About how many runs in all would do for what lacks, if anything does.
    """

    enough: bool
    required: list[Mixing]
    median: Mixing | None
    worst: Mixing | None
    watched: int
    lacking: int
    unknowns: int
    obstacle: Mixing | None
    runs_needed: int | None

"""What `global_indices` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hdsa_tape.analysis.phrases import percent
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.rows import ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, in_percent, in_range
from hdsa_tape.notes import Note


@dataclass(frozen=True)
class SampledIndex:
    """An index at the estimate, and over the samples. `low` to `high` is its mean's interval."""

    local: float
    mean: float
    low: float
    high: float
    deviation: float
    q05: float
    median: float
    q95: float

    def cells(self) -> list[Cell]:
        """Return what both tables show of it."""
        return [self.local, self.mean, in_range(self.low, self.high), in_range(self.q05, self.q95)]


@dataclass(frozen=True)
class SampledSet(SampledIndex):
    """A set index, and the share of the samples in which it is the largest."""

    label: str
    first: float


@dataclass(frozen=True)
class SampledEntry(SampledIndex, ThetaEntry):
    """An entry's index, and the share of the samples in which it is among the leaders."""

    leading: float


@dataclass(frozen=True)
class FailedSample:
    """The number of a sample that failed, and why it did."""

    sample: int
    cause: str


@dataclass(frozen=True)
class Stability:
    """How far the ranking holds over the samples.

    Attributes
    ----------
    same_order
        The share of the samples in which the set indices keep their local order.
    leaders_kept
        The mean share of the local leaders that still lead.
    resampled
        The share of bootstrap resamples whose mean has the same leaders as the mean of all.
    """

    same_order: float
    leaders_kept: float
    resampled: float


@dataclass(frozen=True, kw_only=True)
class GlobalIndicesSummary(Summary):
    """The content of global_indices.json."""

    kind = "global_indices"
    title = "Global indices"
    order = 120

    samples: int
    seed: int
    failures: list[FailedSample]
    leaders: int
    stability: Stability
    ranks: list[int | None]
    sets: list[SampledSet]
    entries: list[SampledEntry]

    def explained(self, *, updated: str | None, cautions: list[Note]) -> Self:
        """Return this with its notes. `updated` names the problem, if that is not J's."""
        first = self.entries[0]
        failed = len(self.failures)
        top = f"top {self.leaders}"
        text = (
            f"Over {self.samples - failed} samples of θ, {first.label} has the largest mean "
            f"index: {first.mean:.3g}, beside a local one of {first.local:.3g}."
        )
        notes = [Note(text, code="leader")]
        if len(self.sets) > 1:
            share = percent(self.stability.same_order)
            text = f"The set indices keep their local order in {share} of the samples."
            notes.append(Note(text, code="same_order"))
        share = percent(self.stability.leaders_kept)
        text = f"On average {share} of the local {top} stay in the {top}."
        notes.append(Note(text, code="leaders_kept"))
        share = percent(self.stability.resampled)
        text = f"The {top} of the means is the same in {share} of resamples."
        notes.append(Note(text, code="resampled"))
        if failed:
            text = (
                f"{failed} of {self.samples} samples failed and are left out, so the figures "
                "describe only those θ at which the problem can be solved."
            )
            notes.append(Note(text, True, "failures"))
        notes += cautions
        if updated is not None:
            text = f"The estimate does not minimise J, so each sample minimises {updated}."
            notes.append(Note(text, True, "updated"))
        return replace(self, notes=notes)

    def tables(self) -> Iterator[Table]:
        header = ["Parameter", "Local", "Mean", "95% interval of the mean", "90% of the samples"]
        yield Table(
            "Set indices",
            [*header, "Largest in"],
            [[row.label, *row.cells(), in_percent(row.first)] for row in self.sets[:SHOWN]],
        )
        yield Table(
            "Leading indices",
            [*header, f"Among the top {self.leaders} in"],
            [[row.label, *row.cells(), in_percent(row.leading)] for row in self.entries[:SHOWN]],
        )
        yield Table(
            "Samples that failed",
            ["Sample", "Cause"],
            [[failure.sample, failure.cause] for failure in self.failures[:SHOWN]],
        )

    def figures(self) -> Iterator[Figure]:
        rows = self.entries[:SHOWN]
        x = np.arange(1, len(rows) + 1)
        local = Series(x, [row.local for row in rows], name="local", style="hollow")
        sampled = Series(
            x,
            [row.mean for row in rows],
            name="mean, with 90% of the samples",
            style="points",
            low=[row.q05 for row in rows],
            high=[row.q95 for row in rows],
        )
        yield Chart(
            "The leading indices over the samples",
            [local, sampled],
            xlabel="place in the table of leading indices",
            ylabel="index",
            zero=True,
        )

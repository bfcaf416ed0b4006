"""What `global_indices` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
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
    """A set index or an effect, and the share of the samples in which it is the largest."""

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
        The share of the samples in which the effects keep their local order.
    leaders_kept
        The mean share of the leading parameters, five but at most half of them, that still lead.
    resampled
        The share of bootstrap resamples whose mean has the same leaders as the mean of all.
    """

    same_order: float
    leaders_kept: float
    resampled: float


@dataclass(frozen=True, kw_only=True)
class GlobalIndicesSummary(Summary):
    """The content of global_indices.json. `effects` are as the ranking has them, in `measure`."""

    kind = "global_indices"
    title = "The ranking at other values of the parameters"
    order = 120

    samples: int
    seed: int
    failures: list[FailedSample]
    leaders: int
    stability: Stability
    ranks: list[int | None]
    sets: list[SampledSet]
    entries: list[SampledEntry]
    effects: list[SampledSet]
    measure: str

    def explained(
        self, *, labels: Mapping[str, str], updated: str | None, cautions: list[Note]
    ) -> Self:
        """Return this with its notes. `updated` names the problem, if that is not J's."""
        failed = len(self.failures)
        notes = [Note(self._finding(self.samples - failed, labels), code="leader")]
        if len(self.effects) > 2:
            share = percent(self.stability.same_order)
            text = f"The whole ranking keeps its order in {share} of the samples."
            notes.append(Note(text, code="same_order"))
        local = self.effects[0]
        if local.first < 0.5:
            text = (
                f"At the given parameters {labels[local.label]} leads, but in under half of the "
                "samples. The ranking depends on the parameters themselves."
            )
            notes.append(Note(text, True, "other_leader"))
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

    def _finding(self, count: int, labels: Mapping[str, str]) -> str:
        local = self.effects[0]
        leader = labels[local.label]
        size = (
            f"is {local.local:.3g} at the given parameters, and {local.q05:.3g} to {local.q95:.3g} "
            f"in 90% of the samples ({self.measure})"
        )
        if len(self.effects) == 1:
            return f"Over {count} samples of θ, the effect of {leader} {size}."
        text = f"Of {count} samples of θ, {leader} leads the ranking in {percent(local.first)}"
        rival = max(self.effects[1:], key=lambda row: row.first)
        if rival.first:
            text += f", and {labels[rival.label]} in {percent(rival.first)}"
        return f"{text}. The effect of {leader} {size}."

    def failed(self) -> Table:
        """List the samples that failed."""
        rows: list[list[Cell]] = [[f.sample, f.cause] for f in self.failures[:SHOWN]]
        return Table("Samples that failed", ["Sample", "Cause"], rows)

    def tables(self) -> Iterator[Table]:
        header = ["Parameter", "As given", "Mean", "95% interval of the mean", "90% of the samples"]
        yield Table(
            f"The effects over the samples ({self.measure})",
            [*header, "Leads in"],
            [[row.label, *row.cells(), in_percent(row.first)] for row in self.effects[:SHOWN]],
        )
        yield self.failed()

    def figures(self) -> Iterator[Figure]:
        rows = self.effects[:SHOWN]
        series = [
            Series([i], [row.mean], row.label, "points", low=[row.q05], high=[row.q95])
            for i, row in enumerate(rows, start=1)
        ]
        places = np.arange(1, len(rows) + 1)
        series.append(Series(places, [row.local for row in rows], "as given", "hollow"))
        title = "The mean effects, with 90% of the samples"
        yield Chart(title, series, "place in the ranking", self.measure, zero=True)

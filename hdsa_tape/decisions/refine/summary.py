"""What `refine` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.aliases import Options
from hdsa_tape.analysis.phrases import percent, resolved
from hdsa_tape.answers.rows import Estimated, Movement, ThetaEntry
from hdsa_tape.answers.summary import Subject, Summary
from hdsa_tape.answers.tables import Cell, Table, beside_error, in_percent
from hdsa_tape.notes import Note

SETTLED = 0.1
"""The most that a settled parameter's effect moves, as a share of it."""

MOVEMENT_MAP = "How far the estimate moves"
_NAMED = 4  # unsettled parameters in the first sentence
_SLIGHT = 1e-4  # of a forecast: a smaller change gets no further digits
_CONFOUNDED = "so not all of the change is due to the mesh."


@dataclass(frozen=True)
class RefinedEffect:
    """An effect on a control in its unit, and its `change` as a share; None if both are zero."""

    control: Estimated | None
    before: float
    after: float
    change: float | None


@dataclass(frozen=True)
class RefinedParameter:
    """A parameter's set index and its effect, before and after.

    Attributes
    ----------
    effects
        The one that it is ranked by, and any on another control that leaves it unsettled.
    moved
        The larger change of those.
    """

    parameter: str
    set_indices: list[float]
    index_change: float | None
    set_change: float
    moved: float
    effects: list[RefinedEffect] = field(default_factory=list)

    def movement(self, label: str) -> str:
        """Say how far it moves, and on which control if that is not the ranking's."""
        text = f"{percent(self.moved)} for {label}"
        most = max(self.effects, key=lambda effect: effect.change or 0.0)
        if most is self.effects[0] or most.control is None:
            return text
        return f"{text} (on {most.control.label})"


@dataclass(frozen=True)
class RefinedEntry(ThetaEntry):
    """An index on both meshes."""

    before: float
    after: float


@dataclass(frozen=True)
class RefinedForecast:
    """A forecast's value on both meshes."""

    subject: Estimated
    before: float
    after: float

    @property
    def change(self) -> float:
        """How far it moves, as a share of it."""
        return abs((self.after - self.before) / (self.before or self.after or 1.0))

    def movement(self) -> str:
        """Say how far it moves, with the digits that show it."""
        if self.change < _SLIGHT:
            return f"{self.subject.label} moves by under {percent(_SLIGHT)}"
        gap = abs(self.after - self.before)
        values = f"{resolved(self.before, gap)} to {self.subject.resolved(self.after, gap)}"
        return f"{self.subject.label} goes from {values}"

    def cells(self) -> list[Cell]:
        """Return its row of the table."""
        gap = max(abs(self.after - self.before), _SLIGHT * abs(self.before))
        values = [beside_error(value, gap) for value in (self.before, self.after)]
        return [self.subject.heading, *values, in_percent(self.change)]


@dataclass(frozen=True)
class Soundness:
    """Whether a result's estimate minimises J, and whether its analysis was cut short."""

    minimizer: bool
    limit_reached: bool


@dataclass(frozen=True, kw_only=True)
class RefineSummary(Summary):
    """The content of refine.json. `ranks`, `objectives` and `rankings` are before and after."""

    kind = "refine"
    title = "The error of the mesh"
    order = 10

    options: Options
    same_data: bool | None
    ranks: list[int]
    objectives: list[float]
    estimate_change: float | None
    controls: list[Movement]
    rankings: list[list[str]]
    same_ranking: bool
    unsettled: list[str]
    parameters: list[RefinedParameter]
    entries: list[RefinedEntry]
    forecasts: list[RefinedForecast] = field(default_factory=list)

    @property
    def checks(self) -> Subject:
        return "mesh"

    def explained(
        self,
        *,
        variant: str,
        labels: Mapping[str, str],
        projected: bool,
        old: Soundness,
        new: Soundness,
        unmatched: list[str],
    ) -> Self:
        """Return this with its notes. `unmatched` are the parameters of only one problem."""
        notes = [*self._findings(variant, labels, projected), *self._warnings(labels)]
        for which, result in ("old", old), ("new", new):
            if not result.minimizer:
                text = f"The {which} estimate does not minimise J, {_CONFOUNDED}"
                notes.append(Note(text, True, "unconverged"))
            if result.limit_reached:
                text = f"The {which} analysis stopped at max_actions, {_CONFOUNDED}"
                notes.append(Note(text, True, "max_actions"))
        if unmatched:
            text = f"Not compared, as only one of the two problems has it: {', '.join(unmatched)}."
            notes.append(Note(text, True, "unmatched"))
        return replace(self, notes=notes)

    def _verdict(self, labels: Mapping[str, str]) -> str:
        moved = {row.parameter: row.moved for row in self.parameters}
        rest = [share for name, share in moved.items() if name not in self.unsettled]
        if self.unsettled:
            rows = [row for row in self.parameters if row.parameter in self.unsettled[:_NAMED]]
            named = [row.movement(labels[row.parameter]) for row in rows]
            if more := self.unsettled[_NAMED:]:
                named.append(f"and over {percent(SETTLED)} for {len(more)} more")
            verdict = f"effects move too far to be trusted, by up to {', '.join(named)}"
            if rest:
                verdict += f"; the others move by at most {percent(max(rest))}"
        else:
            verdict = f"the effects move by at most {percent(max(rest, default=0.0))}"
        if len(moved) > 1:
            verdict += f", and the ranking {'holds' if self.same_ranking else 'changes'}"
        return verdict

    def _findings(self, variant: str, labels: Mapping[str, str], projected: bool) -> Iterator[Note]:
        yield Note(f"With {variant}, {self._verdict(labels)}.", code="moved")
        if self.controls:
            most = max(self.controls, key=lambda row: row.change / (row.scale or math.inf))
            whole = "its variation about its mean" if most.field else "its size"
            text = (
                f"The change of {most.label} is {most.amount(most.change)}, or "
                f"{percent(self.estimate_change)} of {whole}."
            )
            yield Note(text, code="estimate_change")
        if self.forecasts:
            leading = sorted(self.forecasts, key=lambda row: -row.change)[:_NAMED]
            text = (
                f"Among the forecasts, {'; '.join(row.movement() for row in leading)}. "
                "No error bar includes the error of the mesh."
            )
            yield Note(text, code="forecast_change")
        before, after = self.ranks
        if before != after and projected:
            text = (
                f"The rank goes from {before} to {after}. A mode that crosses λ_min makes a part "
                "of the change, however fine the mesh."
            )
            yield Note(text, code="rank_change")
        text = (
            "A change is not the whole error. If that is proportional to the cells' size, it is "
            "twice the change for cells of half the size, and three times for cells of two thirds."
        )
        yield Note(text, code="scope")
        if self.same_data is None:
            text = "The problem names no observations, so they are taken to be the same."
            yield Note(text, code="data_assumed")

    def _warnings(self, labels: Mapping[str, str]) -> Iterator[Note]:
        if self.unsettled:
            unsettled = ", ".join(labels[name] for name in self.unsettled)
            text = (
                f"Not settled: {unsettled}. Do not rely on these effects; refine "
                "again, or look for a feature that the mesh does not resolve."
            )
            yield Note(text, True, "unsettled")
        if not self.same_ranking:
            before, after = self.rankings
            text = f"The ranking changes from {', '.join(before)} to {', '.join(after)}."
            yield Note(text, True, "ranking_change")
        if self.same_data is False:
            text = (
                f"The new problem has other observations, {_CONFOUNDED} Give the problem's "
                "function the keyword `data`, and use that table as it comes."
            )
            yield Note(text, True, "other_data")

    def tables(self) -> Iterator[Table]:
        rows: list[list[Cell]] = []
        for row in self.parameters:
            for effect in row.effects:
                control = effect.control.heading if effect.control else None
                settled = "no" if (effect.change or 0.0) > SETTLED else "yes"
                change = in_percent(effect.change)
                rows.append([row.parameter, control, effect.before, effect.after, change, settled])
        yield Table(
            "The effects", ["Parameter", "On", "Before", "After", "Change", "Settled"], rows
        )
        if self.forecasts:
            rows = [row.cells() for row in self.forecasts]
            yield Table("The forecasts", ["Of", "Before", "After", "Change"], rows)

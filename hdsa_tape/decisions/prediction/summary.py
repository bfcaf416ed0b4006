"""What `predict` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.analysis.phrases import listed
from hdsa_tape.answers.rows import Estimated
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Cell, Table, beside_error
from hdsa_tape.notes import Note


@dataclass(frozen=True)
class ThetaRange:
    """How many entries of a parameter were changed, and between which values."""

    parameter: str
    entries: int
    smallest: float
    largest: float


@dataclass(frozen=True)
class PredictedQuantity:
    """A quantity at the taped θ and at the new one."""

    name: str
    before: float
    after: float
    subject: Estimated | None = None

    @property
    def heading(self) -> str:
        return self.subject.heading if self.subject else self.name


@dataclass(frozen=True)
class PredictedControl(Estimated):
    """A control at the taped θ and at the new one, and its change."""

    before: float
    after: float
    change: float


@dataclass(frozen=True)
class ActiveSetChange:
    """Of `size` entries, how many a linear step takes across a bound, or should take off one."""

    size: int
    crossed: int
    released: int


@dataclass(frozen=True, kw_only=True)
class PredictionSummary(Summary):
    """The content of prediction.json."""

    kind = "prediction"
    title = "The estimate at a new θ"
    order = 40

    exact: bool
    projected: bool
    model_runs: int
    change: float
    theta: list[ThetaRange]
    quantities: list[PredictedQuantity]
    controls: list[PredictedControl] = field(default_factory=list)

    def explained(
        self,
        *,
        leading: int,
        labels: Mapping[str, str],
        method: str,
        bounds: ActiveSetChange | None,
        cautions: list[Note],
    ) -> Self:
        """Return this with its notes.

        `leading` is the control that moves most. `method` names what was minimised, or else the
        derivative.
        """
        most = self.controls[leading]
        changed = listed([labels[row.parameter] for row in self.theta if row.entries])
        moves = f"With {changed or 'no parameter'} changed, "
        moves += f"{most.label} moves by {most.amount(most.change)}"
        moves += "." if most.field else f", to {most.resolved(most.after, most.change)}."
        if self.exact:
            how = (
                f"It minimises {method}, and took {self.hessian_actions} Hessian actions and "
                f"{self.model_runs} model runs."
            )
        else:
            how = f"This is linear in θ, and uses {method}."
        notes = [Note(moves, code="change"), Note(how, code="method"), *cautions]
        if bounds is not None:
            notes += _on_bounds(bounds, bool(self.quantities))
        return replace(self, notes=notes)

    def tables(self) -> Iterator[Table]:
        yield Table(
            "The estimate",
            ["Control", "Before", "After", "Change"],
            [_row(row.heading, row.before, row.after, row.change) for row in self.controls],
        )
        yield Table(
            "The change of θ",
            ["Parameter", "Entries changed", "Smallest", "Largest"],
            [[row.parameter, row.entries, row.smallest, row.largest] for row in self.theta],
        )
        yield Table(
            "Quantities of interest",
            ["Quantity", "Before", "After", "Change"],
            [_row(q.heading, q.before, q.after, q.after - q.before) for q in self.quantities],
        )


def _row(heading: str, before: float, after: float, change: float) -> list[Cell]:
    return [heading, beside_error(before, change), beside_error(after, change), change]


def _on_bounds(change: ActiveSetChange, has_quantities: bool) -> Iterator[Note]:
    events = []
    if change.crossed:
        events.append(f"{change.crossed} would cross a bound and are clipped to it")
    if change.released:
        events.append(f"{change.released} would leave their bound and are kept on it")
    if events:
        text = (
            f"Of the estimate's {change.size} entries, {', and '.join(events)}. The linear "
            "prediction does not follow such changes; exact=True does."
        )
        if change.crossed and has_quantities:
            text += " The quantities are linear in θ, and not those of the clipped estimate."
        yield Note(text, True, "active_set")

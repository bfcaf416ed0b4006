"""What `discrepancy` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.analysis.phrases import counted, figure, percent, place
from hdsa_tape.answers.rows import Movement
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Cell, Table, from_columns, in_percent
from hdsa_tape.notes import Note

ESTIMATE_MAP = "The corrected estimate"
CORRECTION_MAP = "The correction"
DEVIATION_MAP = "The standard deviation from model error"
MODE_MAP = "The leading mode of that"


@dataclass(frozen=True)
class CorrectedControl(Movement):
    """A control's correction, the standard deviation that is left, and the second-order term."""

    spread: float
    second_order: float


@dataclass(frozen=True)
class QuantityDiscrepancy:
    """The model's error in one observed quantity: its `size` in σ, and its `rms` in its unit."""

    quantity: str
    readings: int
    size: float
    rms: float
    roughness: float


@dataclass(frozen=True, kw_only=True)
class DiscrepancyLimits:
    """What may make a correction or its standard deviation wrong.

    Attributes
    ----------
    variation_guessed
        Whether no run shows how the error varies with z.
    large_error
        Whether the models differ by over half as much as the readings do among themselves.
    clipped
        The share of the correction that the bounds cut off.
    limit_reached
        Whether the search for the modes was cut short.
    sampled
        The relative error of a typical unknown's variance, if that is partly sampled.
    """

    variation_guessed: bool
    large_error: bool
    clipped: float
    limit_reached: bool
    sampled: float = 0.0


@dataclass(frozen=True, kw_only=True)
class DiscrepancySummary(Summary):
    """The content of discrepancy.json."""

    kind = "discrepancy"
    title = "The error of the model"
    order = 100

    runs: int
    change: float
    spread: float
    second_order: float
    controls: list[CorrectedControl]
    mode_sizes: list[float]
    most_uncertain_at: list[float] | None
    variation: float
    quantities: list[QuantityDiscrepancy]

    def explained(
        self,
        *,
        leading: int,
        first_mode: float,
        derivative: str,
        limits: DiscrepancyLimits,
        cautions: list[Note],
    ) -> Self:
        """Return this with its notes.

        They speak of the `leading` control, of whose variance one pattern holds the share
        `first_mode`. `derivative` names the one that was used.
        """
        most = self.controls[leading]
        notes = [
            Note(self._correction(most) if self.runs else self._assumption(most), code="change")
        ]
        if self.spread and first_mode < 1 - 1e-9:
            text = f"One pattern holds {percent(first_mode)} of the variance."
            if where := place(self.most_uncertain_at):
                text = f"Model error leaves the estimate most uncertain at {where}. {text}"
            notes.append(Note(text, code="modes"))
        text = (
            "The spread is the standard deviation from model error alone, without the noise and "
            "θ. It rests on the assumed form of the error."
        )
        notes.append(Note(text, code="scope"))
        text = f"This takes the error to be small, and uses {derivative}."
        notes.append(Note(text, code="method"))
        return replace(self, notes=[*notes, *cautions, *self._warnings(most, limits)])

    def _correction(self, most: CorrectedControl) -> str:
        left = most.amount(math.hypot(most.spread, most.second_order))
        verb = "moves" if self.runs == 1 else "move"
        return (
            f"{counted(self.runs, 'run')} of the better model {verb} {most.label} by "
            f"{most.amount(most.change)}, give or take {left}."
        )

    def _assumption(self, most: CorrectedControl) -> str:
        stated = {figure(row.size, 2) for row in self.quantities}
        assumed = "the sizes below"
        if len(stated) == 1:
            assumed = f"{stated.pop()} σ, where σ is a reading's noise,"
        size = most.amount(most.spread)
        return f"An error of the model of {assumed} would move {most.label} by {size}."

    def _warnings(self, most: CorrectedControl, limits: DiscrepancyLimits) -> Iterator[Note]:
        if limits.variation_guessed:
            text = (
                "A run at the estimate alone cannot show how the error varies with it, so the "
                "spread is a guess, and often much too small. Two more runs measure it."
            )
            yield Note(text, True, "variation_guessed")
        doubt = math.hypot(most.spread, most.second_order)
        if self.runs and doubt > most.change / 3:
            text = (
                f"What the runs leave unknown is {percent(doubt / (most.change or doubt))} of "
                "the correction, so the better model's own estimate may be far from this one."
            )
            yield Note(text, True, "doubtful")
        if limits.large_error:
            text = (
                "The two models differ by over half as much as the readings do among themselves, "
                "which is too much for one step. Check the predictions' units, and that their "
                "order is that of problem.observations."
            )
            yield Note(text, True, "large_error")
        if limits.clipped > 0.01:
            text = (
                f"The bounds cut off {percent(limits.clipped)} of the correction, and the rest "
                "does not allow for that."
            )
            yield Note(text, True, "active_set")
        if limits.limit_reached:
            text = "The spread is too small, as max_actions cut the search for its modes short."
            yield Note(text, True, "max_actions")
        if limits.sampled > 1e-3:
            text = (
                f"Each unknown's variance is partly sampled, to {percent(limits.sampled)}. The "
                "smaller modes are draws, which are right in the sum of their squares."
            )
            yield Note(text, code="sampled")

    def tables(self) -> Iterator[Table]:
        columns: dict[str, list[Cell]] = {"Control": [row.label for row in self.controls]}
        if self.runs:
            columns["Correction"] = [row.change for row in self.controls]
        columns["Spread"] = [row.spread for row in self.controls]
        if self.runs > 1:
            columns["Of that, second order"] = [row.second_order for row in self.controls]
        if any(row.unit for row in self.controls):
            columns["Unit"] = [row.unit for row in self.controls]
        yield from_columns("What model error does to the estimate", columns)
        yield Table(
            f"The error, {'from the runs' if self.runs else 'as assumed'}",
            ["Quantity", "Readings", "Size", "In multiples of σ", "Share that is rough"],
            [
                [row.quantity, row.readings, row.rms, row.size, in_percent(row.roughness)]
                for row in self.quantities
            ],
        )

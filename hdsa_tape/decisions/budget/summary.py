"""What `budget` found, and how that is said and shown."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hdsa_tape.analysis.phrases import figure, information, listed, percent, place, target
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.in_time import SeriesForecast
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, from_columns, in_percent
from hdsa_tape.notes import Note

_WORTHWHILE = 0.01  # of the total standard deviation


@dataclass(frozen=True)
class VarianceShare(ThetaEntry):
    """An entry's standard deviation, and its share in the variance from θ."""

    deviation: float
    share: float


@dataclass(frozen=True)
class NextMeasurement(ThetaEntry):
    """The standard deviation `left` from θ after measuring an entry, and the `total` then."""

    left: float
    removed: float
    total: float


@dataclass(frozen=True, kw_only=True)
class BudgetLine:
    """The standard deviations of the quantity `name`, of a `control`, or else of z's norm.

    The `value` of a field is its root mean square. One of scalar values has a `mean` too.
    """

    name: str | None
    value: float | None
    from_parameters: float
    from_noise: float
    from_prior: float
    from_data: float
    total: float
    set_shares: dict[str, float]
    projected: bool
    measure_next: list[NextMeasurement]
    entries: list[VarianceShare]
    control: Estimated | None = None
    quantity: Estimated | None = None
    mean: float | None = None

    @property
    def subject(self) -> Estimated:
        return self.control or self.quantity or Estimated(target(self.name), None, False)

    @property
    def theta_share(self) -> float:
        """The share of θ in its variance."""
        return (self.from_parameters / self.total) ** 2 if self.total else 0.0

    @property
    def is_worth_measuring(self) -> bool:
        left = min((entry.left for entry in self.measure_next), default=self.from_parameters)
        return math.hypot(left, self.from_noise) <= (1 - _WORTHWHILE) * self.total


@dataclass(frozen=True, kw_only=True)
class BudgetSummary(Summary):
    """The content of budget.json.

    Attributes
    ----------
    spreads
        The estimate in the norm of the indices, and then each quantity.
    controls, leading
        A line for each control, and which of them θ matters most to; None for the user's own norm.
    """

    kind = "budget"
    title = "The uncertainty budget"
    order = 60

    information_gain: float | None
    exact_posterior: bool
    residual_variance: float | None
    measurement_error: float
    spreads: list[BudgetLine]
    controls: list[BudgetLine] = field(default_factory=list)
    leading: int | None = None
    series: list[SeriesForecast] = field(default_factory=list)

    @property
    def _advised(self) -> list[BudgetLine]:
        """The lines that get a sentence, shares and advice."""
        if self.leading is None:
            return self.spreads
        return [self.controls[self.leading], *self.spreads[1:]]

    def explained(
        self,
        *,
        labels: Mapping[str, str],
        unmeasurable: Sequence[str],
        probed: float,
        others: list[Note],
    ) -> Self:
        """Return this with its notes. `probed` is the sampled share of the variance from θ."""
        notes = [Note(self._finding(line, labels), code="deviation") for line in self._advised]
        notes += [note for projection in self.series for note in projection.notes()]
        if self.leading is None:
            text = "That of the estimate is in your own norm. The table has each control's."
            notes.append(Note(text, code="norm"))
        if unmeasurable:
            skipped = ", ".join(labels[name] for name in unmeasurable)
            text = f"Not advised, as they cannot be measured: {skipped}."
            notes.append(Note(text, code="unmeasurable"))
        if self.information_gain is not None:
            notes.append(Note(information(self.information_gain), code="information_gain"))
        if probed > 1e-3:
            text = f"Of the variance from θ, {percent(probed)} is estimated by sampling."
            notes.append(Note(text, code="sampled"))
        text = (
            "These standard deviations take the model for linear within its errors, and are not "
            "tested here. Before you quote one, see whether posterior says that it holds."
        )
        notes.append(Note(text, code="scope"))
        if self.residual_variance is not None:
            text = f"The noise is scaled by the residual variance, {self.residual_variance:.4g}."
            notes.append(Note(text, code="noise"))
        return replace(self, notes=notes + others)

    def _finding(self, line: BudgetLine, labels: Mapping[str, str]) -> str:
        chosen = line.measure_next
        subject = line.subject
        parts = (
            f"The standard deviation of {subject.label} is {subject.amount(line.total)}: "
            f"{figure(line.from_parameters)} from θ, {figure(line.from_prior)} from the prior and "
            f"{figure(line.from_data)} from the noise of the data, which add in squares."
        )
        if not chosen:
            return parts
        best = chosen[-1].total
        slack = _WORTHWHILE * line.total
        if not line.is_worth_measuring:
            return (
                f"{parts} No parameter is worth measuring for it: the best {len(chosen)} would "
                f"lower it by under {percent(_WORTHWHILE)}."
            )
        # The fewest that are worth it, and gain nearly as much as all of them.
        goal = min(best + slack / 2, line.total - slack)
        worth = chosen[: 1 + sum(entry.total > goal for entry in chosen)]
        entries = listed([entry.spoken(labels) for entry in worth], len(worth))
        left = worth[-1].total
        how = f"to {percent(self.measurement_error)}" if self.measurement_error else "exactly"
        return (
            f"{parts} Measuring {entries} {how} would lower it by "
            f"{percent(1 - left / line.total)}, to {subject.amount(left)}."
        )

    def tables(self) -> Iterator[Table]:
        controls = self.controls
        is_ranked = len(controls) > SHOWN
        if is_ranked:  # by a share, as their units may differ
            controls = sorted(controls, key=lambda line: (-line.theta_share, -line.total))
        lines = [*controls, *self.spreads[0 if self.leading is None else 1 :]]
        columns: dict[str, list[Cell]] = {
            "Of": [line.subject.heading_cell(line.mean) for line in lines],
            "Value": [line.subject.value_cell(line.value, line.mean, line.total) for line in lines],
            "From θ": [line.from_parameters for line in lines],
        }
        # The file of an earlier release does not split the posterior's part.
        if lines[0].from_prior is None:
            columns["From the prior and the noise"] = [line.from_noise for line in lines]
        else:
            columns["From the prior"] = [line.from_prior for line in lines]
            columns["From the data's noise"] = [line.from_data for line in lines]
        columns["Total"] = [line.total for line in lines]
        if is_ranked:
            columns["θ's share of the variance"] = [in_percent(line.theta_share) for line in lines]
        yield from_columns("Standard deviations", columns)
        yield from (projection.table() for projection in self.series)
        for line in self._advised:
            if line.from_parameters:
                yield _shares(line)
                yield _measurements(line)

    def figures(self) -> Iterator[Figure]:
        for projection in self.series:
            yield from projection.figures()
        for line in self._advised:
            if not line.measure_next:
                continue
            left = np.array([line.from_parameters, *(entry.left for entry in line.measure_next)])
            count = np.arange(len(left))
            noise = np.full(len(left), line.from_noise)
            yield Chart(
                f"What measuring gains for {line.subject.heading}",
                [
                    Series(count, left, name="from θ", style="both"),
                    Series(count, noise, name="from the prior and the noise"),
                    Series(count, np.hypot(left, noise), name="total", style="both"),
                ],
                xlabel="parameters measured",
                ylabel="standard deviation",
                zero=True,
            )


def _shares(line: BudgetLine) -> Table:
    shares = sorted(line.set_shares.items(), key=lambda entry: -entry[1])[:SHOWN]
    return Table(
        f"Shares of the variance that θ gives {line.subject.label}",
        ["Parameter", "Share (%)"],
        [[label, round(100 * share, 2)] for label, share in shares],
        bars=1,
    )


def _measurements(line: BudgetLine) -> Table:
    rows: list[list[Cell]] = []
    for entry in line.measure_next:
        total = math.hypot(entry.left, line.from_noise)  # which an earlier file lacks
        lowered = round(100 * (1 - total / line.total), 1)
        rows.append([entry.label, place(entry.location), entry.left, total, lowered])
    what = "What to measure next" if line.is_worth_measuring else "How little measuring gains"
    return Table(
        f"{what} for {line.subject.label}, each after those above it",
        ["Parameter", "At", "Left from θ", "Total left", "Total lowered by (%)"],
        rows,
        bars=4,
    )

"""What `verify` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.analysis.phrases import percent
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.rows import ThetaEntry
from hdsa_tape.answers.summary import Subject, Summary
from hdsa_tape.answers.tables import Cell, Table, Worded, in_percent
from hdsa_tape.notes import Note

_MOST_CURVES = 6


@dataclass(frozen=True)
class Reinversion:
    """The norms of the changes for one step of θᵢ, or the `failure` that left only `predicted`."""

    step: float
    predicted: float
    failure: str | None = None
    actual: float | None = None
    error: float | None = None
    outside: float | None = None


@dataclass(frozen=True)
class VerifiedEntry(ThetaEntry):
    """An index, its falling steps, and the step up to which its linear prediction holds."""

    index: float
    steps: list[Reinversion]
    valid_up_to: float | None
    at_least: bool
    extrapolated: float | None
    order: float | None

    def limit(self) -> str:
        """Write `valid_up_to`."""
        if self.at_least:
            return f"at least {self.valid_up_to:.3g}"
        return f"{self.valid_up_to:.3g}"


@dataclass(frozen=True, kw_only=True)
class VerifySummary(Summary):
    """The content of verify.json."""

    kind = "verify"
    title = "The indices against inverting again"
    order = 20

    passed: bool
    updated: bool
    accuracy: float
    parameters: list[VerifiedEntry]

    @property
    def checks(self) -> Subject:
        return "indices"

    def explained(
        self, *, problem: str, projected: bool, regularized: bool, gauss_newton: bool
    ) -> Self:
        """Return this with its notes. `problem` names the updated problem."""
        confirmed = [entry for entry in self.parameters if entry.valid_up_to]
        count = len(self.parameters)
        text = f"Inverting again confirms {len(confirmed)} of the {count} leading indices."
        notes = [Note(text, code="confirmed")]
        if confirmed:
            first = min(confirmed, key=lambda entry: (entry.valid_up_to, entry.at_least))
            shortest = "" if first.at_least else f" ({first.label} has the shortest range)"
            text = (
                f"Their linear predictions hold to {percent(self.accuracy)} for an increase of "
                f"{first.limit()}{shortest}."
            )
            notes.append(Note(text, code="range"))
        if confirmed and regularized:
            outside = percent(max(entry.steps[-1].outside or 0.0 for entry in confirmed))
            unseen = ", which the indices leave out" if projected else ""
            text = f"Up to {outside} of a small change lies outside the informed subspace{unseen}."
            notes.append(Note(text, code="outside"))
        if not projected:
            text = "The indices are unprojected, so the whole change is compared."
            notes.append(Note(text, code="unprojected"))
        if self.updated:
            text = (
                f"The estimate does not minimise J, so this verifies {problem}. "
                "Inverting J itself further would move the estimate by more."
            )
            notes.append(Note(text, True, "updated"))
        for entry in self.parameters:
            notes += _cautions(entry, gauss_newton)
        return replace(self, notes=notes)

    def tables(self) -> Iterator[Table]:
        yield Table(
            "The change of the estimate in the informed subspace",
            ["Parameter", "Step", "Predicted", "Actual", "Error", "Share outside"],
            [_step_row(entry, step) for entry in self.parameters for step in entry.steps],
        )
        yield Table(
            f"Where the linear prediction holds to {percent(self.accuracy)}",
            ["Parameter", "Index", "Up to a step of", "Order of the error"],
            [_range_row(entry) for entry in self.parameters],
        )

    def figures(self) -> Iterator[Figure]:
        curves = []
        for entry in self.parameters[:_MOST_CURVES]:
            x = [step.step for step in entry.steps if step.error]
            y = [100 * step.error for step in entry.steps if step.error]
            if x:
                curves.append(Series(x, y, name=entry.label, style="both"))
        if curves:
            title = "The error of the linear prediction, as a share of the predicted change"
            yield Chart(title, curves, xlabel="step", ylabel="error (%)", logx=True, logy=True)


def _cautions(entry: VerifiedEntry, gauss_newton: bool) -> Iterator[Note]:
    last = entry.steps[-1]
    if last.failure:
        text = (
            f"No nearby minimiser was found for {entry.label}, even at a step of "
            f"{last.step:.2g}: {last.failure}."
        )
        yield Note(text, True, "no_minimizer")
    elif not entry.valid_up_to:
        text = (
            f"The prediction for {entry.label} is off by {percent(last.error)} even at a "
            f"step of {last.step:.2g}."
        )
        if gauss_newton:
            text += " The Gauss–Newton derivative is only an approximation."
        yield Note(text, True, "unconfirmed")


def _step_row(entry: VerifiedEntry, step: Reinversion) -> list[Cell]:
    actual = Worded(None, "no nearby minimiser") if step.failure else step.actual
    shares = [in_percent(step.error), in_percent(step.outside)]
    return [entry.label, step.step, step.predicted, actual, *shares]


def _range_row(entry: VerifiedEntry) -> list[Cell]:
    limit = None
    if entry.valid_up_to:
        text = entry.limit()
        if entry.extrapolated:
            text += f" (about {float(format(entry.extrapolated, '.2g')):g} by extrapolation)"
        limit = Worded(entry.valid_up_to, text)
    order = None if entry.order is None else round(entry.order, 1)
    return [entry.label, entry.index, limit, order]

"""What `verify` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.analysis.phrases import figure, listed, percent
from hdsa_tape.analysis.tried import HOLDS
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Subject, Summary
from hdsa_tape.answers.tables import Cell, Table, Worded, in_percent
from hdsa_tape.notes import Note

_MOST_CURVES = 6
_ROUNDING = 1e-5  # a relative error


@dataclass(frozen=True)
class Reinversion:
    """One step, taken both ways, or the `failure` that left only what was predicted.

    Attributes
    ----------
    predicted, actual
        The norms of the change for a rise, as of an index.
    error, outside
        The worse of the two ways, as a share of the effect; and the share that no effect counts.
    effect, up, down
        The change of the leading control, in its unit: predicted, and for a rise and a fall.
    """

    step: float
    predicted: float
    failure: str | None = None
    actual: float | None = None
    error: float | None = None
    outside: float | None = None
    effect: float | None = None
    up: float | None = None
    down: float | None = None


@dataclass(frozen=True)
class VerifiedEntry(ThetaEntry):
    """A parameter, its falling steps, and the step up to which its effect holds.

    One of several entries is changed `as_a_whole`, and `position` is that of its largest index.

    Attributes
    ----------
    index
        That of the entry at `position`.
    deviation
        The step that is one standard deviation, if one is stated.
    control
        The one that it moves most.
    """

    index: float
    steps: list[Reinversion]
    valid_up_to: float | None
    at_least: bool
    extrapolated: float | None
    order: float | None
    deviation: float | None = None
    control: Estimated | None = None
    as_a_whole: bool = False

    def in_deviations(self, step: float) -> float:
        """Return a step over the deviation, or as it is without one."""
        return step / (self.deviation or 1.0)

    def words(self, step: float) -> str:
        """Write a step for a sentence."""
        if not self.deviation:
            return f"a change of {figure(step, 2)}"
        count = figure(self.in_deviations(step), 2)
        return "one deviation" if count == "1" else f"{count} deviations"

    @property
    def holds_for_its_error(self) -> bool:
        return bool(self.deviation and (self.valid_up_to or 0) >= self.deviation * (1 - 1e-9))


@dataclass(frozen=True, kw_only=True)
class VerifySummary(Summary):
    """The content of verify.json. The parameters are in the order of the ranking."""

    kind = "verify"
    title = "The effects against inverting again"
    order = 20

    passed: bool
    updated: bool
    accuracy: float
    parameters: list[VerifiedEntry]

    @property
    def checks(self) -> Subject:
        return "indices"

    def explained(
        self,
        *,
        labels: Mapping[str, str],
        problem: str,
        untested: list[str],
        controls: int,
        gauss_newton: bool,
    ) -> Self:
        """Return this with its notes. `problem` names the updated problem."""
        spoken = [replace(entry, label=labels[entry.parameter]) for entry in self.parameters]
        notes = [Note(self._finding(spoken), code="confirmed")]
        if untested:
            notes.append(
                Note(f"Not tested: {listed([labels[name] for name in untested])}.", code="untested")
            )
        text = "Each parameter is raised and lowered."
        if any(entry.as_a_whole for entry in self.parameters):
            text += " A field or a set of modes is changed as a whole, by one likely error."
        if controls > 1:
            text += " The error is the largest on any control, in standard errors."
        if any(entry.control and entry.control.field for entry in self.parameters):
            text += " Of a field, a change in the wrong place counts as an error too."
        notes.append(Note(text, code="method"))
        outside = max((entry.steps[-1].outside or 0.0 for entry in self.parameters), default=0.0)
        if outside > 0.005:
            text = (
                "A part of each change lies outside the informed directions, and the effects do "
                f"not count it. Taken alone, it has up to {percent(outside)} of the change's size."
            )
            notes.append(Note(text, code="outside"))
        if self.updated:
            text = (
                f"The estimate does not minimise J, so this verifies {problem}. "
                "Inverting J itself further would move the estimate by more."
            )
            notes.append(Note(text, True, "updated"))
        for entry in spoken:
            notes += _cautions(entry, controls, gauss_newton)
        return replace(self, notes=notes)

    def _finding(self, entries: list[VerifiedEntry]) -> str:
        ranges: dict[str, list[str]] = {}
        for entry in entries:
            if entry.valid_up_to:
                ranges.setdefault(_range_words(entry, entry.valid_up_to), []).append(entry.label)
        sentences = []
        if failed := [entry.label for entry in entries if not entry.valid_up_to]:
            names = listed(failed, len(failed))
            sentences.append(f"Inverting again does not confirm the effect of {names} at any size.")
        if parts := [f"{listed(names, len(names))} {words}" for words, names in ranges.items()]:
            subject = "It" if failed else "Inverting again"
            held = "; of ".join(parts)
            sentences.append(
                f"{subject} confirms, to {percent(self.accuracy)}, the effect of {held}."
            )
        return " ".join(sentences)

    def tables(self) -> Iterator[Table]:
        yield Table(
            f"How far each effect holds to {percent(self.accuracy)}",
            ["Parameter", "Up to", "Order of the error"],
            list(map(_range_row, self.parameters)),
        )
        yield Table(
            "The change of the estimate, as the effects count it",
            ["Parameter", "Step", "Of", "Predicted", "For a rise", "For a fall", "Error"],
            [_step_row(entry, step) for entry in self.parameters for step in entry.steps],
        )

    def figures(self) -> Iterator[Figure]:
        shown = self.parameters[:_MOST_CURVES]
        curves = []
        for entry in shown:
            errors = {s.step: s.error for s in entry.steps if s.error and s.error >= _ROUNDING}
            x = list(map(entry.in_deviations, errors))
            y = [100 * error for error in errors.values()]
            if x:
                curves.append(Series(x, y, name=entry.label, style="both"))
        xlabel = "step, in deviations" if all(entry.deviation for entry in shown) else "step"
        if curves:
            title = "The error of the linear prediction, as a share of the predicted change"
            yield Chart(title, curves, xlabel=xlabel, ylabel="error (%)", logx=True, logy=True)


def _range_words(entry: VerifiedEntry, limit: float) -> str:
    is_largest_tried = entry.holds_for_its_error or not entry.steps[0].failure
    if entry.at_least and is_largest_tried:
        return f"for {entry.words(limit)}"
    only = "only " if entry.deviation and not entry.holds_for_its_error else ""
    return f"{only}up to {entry.words(limit)}"


def _holds_in_size(step: Reinversion) -> bool:
    if not (step.effect and step.up is not None and step.down is not None):
        return False
    return all(abs(abs(size / step.effect) - 1) <= HOLDS for size in (step.up, step.down))


def _cautions(entry: VerifiedEntry, controls: int, gauss_newton: bool) -> Iterator[Note]:
    first = entry.steps[0]
    last = entry.steps[-1]
    if last.failure:
        text = (
            f"No nearby minimiser was found for {entry.label}, even for "
            f"{entry.words(last.step)}: {last.failure}."
        )
        yield Note(text, True, "no_minimizer")
    elif not entry.valid_up_to:
        text = (
            f"The effect of {entry.label} is off by {percent(last.error)} even for "
            f"{entry.words(last.step)}."
        )
        if gauss_newton:
            text += " The Gauss–Newton derivative is only an approximation."
        yield Note(text, True, "unconfirmed")
    elif first.step == entry.deviation and (first.failure or (first.error or 0.0) > HOLDS):
        where = " on some control" if controls > 1 else ""
        outcome = first.failure or f"it is off by {percent(first.error)}{where}"
        text = f"The effect of {entry.label} does not hold for its stated error: {outcome}."
        if entry.control and entry.control.field and _holds_in_size(first):
            text = (
                f"The effect of {entry.label} has the right size for its stated error, but the "
                f"change itself is off by {percent(first.error)}{where}, in its pattern."
            )
        yield Note(text, True, "nonlinear")


def _step_cell(entry: VerifiedEntry, step: float, prefix: str = "") -> Worded:
    return Worded(entry.in_deviations(step), prefix + entry.words(step))


def _step_row(entry: VerifiedEntry, step: Reinversion) -> list[Cell]:
    up = Worded(None, "no nearby minimiser") if step.failure else step.up
    control = entry.control.heading if entry.control else None
    error = in_percent(step.error)
    if step.error is not None and step.error < _ROUNDING:
        error = Worded(step.error, "under 0.001%")
    cells = [step.effect, up, step.down, error]
    return [entry.label, _step_cell(entry, step.step), control, *cells]


def _range_row(entry: VerifiedEntry) -> list[Cell]:
    limit = None
    if entry.valid_up_to:
        limit = _step_cell(entry, entry.valid_up_to, "at least " if entry.at_least else "")
    order = None if entry.order is None else round(entry.order, 1)
    return [entry.label, limit, order]

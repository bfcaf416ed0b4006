"""What `forecast` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from hdsa_tape.analysis.phrases import at_start, figure, listed
from hdsa_tape.answers.figures import AT_LARGEST, Figure, Located
from hdsa_tape.answers.in_time import SeriesForecast
from hdsa_tape.answers.rows import Estimated, ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Cell, Table, Worded
from hdsa_tape.notes import Note

_MOST_MAPS = 4  # of one quantity's derivatives


@dataclass(frozen=True)
class ForecastEntry(ThetaEntry):
    """∂Q/∂θᵢ, the part of dQ/dθᵢ that goes through the estimate, and their sum."""

    direct: float
    indirect: float
    total: float


@dataclass(frozen=True)
class ForecastEffect:
    """What a parameter's error does to a quantity: directly, through the estimate, and in all.

    Of a `single` entry they are signed, and add up. Of several, each is a standard deviation.
    """

    parameter: str
    single: bool
    stated: bool
    direct: float
    indirect: float
    total: float

    @property
    def cause(self) -> str:
        if self.stated:
            return "a rise of one standard deviation" if self.single else "its stated error"
        return "a rise of 1" if self.single else "the worst change of size 1"


@dataclass(frozen=True)
class ForecastQuantity:
    """A quantity with its largest derivatives, which are `complete` if they are all.

    `effects` are those of the parameters that can be ranked, the largest first. `unranked` are
    for a change of size 1 in those that change it, but have no stated error that does.
    """

    name: str
    value: float
    complete: bool
    entries: list[ForecastEntry]
    effects: list[ForecastEffect]
    unranked: list[ForecastEffect] = field(default_factory=list)
    subject: Estimated | None = None

    @property
    def described(self) -> Estimated:
        """Its label and its unit, which the file of an earlier release lacks."""
        return self.subject or Estimated(self.name, None, False)


@dataclass(frozen=True, kw_only=True)
class ForecastSummary(Summary):
    """The content of forecast.json."""

    kind = "forecast"
    title = "Forecasts"
    order = 50

    projected: bool
    quantities: list[ForecastQuantity]
    series: list[SeriesForecast] = field(default_factory=list)

    def explained(
        self, *, derivative: str, labels: Mapping[str, str], cautions: list[Note]
    ) -> Self:
        """Return this with its notes. `derivative` names the one that was used."""
        notes = [Note(_finding(quantity, labels), code="forecast") for quantity in self.quantities]
        notes += [note for projection in self.series for note in projection.notes()]
        if any(e.stated and not e.single for q in self.quantities for e in q.effects):
            text = (
                "For a parameter of many entries, the parts and the total are standard deviations. "
                "The parts may cancel."
            )
            notes.append(Note(text, code="scope"))
        notes.append(Note(f"This uses {derivative}.", code="method"))
        text = (
            "These changes are linear in θ, and leave out the noise and the prior. For a "
            "forecast's whole error, and whether that holds, use posterior."
        )
        notes.append(Note(text, code="linear"))
        return replace(self, notes=notes + cautions)

    def tables(self) -> Iterator[Table]:
        yield from (projection.table() for projection in self.series)
        for quantity in self.quantities:
            heading = quantity.described.heading
            header = ["Parameter", "For", "Direct", "Through the estimate", "Total"]
            ranked = list(map(_row, quantity.effects[:SHOWN]))
            yield Table(f"What each parameter's error does to {heading}", header, ranked, bars=4)
            # No bars, as changes of 1 in different units cannot be compared.
            unranked = list(map(_row, quantity.unranked[:SHOWN]))
            yield Table(f"What parameters taken as exact do to {heading}", header, unranked)

    def figures(self) -> Iterator[Figure]:
        for projection in self.series:
            yield from projection.figures()
        for quantity in self.quantities:
            points: dict[str, list[list[float]]] = {}
            totals: dict[str, list[float]] = {}
            for entry in quantity.entries:
                if entry.location:
                    points.setdefault(entry.parameter, []).append(entry.location)
                    totals.setdefault(entry.parameter, []).append(entry.total)
            names = [name for name in points if len(points[name]) > 1]
            for name in names[:_MOST_MAPS]:
                title = self.derivative_title(quantity.name, name)
                if not quantity.complete:
                    title += AT_LARGEST
                yield Located(title, points[name], totals[name], label="dQ/dθ")

    def derivative_title(self, quantity: str, parameter: str) -> str:
        """Return that of the figure of dQ/dθ. Of a series, it shows the last time."""
        ends = {own.name: f" at {own.times.spoken[-1]}" for own in self.series}
        return f"The total derivative of {quantity}{ends.get(quantity, '')} by {parameter}"


def _row(effect: ForecastEffect) -> list[Cell]:
    parts: list[Cell] = [effect.direct, effect.indirect]
    if effect.stated and not effect.single:  # standard deviations, which do not add up
        parts = [Worded(size, f"± {size:.4g}") for size in (effect.direct, effect.indirect)]
    return [effect.parameter, effect.cause, *parts, effect.total]


def _finding(quantity: ForecastQuantity, labels: Mapping[str, str]) -> str:
    subject = quantity.described
    first = next((effect for effect in quantity.effects if effect.total), None)
    others = listed([labels[effect.parameter] for effect in quantity.unranked])
    error = 0.0
    if first and first.stated:
        # That is only a part of its error, so a slight one earns no further digits.
        error = max(abs(first.total), 1e-4 * abs(quantity.value))
    value = f"{at_start(subject.label)} is {subject.resolved(quantity.value, error)}"
    if first is None and not others:
        return f"{value}, and no parameter changes it to first order."
    if first is None:
        return f"{value}. No stated error changes it to first order, but it depends on {others}."
    opening = "Of the parameters that are ranked, it" if others else "It"
    text = f"{value}. {opening} depends most on {labels[first.parameter]}: {first.cause} changes it"
    total = subject.amount(first.total)
    direct = figure(first.direct)
    is_signed = first.single or not first.stated
    if not first.indirect:
        text += f" by {'' if is_signed else '± '}{total}, none of it through the estimate."
    elif is_signed:
        text += (
            f" by {total}, which is {direct} directly and {figure(first.indirect)} through the "
            "estimate."
        )
    else:
        text += f" by ± {total}, or by ± {direct} if the estimate did not follow it."
    if others:
        text += f" It also depends on {others}, taken here as exact."
    return text

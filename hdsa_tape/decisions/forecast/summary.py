"""What `forecast` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.answers.figures import Figure, Located
from hdsa_tape.answers.rows import ThetaEntry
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

    `effects` are those of the parameters that can be ranked, the largest first.
    """

    name: str
    value: float
    complete: bool
    entries: list[ForecastEntry]
    effects: list[ForecastEffect]


@dataclass(frozen=True, kw_only=True)
class ForecastSummary(Summary):
    """The content of forecast.json."""

    kind = "forecast"
    title = "Forecasts"
    order = 50

    projected: bool
    quantities: list[ForecastQuantity]

    def explained(self, *, derivative: str, cautions: list[Note]) -> Self:
        """Return this with its notes. `derivative` names the one that was used."""
        notes = [Note(_finding(quantity), code="forecast") for quantity in self.quantities]
        if any(e.stated and not e.single for q in self.quantities for e in q.effects):
            text = (
                "For a parameter of many entries, the parts and the total are standard deviations. "
                "The parts may cancel."
            )
            notes.append(Note(text, code="scope"))
        notes.append(Note(f"This uses {derivative}.", code="method"))
        return replace(self, notes=notes + cautions)

    def tables(self) -> Iterator[Table]:
        for quantity in self.quantities:
            yield Table(
                f"What each parameter's error does to {quantity.name}",
                ["Parameter", "For", "Direct", "Through the estimate", "Total"],
                list(map(_row, quantity.effects[:SHOWN])),
                bars=4,
            )

    def figures(self) -> Iterator[Figure]:
        for quantity in self.quantities:
            points: dict[str, list[list[float]]] = {}
            totals: dict[str, list[float]] = {}
            for entry in quantity.entries:
                if entry.location:
                    points.setdefault(entry.parameter, []).append(entry.location)
                    totals.setdefault(entry.parameter, []).append(entry.total)
            names = [name for name in points if len(points[name]) > 1]
            for name in names[:_MOST_MAPS]:
                title = f"The total derivative of {quantity.name} by {name}"
                if not quantity.complete:
                    title += ", where it is largest"
                yield Located(title, points[name], totals[name], label="dQ/dθ")


def _row(effect: ForecastEffect) -> list[Cell]:
    parts: list[Cell] = [effect.direct, effect.indirect]
    if effect.stated and not effect.single:  # standard deviations, which do not add up
        parts = [Worded(size, f"± {size:.4g}") for size in (effect.direct, effect.indirect)]
    return [effect.parameter, effect.cause, *parts, effect.total]


def _finding(quantity: ForecastQuantity) -> str:
    value = f"{quantity.name} is {quantity.value:.6g}"
    if not (quantity.effects and quantity.effects[0].total):
        return f"{value}, and no parameter changes it to first order."
    first = quantity.effects[0]
    text = f"{value}. It depends most on {first.parameter}: {first.cause} changes it by"
    if first.single or not first.stated:
        return (
            f"{text} {first.total:.3g}, which is {first.direct:.3g} directly and "
            f"{first.indirect:.3g} through the estimate."
        )
    return (
        f"{text} ± {first.total:.3g}, or by ± {first.direct:.3g} if the estimate did not follow it."
    )

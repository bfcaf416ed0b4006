"""What `forecast` found, and how that is said and shown."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

from hdsa_tape.answers.figures import Figure, Located
from hdsa_tape.answers.rows import ThetaEntry
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import SHOWN, Table
from hdsa_tape.notes import Note

_MOST_MAPS = 4  # of one quantity's derivatives


@dataclass(frozen=True)
class ForecastEntry(ThetaEntry):
    """∂Q/∂θᵢ, the part of dQ/dθᵢ that goes through the estimate, and their sum."""

    direct: float
    indirect: float
    total: float


@dataclass(frozen=True)
class ForecastQuantity:
    """A quantity with its largest derivatives, which are `complete` if they are all."""

    name: str
    value: float
    complete: bool
    entries: list[ForecastEntry]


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
        notes.append(Note(f"This uses {derivative}.", code="method"))
        return replace(self, notes=notes + cautions)

    def tables(self) -> Iterator[Table]:
        for quantity in self.quantities:
            yield Table(
                f"The largest derivatives of {quantity.name}",
                ["Parameter", "Direct", "Through the estimate", "Total"],
                [[e.label, e.direct, e.indirect, e.total] for e in quantity.entries[:SHOWN]],
                bars=3,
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


def _finding(quantity: ForecastQuantity) -> str:
    value = f"{quantity.name} is {quantity.value:.6g}"
    if not (quantity.entries and quantity.entries[0].total):
        return f"{value}, and no parameter changes it to first order."
    first = quantity.entries[0]
    return (
        f"{value}. It depends most on {first.label}, a unit of which changes it by "
        f"{first.total:.3g}: {first.direct:.3g} directly and {first.indirect:.3g} through the "
        "estimate."
    )

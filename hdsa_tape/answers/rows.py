"""What the rows of several decisions begin with."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, Self

from hdsa_tape.analysis.phrases import figure, place, resolved
from hdsa_tape.answers.tables import Cell, Worded, beside_error

if TYPE_CHECKING:  # a stored answer opens without Firedrake
    from hdsa_tape.analysis.measure import Size


@dataclass(frozen=True)
class ThetaEntry:
    """One entry of θ. Positions in a field count through the ranks in order."""

    parameter: str
    position: int
    label: str
    location: list[float] | None

    def spoken(self, labels: Mapping[str, str]) -> str:
        """Name it for a sentence, by its parameter's label and with its place."""
        called = labels[self.parameter]
        index = self.label.removeprefix(self.parameter)
        # An index belongs to the name, where that follows the label in brackets.
        if called.endswith(f"({self.parameter})"):
            text = f"{called[:-1]}{index})"
        else:
            text = called + index
        where = place(self.location)
        return f"{text} at {where}" if where else text


@dataclass(frozen=True)
class Estimated:
    """A control or a quantity. The numbers of a `field` are root mean squares over the region."""

    label: str
    unit: str | None
    field: bool

    @classmethod
    def like(cls, size: Size, *values: Any, **named: Any) -> Self:
        """Return the row of the control that has this size, with a subclass's further values."""
        return cls(size.label, size.unit, size.is_field, *values, **named)

    @property
    def heading(self) -> str:
        """Its label, and how its numbers are meant."""
        if not self._qualifiers():
            return self.label
        return f"{self.label} ({', '.join(self._qualifiers())})"

    def amount(self, value: float, digits: int = 3) -> str:
        """Write one of its numbers for a sentence."""
        return " ".join([figure(value, digits), *self._qualifiers()])

    def resolved(self, value: float, error: float) -> str:
        """Write one of its numbers with the digits that an error or a change of this size needs."""
        return " ".join([resolved(value, error), *self._qualifiers()])

    def with_error(self, value: float, error: float) -> str:
        """Write a value ± its standard deviation, both down to the same digit."""
        return f"{resolved(value, error)} ± {self.resolved(error, error)}"

    def value_cell(self, value: float | None, mean: float | None, error: float) -> Cell:
        """Return its value for a table. A field shows its `mean`, as an rms has no sign."""
        if mean is None:
            return beside_error(value, error)
        return Worded(mean, f"mean {resolved(mean, error)}")

    def heading_cell(self, mean: float | None) -> Cell:
        """Return the heading of a row with a `value_cell`, which in a DataFrame says no "mean"."""
        if mean is None:
            return self.heading
        words = ", ".join(filter(None, [self.unit, "values as means", "the rest as rms"]))
        return Worded(f"{self.label} ({words})", self.heading)

    def _qualifiers(self) -> list[str]:
        words = [self.unit] if self.unit else []
        if self.field:
            words.append("rms")
        return words


@dataclass(frozen=True)
class Movement:
    """How far a control moves, in its unit. Its `scale` is what to compare that with."""

    label: str
    unit: str | None
    scale: float
    change: float
    _: KW_ONLY
    field: bool = False

    @classmethod
    def of(cls, change: Size, scale: float, **others: float) -> Self:
        """Return the row of one control, with the further sizes that a subclass has."""
        label = "the estimate" if change.label == "z" else change.label
        return cls(label, change.unit, scale, change.rms, field=change.is_field, **others)

    def amount(self, value: float) -> str:
        """Write one of its sizes for a sentence."""
        return Estimated(self.label, self.unit, self.field).amount(value, 2)

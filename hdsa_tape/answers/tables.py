"""Tables of numbers and text."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from hdsa_tape.analysis.phrases import digits_for, percent, resolved

if TYPE_CHECKING:
    from pandas import DataFrame

SHOWN = 10
"""The most rows of a table of leading entries."""

_DIGITS = 4  # with which a plain number in a table is printed


@dataclass(frozen=True)
class Worded:
    """A cell that is `value` in a DataFrame, and `text` wherever it is printed."""

    value: float | tuple[float, float] | str | None
    text: str | None


Cell = Worded | str | float | None


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. `bars` is the column that the report draws, if any."""

    title: str
    header: list[str]
    rows: list[list[Cell]]
    bars: int | None = None
    _most_printed: int | None = None

    def abridged(self) -> Table:
        """Return what is shown of it: of a table over many times, evenly spaced rows."""
        most = self._most_printed
        last = len(self.rows) - 1
        if most is None or last < 2 * most:
            return self
        rows = [self.rows[round(i * last / (most - 1))] for i in range(most)]
        return replace(self, title=f"{self.title} ({most} of {last + 1:,} rows)", rows=rows)

    @property
    def printed_rows(self) -> list[list[str | float | None]]:
        """The rows as a reader sees them."""
        return [[c.text if isinstance(c, Worded) else c for c in row] for row in self.rows]

    def to_df(self) -> DataFrame:
        """Return the rows with their numbers in full."""
        from hdsa_tape.answers.latex import PaperFrame  # slow

        rows = [[c.value if isinstance(c, Worded) else c for c in row] for row in self.rows]
        return PaperFrame(rows, columns=self.header)


def in_percent(share: float | None) -> Worded:
    """Return the cell of a share, which prints in per cent."""
    return Worded(share, percent(share))


def beside_error(value: float | None, error: float) -> Cell:
    """Return the cell of a value, with more digits than usual if its error needs them."""
    if not (value and error) or digits_for(value, error) <= _DIGITS:
        return value
    return Worded(value, resolved(value, error))


def in_range(low: float, high: float) -> Worded:
    """Return the cell of a range."""
    return Worded((low, high), f"{low:.3g} to {high:.3g}")


def from_columns(
    title: str,
    columns: dict[str, list[Cell]],
    *,
    bars: int | None = None,
    most_printed: int | None = None,
) -> Table:
    """Return the table that has these cells under these headings."""
    rows = [list(row) for row in zip(*columns.values(), strict=True)]
    return Table(title, list(columns), rows, bars, most_printed)

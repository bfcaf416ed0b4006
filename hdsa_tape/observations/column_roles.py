"""Which column of a sheet holds what, and that choice while it is being made."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from hdsa_tape.observations.body import Sheet
from hdsa_tape.observations.numerals import is_gap
from hdsa_tape.observations.request import Request


@dataclass
class ColumnRoles:
    """The place of each of our columns in a sheet.

    Attributes
    ----------
    clock
        The columns that complete the time: a time of day, or the month, the day and so on.
    wide
        In a table with a column of values for each station, the station of each.
    others
        Those of a vector's other components, and of their errors.
    picked
        The quantity whose rows are read, if the table has a column for that.
    """

    of: dict[str, int] = field(default_factory=dict)
    clock: list[int] = field(default_factory=list)
    wide: dict[int, str] = field(default_factory=dict)
    others: set[int] = field(default_factory=set)
    picked: str | None = None

    @property
    def used(self) -> set[int]:
        """The columns that are read."""
        return {*self.of.values(), *self.clock, *self.wide, *self.others}


class Choice:
    """The roles that are given so far, and the columns that are still free."""

    def __init__(self, sheet: Sheet, request: Request) -> None:
        self.sheet = sheet
        self.request = request
        self.columns = ColumnRoles(picked=request.quantity)
        self.of = self.columns.of
        self.valueless = request.columns.get("value") == ()

    def is_open(self, role: str) -> bool:
        return role not in self.of and role not in self.request.columns

    def free(self) -> list[int]:
        used = self.columns.used
        return [i for i in range(len(self.sheet.headings)) if i not in used]

    def ranked(self, role: str) -> list[tuple[int, int]]:
        """Return the rank and the place of each free column whose name means this."""
        meanings = ((self.sheet.headings[i].meaning(), i) for i in self.free())
        return sorted((found[1], i) for found, i in meanings if found and found[0] == role)

    def twofold(self, first: int, second: int, role: str) -> Exception:
        return self.sheet.refusal(
            f"both {self.sheet.label(first)} and {self.sheet.label(second)} name the column "
            f"{role}; choose by name or by number from 0, as in columns={{{role!r}: {first}}}"
        )

    def take(self, role: str, ranked: list[tuple[int, int]]) -> None:
        if (
            len(ranked) > 1
            and ranked[0][0] == ranked[1][0]
            and role not in ("station", "experiment")
        ):
            raise self.twofold(ranked[0][1], ranked[1][1], role)
        if ranked:
            self.of[role] = ranked[0][1]

    def holds(self, column: int, test: Callable[[Any], bool]) -> bool:
        cells = [cell for cell in self.sheet.sample(column) if not is_gap(cell)]
        return 2 * sum(map(test, cells)) > len(cells)

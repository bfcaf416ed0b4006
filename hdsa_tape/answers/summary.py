"""An answer as plain data: what it found, and how that is shown."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import Literal

from numpy.typing import ArrayLike

from hdsa_tape.aliases import Record
from hdsa_tape.answers.figures import Chart, Figure
from hdsa_tape.answers.tables import Table
from hdsa_tape.json_values import to_json
from hdsa_tape.notes import Note

Subject = Literal["indices", "mesh"]


@dataclass(frozen=True)
class MapPictures:
    """All of an answer's maps on one control, by title, thinned as in a stored `Picture`."""

    name: str
    points: ArrayLike | None
    cells: ArrayLike | None
    values: dict[str, ArrayLike]


@dataclass(frozen=True)
class Display:
    """All that a terminal, a notebook or the report needs to show an answer of any kind.

    Attributes
    ----------
    title, order, checks, notes, tables, figures
        As in `Summary`.
    pictures, changes
        Its maps, and the titles of those that are changes about zero.
    deviations, units
        The titles of the standard deviations, and by title any unit that is not the control's.
    """

    title: str
    order: int
    checks: Subject | None
    notes: list[Note]
    tables: list[Table]
    figures: list[Figure]
    pictures: list[MapPictures] = field(default_factory=list)
    changes: list[str] = field(default_factory=list)
    deviations: list[str] = field(default_factory=list)
    units: dict[str, str] = field(default_factory=dict)

    @property
    def before_maps(self) -> int:
        """How many figures come before the maps: the forecasts in time that it starts with."""
        return len(list(takewhile(_has_bands, self.figures)))

    @property
    def findings(self) -> list[str]:
        """The sentences that are no warnings. The first is the answer."""
        return [note.text for note in self.notes if not note.warns]

    @property
    def warnings(self) -> list[str]:
        """The other sentences."""
        return [note.text for note in self.notes if note.warns]


def _has_bands(figure: Figure) -> bool:
    return isinstance(figure, Chart) and any(curve.style == "band" for curve in figure.series)


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What a decision found, the same on every rank. Each public field is a key of its file.

    Attributes
    ----------
    kind
        The name of that file, without ".json".
    title, order
        The heading of its section in the report, and its place there. The lowest comes first.
    checks
        What it tests of the result itself, if anything. The report then counts its warnings among
        the result's, and quotes its first finding where it speaks of that subject.
    notes
        Its sentences. The first that is no warning is the answer.
    hessian_actions
        The cost beyond that of the analysis.
    """

    kind = ""
    title = ""
    order = 1000

    hessian_actions: int
    notes: Sequence[Note] = ()

    @property
    def checks(self) -> Subject | None:
        return None

    def tables(self) -> Iterator[Table]:
        """Yield its tables. One with no rows is not shown."""
        yield from ()

    def figures(self) -> Iterator[Figure]:
        """Yield its figures, apart from the maps."""
        yield from ()

    def display(self) -> Display:
        """Return what is shown of it, apart from the maps."""
        tables = [table.abridged() for table in self.tables() if table.rows]
        figures = list(self.figures())
        return Display(self.title, self.order, self.checks, list(self.notes), tables, figures)


def stored_form(summary: Summary, display: Display) -> Record:
    """Return the content of an answer's file: its sentences, its numbers, and how to show them.

    The keys are `findings`, `warnings`, and the public fields of the summary and of the display;
    a record within them is an object of its own fields. A figure also has its `kind`. A cell that
    prints in its own way is an object with its `value` and its `text`. A list of `entries` keeps
    the 1000 largest. An answer with maps also lists its `files` for ParaView.
    """
    sentences = {"findings": display.findings, "warnings": display.warnings}
    return sentences | to_json(summary) | to_json(display)

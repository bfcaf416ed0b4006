"""An answer as text for a terminal."""

from __future__ import annotations

from collections.abc import Sequence
from textwrap import fill

from hdsa_tape.answers.summary import Display
from hdsa_tape.answers.tables import Table
from hdsa_tape.report.markup import written


def answer_text(answer: Display) -> str:
    """Return the findings, the tables and the warnings for a terminal."""
    first, *others = map(_shown, answer.findings)
    others = [fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in others]
    parts = ["\n".join([fill(first, 100), *others])]
    parts += map(table_text, answer.tables)
    parts += [fill(_shown(f"Warning: {sentence}"), 100) for sentence in answer.warnings]
    return "\n\n".join(parts)


def table_text(table: Table) -> str:
    """Return a table under its title, in aligned columns."""
    rows: list[Sequence[object]] = [table.header, *table.printed_rows]
    cells = [[_shown(written(value)) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([_shown(table.title), *lines])


def _shown(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]

"""A decision as text for a terminal."""

from __future__ import annotations

from textwrap import fill

from hdsa_tape.aliases import Record
from hdsa_tape.report.markup import Table, written
from hdsa_tape.report.views import view


def tables_of(kind: str, record: Record) -> list[Table]:
    """Return the tables of a record that are not empty."""
    return [table for table in view(kind).tables(record) if table.rows]


def decision_text(kind: str, record: Record) -> str:
    """Return the findings, the tables and the warnings for a terminal."""
    first, *others = map(_shown, record["findings"])
    others = [fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in others]
    parts = ["\n".join([fill(first, 100), *others])]
    parts += map(table_text, tables_of(kind, record))
    parts += [fill(_shown(f"Warning: {sentence}"), 100) for sentence in record["warnings"]]
    return "\n\n".join(parts)


def table_text(table: Table) -> str:
    """Return a table under its title, in aligned columns."""
    cells = [[_shown(written(value)) for value in row] for row in [table.header, *table.rows]]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
    return "\n".join([_shown(table.title), *lines])


def _shown(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]

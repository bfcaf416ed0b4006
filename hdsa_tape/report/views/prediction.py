"""How prediction.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.report.markup import Table

TITLE = "The estimate at a new θ"


def tables(record: Record) -> Iterator[Table]:
    keys = ("parameter", "entries", "smallest", "largest")
    rows = [[change[key] for key in keys] for change in record["theta"]]
    yield Table("The new θ", ["Parameter", "Entries changed", "Smallest", "Largest"], rows)
    rows = [[q["name"], q["before"], q["after"]] for q in record["quantities"]]
    rows = [[*row, row[2] - row[1]] for row in rows]
    yield Table("Quantities of interest", ["Quantity", "Before", "After", "Change"], rows)

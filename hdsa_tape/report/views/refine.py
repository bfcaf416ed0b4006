"""How refine.json is shown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.report.markup import SHOWN, Table

TITLE = "The error of the mesh"


def tables(record: Record) -> Iterator[Table]:
    def row(own: Record) -> list[Any]:
        name = own["parameter"]
        shares = map(percent, (own["set_change"], own["index_change"]))
        return [name, *own["set_indices"], *shares, "no" if name in record["unsettled"] else "yes"]

    yield Table(
        "The set indices",
        ["Parameter", "Before", "After", "Change", "Largest change of an index", "Settled"],
        list(map(row, record["parameters"])),
    )
    yield Table(
        "The largest indices",
        ["Parameter", "Before", "After"],
        [[own["label"], own["before"], own["after"]] for own in record["entries"][:SHOWN]],
    )

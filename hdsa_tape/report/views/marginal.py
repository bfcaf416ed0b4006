"""How marginal.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place
from hdsa_tape.report.markup import SHOWN, Table
from hdsa_tape.report.views.posterior import title

TITLE = "The estimate with the parameters θ uncertain"


def tables(record: Record) -> Iterator[Table]:
    keys = ("fixed", "value", "change", "deviation")
    yield Table(
        "With θ fixed, and with θ uncertain",
        ["Of", "Fixed", "Uncertain", "Change", "Standard deviation"],
        [[title(row), *(row[key] for key in keys)] for row in record["rows"]],
    )
    yield Table(
        "What the data say of θ, the largest change over its deviation first",
        ["Parameter", "At", "Change", "Deviation before", "Deviation after"],
        [
            [e["label"], place(e["location"]), e["theta"], e["before"], e["after"]]
            for e in record["parameters"][:SHOWN]
        ],
    )

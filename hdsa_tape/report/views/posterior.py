"""How posterior.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place
from hdsa_tape.report.markup import SHOWN, Table

TITLE = "How uncertain the estimate is"


def title(row: Record) -> str:
    """Name a control or a quantity, and say how its numbers are meant."""
    notes = ", ".join(filter(None, [row["unit"], "rms" * row["field"]]))
    return f"{row['label']} ({notes})" if notes else row["label"]


def tables(record: Record) -> Iterator[Table]:
    keys = ("value", "from_prior", "from_data", "from_parameters", "total")
    yield Table(
        "Standard deviations, which add in squares",
        ["Of", "Value", "From the prior", "From the data's noise", "From θ", "Total"],
        [[title(row), *(row[key] for key in keys)] for row in record["rows"]],
    )
    for own in record["gradients"]:
        name = "the information gain" if own["name"] is None else f"the variance of {own['name']}"
        rows = [
            [
                e["label"],
                place(e["location"]),
                e["gradient"],
                e["gradient"] * e["deviation"] or None,
            ]
            for e in own["entries"][:SHOWN]
        ]
        header = ["Parameter", "At", "For a unit", "For one standard deviation"]
        yield Table(f"How θ changes {name}", header, rows)

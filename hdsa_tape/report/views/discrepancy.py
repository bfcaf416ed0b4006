"""How discrepancy.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.report.markup import Table

TITLE = "The error of the model"


def tables(record: Record) -> Iterator[Table]:
    columns = {"change": "Correction"} if record["runs"] else {}
    columns["spread"] = "Spread"
    if record["runs"] > 1:
        columns["second_order"] = "Of that, second order"
    if any(own["unit"] for own in record["controls"]):
        columns["unit"] = "Unit"
    yield Table(
        "What model error does to the estimate",
        ["Control", *columns.values()],
        [[own["label"], *(own[key] for key in columns)] for own in record["controls"]],
    )
    yield Table(
        f"The error, {'from the runs' if record['runs'] else 'as assumed'}",
        ["Quantity", "Readings", "Size", "In multiples of σ", "Share that is rough"],
        [
            [own["quantity"], own["readings"], own["rms"], own["size"], percent(own["roughness"])]
            for own in record["quantities"]
        ],
    )

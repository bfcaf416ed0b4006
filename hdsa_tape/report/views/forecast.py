"""How forecast.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

from hdsa_tape.aliases import Record
from hdsa_tape.report.figures import located
from hdsa_tape.report.markup import SHOWN, Html, Table

TITLE = "Forecasts"
_MOST_MAPS = 4  # of one quantity's derivatives


def tables(record: Record) -> Iterator[Table]:
    for quantity in record["quantities"]:
        keys = ("label", "direct", "indirect", "total")
        yield Table(
            f"The largest derivatives of {quantity['name']}",
            ["Parameter", "Direct", "Through the estimate", "Total"],
            [[entry[key] for key in keys] for entry in quantity["entries"][:SHOWN]],
            bars=3,
        )


def figures(record: Record) -> Iterator[Html]:
    for quantity in record["quantities"]:
        by_name: dict[str, list[Record]] = {}
        for entry in quantity["entries"]:
            if entry["location"]:
                by_name.setdefault(entry["parameter"], []).append(entry)
        placed = [(name, rows) for name, rows in by_name.items() if len(rows) > 1]
        for name, rows in placed[:_MOST_MAPS]:
            some = ", where it is largest" * (not quantity["complete"])
            title = f"The total derivative of {quantity['name']} by {name}{some}"
            points, values = ([row[key] for row in rows] for key in ("location", "total"))
            yield located(title, points, values, label="dQ/dθ")

"""How global_indices.json is shown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.report.figures import Series, chart
from hdsa_tape.report.markup import SHOWN, Html, Table

TITLE = "Global indices"


def tables(record: Record) -> Iterator[Table]:
    def spread(row: Record) -> list[Any]:
        ranges = [(row["low"], row["high"]), (row["q05"], row["q95"])]
        return [
            row["label"],
            row["local"],
            row["mean"],
            *(f"{a:.3g} to {b:.3g}" for a, b in ranges),
        ]

    header = ["Parameter", "Local", "Mean", "95% interval of the mean", "90% of the samples"]
    yield Table(
        "Set indices",
        [*header, "Largest in"],
        [[*spread(row), percent(row["first"])] for row in record["sets"][:SHOWN]],
    )
    yield Table(
        "Leading indices",
        [*header, f"Among the top {record['leaders']} in"],
        [[*spread(row), percent(row["leading"])] for row in record["entries"][:SHOWN]],
    )
    rows = [[failure["sample"], failure["cause"]] for failure in record["failures"][:SHOWN]]
    yield Table("Samples that failed", ["Sample", "Cause"], rows)


def figures(record: Record) -> Iterator[Html]:
    rows = record["entries"][:SHOWN]
    x = np.arange(1, len(rows) + 1)
    mean, local, low, high = ([row[key] for row in rows] for key in ("mean", "local", "q05", "q95"))
    yield chart(
        "The leading indices over the samples",
        [
            Series(x, local, name="local", style="hollow"),
            Series(
                x, mean, name="mean, with 90% of the samples", style="points", low=low, high=high
            ),
        ],
        xlabel="place in the table of leading indices",
        ylabel="index",
        zero=True,
    )

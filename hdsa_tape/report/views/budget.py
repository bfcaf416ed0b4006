"""How budget.json is shown."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place, target
from hdsa_tape.report.figures import Series, chart
from hdsa_tape.report.markup import SHOWN, Html, Table

TITLE = "The uncertainty budget"


def tables(record: Record) -> Iterator[Table]:
    # A budget of an earlier version does not split the posterior's part.
    split = "from_prior" in record["spreads"][0]
    parts = {"from_prior": "From the prior", "from_data": "From the data's noise"}
    columns = {"value": "Value", "from_parameters": "From θ"}
    columns |= parts if split else {"from_noise": "From the prior and the noise"}
    columns["total"] = "Total"
    yield Table(
        "Standard deviations",
        ["Of", *columns.values()],
        [[target(s["name"]), *(s[key] for key in columns)] for s in record["spreads"]],
    )
    for spread in record["spreads"]:
        if not spread["from_parameters"]:
            continue
        name = target(spread["name"])
        shares = sorted(spread["set_shares"].items(), key=lambda entry: -entry[1])[:SHOWN]
        yield Table(
            f"Shares of the variance that θ gives {name}",
            ["Parameter", "Share (%)"],
            [[label, round(100 * share, 2)] for label, share in shares],
            bars=1,
        )
        rows = []
        for entry in spread["measure_next"]:
            total = math.hypot(entry["left"], spread["from_noise"])
            lowered = round(100 * (1 - total / spread["total"]), 1)
            rows.append([entry["label"], place(entry["location"]), entry["left"], total, lowered])
        yield Table(
            f"What to measure next for {name}, each after those above it",
            ["Parameter", "At", "Left from θ", "Total left", "Total lowered by (%)"],
            rows,
            bars=4,
        )


def figures(record: Record) -> Iterator[Html]:
    for spread in record["spreads"]:
        if spread["measure_next"]:
            left = np.array(
                [spread["from_parameters"], *(e["left"] for e in spread["measure_next"])]
            )
            count = np.arange(len(left))
            noise = np.full(len(left), spread["from_noise"])
            yield chart(
                f"What measuring gains for {target(spread['name'])}",
                [
                    Series(count, left, name="from θ", style="both"),
                    Series(count, noise, name="from the prior and the noise"),
                    Series(count, np.hypot(left, noise), name="total", style="both"),
                ],
                xlabel="parameters measured",
                ylabel="standard deviation",
                zero=True,
            )

"""How budget.json is shown."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place, target
from hdsa_tape.report.figures import Series, chart
from hdsa_tape.report.markup import SHOWN, Html, Table

TITLE = "The uncertainty budget"


def tables(record: Record) -> Iterator[Table]:
    keys = ("value", "from_parameters", "from_noise", "total")
    yield Table(
        "Standard deviations",
        ["Of", "Value", "From θ", "From noise", "Both"],
        [[target(s["name"]), *(s[key] for key in keys)] for s in record["spreads"]],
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
        yield Table(
            f"What to measure next for {name}, each after those above it",
            ["Parameter", "At", "Left from θ", "Variance removed (%)"],
            [
                [e["label"], place(e["location"]), e["left"], round(100 * e["removed"], 1)]
                for e in spread["measure_next"]
            ],
            bars=3,
        )


def figures(record: Record) -> Iterator[Html]:
    for spread in record["spreads"]:
        if spread["measure_next"]:
            left = np.array(
                [spread["from_parameters"], *(e["left"] for e in spread["measure_next"])]
            )
            count, noise = np.arange(len(left)), np.full(len(left), spread["from_noise"])
            yield chart(
                f"What measuring gains for {target(spread['name'])}",
                [
                    Series(count, left, name="from θ", style="both"),
                    Series(count, noise, name="from noise"),
                    Series(count, np.hypot(left, noise), name="both", style="both"),
                ],
                xlabel="parameters measured",
                ylabel="standard deviation",
                zero=True,
            )

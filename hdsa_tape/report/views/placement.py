"""How placement.json is shown."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place
from hdsa_tape.report.figures import Series, chart, located
from hdsa_tape.report.markup import Html, Table

TITLE = "Where to measure next"


def _scale(record: Record) -> tuple[float, str]:
    """Return the factor that gains are shown with, and what they are then."""
    if record["variance"] is None:
        return 1.0, "information (nats)"
    return 100 / (record["variance"] or 1.0), "variance removed (%)"


def tables(record: Record) -> Iterator[Table]:
    picks = record["picks"]
    factor, label = _scale(record)
    columns = {key.capitalize(): [p[key] for p in picks] for key in ("quantity", "station")}
    columns["At"] = [place(p["location"]) for p in picks]
    columns |= {key.capitalize(): [p[key] for p in picks] for key in ("time", "experiment")}
    columns["Standard deviation left"] = [p["left"] and math.sqrt(p["left"]) for p in picks]
    columns[label.capitalize()] = [factor * p["gain"] for p in picks]
    shown = {key: cells for key, cells in columns.items() if set(cells) - {None, ""}}
    rows = [list(row) for row in zip(*shown.values(), strict=True)]
    yield Table("The picks, each after those above it", list(shown), rows, bars=len(shown) - 1)


def figures(record: Record) -> Iterator[Html]:
    factor, label = _scale(record)
    for name, own in record["worth"].items():
        places = own["places"]
        times = own["times"]
        title = f"What measuring {name} is worth as the first pick"
        if len(places["at"]) > 1:
            best = ", at the best time" * (len(times["at"]) > 1)
            yield located(
                title + best, places["at"], factor * np.array(places["gain"]), label=label
            )
        if len(times["at"]) > 1:
            curve = Series(times["at"], factor * np.array(times["gain"]), style="both")
            yield chart(
                f"{title}, at the best place", [curve], xlabel="time", ylabel=label, zero=True
            )

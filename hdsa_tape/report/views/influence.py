"""How influence.json is shown."""

from __future__ import annotations

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import place, target
from hdsa_tape.report.figures import by_position, located
from hdsa_tape.report.markup import SHOWN, Html, Table

TITLE = "The influence of the data"


def tables(record: Record) -> Iterator[Table]:
    rows: list[list[Any]] = []
    for name, data in record["data"].items():
        places = data["locations"] or [None] * len(data["on_estimate"])
        for i, effect in enumerate(data["on_estimate"]):
            others = [values[i] for values in data["on_quantities"].values()]
            rows.append([name, place(places[i]) or f"number {i}", effect, *others])
    for column, name in enumerate([None, *record["quantities"]], start=2):
        leading = sorted(rows, key=itemgetter(column), reverse=True)[:SHOWN]
        yield Table(
            f"The sensors that matter most to {target(name)}",
            ["Data", "Sensor", "Effect"],
            [[*row[:2], row[column]] for row in leading],
            bars=2,
        )


def figures(record: Record) -> Iterator[Html]:
    for observed, data in record["data"].items():
        for name, values in {None: data["on_estimate"], **data["on_quantities"]}.items():
            title = f"The effect of each {observed} sensor on {target(name)}"
            if data["locations"] is None:
                yield by_position(title, np.array(values), label="effect")
            else:
                yield located(title, data["locations"], values, label="effect")

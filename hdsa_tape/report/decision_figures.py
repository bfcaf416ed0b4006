"""The figures of each kind of decision."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import target
from hdsa_tape.report.decision_tables import SHOWN
from hdsa_tape.report.figures import Series, by_position, chart, located
from hdsa_tape.report.markup import Html

_MOST_MAPS = 4  # of one quantity's derivatives
_MOST_CURVES = 6


def _verify(record: Record) -> Iterator[Html]:
    curves = []
    for entry in record["parameters"][:_MOST_CURVES]:
        steps = [step for step in entry["steps"] if step["error"]]
        if steps:
            x, y = [step["step"] for step in steps], [100 * step["error"] for step in steps]
            curves.append(Series(x, y, name=entry["label"], style="both"))
    if curves:
        title = "The error of the linear prediction, as a share of the predicted change"
        yield chart(title, curves, xlabel="step", ylabel="error (%)", logx=True, logy=True)


def _forecast(record: Record) -> Iterator[Html]:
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


def _budget(record: Record) -> Iterator[Html]:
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


def _influence(record: Record) -> Iterator[Html]:
    for observed, data in record["data"].items():
        for name, values in {None: data["on_estimate"], **data["on_quantities"]}.items():
            title = f"The effect of each {observed} sensor on {target(name)}"
            if data["locations"] is None:
                yield by_position(title, np.array(values), label="effect")
            else:
                yield located(title, data["locations"], values, label="effect")


def _global_indices(record: Record) -> Iterator[Html]:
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


DRAWINGS: dict[str, Callable[[Record], Iterator[Html]]] = {
    "verify": _verify,
    "forecast": _forecast,
    "budget": _budget,
    "influence": _influence,
    "global_indices": _global_indices,
}

"""How verify.json is shown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import percent
from hdsa_tape.report.figures import Series, chart
from hdsa_tape.report.markup import Html, Table

TITLE = "The indices against inverting again"
_MOST_CURVES = 6


def tables(record: Record) -> Iterator[Table]:
    def trial(label: str, step: Record) -> list[Any]:
        if step["failure"]:
            return [label, step["step"], step["predicted"], "no nearby minimiser", None, None]
        shares = map(percent, (step["error"], step["outside"]))
        return [label, step["step"], step["predicted"], step["actual"], *shares]

    def reach(entry: Record) -> list[Any]:
        limit = entry["valid_up_to"]
        text = limit and f"{'at least ' * entry['at_least']}{limit:.3g}"
        if entry["extrapolated"]:
            text += f" (about {float(format(entry['extrapolated'], '.2g')):g} by extrapolation)"
        return [entry["label"], entry["index"], text, entry["order"] and round(entry["order"], 1)]

    entries = record["parameters"]
    yield Table(
        "The change of the estimate in the informed subspace",
        ["Parameter", "Step", "Predicted", "Actual", "Error", "Share outside"],
        [trial(entry["label"], step) for entry in entries for step in entry["steps"]],
    )
    yield Table(
        f"Where the linear prediction holds to {percent(record['accuracy'])}",
        ["Parameter", "Index", "Up to a step of", "Order of the error"],
        list(map(reach, entries)),
    )


def figures(record: Record) -> Iterator[Html]:
    curves = []
    for entry in record["parameters"][:_MOST_CURVES]:
        steps = [step for step in entry["steps"] if step["error"]]
        if steps:
            x = [step["step"] for step in steps]
            y = [100 * step["error"] for step in steps]
            curves.append(Series(x, y, name=entry["label"], style="both"))
    if curves:
        title = "The error of the linear prediction, as a share of the predicted change"
        yield chart(title, curves, xlabel="step", ylabel="error (%)", logx=True, logy=True)

"""The tables of each stored decision, the same for a terminal, a notebook and the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from operator import itemgetter
from textwrap import fill
from typing import Any

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import percent, place, target
from hdsa_tape.report.markup import written

SHOWN = 10


@dataclass(frozen=True)
class Table:
    """Rows of text and numbers. `bars` is the column that the report draws, if any."""

    title: str
    header: list[str]
    rows: list[list[Any]]
    bars: int | None = None


def _verify(record: Record) -> Iterator[Table]:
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


def _prediction(record: Record) -> Iterator[Table]:
    keys = ("parameter", "entries", "smallest", "largest")
    rows = [[change[key] for key in keys] for change in record["theta"]]
    yield Table("The new θ", ["Parameter", "Entries changed", "Smallest", "Largest"], rows)
    rows = [[q["name"], q["before"], q["after"]] for q in record["quantities"]]
    rows = [[*row, row[2] - row[1]] for row in rows]
    yield Table("Quantities of interest", ["Quantity", "Before", "After", "Change"], rows)


def _forecast(record: Record) -> Iterator[Table]:
    for quantity in record["quantities"]:
        keys = ("label", "direct", "indirect", "total")
        yield Table(
            f"The largest derivatives of {quantity['name']}",
            ["Parameter", "Direct", "Through the estimate", "Total"],
            [[entry[key] for key in keys] for entry in quantity["entries"][:SHOWN]],
            bars=3,
        )


def _budget(record: Record) -> Iterator[Table]:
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


def _influence(record: Record) -> Iterator[Table]:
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


def _global_indices(record: Record) -> Iterator[Table]:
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


_MAKERS: dict[str, Callable[[Record], Iterator[Table]]] = {
    "verify": _verify,
    "prediction": _prediction,
    "forecast": _forecast,
    "budget": _budget,
    "influence": _influence,
    "global_indices": _global_indices,
}


def tables_of(kind: str, record: Record) -> list[Table]:
    """Return the tables of a record that are not empty."""
    return [table for table in _MAKERS[kind](record) if table.rows]


def decision_text(kind: str, record: Record) -> str:
    """Return the findings, the tables and the warnings for a terminal."""
    first, *others = map(_shown, record["findings"])
    others = [fill(text, 100, initial_indent="  - ", subsequent_indent="    ") for text in others]
    parts = ["\n".join([fill(first, 100), *others])]
    for table in tables_of(kind, record):
        cells = [[_shown(written(value)) for value in row] for row in [table.header, *table.rows]]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        parts.append("\n".join([_shown(table.title), *lines]))
    parts += [fill(_shown(f"Warning: {sentence}"), 100) for sentence in record["warnings"]]
    return "\n\n".join(parts)


def _shown(text: str) -> str:
    return text if text.isprintable() else repr(text)[1:-1]

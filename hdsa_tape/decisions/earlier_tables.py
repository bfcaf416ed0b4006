"""The tables and figures of files that hold indices where today's hold effects."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hdsa_tape.analysis.phrases import percent
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.answers.tables import SHOWN, Cell, Table, Worded, in_percent
from hdsa_tape.decisions.forecast.summary import ForecastSummary
from hdsa_tape.decisions.global_indices.summary import GlobalIndicesSummary
from hdsa_tape.decisions.refine.summary import RefineSummary
from hdsa_tape.decisions.verify.summary import VerifiedEntry, VerifySummary

Shown = tuple[list[Table], list[Figure]]


def _of_verify(summary: VerifySummary) -> Shown:
    steps: list[list[Cell]] = []
    for entry in summary.parameters:
        for step in entry.steps:
            actual = Worded(None, "no nearby minimiser") if step.failure else step.actual
            shares = [in_percent(step.error), in_percent(step.outside)]
            steps.append([entry.label, step.step, step.predicted, actual, *shares])
    tables = [
        Table(
            "The change of the estimate in the informed subspace",
            ["Parameter", "Step", "Predicted", "Actual", "Error", "Share outside"],
            steps,
        ),
        Table(
            f"Where the linear prediction holds to {percent(summary.accuracy)}",
            ["Parameter", "Index", "Up to a step of", "Order of the error"],
            list(map(_range_row, summary.parameters)),
        ),
    ]
    return tables, list(summary.figures())


def _range_row(entry: VerifiedEntry) -> list[Cell]:
    limit = None
    if entry.valid_up_to:
        text = f"{entry.valid_up_to:.3g}"
        if entry.at_least:
            text = f"at least {text}"
        if entry.extrapolated:
            text += f" (about {float(format(entry.extrapolated, '.2g')):g} by extrapolation)"
        limit = Worded(entry.valid_up_to, text)
    order = None if entry.order is None else round(entry.order, 1)
    return [entry.label, entry.index, limit, order]


def _of_refine(summary: RefineSummary) -> Shown:
    rows: list[list[Cell]] = []
    for row in summary.parameters:
        changes = [in_percent(row.set_change), in_percent(row.index_change)]
        settled = "no" if row.parameter in summary.unsettled else "yes"
        rows.append([row.parameter, *row.set_indices, *changes, settled])
    header = ["Parameter", "Before", "After"]
    largest: list[list[Cell]] = [[e.label, e.before, e.after] for e in summary.entries[:SHOWN]]
    return [
        Table(
            "The set indices", [*header, "Change", "Largest change of an index", "Settled"], rows
        ),
        Table("The largest indices", header, largest),
    ], []


def _of_forecast(summary: ForecastSummary) -> Shown:
    tables = [
        Table(
            f"The largest derivatives of {quantity.name}",
            ["Parameter", "Direct", "Through the estimate", "Total"],
            [[e.label, e.direct, e.indirect, e.total] for e in quantity.entries[:SHOWN]],
            bars=3,
        )
        for quantity in summary.quantities
    ]
    return tables, list(summary.figures())


def _of_global_indices(summary: GlobalIndicesSummary) -> Shown:
    header = ["Parameter", "Local", "Mean", "95% interval of the mean", "90% of the samples"]
    rows = summary.entries[:SHOWN]
    tables = [
        Table(
            "Set indices",
            [*header, "Largest in"],
            [[row.label, *row.cells(), in_percent(row.first)] for row in summary.sets[:SHOWN]],
        ),
        Table(
            "Leading indices",
            [*header, f"Among the top {summary.leaders} in"],
            [[row.label, *row.cells(), in_percent(row.leading)] for row in rows],
        ),
        summary.failed(),
    ]
    x = np.arange(1, len(rows) + 1)
    local = Series(x, [row.local for row in rows], name="local", style="hollow")
    sampled = Series(
        x,
        [row.mean for row in rows],
        name="mean, with 90% of the samples",
        style="points",
        low=[row.q05 for row in rows],
        high=[row.q95 for row in rows],
    )
    title = "The leading indices over the samples"
    xlabel = "place in the table of leading indices"
    return tables, [Chart(title, [local, sampled], xlabel, "index", zero=True)]


EARLIER: dict[str, Callable[[Any], Shown]] = {
    VerifySummary.kind: _of_verify,
    RefineSummary.kind: _of_refine,
    ForecastSummary.kind: _of_forecast,
    GlobalIndicesSummary.kind: _of_global_indices,
}
"""By kind, what to show of a file that has no tables of its own."""

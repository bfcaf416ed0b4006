"""The report's section on how well the model fits the data."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import islice

import numpy as np

from hdsa_tape.aliases import Indices
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.answers.figures import Series
from hdsa_tape.answers.tables import SHOWN
from hdsa_tape.linalg.space import Array
from hdsa_tape.observations.table import codes, fold
from hdsa_tape.report.figures import AXES, OTHER_COLOURS, chart, located, sample, with_unit
from hdsa_tape.report.markup import Html, Section, bars, element, heading, paragraph, text

_MOST_FIGURES = 16
_MOST_POINTS = 1200


def fit_section(fit: Fit | None, mesh_unit: str | None) -> Section:
    """Show observed against modelled, the series or a map of the residuals, and the stations."""
    if fit is None:
        return Section("fit", "The fit", [])
    meaning = (
        "The estimate minimises J = M + R. The misfit M says how far the model is from the data, "
        "and the regularisation R how far the estimate is from what was expected before them."
    )
    if not fit.columns:
        how = "The residuals are shown if the model makes its misfit with Sensors."
        return Section("fit", "The fit", [paragraph(meaning), paragraph(f"{fit} {how}")])
    if fit.weighted:
        meaning += " A residual is modelled less observed, over the reading's σ."
    elif fit.with_correlation:
        meaning += " A residual is modelled less observed, over the noise."
    else:
        meaning += " A residual is modelled less observed, over the noise; χ² is its square."
    blocks = [paragraph(meaning), paragraph(str(fit))]
    if fit.correlations:
        blocks.append(paragraph(fit.on_correlations().text, warning=True))
    quantity = fit.columns["quantity"]
    names = list(dict.fromkeys(quantity))
    every = (
        figure
        for name in names
        for figure in _figures(fit, name, np.flatnonzero(quantity == name), mesh_unit)
    )
    figures = list(islice(every, _MOST_FIGURES + 1))
    blocks += figures[:2]
    if more := figures[2:_MOST_FIGURES]:
        title = "More of the data" if len(figures) > _MOST_FIGURES else "The rest of the data"
        blocks.append(
            element("details", text("summary", title), element("div", *more, kind="pair"))
        )
    if len(fit.outlying):
        items = (text("li", fit.describe(i)) for i in fit.outlying[:SHOWN])
        blocks += [heading("Outliers"), element("ul", *items)]
    return Section("fit", "The fit", [*blocks, _by_station(fit)])


def _stations(fit: Fit, rows: Indices) -> list[Indices]:
    """Split rows by quantity and station, the worst fitted first."""
    keys = [
        fit.columns[key][rows].tolist()
        for key in ("quantity", "station", *AXES)
        if key in fit.columns
    ]
    station = codes(*keys)
    squares = np.bincount(station, fit.scaled[rows] ** 2) / np.bincount(station)
    return [rows[station == i] for i in np.argsort(-squares, kind="stable")[:SHOWN]]


def _thinned(fit: Fit, rows: Indices, count: int) -> Indices:
    return rows[sample(np.abs(fit.scaled[rows])[None], count)]


def _figures(fit: Fit, name: str, rows: Indices, mesh_unit: str | None) -> Iterator[Html]:
    columns = fit.columns
    shown = _thinned(fit, rows, _MOST_POINTS)
    ends = [columns["modelled"][rows].min(), columns["modelled"][rows].max()]
    title = f"{name}: observed against modelled"
    if len(shown) < len(rows):
        title += f" ({len(shown):,} of {len(rows):,} readings, the worst among them)"
    yield chart(
        title,
        [
            Series(
                columns["modelled"][shown],
                columns["observed"][shown],
                "readings",
                "points",
                colour=OTHER_COLOURS[0],
            ),
            Series(ends, ends, "a perfect fit", colour="#999999"),
        ],
        xlabel=with_unit("modelled", fit.units.get(name)),
        ylabel=with_unit("observed", fit.units.get(name)),
    )
    colours = _colours(fit, rows)
    for experiment in dict.fromkeys(columns["experiment"][rows]):
        some_rows = rows[columns["experiment"][rows] == experiment]
        title = f"{name} in {experiment}" if experiment else name
        if len(np.unique(columns["time"][some_rows])) > 1:
            yield from _series(fit, title, name, some_rows, colours)
        elif axes := [columns[axis][some_rows] for axis in AXES if axis in columns]:
            points = np.column_stack(axes)
            values, clause = _clipped(fit, some_rows)
            title += f": residuals{clause}"
            yield located(title, points, values, label="residual", signed=True, unit=mesh_unit)


def _clipped(fit: Fit, rows: Indices) -> tuple[Array, str]:
    """Return the residuals on a scale that outliers do not set, and what the title says of that."""
    values = fit.scaled[rows]
    limit = np.abs(values[~np.isin(rows, fit.outlying)]).max(initial=0)
    if not 0 < limit < np.abs(values).max():
        return values, ""
    return values.clip(-limit, limit), f" (outliers are drawn at ±{limit:.2g})"


def _colours(fit: Fit, rows: Indices) -> dict[str, str]:
    """Let a station keep its colour from one experiment to the next."""
    names = sorted({fit.position(station[0]) for station in _stations(fit, rows)})
    return dict(zip(names, OTHER_COLOURS, strict=False)) if len(names) <= len(OTHER_COLOURS) else {}


def _series(
    fit: Fit, title: str, name: str, rows: Indices, colours: dict[str, str]
) -> Iterator[Html]:
    """Draw the readings against time, and their residuals too if those look correlated."""
    columns = fit.columns
    curves = []
    residuals = []
    stations = _stations(fit, rows)
    chosen = sorted(
        stations[: len(OTHER_COLOURS)], key=lambda some: (columns["station"][some[0]], some[0])
    )
    for spare, some in zip(OTHER_COLOURS, chosen, strict=False):
        station = fit.position(some[0])
        some = _thinned(fit, some, _MOST_POINTS // len(chosen))
        some = some[np.argsort(columns["time"][some])]
        colour = colours.get(station, spare)
        time = columns["time"][some]
        curves.append(Series(time, columns["observed"][some], station, "points", colour=colour))
        curves.append(Series(time, columns["modelled"][some], colour=colour))
        residuals.append(Series(time, fit.scaled[some], station, colour=colour))
    where = ", where the fit is worst" if len(stations) > len(chosen) else ""
    draw = partial(chart, xlabel="time", logx=has_logarithmic_times(columns["time"][rows]))
    ylabel = with_unit(name, fit.units.get(name))
    yield draw(f"{title}: observed (dots) and modelled (lines){where}", curves, ylabel=ylabel)
    if any(fold(found.quantity) == name for found in fit.correlations):
        yield draw(f"{title}: residuals{where}", residuals, ylabel="residual")


def has_logarithmic_times(times: Array) -> bool:
    """Say whether readings crowd at the start, as in a pumping test."""
    times = np.unique(times)
    return bool(times[0] > 0 and np.median(times) < times[-1] / 3)


def _by_station(fit: Fit) -> Html:
    rows = [
        (
            fit.position(station[0]),
            fit.columns["quantity"][station[0]],
            len(station),
            float(fit.scaled[station].mean()),
            float(np.mean(fit.scaled[station] ** 2)),
        )
        for station in _stations(fit, np.arange(len(fit.scaled)))
    ]
    square = "Mean χ²"
    if fit.weighted or fit.with_correlation or fit.with_loss:
        square = "Mean square"
    table = bars(["Station", "Quantity", "Readings", "Mean residual", square], rows)
    return element("details", text("summary", "The stations that fit worst"), table)

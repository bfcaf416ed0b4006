"""Rankings and tables as bars, and controls that are numbers as points with their errors."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from numbers import Real
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.error_phrases import has_shares
from hdsa_tape.analysis.phrases import called, figure, in_unit, resolved
from hdsa_tape.answers.tables import Table
from hdsa_tape.report import wording
from hdsa_tape.report.amounts import differs
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.figures import OTHER_COLOURS, with_unit
from hdsa_tape.report.markup import colour_of, written
from hdsa_tape.report.plotting.lettering import (
    add_legend,
    font_of,
    room,
    short_name,
    write_labels,
    write_rows,
    write_title,
)

_NO_PARAMETER = "#8793a0"
# Columns that hold a value itself, beside which its deviations and changes would vanish.
_VALUES = ("Value", "Fixed", "Uncertain", "Mean", "At the estimate", "With the inputs fixed")
_SMALLEST = 5.0  # points, of the numbers beside bars

Row = tuple[str, float, str]
"""A bar's name, its length and its colour."""


def _bars(ax: Axes, rows: Sequence[Row], title: str, xlabel: str) -> None:
    lengths = [row[1] for row in rows]
    ax.barh(range(len(rows)), lengths, color=[row[2] for row in rows])
    if min(lengths, default=0) < 0:
        ax.axvline(0, color="0.3", linewidth=0.6)
    elif not any(lengths):
        ax.set_xlim(0, 1)
    _finish(ax, [row[0] for row in rows], title, xlabel)


def _finish(ax: Axes, names: Sequence[str], title: str, xlabel: str) -> float:
    width = write_rows(ax, names)
    write_labels(ax, xlabel, width=width)
    write_title(ax, title, width)
    return width


def _names(records: Sequence[Record]) -> list[str]:
    """Return their labels, with their names too if that is needed to tell them apart."""
    names = [short_name(record) for record in records]
    return names if len(set(names)) == len(names) else [called(record) for record in records]


def parameter_names(backdrop: Backdrop) -> dict[str, str]:
    """Return what a figure calls each parameter, by its name and by what a sentence calls it."""
    known = wording.parameters(backdrop.result)
    names = dict(zip(known, _names(list(known.values())), strict=True))
    return {called(known[name]): short for name, short in names.items()} | names


def _first(count: int, total: int) -> str:
    return f": the first {count} of {total:,}" if count < total else ""


def plot_indices(ax: Axes, backdrop: Backdrop, count: int) -> None:
    """Draw the largest indices of single entries."""
    result = backdrop.result
    names = parameter_names(backdrop)
    rows = []
    for name, i, value in result.leading(count):
        entry = wording.entry_label(result, name, i).removeprefix(name)
        rows.append((names[name] + entry, value, backdrop.colours[name]))
    _bars(ax, rows, "The largest indices", "Sensitivity index")


def plot_set_indices(ax: Axes, backdrop: Backdrop, count: int) -> None:
    """Draw the index of each whole parameter."""
    names = parameter_names(backdrop)
    sets = wording.ranked(backdrop.result.set_indices)
    rows = [(names[name], value, backdrop.colours[name]) for name, value in sets[:count]]
    _bars(ax, rows, "Whole parameters" + _first(count, len(sets)), "Set index")


def plot_effects(ax: Axes, backdrop: Backdrop, count: int, control: Record | None) -> None:
    """Draw the ranking, or else the size of each effect on one control, in its unit."""
    result = backdrop.result
    impact = result.impact
    sizes = result.ranking
    xlabel = "Effect"
    wholes = {}
    if impact is not None:
        if control is None and len(impact.controls) == 1 and impact.controls[0].get("scale"):
            control = impact.controls[0]
        xlabel = f"largest effect, {impact.measure_name()}"
    if impact is not None and control is not None:
        c = impact.controls.index(control)
        found = {name: impact.rows(name, result.rank)[c] for name in sizes}
        sizes = {name: row["rms"] for name, row in found.items()}
        wholes = {name: row["whole"] for name, row in found.items() if differs(row)}
        what = "size of the change" if control["number"] else "rms change"
        xlabel = with_unit(f"{what} in {short_name(control)}", control["unit"])
    known = wording.parameters(result)
    names = parameter_names(backdrop)
    order = sorted(sizes, key=lambda name: (not known[name]["ranked"], -sizes[name]))
    rows = [
        (names[name], sizes[name], backdrop.colours[name])
        if known[name]["ranked"]
        # It is for a change of 1, which is no match for the others' likely errors.
        else (f"{names[name]} (not ranked)", np.nan, _NO_PARAMETER)
        for name in order[:count]
    ]
    is_stated = any(parameter.get("stated") for parameter in known.values())
    title = "Effect of each error" if is_stated else "Effect of a change of 1"
    _bars(ax, rows, title + _first(count, len(sizes)), xlabel)
    # The bars count the informed directions alone, and the whole effects may rank otherwise.
    marked = [i for i, name in enumerate(order[:count]) if name in wholes and known[name]["ranked"]]
    if marked:
        lengths = [wholes[order[i]] for i in marked]
        ax.plot(lengths, marked, "kD", markersize=3, label="with the uninformed part")
        add_legend(ax, below=True)


def _share_an_axis(controls: Sequence[Record]) -> bool:
    """Without a unit, only the parts of one control are known to be alike, and logarithms."""
    units = {control.get("unit") for control in controls}
    wholes = {control["name"].partition("[")[0] for control in controls}
    are_alike = len(wholes) == 1 or not any(map(has_shares, controls))
    return len(units) == 1 and (units != {None} or are_alike)


def plot_numbers(ax: Axes, controls: Sequence[Record], count: int) -> None:
    """Draw estimates with their standard errors: in per cent, if their units differ."""
    title = "The estimate" + _first(count, len(controls))
    controls = controls[:count]
    names = _names(controls)
    values = np.array([control["value"] for control in controls], dtype=float)
    errors = np.array([control.get("standard_error") for control in controls], dtype=float)
    xlabel = "value ± standard error" if np.isfinite(errors).any() else "value"
    if _share_an_axis(controls):
        xlabel = with_unit(xlabel, controls[0].get("unit"))
    else:
        names = [f"{name} = {_amount(own)}" for name, own in zip(names, controls, strict=True)]
        errors = 100 * errors / np.where(values == 0, np.nan, np.abs(values))
        values = np.zeros(len(values))
        xlabel = "± standard error, in % of the value"
    how: Record = {"fmt": "o", "color": OTHER_COLOURS[0], "markersize": 4, "capsize": 2}
    ax.errorbar(values, range(len(values)), xerr=errors, **how)
    _finish(ax, names, title, xlabel)


def _amount(control: Record) -> str:
    error = control.get("standard_error") or 0
    value = resolved(control["value"], error) + (f" ± {figure(error, 2)}" if error else "")
    return f"{value} {control.get('unit') or ''}".rstrip()


def plot_number_effects(
    ax: Axes, backdrop: Backdrop, controls: Sequence[Record], name: str, title: str, count: int
) -> None:
    """Draw a parameter's effect on each number: in its unit if they share one."""
    impact = backdrop.result.impact
    assert impact is not None
    title += _first(count, len(controls))
    controls = controls[:count]
    every = impact.rows(name, backdrop.result.rank)
    found = [every[impact.controls.index(control)] for control in controls]
    what = "standard deviation" if impact.is_spread(impact.number_of(name)) else "change"
    names = _names(controls)
    lengths = [row["change"] for row in found]
    xlabel = with_unit(what, controls[0]["unit"])
    if not _share_an_axis(controls):
        amounts = map(in_unit, lengths, controls)
        names = [f"{name}: {amount}" for name, amount in zip(names, amounts, strict=True)]
        lengths = [row["standard_errors"] for row in found]
        xlabel = f"{what}, in standard errors"
        if np.isnan(lengths).all():
            lengths = [100 * row["relative"] for row in found]
            xlabel = f"{what}, in % of the value"
    rows = [(own, x, backdrop.colours[name]) for own, x in zip(names, lengths, strict=True)]
    _bars(ax, rows, title, xlabel)


def plot_column(ax: Axes, backdrop: Backdrop, table: Table, j: int) -> None:
    """Draw one column of a table, in the colours of the parameters that its rows name."""
    short = parameter_names(backdrop)
    drawn: list[Any] = [row for row in table.printed_rows if isinstance(row[j], Real)]
    names = [short.get(str(row[0]), str(row[0])) for row in drawn]
    # Rows that start alike, as the sensors of one quantity do, need their next column too.
    for k in range(1, j):
        if len(set(names)) < len(names) and len({row[k] for row in drawn}) > 1:
            cells = [written(row[k]) for row in drawn]
            if not any(isinstance(row[k], str) for row in drawn):
                cells = [f"{table.header[k].lower()} {cell}" for cell in cells]
            names = [f"{name}, {cell}" for name, cell in zip(names, cells, strict=True)]
    rows = [
        (name, float(row[j]), colour_of(str(row[0]), backdrop.colours) or _NO_PARAMETER)
        for name, row in zip(names, drawn, strict=True)
    ]
    _bars(ax, rows, table.title, table.header[j])


def plot_rows_to_their_own_scales(ax: Axes, table: Table) -> None:
    """Draw a group of bars for each row, as shares of its largest, and write their values."""
    rows = table.printed_rows
    numeric = [j for j in range(len(table.header)) if any(isinstance(r[j], float) for r in rows)]
    columns = [j for j in numeric if table.header[j] not in _VALUES] or numeric
    # Half of the height may go to the legend and the labels.
    line = 0.45 * room(ax)[1] / len(columns)
    most = max(4, int(line / _SMALLEST))
    title = table.title + _first(most, len(rows))
    rows = rows[:most]
    cells = [[row[j] if isinstance(row[j], Real) else None for j in columns] for row in rows]
    values = np.array(cells, dtype=float)
    known = np.nan_to_num(values)
    largest = np.abs(known).max(axis=1, keepdims=True)
    shares = known / np.where(largest > 0, largest, 1)
    height = 0.85 / len(columns)
    size = min(0.85 * font_of("font.size").get_size_in_points(), line / len(rows))
    for k, (j, colour) in enumerate(zip(columns, cycle(OTHER_COLOURS))):
        places = np.arange(len(rows)) - 0.425 + (k + 0.5) * height
        bars = ax.barh(places, shares[:, k], height, color=colour, label=table.header[j])
        words = [f"{value:.3g}" if np.isfinite(value) else "" for value in values[:, k]]
        ax.bar_label(bars, words, padding=2, fontsize=size)
    # The numbers need about the same share of the axis, which is longer for both signs.
    ax.set_xlim((shares.min() - 0.9, 1.9) if shares.min() < 0 else (0, 1.4))
    ax.set_xticks([tick for tick in (-1, -0.5, 0, 0.5, 1) if tick >= ax.get_xlim()[0]])
    xlabel = "share of the row's largest; numbers in its unit"
    names = [str(row[0]) for row in rows]
    if len(set(names)) < len(names):
        names = [", ".join(str(cell) for cell in row[: numeric[0]] if cell) for row in rows]
    width = _finish(ax, names, title, xlabel)
    ax.set_ylim(len(rows) - 0.5, -0.5)
    add_legend(ax, width, below=True)

"""A result or an answer on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.custom import BUILT_IN
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Table
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report import wording
from hdsa_tape.report.answer_html import figures_of
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import NUMBERS_TITLE, with_maps
from hdsa_tape.report.figures import COLOURS, OTHER_COLOURS, Drawing
from hdsa_tape.report.markup import colour_of
from hdsa_tape.report.plotted_figures import AS_TEXT, add_legend, plot_chart, plot_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NO_PARAMETER = "#8793a0"
# Columns that hold a value itself, beside which its deviations and changes would vanish.
_VALUES = ("Value", "Fixed", "Uncertain")


def plot(result: Result, ax: Axes | None = None, *, kind: str = "indices", count: int = 15) -> Axes:
    """Draw a result, and return the axes.

    Parameters
    ----------
    ax
        The axes to draw on; by default, those of a new figure.
    kind
        The largest "indices", "set_indices" or "effects" as bars, or the "spectrum".
    count
        The most bars to draw.
    """
    validation.choice("kind", kind, ("indices", "set_indices", "effects", "spectrum"))
    count = validation.whole("count", count, 1)
    ax = axes(ax)
    if kind == "spectrum":
        _spectrum(result, ax)
        return ax
    sets = list(result.ranking.items()) if kind == "effects" else wording.ranked(result.set_indices)
    if kind == "indices":
        rows = [(n, wording.entry_label(result, n, i), v) for n, i, v in result.leading(count)]
    else:
        rows = [(name, name, value) for name, value in sets[:count]]
    colours = wording.colours(result)
    _bars(ax, [row[1:] for row in rows], [colours[row[0]] for row in rows])
    xlabel = {"indices": "Sensitivity index", "set_indices": "Set index", "effects": "Effect"}
    ax.set(xlabel=xlabel[kind], ylabel="Parameter")
    return ax


def axes(ax: Axes | None) -> Axes:
    """Return the axes that a user gave, or those of a new figure."""
    from matplotlib.axes import Axes  # slow

    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return validation.instance("ax", ax, Axes, "Matplotlib's Axes")


def _bars(ax: Axes, rows: Sequence[Sequence[Any]], colours: Sequence[str]) -> None:
    heights = range(len(rows))
    ax.barh(heights, [row[1] for row in rows], color=colours)
    ax.set_yticks(heights, [row[0] for row in rows], **AS_TEXT)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)


def plot_answer(
    summary: Summary, result: Result, maps: dict[str, ControlMap], ax: Axes | None, number: int
) -> Axes:
    """Draw one of an answer's figures, after which come its tables, as bars."""
    answer = with_maps(summary, result, maps)
    backdrop = Backdrop(result)
    drawings = [figure for figure in figures_of(answer, backdrop) if isinstance(figure, Drawing)]
    tables = [(table, j) for table in answer.tables if (j := _bar_column(table)) is not None]
    if validation.whole("number", number) >= len(drawings) + len(tables):
        raise InputError(f"There is no figure {number}: this has {len(drawings) + len(tables)}.")
    ax = axes(ax)
    if number < len(drawings):
        title = drawings[number].title
        description = drawings[number].description
        if description["kind"] == "map":
            plot_map(ax, description)
        else:
            plot_chart(ax, description)
    else:
        table, j = tables[number - len(drawings)]
        title = table.title
        if _has_a_unit_a_row(summary, table):
            _rows_to_their_own_scales(ax, table)
        else:
            rows = [(str(row[0]), row[j]) for row in table.printed_rows if isinstance(row[j], Real)]
            colours = [colour_of(label, backdrop.colours) or _NO_PARAMETER for label, _ in rows]
            _bars(ax, rows, colours)
            ax.set_xlabel(table.header[j], **AS_TEXT)
    ax.set_title(fill(title, 60), fontsize="medium", **AS_TEXT)
    return ax


def _bar_column(table: Table) -> int | None:
    """Return the column to draw: the one that the report does, or else the last of numbers."""
    if table.bars is not None:
        return table.bars
    for kind in float, Real:  # whole numbers are mostly counts
        for j in reversed(range(len(table.header))):
            cells = [row[j] for row in table.printed_rows]
            if any(isinstance(cell, kind) and not isinstance(cell, bool) for cell in cells):
                return j
    return None


def _has_a_unit_a_row(summary: Summary, table: Table) -> bool:
    """Say whether the numbers of a table can be compared only within each row."""
    if summary.kind not in BUILT_IN:
        return table.title == NUMBERS_TITLE
    by_control = table.header[0] in ("Of", "Control")
    return table.bars is None and (by_control or "Deviation before" in table.header)


def _rows_to_their_own_scales(ax: Axes, table: Table) -> None:
    """Draw a group of bars for each row, as shares of its largest, and write their values."""
    rows = table.printed_rows
    numeric = [j for j in range(len(table.header)) if any(isinstance(r[j], float) for r in rows)]
    columns = [j for j in numeric if table.header[j] not in _VALUES] or numeric
    values = np.array([[row[j] for j in columns] for row in rows], dtype=float)
    known = np.nan_to_num(values)
    largest = np.abs(known).max(axis=1, keepdims=True)
    shares = known / np.where(largest > 0, largest, 1)
    height = 0.8 / len(columns)
    for k, (j, colour) in enumerate(zip(columns, cycle(OTHER_COLOURS))):
        places = np.arange(len(rows)) - 0.4 + (k + 0.5) * height
        bars = ax.barh(places, shares[:, k], height, color=colour, label=table.header[j])
        words = [f"{value:.3g}" if np.isfinite(value) else "" for value in values[:, k]]
        ax.bar_label(bars, words, padding=2, fontsize="x-small")
    ax.set_yticks(range(len(rows)), [str(row[0]) for row in rows], **AS_TEXT)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.margins(x=0.2)
    ax.set_xlabel("share of the largest in its row; the numbers are in the row's unit")
    add_legend(ax, loc="upper center", bbox_to_anchor=(0.5, -0.15), ncols=2)


def _spectrum(result: Result, ax: Axes) -> None:
    values = result.eigenvalues
    shown = np.flatnonzero((values > 0) & (values < INFINITE))
    ax.plot(shown + 1, values[shown], "o", color=COLOURS[0], markersize=4, label="eigenvalues")
    if result.settings["projected"]:
        ax.axhline(result.lambda_min, color=COLOURS[5], linestyle="--", label="threshold")
        ax.legend()
    xlabel = "Mode"
    if not result.has_eigenpairs and result.subspace is None:
        xlabel = f"Mode: only {len(values)} of the {result.rank} informed ones were stored"
    ax.set(xlabel=xlabel, ylabel="Eigenvalue", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)

"""A result or an answer on Matplotlib axes."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Table
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report import wording
from hdsa_tape.report.answer_html import figures_of
from hdsa_tape.report.field_maps import with_maps
from hdsa_tape.report.figures import COLOURS, Drawing

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A name is the user's text: dollar signs in it are no formula.
_AS_TEXT: Record = {"parse_math": False, "usetex": False}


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
    ax = _axes(ax)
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


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def _bars(ax: Axes, rows: Sequence[Sequence[Any]], colours: Sequence[str]) -> None:
    heights = range(len(rows))
    ax.barh(heights, [row[1] for row in rows], color=colours)
    ax.set_yticks(heights, [row[0] for row in rows], **_AS_TEXT)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)


def plot_answer(
    summary: Summary, result: Result, maps: dict[str, ControlMap], ax: Axes | None, number: int
) -> Axes:
    """Draw one of an answer's figures, after which come its tables, as bars."""
    answer = with_maps(summary.display(), result, maps)
    drawings = [figure for figure in figures_of(answer, result) if isinstance(figure, Drawing)]
    tables = [(table, j) for table in answer.tables if (j := _bar_column(table)) is not None]
    if validation.whole("number", number) >= len(drawings) + len(tables):
        raise InputError(f"There is no figure {number}: this has {len(drawings) + len(tables)}.")
    ax = _axes(ax)
    if number < len(drawings):
        title = drawings[number].title
        description = drawings[number].description
        if description["kind"] == "map":
            _map(ax, description)
        else:
            _chart(ax, description)
    else:
        table, j = tables[number - len(drawings)]
        rows = [(str(row[0]), row[j]) for row in table.printed_rows if isinstance(row[j], Real)]
        _bars(ax, rows, COLOURS[:1])
        title = table.title
        ax.set_xlabel(table.header[j], **_AS_TEXT)
    ax.set_title(fill(title, 60), fontsize="medium", **_AS_TEXT)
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


def _chart(ax: Axes, chart: Record) -> None:
    for i, curve in enumerate(chart["series"]):
        x, y = (np.array(curve[key], dtype=float) for key in "xy")
        colour = curve["colour"] or COLOURS[i % len(COLOURS)]
        style = curve["style"]
        marks = {"line": "-", "both": "o-"}.get(style, "o")
        face = "white" if style == "hollow" else colour
        ax.plot(x, y, marks, color=colour, markerfacecolor=face, markersize=4, label=curve["name"])
        if "low" in curve:
            ax.vlines(x, *(np.array(curve[key], dtype=float) for key in ("low", "high")), colour)
    ax.set_xlabel(chart["xlabel"], **_AS_TEXT)
    ax.set_ylabel(chart["ylabel"], **_AS_TEXT)
    ax.set(**{f"{axis}scale": "log" for axis in "xy" if chart[f"log{axis}"]})
    if ax.get_legend_handles_labels()[0]:
        for key in ax.legend().get_texts():
            key.set(**_AS_TEXT)


def _map(ax: Axes, description: Record) -> None:
    axes = description["views"][0]
    values = np.array(description["values"], dtype=float)
    x, y = (np.array(description["coordinates"][axis]) for axis in axes)
    if description["cells"] is None:
        image = ax.scatter(x, y, c=values)
    else:
        image = ax.tripcolor(
            x, y, np.reshape(description["cells"], (-1, 3)), values, shading="gouraud"
        )
    ax.plot(
        *([mark[axis] for mark in description["marks"]] for axis in axes),
        "ko",
        markersize=3,
        mfc="w",
    )
    ax.set(xlabel=axes[0], ylabel=axes[1], aspect="equal")
    if description["view"]:
        ax.set(xlim=description["view"][axes[0]], ylim=description["view"][axes[1]])
    ax.figure.colorbar(image, ax=ax).set_label(description["label"], **_AS_TEXT)


def _spectrum(result: Result, ax: Axes) -> None:
    values = result.eigenvalues
    shown = np.flatnonzero((values > 0) & (values < INFINITE))
    ax.plot(shown + 1, values[shown], "o", color=COLOURS[0], markersize=4, label="eigenvalues")
    if result.settings["projected"]:
        ax.axhline(result.lambda_min, color=COLOURS[5], linestyle="--", label="threshold")
        ax.legend()
    ax.set(xlabel="Mode", ylabel="Eigenvalue", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)

"""The page's charts and maps on Matplotlib axes, from the same descriptions."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from hdsa_tape.aliases import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

AS_TEXT: Record = {"parse_math": False, "usetex": False}
"""A name is the user's text: dollar signs in it are no formula."""

_PICKED = "#c1121f"


def plot_chart(ax: Axes, chart: Record) -> None:
    """Draw what `figures.chart` describes."""
    for place, curve in enumerate(chart["series"]):
        x, y = (np.array(curve[key], dtype=float) for key in "xy")
        colour = curve["colour"]
        style = curve["style"]
        if style == "band":
            edges = [np.array(curve[key], dtype=float) for key in ("low", "high")]
            depth = 1 / (1 + place)
            ax.fill_between(x, *edges, color=colour, lw=0, zorder=depth, label=curve["name"])
            continue
        marks = {"line": "-", "both": "o-"}.get(style, "o")
        face = "white" if style == "hollow" else colour
        ax.plot(x, y, marks, color=colour, markerfacecolor=face, markersize=4, label=curve["name"])
        if "low" in curve:
            ax.vlines(x, *(np.array(curve[key], dtype=float) for key in ("low", "high")), colour)
    ax.set_xlabel(chart["xlabel"], **AS_TEXT)
    ax.set_ylabel(chart["ylabel"], **AS_TEXT)
    if chart.get("dates"):
        _write_dates(ax.xaxis)
    if chart["logx"]:
        ax.set_xscale("log")
        _thin_ticks(ax.xaxis)
    if chart["logy"]:
        ax.set_yscale("log")
        _thin_ticks(ax.yaxis)
    if ax.get_legend_handles_labels()[0]:
        add_legend(ax)


def add_legend(ax: Axes, **how: Any) -> None:
    """Add a legend whose entries stay text."""
    for key in ax.legend(**how).get_texts():
        key.set(**AS_TEXT)


def _write_dates(axis: Axis) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _thin_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis sparsely. Matplotlib's own labels would overlap there."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    if decades > 2:
        return
    axis.set_major_locator(
        ticker.LogLocator(subs=(1, 2, 5)) if decades > 0.8 else ticker.MaxNLocator(4)
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def plot_map(ax: Axes, description: Record) -> None:
    """Draw the first view of what `figures.located` describes."""
    across, up = description["views"][0]
    values = np.array(description["values"], dtype=float)
    x = np.array(description["coordinates"][across])
    y = np.array(description["coordinates"][up])
    colours: Record = {}
    if description["signed"]:
        size = np.abs(np.nan_to_num(values)).max() or 1.0
        colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
    if description["cells"] is None:
        image = ax.scatter(x, y, c=values, edgecolors="#0004", linewidths=0.5, **colours)
    else:
        cells = np.reshape(description["cells"], (-1, 3))
        image = ax.tripcolor(x, y, cells, values, shading="gouraud", **colours)
    _mark_places(ax, description, across, up)
    ax.set_xlabel(description["labels"][across], **AS_TEXT)
    ax.set_ylabel(description["labels"][up], **AS_TEXT)
    ax.set_aspect("equal")
    if description["view"]:
        ax.set(xlim=description["view"][across], ylim=description["view"][up])
    ax.figure.colorbar(image, ax=ax).set_label(description["label"], **AS_TEXT)


def _mark_places(ax: Axes, description: Record, across: str, up: str) -> None:
    marks = description["marks"]
    drawn = ax.plot([m[across] for m in marks], [m[up] for m in marks], "ko", markersize=3, mfc="w")
    if marks:
        ax.legend(drawn, ["where the data are"], fontsize="small")
    if dots := description["dots"]:
        ax.plot(dots[across], dots[up], "k.", markersize=1.5, scalex=False, scaley=False)
    for pick in description["picks"]:
        at = pick[across], pick[up]
        ax.plot(*at, "o", color=_PICKED, markersize=12, markerfacecolor="none")
        ax.annotate(pick["name"], at, (7, 7), textcoords="offset points", color=_PICKED, **AS_TEXT)

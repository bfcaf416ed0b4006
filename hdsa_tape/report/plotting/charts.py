"""The page's charts on Matplotlib axes, from the same descriptions, and the spectrum."""

from __future__ import annotations

import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report.figures import COLOURS
from hdsa_tape.report.plotting.colours import Scale
from hdsa_tape.report.plotting.lettering import add_legend, write_labels, write_title


def plot_chart(ax: Axes, title: str, chart: Record, scale: Scale) -> None:
    """Draw what `figures.chart` describes."""
    for place, curve in enumerate(chart["series"]):
        x, y = (np.array(curve[key], dtype=float) for key in "xy")
        colour = curve["colour"]
        style = curve["style"]
        if style == "band":
            edges = [np.array(curve[key], dtype=float) for key in ("low", "high")]
            depth = 1 / (1 + place)
            ax.fill_between(x, *edges, color=colour, lw=0.3, zorder=depth, label=curve["name"])
            continue
        marks = {"line": "-", "both": "o-"}.get(style, "o")
        # A hollow mark rings a point at the same place, and does not hide it.
        face, size = ("none", 6.5) if style == "hollow" else (colour, 4)
        ax.plot(x, y, marks, color=colour, mfc=face, markersize=size, label=curve["name"])
        if "low" in curve:
            ax.vlines(x, *(np.array(curve[key], dtype=float) for key in ("low", "high")), colour)
    if all(float(x or 0).is_integer() for curve in chart["series"] for x in curve["x"]):
        ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if chart.get("dates"):
        _write_dates(ax.xaxis)
    if chart["logx"]:
        ax.set_xscale("log")
        thin_ticks(ax.xaxis)
    if chart["logy"]:
        ax.set_yscale("log")
        thin_ticks(ax.yaxis)
    elif chart["zero"]:
        ax.update_datalim([(0, 0)], updatex=False)
        ax.autoscale_view()
    scale.limit(ax)
    write_labels(ax, chart["xlabel"], chart["ylabel"])
    write_title(ax, title)
    add_legend(ax, below=any(curve["style"] == "band" for curve in chart["series"]))


def _write_dates(axis: Axis) -> None:
    locator = dates.AutoDateLocator(minticks=3, maxticks=6)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def thin_ticks(axis: Axis) -> None:
    """Label a short logarithmic axis sparsely. Matplotlib's own labels would overlap there."""
    low, high = axis.get_view_interval()
    decades = np.log10(high / low)
    if decades > 2:
        return
    steps = (1, 3) if decades > 1.3 else (1, 2, 5)
    axis.set_major_locator(
        ticker.LogLocator(subs=steps) if decades > 0.8 else ticker.MaxNLocator(4)
    )
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def plot_spectrum(ax: Axes, result: Result) -> None:
    """Draw the eigenvalues, and the threshold."""
    values = result.eigenvalues
    shown = np.flatnonzero((values > 0) & (values < INFINITE))
    ax.plot(shown + 1, values[shown], "o", color=COLOURS[0], markersize=3, label="eigenvalues")
    xlabel = "Mode"
    if not result.has_eigenpairs and result.subspace is None:
        xlabel = f"Mode: only {len(values)} of the {result.rank} informed ones were stored"
    ax.set_yscale("log")
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if result.settings["projected"]:
        ax.axhline(result.lambda_min, color=COLOURS[5], linestyle="--", label="threshold")
        add_legend(ax)
    write_labels(ax, xlabel, "Eigenvalue")
    write_title(ax, "The spectrum")

"""How well the model fits: measured against modelled, and the residuals in place or time."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from hdsa_tape.aliases import Indices, Record
from hdsa_tape.analysis.fit import Fit
from hdsa_tape.analysis.phrases import figure, listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.observations.components import by_vector
from hdsa_tape.observations.table import codes, fold
from hdsa_tape.report.figures import AXES, OTHER_COLOURS, varying_axes, with_unit
from hdsa_tape.report.fit_section import has_logarithmic_times
from hdsa_tape.report.plotting.charts import thin_ticks
from hdsa_tape.report.plotting.fields import Panel, plot_points
from hdsa_tape.report.plotting.lettering import (
    add_legend,
    room,
    write_labels,
    write_title,
)
from hdsa_tape.report.plotting.maps import MOST_VECTORS, Look

_ALIKE = 5.0  # the ratio of ranges up to which quantities share an axis
_MOST_TOGETHER = 3


def readings(result: Result, quantity: str | None) -> tuple[Fit, dict[str, Indices]]:
    """Return the fit, and by quantity the rows of all, or of that quantity or vector."""
    fit = result.fit
    if fit is None or not fit.columns:
        raise InputError(
            "This result has no readings to draw. They are known if the model makes its misfit "
            "with Sensors."
        )
    column = fit.columns["quantity"]
    names = list(dict.fromkeys(column))
    known = {name: [name] for name in names} | by_vector(names)
    chosen = names
    if quantity is not None:
        chosen = next((known[name] for name in known if fold(name) == fold(quantity)), [])
    if not chosen:
        raise InputError(f"There is no quantity {quantity!r}: the data have {listed(names, 12)}.")
    return fit, {name: np.flatnonzero(column == name) for name in chosen}


def _drawn_together(fit: Fit, rows: dict[str, Indices]) -> dict[str, Indices]:
    """Keep all if they are few and alike, and else the quantity or vector with most readings."""
    observed = fit.columns["observed"]
    least = min(np.ptp(observed[own]) for own in rows.values())
    together = np.ptp(observed[np.concatenate(list(rows.values()))])
    units = {fit.units.get(name) for name in rows}
    if len(rows) <= _MOST_TOGETHER and len(units) == 1 and together <= _ALIKE * least:
        return rows
    groups = by_vector(list(rows)).values()
    parts = max(groups, key=lambda names: sum(len(rows[name]) for name in names))
    unit = fit.units.get(parts[0])
    return {name: rows[name] for name in parts if fit.units.get(name) == unit}


def plot_fit(ax: Axes, fit: Fit, rows: dict[str, Indices]) -> None:
    """Draw measured against modelled. If that leaves readings out, the title says so."""
    modelled = fit.columns["modelled"]
    observed = fit.columns["observed"]
    rows = _drawn_together(fit, rows)
    shown = np.concatenate(list(rows.values()))
    for (name, own), colour, marker in zip(rows.items(), OTHER_COLOURS, "os^", strict=False):
        label = name if len(rows) > 1 else ""
        ax.plot(
            modelled[own], observed[own], marker, color=colour, label=label, **_dots(len(shown))
        )
    ends = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.plot(ends, ends, color="0.5", linewidth=0.7, zorder=1)
    ax.set(xlim=ends, ylim=ends, aspect="equal")
    subject = listed(list(by_vector(list(rows))))
    names = with_unit(subject, fit.units.get(next(iter(rows))))
    title = "The fit"
    if len(shown) < len(observed):
        title += f" to {subject} ({len(shown):,} of {len(observed):,} readings)"
    if np.isfinite(fit.squares[shown]).any():
        title += f": χ² = {figure(float(np.nanmean(fit.squares[shown])), 2)} per reading"
    write_labels(ax, f"modelled {names}", f"measured {names}", min(room(ax)))
    ax.yaxis.set_major_locator(copy(ax.xaxis.get_major_locator()))
    write_title(ax, title)
    add_legend(ax)


def _dots(count: int) -> Record:
    size = float(np.clip(50 / np.sqrt(count), 1, 4))
    is_dense = count > MOST_VECTORS / 5
    return {"markersize": size, "markeredgewidth": 0, "alpha": 0.8, "rasterized": is_dense}


def most_read(rows: dict[str, Indices]) -> dict[str, Indices]:
    """Keep the quantity that has the most readings."""
    return dict([max(rows.items(), key=lambda entry: len(entry[1]))])


def plot_residuals(panel: Panel, fit: Fit, parts: dict[str, Indices]) -> None:
    """Draw a quantity's or a vector's residuals over time, or at one time where they lie."""
    (name,) = by_vector(list(parts))
    rows = np.concatenate(list(parts.values()))
    over = "weight" if parts.keys() & set(fit.weighted) else "σ"
    look = Look(f"Residuals of {name}", f"(modelled − measured)/{over}", signed=True)
    times = fit.columns["time"][rows]
    if len(np.unique(times[np.isfinite(times)])) > 1:
        panel.require_no_slice()
        _over_time(panel.ax, fit, rows, replace(look, scale=panel.scale))
        return
    axes = [fit.columns[axis][rows] for axis in AXES if axis in fit.columns]
    if axes and codes(*(axis.tolist() for axis in axes)).max() + 1 < len(rows):
        look = replace(look, title=f"{look.title}, the largest at each place")
    values = fit.scaled[rows]
    usual = np.abs(values[~np.isin(rows, fit.outlying)]).max(initial=0)
    is_map = len(axes) > 1 and len(varying_axes(np.column_stack(axes))) > 1
    if is_map and usual and panel.scale.vmin is None and panel.scale.vmax is None:
        # The bar's arrows show that outliers lie beyond it.
        panel = replace(panel, scale=replace(panel.scale, vmax=float(usual)))
    if not is_map:
        look = replace(look, title=f"Residuals of {name}")
    plot_points(panel, np.column_stack(axes) if axes else None, values, look)


def _over_time(ax: Axes, fit: Fit, rows: Indices, look: Look) -> None:
    """Give each station its colour, if they are few."""
    times = fit.columns["time"]
    keys = [fit.columns[key][rows].tolist() for key in ("station", *AXES) if key in fit.columns]
    station = codes(*keys)
    groups = [rows]
    if station.max() < len(OTHER_COLOURS):
        groups = [rows[station == i] for i in range(station.max() + 1)]
        groups.sort(key=lambda own: fit.position(own[0]))
    for own, colour in zip(groups, OTHER_COLOURS, strict=False):
        label = fit.position(own[0]) if len(groups) > 1 else ""
        ax.plot(times[own], fit.scaled[own], "o", color=colour, label=label, **_dots(len(rows)))
    ax.axhline(0, color="0.5", linewidth=0.7, zorder=1)
    if has_logarithmic_times(times[rows]):
        ax.set_xscale("log")
        thin_ticks(ax.xaxis)
    look.scale.limit(ax)
    write_labels(ax, "time", look.label)
    write_title(ax, look.title)
    add_legend(ax, below=True)

"""Values where they live: on a map with its outline, or as a curve along a line."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from matplotlib import patheffects, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from hdsa_tape.aliases import Indices, Mask, Record
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.figures import (
    AXES,
    OTHER_COLOURS,
    PICKED,
    length_unit,
    profile_of,
    varying_axes,
    with_unit,
)
from hdsa_tape.report.plotting.colours import Scale, add_colour_bar
from hdsa_tape.report.plotting.lettering import (
    AS_TEXT,
    font_of,
    room,
    space_ticks,
    write_labels,
    write_title,
)
from hdsa_tape.report.sheets import Sheet, without_noise

MOST_VECTORS = 30_000
"""Of triangles or markers in a vector file. More are rasterised, at the `dpi` of `savefig`."""

_WIDE = 2.2  # the ratio of a map's sides from which its bar lies below it
_THIN = 8.0  # and from which it is stretched, as a section is
_LEAST_TRIANGLES = 1500


@dataclass(frozen=True)
class Look:
    """What is written on a figure, and what it shows besides its values.

    Attributes
    ----------
    label
        What the values are, with their unit.
    signed
        Whether the colours diverge from zero.
    unit, view
        The unit of the coordinates, and the lowest and the highest corner of what is shown.
    sites, picks
        The places of the data, and chosen places by the text to write beside each.
    """

    title: str
    label: str
    scale: Scale = field(default_factory=Scale)
    signed: bool = False
    unit: str | None = None
    view: Array | None = None
    sites: Array | None = None
    picks: Mapping[str, Sequence[float]] = field(default_factory=dict)


def plot_sheet(ax: Axes, sheet: Sheet, look: Look) -> None:
    """Draw a map, or a curve if the places vary along one axis alone."""
    factor, unit = length_unit(look.unit, sheet.corners, look.view)
    varying = varying_axes(sheet.corners)
    if not varying:
        plot_positions(ax, sheet.values, look)
        return
    title = look.title
    levels = factor * without_noise(sheet.corners)[0]
    fixed = [a for a in range(sheet.corners.shape[1]) if a not in varying]
    if fixed:
        at = (f"{AXES[a]} = {levels[a]:.6g} {unit or ''}".rstrip() for a in fixed)
        title += f", at {', '.join(at)}"
    if len(varying) == 3:
        depth = 2 - int(np.argmin(np.ptp(sheet.corners, axis=0)[::-1]))
        if sheet.cells is None:
            depth = 2
        sheet = sheet.seen_along(depth)
        varying.remove(depth)
        title += f", seen along {AXES[depth]}"

    def flat(points: Any) -> Array:
        return factor * np.asarray(points, dtype=float)[..., varying]

    outline = None if sheet.outline is None else flat(sheet.outline)
    sheet = replace(sheet, points=flat(sheet.points), outline=outline)
    look = replace(
        look,
        title=title,
        view=None if look.view is None else flat(look.view),
        # Data that lie off a slice would seem to lie on it.
        sites=flat(look.sites) if look.sites is not None and title == look.title else None,
        picks={name: flat(at).tolist() for name, at in look.picks.items()},
    )
    labels = [with_unit(AXES[a], unit) for a in varying]
    if len(varying) == 1:
        _curve(ax, sheet, look, labels[0])
    else:
        _map(ax, sheet, look, labels)


def plot_positions(ax: Axes, values: Array, look: Look) -> None:
    """Draw values that have no place against their positions in their array."""
    ax.plot(values, ".", color=OTHER_COLOURS[0], rasterized=len(values) > MOST_VECTORS)
    ax.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    _finish_curve(ax, look, "position")


def _curve(ax: Axes, sheet: Sheet, look: Look, xlabel: str) -> None:
    curve = profile_of(sheet.points[:, 0], sheet.values, sheet.cells)
    x = np.asarray(curve.x)
    y = np.asarray(curve.y)
    marks = {"line": "-", "both": "o" if look.signed else "o-"}.get(curve.style, "o")
    ax.plot(x, y, marks, color=OTHER_COLOURS[0], markersize=3)
    if look.view is not None and np.ptp(look.view):
        ax.set_xlim(*look.view[:, 0])
    if look.sites is not None:
        rug = look.sites[:, 0], np.full(len(look.sites), 0.02)
        ax.plot(*rug, "|", color="0.4", transform=ax.get_xaxis_transform(), scalex=False)
    picks = {name: [at[0], float(np.interp(at[0], x, y))] for name, at in look.picks.items()}
    _mark_picks(ax, picks)
    _finish_curve(ax, look, xlabel)


def _finish_curve(ax: Axes, look: Look, xlabel: str) -> None:
    if look.signed:
        ax.axhline(0, color="0.6", linewidth=0.6, zorder=1)
    look.scale.limit(ax)
    write_labels(ax, xlabel, look.label)
    write_title(ax, look.title)


def _map(ax: Axes, sheet: Sheet, look: Look, labels: list[str]) -> None:
    corners = _frame(sheet, look)
    shown = sheet.values[_within(sheet.points, corners)]
    if not np.isfinite(shown).any():  # the view lies within one cell
        shown = sheet.values
    spans = np.ptp(corners, axis=0)
    ratio = spans[0] / spans[1]
    is_stretched = not 1 / _THIN <= ratio <= _THIN
    if is_stretched:
        labels[int(ratio > 1)] += ", stretched"
    below = ratio > _WIDE and not is_stretched
    width, height = room(ax)
    if not below:
        width -= 3 * font_of("ytick.labelsize").get_size_in_points()
    across = width if is_stretched else min(width, height * ratio)
    up = height if is_stretched else min(height, width / ratio)

    image = _paint(ax, sheet, look.scale.colours(shown, look.signed), corners, across * up)
    if sheet.outline is not None:
        ink = {"colors": rcParams["axes.edgecolor"], "linewidths": 0.5, "capstyle": "round"}
        ax.add_collection(LineCollection(list(sheet.outline), zorder=1.5, gid="outline", **ink))
    if look.sites is not None:
        dots: Record = {"markersize": 1.8, "mfc": "black", "mec": "white", "mew": 0.25}
        ax.plot(*look.sites.T, "o", label="data", **dots)
    ax.set(xlim=corners[:, 0], ylim=corners[:, 1], aspect="auto" if is_stretched else "equal")
    _mark_picks(ax, look.picks)
    ax.grid(False)
    # An offset or a power at the end of an axis would run into the title or the bar.
    for axis in ax.xaxis, ax.yaxis:
        if isinstance(formatter := axis.get_major_formatter(), ticker.ScalarFormatter):
            formatter.set_useOffset(False)
            formatter.set_powerlimits((-4, 8))
    write_labels(ax, labels[0], labels[1])
    space_ticks(ax, across)
    write_title(ax, look.title, (0.95 if below else 1.1) * width)
    length = across if below else max(1.05 * up, 0.9 * height)
    add_colour_bar(ax, image, shown, look.label, length, below=below)


def _frame(sheet: Sheet, look: Look) -> Array:
    """Return the corners of the axes: the view, or all with a margin unless it fills its box."""
    if look.view is not None and np.ptp(look.view, axis=0).all():
        return look.view
    corners = sheet.corners
    margin = 0.02 if sheet.is_area else 0.05
    if sheet.is_area and sheet.outline is not None:
        on_box = abs(sheet.outline[:, :, None] - corners) <= 1e-9 * np.ptp(corners, axis=0)
        margin *= not on_box.any(axis=(2, 3)).all()
    return corners + margin * np.ptp(corners, axis=0) * [[-1], [1]]


def _within(points: Array, corners: Array) -> Mask:
    slack = 1e-9 * np.ptp(corners, axis=0)
    return np.all((corners[0] - slack <= points) & (points <= corners[1] + slack), axis=1)


def _paint(ax: Axes, sheet: Sheet, colours: Record, corners: Array, area: float) -> Any:
    """Draw the values as pixels, triangles, segments or markers, for a view of this area."""
    if sheet.pixels is not None:
        centres = sheet.points[[0, -1]]
        half = np.ptp(centres, axis=0) / (sheet.pixels - 1) / 2
        extent = tuple((centres + half * [[-1], [1]]).T.ravel())
        rows = sheet.values.reshape(sheet.pixels, -1).T
        return ax.imshow(rows, extent=extent, origin="lower", interpolation="none", **colours)
    if sheet.cells is None:
        order = np.argsort(np.abs(sheet.values), kind="stable")  # the largest on top
        size = float(np.clip(0.3 * area / len(order), 1, 30))
        marks: Record = {"edgecolors": "0.3", "linewidths": 0.3 * (size > 6), "s": size}
        marks |= {"rasterized": len(order) > MOST_VECTORS / 5, "zorder": 2.5}
        return ax.scatter(*sheet.points[order].T, c=sheet.values[order], **marks, **colours)
    if not sheet.is_area:
        lines = LineCollection(list(sheet.points[sheet.cells]), linewidths=3, capstyle="round")
        lines.set(array=sheet.values[sheet.cells].mean(axis=1), cmap=colours["cmap"], zorder=2.5)
        lines.set_clim(colours["vmin"], colours["vmax"])
        return ax.add_collection(lines)
    nodes = np.column_stack([sheet.points, sheet.values])
    cells = sheet.cells[np.isfinite(sheet.values[sheet.cells]).all(axis=1)]
    # Gouraud's shading leaves no seams, but mixes colours: across a large cell, red and blue
    # would meet in purple, and not in white.
    while 0 < len(cells) < MOST_VECTORS / 4:
        if _within(nodes[cells, :2].mean(axis=1), corners).sum() >= _LEAST_TRIANGLES:
            break
        nodes, cells = _quartered(nodes, cells)
    x, y, values = nodes.T
    is_dense = len(cells) > MOST_VECTORS
    return ax.tripcolor(x, y, cells, values, shading="gouraud", rasterized=is_dense, **colours)


def _quartered(nodes: Array, cells: Indices) -> tuple[Array, Indices]:
    """Split each triangle at the middles of its edges."""
    middles = (nodes[cells] + nodes[np.roll(cells, -1, axis=1)]) / 2
    six = np.hstack([cells, len(nodes) + np.arange(cells.size).reshape(-1, 3)])
    quarters = six[:, [[0, 3, 5], [1, 4, 3], [2, 5, 4], [3, 4, 5]]]
    return np.vstack([nodes, *middles]), quarters.reshape(-1, 3)


def _mark_picks(ax: Axes, picks: Mapping[str, Sequence[float]]) -> None:
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for name, (x, y) in picks.items():
        ax.plot(x, y, "o", color=PICKED, markersize=9, markerfacecolor="none", zorder=3)
        how: Record = {"textcoords": "offset points", "color": PICKED, "path_effects": halo}
        # Above its ring, so that it is not taken for a neighbour's, and clears the colour bar.
        ax.annotate(name, (x, y), (0, 6), ha="center", **how, **AS_TEXT).set_in_layout(False)

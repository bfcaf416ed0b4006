"""Figures as the data that the page's scripts draw at the reader's width (assets/)."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations, cycle
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.aliases import Indices, Record
from hdsa_tape.answers.figures import Series
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.markup import Html, data, element, text

AXES = "xyz"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#777777")
"""Okabe and Ito's, which readers with any kind of colour vision tell apart."""
OTHER_COLOURS = (
    "#332288",
    "#999933",
    "#882255",
    "#117733",
    "#44aa99",
    "#661100",
    "#aa4499",
    "#555555",
)
"""For all that is no parameter, since `COLOURS` name those."""
MOST_POINTS = 5000
"""Of one figure of points. More could not be told apart."""

_METRES = ("m", "metre", "metres", "meter", "meters")
_LEAST_IN_KILOMETRES = 3000.0
_HOLLOW = "#77828d"
PICKED = "#c1121f"


class Drawing(str):
    """The markup of a figure, which keeps its description for Matplotlib."""

    title: Any
    description: Record
    is_wide: bool


def chart(
    title: str,
    series: Sequence[Series],
    *,
    xlabel: str,
    ylabel: str,
    logx: bool = False,
    logy: bool = False,
    threshold: Literal["x", "y"] | None = None,
    zero: bool = False,
    dates: bool = False,
    dots: ArrayLike | None = None,
) -> Html:
    """Return curves on common axes.

    Parameters
    ----------
    series
        A `y` with two axes has a row for each position of the threshold, and moves with it.
    threshold
        Mark the reader's threshold: on "x" as the rank, or on "y" as λ_min.
    zero
        Make the vertical axis include 0.
    dates
        Write x, which counts days since 1970-01-01, as dates.
    dots
        Where the data are along the horizontal axis.
    """
    spare = cycle(OTHER_COLOURS)
    colours = [s.colour or (_HOLLOW if s.style == "hollow" else next(spare)) for s in series]
    colours = [_pale(c) if s.style == "band" else c for s, c in zip(series, colours, strict=True)]
    # A level line may lie in a narrow band.
    level = 12 if any(s.style == "band" for s in series) else 5
    curves = [
        {"name": s.name, "style": s.style, "colour": colour, "x": rounded(s.x, relative=logx)}
        | {
            key: rounded(values, relative=logy, level=level)
            for key in ("y", "low", "high")
            if (values := getattr(s, key)) is not None
        }
        for s, colour in zip(series, colours, strict=True)
    ]
    axes: Record = {"xlabel": xlabel, "ylabel": ylabel, "logx": logx, "logy": logy, "zero": zero}
    if dates:
        axes["dates"] = True
    if dots is not None:
        axes["dots"] = rounded(dots)
    return _figure(title, {"kind": "chart", "series": curves, "threshold": threshold, **axes})


def located(
    title: str,
    points: ArrayLike,
    values: ArrayLike,
    *,
    label: str,
    field: bool = False,
    cells: Indices | None = None,
    signed: bool = False,
    overshoot: float = 0.0,
    view: list[list[float]] | None = None,
    marks: Sequence[tuple[str, Sequence[float]]] = (),
    dots: Array | None = None,
    picks: Mapping[str, Sequence[float]] | None = None,
    unit: str | None = None,
    colour: str | None = None,
) -> Html:
    """Draw values where they live: as a profile, on a map, or in three views of a volume.

    Parameters
    ----------
    points
        Of shape (m, dimension).
    values
        Of shape (m,), or with a row for each position of the threshold.
    field
        Whether the values are those of a field, for which 0 is nothing special.
    cells
        The segments or triangles of a field, as rows of point numbers.
    signed
        Whether the values are changes, whose colours diverge from zero.
    overshoot
        The colours diverge too if values of the other sign exceed this share of the largest.
    view, marks
        The lowest and the highest corner of what a map shows at first, and named points to mark.
    dots
        Places of data that are too many to name, of shape (n, dimension).
    picks
        Chosen places, by the text to write beside each.
    unit
        That of the coordinates. Thousands of metres are drawn as kilometres.
    colour
        That of a profile.
    """
    values = np.asarray(values, dtype=float)
    places = np.asarray(points, dtype=float)
    places = (places[:, None] if places.ndim == 1 else places)[:, : len(AXES)]
    factor, unit = length_unit(unit, places, view)
    places = factor * places
    view = view and (factor * np.asarray(view)).tolist()
    dots = None if dots is None else factor * dots
    marks = [(name, [factor * own for own in at]) for name, at in marks]
    picks = {name: [factor * own for own in at] for name, at in (picks or {}).items()}
    varying = varying_axes(places)
    if cells is not None and cells.shape[1] != len(varying) + 1:
        cells = None  # a curve in a plane, or a surface in space
    if cells is None and field:
        title += ", at sample points"  # a picture has no more of them than can be drawn
    elif cells is None:
        kept = np.flatnonzero(np.isfinite(places).all(axis=1))
        kept = kept[sample(np.abs(np.atleast_2d(values)[:, kept]), MOST_POINTS)]
        if len(kept) < len(places):
            title += f" ({len(kept):,} of {len(places):,} points, the largest among them)"
        places = places[kept]
        values = values[..., kept]
    if not varying:
        return by_position(title, values, label=label, colour=colour)
    fixed = [a for a in range(places.shape[1]) if a not in varying]
    if fixed:
        after = f" {unit}" if unit else ""
        title += ", at " + ", ".join(f"{AXES[a]} = {places[0, a]:.6g}{after}" for a in fixed)
    labels = {AXES[a]: with_unit(AXES[a], unit) for a in varying}
    if len(varying) == 1:
        profile = profile_of(places[:, varying[0]], values, cells)
        x = np.asarray(profile.x)
        y = np.asarray(profile.y)
        low, high = (-np.inf, np.inf) if view is None else np.asarray(view)[:, varying[0]]
        shown = (low <= x) & (x <= high) if np.sum((low <= x) & (x <= high)) > 1 else x == x
        profile = replace(profile, x=x[shown], y=y[..., shown], colour=colour)
        series = [profile, *_picked(profile, picks, varying[0])]
        sites = np.array([at for _, at in marks]) if marks else dots
        # Data that lie off the line would seem to lie on it.
        along = None if sites is None or fixed else sites[:, 0]
        xlabel = labels[AXES[varying[0]]]
        return chart(title, series, xlabel=xlabel, ylabel=label, zero=not field, dots=along)
    if field and fixed:  # or data that lie off a slice would seem to lie on it
        marks, dots = (), None
    if len(varying) == 3:
        title += ". Each view shows the most extreme value along the line of sight"
    description = {
        "kind": "map",
        "label": label,
        "field": field,
        "signed": signed or has_both_signs(values, overshoot),
        "labels": labels,
        "view": view and {AXES[a]: np.asarray(view)[:, a].tolist() for a in varying},
        "marks": _named_points(marks, varying),
        "picks": _named_points(list(picks.items()), varying),
        "dots": None if dots is None else {AXES[a]: rounded(dots[:, a]) for a in varying},
        "coordinates": {AXES[a]: rounded(places[:, a]) for a in varying},
        "views": [[AXES[a], AXES[b]] for a, b in combinations(varying, 2)],
        "values": rounded(values),
        "cells": None if cells is None else np.ravel(cells).tolist(),
    }
    spans = np.ptp(places[:, varying], axis=0)
    return _figure(title, description, wide=len(varying) == 3 or spans[0] > 3 * spans[1])


def switched(by_name: Mapping[str, Html], *, label: str, notice: Html) -> Html:
    """Return one figure that switches between several. What they share is stored once."""
    drawings = {name: own for name, own in by_name.items() if isinstance(own, Drawing)}
    first = next(iter(drawings.values()))
    choices = []
    for name, drawing in drawings.items():
        own = drawing.description.items()
        changed = {key: value for key, value in own if value != first.description.get(key)}
        choices.append({"name": name, "title": drawing.title, "changed": changed})
    description = first.description | {"choices": choices, "chooses": label}
    return _figure(first.title, description, wide=first.is_wide, notice=notice)


def with_notice(drawing: Html, notice: Html) -> Html:
    """Return a figure with a notice under its caption."""
    assert isinstance(drawing, Drawing)
    return _figure(drawing.title, drawing.description, wide=drawing.is_wide, notice=notice)


def by_position(
    title: str,
    values: Array,
    *,
    label: str,
    positions: Indices | None = None,
    colour: str | None = None,
) -> Html:
    """Draw values that have no place against their positions in their array."""
    x = np.arange(values.shape[-1]) if positions is None else positions
    series = Series(x, values, style="stems", colour=colour)
    return chart(title, [series], xlabel="position", ylabel=label, zero=True)


def with_unit(words: str, unit: str | None) -> str:
    """Add a unit in brackets, unless there is none or the number is pure."""
    return f"{words} ({unit})" if unit and unit != "1" else words


def length_unit(
    unit: str | None, places: Array, view: ArrayLike | None = None
) -> tuple[float, str | None]:
    """Return the factor on the coordinates of a figure, and their unit on its axes."""
    shown = places if view is None or not np.ptp(view, axis=0).any() else np.asarray(view)
    known = shown[np.isfinite(shown).all(axis=1)]
    if unit in _METRES and len(known) and np.ptp(known, axis=0).max() >= _LEAST_IN_KILOMETRES:
        return 1e-3, "km"
    return 1.0, unit


def varying_axes(places: Array) -> list[int]:
    """Return the coordinates that are not the same at all places."""
    known = places[np.isfinite(places).all(axis=1)]
    spans = np.ptp(known, axis=0) if len(known) else np.zeros(0)
    return np.flatnonzero(spans > 1e-9 * spans.max(initial=0)).tolist()


def sample(sizes: Array, count: int) -> Any:
    """Choose at most `count` columns: a tenth for their size in some row, the others at random."""
    if sizes.shape[1] <= count:
        return np.arange(sizes.shape[1])
    # At random, since every n-th node of a regular mesh makes stripes.
    priority: Any = np.random.default_rng(0).random(sizes.shape[1])
    sizes = np.nan_to_num(sizes)
    shares = (sizes / sizes.max(axis=1, keepdims=True).clip(np.finfo(float).tiny)).max(axis=0)
    priority[np.argsort(-shares)[: count // 10]] = -1
    return np.sort(np.argsort(priority)[:count])


def rounded(values: ArrayLike, *, relative: bool = False, level: int = 5) -> Any:
    """Return nested lists with the digits that a figure can show, and None for what is not finite.

    That is five digits of each row's range, or of each number if `relative`. A row whose numbers
    are all the same keeps `level` digits.
    """
    array = np.asarray(values, dtype=float)
    if array.ndim > 1:
        return [rounded(row, relative=relative, level=level) for row in array]
    finite = array[np.isfinite(array)]
    span, size = (np.ptp(finite), np.abs(finite).max()) if finite.size else (0, 0)
    if relative or span == 0:
        digits = 5 if relative else level
        return [float(f"{v:.{digits}g}") if math.isfinite(v) else None for v in array.tolist()]
    decimals = 5 - math.floor(math.log10(min(span, size)))
    return [round(v, decimals) if math.isfinite(v) else None for v in array.tolist()]


def _pale(colour: str) -> str:
    """Mix a colour with white. Bands are opaque, so that one within another keeps its colour."""
    channels = [round(0.6 * channel + 0.4 * 255) for channel in bytes.fromhex(colour[1:])]
    return "#" + bytes(channels).hex()


def has_both_signs(values: Array, share: float) -> bool:
    """Say whether the lesser side of zero reaches beyond a share of the greater."""
    finite = values[np.isfinite(values)]
    sides = -finite.min(initial=0), finite.max(initial=0)
    return bool(min(sides) > share * max(sides))


def _named_points(points: Sequence[tuple[str, Sequence[float]]], axes: list[int]) -> list[Record]:
    return [{"name": name} | {AXES[a]: at[a] for a in axes} for name, at in points]


def _picked(profile: Series, picks: Mapping[str, Sequence[float]], axis: int) -> list[Series]:
    """Return the points of a profile that were chosen, as a series if there are any."""
    if not picks:
        return []
    x = [at[axis] for at in picks.values()]
    y = np.interp(x, np.asarray(profile.x), np.asarray(profile.y))
    return [Series(x, y, "the picks", "hollow", colour=PICKED)]


def profile_of(x: Array, values: Array, cells: Indices | None) -> Series:
    """Return values along a line as a curve, or as points if they are no field."""
    # Where a discontinuous field has two values, the one of the cell on the left comes first.
    middle = np.zeros(len(x))
    if cells is not None:
        middle[cells] = x[cells].mean(axis=1, keepdims=True)
    order = np.lexsort((middle, np.round((x - x.min()) / np.ptp(x), 9)))
    distinct = len(np.unique(x)) == len(x)
    style: Any = "line" if cells is not None else "both" if distinct else "points"
    return Series(x[order], values[..., order], style=style)


def _figure(title: str, description: Record, *, wide: bool = False, notice: str = "") -> Html:
    canvas = element("div", kind="drawing", role="img", aria_label=title)
    caption = text("figcaption", title)
    kind = "wide" if wide else "half"
    drawing = Drawing(
        element("figure", caption, Html(notice), canvas, data(description), kind=kind)
    )
    drawing.title = title
    drawing.description = description
    drawing.is_wide = wide
    return Html(drawing)

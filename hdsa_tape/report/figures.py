"""Figures as the data that the page's scripts draw at the reader's width (assets/)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from hdsa_tape.aliases import Indices, Record
from hdsa_tape.answers.figures import Chart, Figure, Series
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.markup import Html, data, element, text

AXES = "xyz"
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#777777")
"""Okabe and Ito's, which readers with any kind of colour vision tell apart."""
MOST_POINTS = 5000
"""Of one figure of points. More could not be told apart."""


class Drawing(str):
    """The markup of a figure, which keeps its description for Matplotlib."""

    title: Any
    description: Record


def drawn(figure: Figure) -> Html:
    """Draw a figure of an answer."""
    if isinstance(figure, Chart):
        return chart(
            figure.title,
            figure.series,
            xlabel=figure.xlabel,
            ylabel=figure.ylabel,
            logx=figure.logx,
            logy=figure.logy,
            zero=figure.zero,
        )
    if figure.points is None:
        return by_position(figure.title, np.array(figure.values, dtype=float), label=figure.label)
    return located(figure.title, figure.points, figure.values, label=figure.label)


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
    """
    curves = [
        {"name": s.name, "style": s.style, "colour": s.colour, "x": rounded(s.x, relative=logx)}
        | {
            key: rounded(values, relative=logy)
            for key in ("y", "low", "high")
            if (values := getattr(s, key)) is not None
        }
        for s in series
    ]
    axes = {"xlabel": xlabel, "ylabel": ylabel, "logx": logx, "logy": logy, "zero": zero}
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
    view: list[list[float]] | None = None,
    marks: Sequence[tuple[str, Sequence[float]]] = (),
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
        Whether a field's sign is the direction of an effect.
    view, marks
        The lowest and the highest corner of what a map shows at first, and named points to mark.
    colour
        That of a profile.
    """
    values = np.asarray(values, dtype=float)
    places = np.asarray(points, dtype=float)
    places = (places[:, None] if places.ndim == 1 else places)[:, : len(AXES)]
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
    fixed = [f"{AXES[a]} = {places[0, a]:.6g}" for a in range(places.shape[1]) if a not in varying]
    if fixed:
        title += f", at {', '.join(fixed)}"
    if len(varying) == 1:
        profile = _profile(places[:, varying[0]], values, cells)
        x = np.asarray(profile.x)
        y = np.asarray(profile.y)
        low, high = (-np.inf, np.inf) if view is None else np.asarray(view)[:, varying[0]]
        shown = (low <= x) & (x <= high) if np.sum((low <= x) & (x <= high)) > 1 else x == x
        profile = replace(profile, x=x[shown], y=y[..., shown], colour=colour)
        return chart(title, [profile], xlabel=AXES[varying[0]], ylabel=label, zero=not field)
    if marks and not signed:
        title += " (◇ sensors)"
    if len(varying) == 3:
        title += ". Each view shows the most extreme value along the line of sight"
    description = {
        "kind": "map",
        "label": label,
        "field": field,
        "signed": signed,
        "view": view and {AXES[a]: np.asarray(view)[:, a].tolist() for a in varying},
        "marks": [{"name": name} | {AXES[a]: at[a] for a in varying} for name, at in marks],
        "coordinates": {AXES[a]: rounded(places[:, a]) for a in varying},
        "views": [[AXES[a], AXES[b]] for a, b in combinations(varying, 2)],
        "values": rounded(values),
        "cells": None if cells is None else np.ravel(cells).tolist(),
    }
    spans = np.ptp(places[:, varying], axis=0)
    return _figure(title, description, wide=len(varying) == 3 or spans[0] > 3 * spans[1])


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


def rounded(values: ArrayLike, *, relative: bool = False) -> Any:
    """Return nested lists with the digits that a figure can show, and None for what is not finite.

    That is five digits of each row's range, or of each number if `relative`.
    """
    array = np.asarray(values, dtype=float)
    if array.ndim > 1:
        return [rounded(row, relative=relative) for row in array]
    finite = array[np.isfinite(array)]
    span, size = (np.ptp(finite), np.abs(finite).max()) if finite.size else (0, 0)
    if relative or span == 0:
        return [float(f"{v:.5g}") if math.isfinite(v) else None for v in array.tolist()]
    decimals = 5 - math.floor(math.log10(min(span, size)))
    return [round(v, decimals) if math.isfinite(v) else None for v in array.tolist()]


def _profile(x: Array, values: Array, cells: Indices | None) -> Series:
    # Where a discontinuous field has two values, the one of the cell on the left comes first.
    middle = np.zeros(len(x))
    if cells is not None:
        middle[cells] = x[cells].mean(axis=1, keepdims=True)
    order = np.lexsort((middle, np.round((x - x.min()) / np.ptp(x), 9)))
    distinct = len(np.unique(x)) == len(x)
    style: Any = "line" if cells is not None else "both" if distinct else "points"
    return Series(x[order], values[..., order], style=style)


def _figure(title: str, description: Record, *, wide: bool = False) -> Html:
    canvas = element("div", kind="drawing", role="img", aria_label=title)
    caption = text("figcaption", title)
    kind = "wide" if wide else "half"
    drawing = Drawing(element("figure", caption, canvas, data(description), kind=kind))
    drawing.title = title
    drawing.description = description
    return Html(drawing)

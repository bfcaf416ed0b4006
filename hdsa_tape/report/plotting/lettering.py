"""Titles, labels, ticks and legends that fit their axes, in the fonts of the user's rcParams.

Matplotlib's layouts make room across a text, but not along it. So each is wrapped here, to the
size that its axes have when they are drawn on. Lengths are in points.
"""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib import rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from matplotlib.transforms import ScaledTranslation

from hdsa_tape.aliases import Record
from hdsa_tape.linalg.space import Array

AS_TEXT: Record = {"parse_math": False, "usetex": False}
"""A name is the user's text: dollar signs in it are no formula."""

LINE = 1.2
"""The height of a line, in multiples of the font's size."""

_MOST_LINES = 5
_MOST_KEYS_INSIDE = 3
_FEWEST_ROWS = 4


def short_name(record: Record) -> str:
    """Name a control or a parameter on an axis: by its label, without the article."""
    return re.sub(r"^the (?=\S)", "", record.get("label") or record["name"])


def room(ax: Axes) -> tuple[float, float]:
    """Return the width and the height of the axes, before any aspect shrinks them."""
    box = ax.get_position(original=True).transformed(ax.figure.transSubfigure)
    return 72 * box.width / ax.figure.dpi, 72 * box.height / ax.figure.dpi


def font_of(key: str) -> FontProperties:
    """Return the font whose size an entry of rcParams gives."""
    return FontProperties(size=rcParams[key])


def width_of(words: str, font: FontProperties) -> float:
    """Return the width of the longest line."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of a missing glyph, which drawing repeats
        return max(
            text_to_path.get_text_width_height_descent(line, font, ismath=False)[0]
            for line in words.split("\n")
        )


def wrapped(words: str, font: FontProperties, width: float, most: int = _MOST_LINES) -> str:
    """Break a text into at most so many lines. If it needs more, the last loses its middle."""
    if "\n" not in words and width_of(words, font) <= width:
        return words
    # A number keeps its unit.
    parts = re.findall(r"\S*\d [^\W\d]{1,2}(?:[/²³]\S*)?\)?(?<!in|to|of|at)(?!\S)|\S+", words)
    name, bracket, unit = words.partition(" (")
    halves = f"{name}\n({unit}"
    ends_in_unit = bracket and unit.endswith(")") and "\n" not in words
    if ends_in_unit and most > 1 and width_of(halves, font) <= width:
        return halves
    lines = _lines(parts, font, width, most)
    for share in (0.6, 0.7, 0.8, 0.9):  # even lines, if that takes no more of them
        even = _lines(parts, font, share * width, len(lines) + 1)
        if len(even) == len(lines):
            lines = even
            break
    return "\n".join(_shortened(line, font, width) for line in lines)


def _lines(parts: Sequence[str], font: FontProperties, width: float, most: int) -> list[str]:
    lines: list[str] = []
    for part in parts:
        if lines and (len(lines) == most or width_of(f"{lines[-1]} {part}", font) <= width):
            lines[-1] += f" {part}"
        else:
            lines.append(part)
    return lines


def _shortened(line: str, font: FontProperties, width: float) -> str:
    """Keep both ends, as like names mostly differ in their last letters."""
    shown = line
    kept = len(line)
    while kept > 8 and (needed := width_of(shown, font)) > width:
        kept = max(8, min(kept - 1, int(kept * width / needed)))
        shown = f"{line[: kept - kept // 3]}…{line[-(kept // 3) :]}"
    return shown


def fit_text(text: Text, width: float) -> None:
    """Make a text plain, and wrap it."""
    text.set(text=wrapped(text.get_text(), text.get_fontproperties(), width), **AS_TEXT)


def write_title(ax: Axes, title: str, width: float | None = None) -> None:
    """Set the title, no wider than the axes unless another width is given."""
    is_default = rcParams["axes.titlesize"] == "large"  # which is too loud for a sentence
    size: Record = {"fontsize": "medium"} if is_default else {}
    # It clears the number at the top of the vertical axis.
    pad = max(rcParams["axes.titlepad"], 0.85 * font_of("ytick.labelsize").get_size_in_points())
    fit_text(ax.set_title(title, pad=pad, **size, **AS_TEXT), width or room(ax)[0])


def write_labels(ax: Axes, xlabel: str, ylabel: str = "", width: float | None = None) -> None:
    """Label both axes, and space the horizontal ticks. Call it once the limits are set."""
    across, up = room(ax)
    across = width or across
    for axis in ax.xaxis, ax.yaxis:
        _write_powers_at_ticks(axis)
    space_ticks(ax, across)
    fit_text(ax.set_xlabel(xlabel), across)
    fit_text(ax.set_ylabel(ylabel), up)


def with_power(value: float, _: int | None = None) -> str:
    """Write a tick with its own power of ten."""
    if not value:
        return "0"
    power = math.floor(math.log10(abs(value)) + 1e-9)
    return rf"$\mathdefault{{{value / 10.0**power:.10g}{{\times}}10^{{{power}}}}}$"


def _write_powers_at_ticks(axis: Axis) -> None:
    """Do without a power or an offset at the end of an axis, which would overprint its label."""
    formatter = axis.get_major_formatter()
    if not isinstance(formatter, ticker.ScalarFormatter):
        return
    if isinstance(axis, XAxis):
        formatter.set_useOffset(False)
    formatter.set_locs(list(axis.get_majorticklocs()))
    if formatter.get_offset() and not formatter.offset:
        axis.set_major_formatter(ticker.FuncFormatter(with_power))


@lru_cache(maxsize=1024)
def _width_of_number(number: str, font: FontProperties) -> float:
    plain = number.replace(r"\times", "×")
    return width_of(re.sub(r"\\[a-z]+|[${}^]", "", plain), font)  # without mathtext's marks


class _Apart(ticker.Locator):
    """Leaves out ticks whose numbers would touch, at the width that the layout gives the axes."""

    def __init__(self, dense: ticker.MaxNLocator) -> None:
        self.dense = dense
        self.font = font_of("xtick.labelsize")

    def set_params(self, **how: Any) -> None:
        self.dense.set_params(**how)

    def nonsingular(self, v0: float, v1: float) -> tuple[float, float]:
        return self.dense.nonsingular(v0, v1)

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        ticks = np.asarray(self.dense.tick_values(low, high))
        step = ticks[1] - ticks[0]
        gap = 72 * axis.axes.bbox.width / axis.figure.dpi * step / (high - low)
        shown = ticks[(low - 1e-9 * step <= ticks) & (ticks <= high + 1e-9 * step)]
        numbers = axis.get_major_formatter().format_ticks(list(shown))
        widest = max((_width_of_number(own, self.font) for own in numbers), default=0)
        needed = widest + 0.6 * self.font.get_size_in_points()
        if needed <= gap or not gap or len(shown) < 3:
            return ticks
        stride = min(math.ceil(needed / gap), len(shown) - 1)
        rounder = shown[np.round(shown / step) % stride == 0]
        return rounder if len(rounder) > 1 else shown[::stride]


def space_ticks(ax: Axes, width: float) -> None:
    """Thin the horizontal ticks until their numbers stand apart. Matplotlib expects short ones."""
    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, _Apart):
        locator = locator.dense
    if not isinstance(locator, ticker.MaxNLocator) or ax.get_xscale() != "linear":
        return
    font = font_of("xtick.labelsize")
    low, high = sorted(ax.get_xlim())
    for bins in range(min(9, max(5, ax.xaxis.get_tick_space())), 0, -1):
        locator.set_params(nbins=bins)
        ticks = locator()
        numbers = ax.xaxis.get_major_formatter().format_ticks(list(ticks))
        shown = [own for own, at in zip(numbers, ticks, strict=True) if low <= at <= high]
        widest = max((_width_of_number(own, font) for own in shown), default=0)
        if widest + font.get_size_in_points() <= width * (ticks[1] - ticks[0]) / (high - low):
            break
    ax.xaxis.set_major_locator(_Apart(locator))


def write_rows(ax: Axes, names: Sequence[str]) -> float:
    """Name the rows 0, 1, … from the top, and return the width that is left for the axes."""
    width, height = room(ax)
    font = font_of("ytick.labelsize")
    spacing = height / max(len(names), 1)
    font.set_size(min(font.get_size_in_points(), max(spacing / 1.1, 5)))
    size = font.get_size_in_points()
    lines = max(1, min(3, int(spacing / (LINE * size))))
    labels = [wrapped(name, font, (0.55 if lines > 1 else 0.7) * width, lines) for name in names]
    ax.set_yticks(range(len(names)), labels, fontsize=size, **AS_TEXT)
    margin = 0.6 + max(0, _FEWEST_ROWS - len(names)) / 2  # or a lone bar would fill the axes
    ax.set_ylim(len(names) - 1 + margin, -margin)
    ax.tick_params(axis="y", length=0)
    ax.tick_params(axis="y", which="minor", left=False, right=False)
    # The axes' usual margin takes a short name.
    widest = max((width_of(label, font) for label in labels), default=0)
    return width - max(0, widest - 4 * size)


def add_legend(ax: Axes, width: float | None = None, *, below: bool = False) -> None:
    """Name the labelled artists: within the axes if that is short, and else under their label."""
    drawn = [*ax.lines, *ax.collections, *ax.containers]
    # Matplotlib would leave out a user's name that starts with an underscore.
    keys = [
        own
        for own in drawn
        if not re.fullmatch(r"(_child\d+|_container\d+|_nolegend_)?", _label(own))
    ]
    if not keys:
        return
    width = width or room(ax)[0]
    font = font_of("legend.fontsize")
    size = font.get_size_in_points()
    names = [wrapped(_label(own), font, width - 3 * size, 2) for own in keys]
    widths = np.array([width_of(name, font) + 2.9 * size for name in names])
    how: Record = {"handlelength": 1.4, "handletextpad": 0.5, "columnspacing": 1.0}
    if below or len(keys) > _MOST_KEYS_INSIDE or widths.max() > 0.6 * width:
        lines = ax.get_xlabel().count("\n") + 1
        drop = 14 + font_of("xtick.labelsize").get_size_in_points()
        drop += lines * LINE * ax.xaxis.label.get_fontproperties().get_size_in_points()
        shift = ScaledTranslation(0, -drop / 72, ax.figure.dpi_scale_trans)
        how |= {"loc": "upper center", "ncols": _columns(widths, 1.1 * width), "frameon": False}
        how |= {"bbox_to_anchor": (0.5, 0), "bbox_transform": ax.transAxes + shift}
        how |= {"borderaxespad": 0, "borderpad": 0, "labelspacing": 0.3}
        # The keys take their room from the axes' height.
        rows = math.ceil(sum(name.count("\n") + 1 for name in names) / how["ncols"])
        ax.set_ylabel(ax.get_ylabel().replace("\n", " "))
        height = room(ax)[1]
        fit_text(ax.yaxis.label, max(height - 1.4 * size * rows, height / 2))
    legend = ax.legend(keys, ["?"] * len(keys), **how)
    for key in legend.get_lines():  # the dots of dense data would be too small to tell apart
        key.set_markersize(max(key.get_markersize(), 4))
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=name, **AS_TEXT)


def _columns(widths: Array, width: float) -> int:
    """Return the most columns in which keys of these widths fit."""
    for count in range(len(widths), 1, -1):
        if sum(column.max() for column in np.array_split(widths, count)) <= width:
            rows = math.ceil(len(widths) / count)
            return math.ceil(len(widths) / rows)  # no more than those rows need
    return 1


def _label(artist: object) -> str:
    return str(artist.get_label() or "")  # type: ignore[attr-defined]

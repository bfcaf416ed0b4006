"""The colour scale of a map, and its bar."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import Colormap
from matplotlib.transforms import Bbox

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.plotting.lettering import fit_text, space_ticks, with_power

_DIVERGING = "RdBu_r"
_ARROW = 0.05  # of the bar's length


@dataclass(frozen=True)
class Scale:
    """What the user has set of a figure's colours, or of the axis of its values."""

    cmap: str | Colormap | None = None
    vmin: float | None = None
    vmax: float | None = None

    @classmethod
    def checked(cls, cmap: Any, vmin: Any, vmax: Any) -> Scale:
        """Return it from a user's arguments."""
        is_named = isinstance(cmap, str) and cmap in colormaps
        if not (cmap is None or is_named or isinstance(cmap, Colormap)):
            raise validation.refusal("cmap", "a Matplotlib colour map or its name", cmap)
        low = validation.optional(validation.finite, "vmin", vmin)
        high = validation.optional(validation.finite, "vmax", vmax)
        if low is not None and high is not None and low >= high:
            raise InputError(f"vmin must be less than vmax, but they are {low:g} and {high:g}.")
        return cls(cmap, low, high)

    def colours(self, values: Array, signed: bool) -> Record:
        """Return Matplotlib's `cmap`, `vmin` and `vmax`. A signed scale stays centred if it can."""
        finite = values[np.isfinite(values)]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 0.0)
        if signed:
            given = abs(self.vmax or self.vmin or 0)
            high = given or max(-low, high) or 1.0
            low = -high
        elif high - low <= 1e-10 * abs(high):  # or rounding errors would fill the scale
            low, high = sorted((0.0, 2 * high or 1.0))
        # The last digits are those of evaluating the field.
        low, high = self._limits(float(f"{low:.14g}"), float(f"{high:.14g}"))
        usual = _DIVERGING if signed else rcParams["image.cmap"]
        return {"cmap": self.cmap or usual, "vmin": low, "vmax": high}

    def limit(self, ax: Axes) -> None:
        """Set any limits that were given on the vertical axis."""
        if self.vmin is not None or self.vmax is not None:
            ax.set_ylim(self._limits(*ax.get_ylim()))

    def _limits(self, low: float, high: float) -> tuple[float, float]:
        span = high - low
        low = low if self.vmin is None else self.vmin
        high = high if self.vmax is None else self.vmax
        if low < high:
            return low, high
        # All values lie beyond the one limit that was given.
        return (high - span, high) if self.vmin is None else (low, low + span)


def add_colour_bar(
    ax: Axes, image: ScalarMappable, shown: Array, label: str, length: float, *, below: bool
) -> None:
    """Add a bar as long as the map's side, with an arrow where the `shown` values go beyond it."""
    low, high = image.get_clim()
    slack = 1e-9 * (high - low)
    beyond = bool(np.any(shown < low - slack)), bool(np.any(shown > high + slack))
    extend = ("neither", "min", "max", "both")[beyond[0] + 2 * beyond[1]]
    location = "bottom" if below else "right"
    bar = ax.figure.colorbar(image, ax=ax, location=location, extend=extend, extendfrac=_ARROW)
    bar.ax.set_axes_locator(_AlongMap(ax, bar, beyond))
    ax.set_anchor("C")
    if bar.solids is not None:  # Matplotlib would rasterise it. The edges close its seams.
        bar.solids.set(rasterized=False, edgecolor="face", linewidth=0.3)
    bar.locator = ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=3)
    if not 1e-3 <= max(-low, high) < 1e5 and high - low > 0.1 * max(-low, high):
        bar.formatter = ticker.FuncFormatter(with_power)  # one power above it would hit the title
    bar.set_label(label)
    fit_text((bar.ax.xaxis if below else bar.ax.yaxis).label, length)
    if below:
        space_ticks(bar.ax, length)


@dataclass
class _AlongMap:
    """Keeps a bar beside its map, which an equal aspect makes smaller than its place."""

    ax: Axes
    bar: Colorbar
    arrows: tuple[bool, bool]

    def __call__(self, axes: Axes, renderer: Any) -> Bbox:
        axes.set_box_aspect(None)
        figure = self.ax.figure
        em = self.ax.xaxis.label.get_fontproperties().get_size_in_points() * figure.dpi / 72
        box = self.ax.get_position().transformed(figure.transSubfigure)
        step = _ARROW / (1 + _ARROW * sum(self.arrows))
        start = step * self.arrows[0]
        length = 1 - step * sum(self.arrows)
        if self.bar.orientation == "vertical":
            place = box.x1 + 0.7 * em, box.y0 + start * box.height, 0.8 * em, length * box.height
        else:
            labels = self.ax.xaxis.get_tightbbox(renderer) or box
            place = box.x0 + start * box.width, labels.y0 - 1.4 * em, length * box.width, 0.8 * em
        return Bbox.from_bounds(*place).transformed(figure.transSubfigure.inverted())

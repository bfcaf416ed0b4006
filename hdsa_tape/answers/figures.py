"""Figures as plain descriptions, which `report` draws on the page or with Matplotlib."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from numpy.typing import ArrayLike

from hdsa_tape.aliases import Estimate

Style = Literal["line", "points", "both", "hollow", "stems", "band"]


@dataclass(frozen=True)
class Series:
    """One curve of a `Chart`.

    Attributes
    ----------
    x, y
        Its points.
    name
        Its entry in the legend.
    style
        "line", "points", "both", "hollow" (points), "stems" or "band". A band is filled from `low`
        to `high`, without its `y`. It lies beneath the curves, and beneath the bands before it.
    low, high
        The ends of error bars, or the edges of a band.
    colour
        As in "#0072b2". By default, the next of the report's.
    """

    x: ArrayLike
    y: ArrayLike
    name: str = ""
    style: Style = "line"
    low: ArrayLike | None = None
    high: ArrayLike | None = None
    colour: str | None = None


@dataclass(frozen=True)
class Chart:
    """Curves on common axes.

    Attributes
    ----------
    title, xlabel, ylabel
        Plain text.
    series
        A `Series` for each curve.
    logx, logy
        Whether an axis is logarithmic.
    zero
        Whether the vertical axis must include 0.
    dates
        Whether x counts days since 1970-01-01, and is to be written as dates.
    """

    title: str
    series: Sequence[Series]
    xlabel: str = ""
    ylabel: str = ""
    _: KW_ONLY
    logx: bool = False
    logy: bool = False
    zero: bool = False
    dates: bool = False
    kind: str = field(default="chart", init=False, repr=False)


@dataclass(frozen=True)
class Located:
    """Values where they live: along a line, on a map, or in three views of a volume.

    Attributes
    ----------
    title, label
        Plain text: what the figure shows, and what the values are.
    points
        Of shape (m, dimension). With None, the values are drawn against their positions.
    values
        Of shape (m,).
    picks
        Places to mark, such as chosen sensors, by the text to write beside each.
    """

    title: str
    points: ArrayLike | None
    values: ArrayLike
    label: str = ""
    _: KW_ONLY
    picks: dict[str, list[float]] | None = None
    kind: str = field(default="located", init=False, repr=False)


Figure = Chart | Located

AT_LARGEST = ", where it is largest"
"""Ends the title of a `Located` that has only a parameter's leading entries."""


@dataclass(frozen=True, eq=False)
class ControlMap:
    """A value of the controls, which is drawn on their meshes and written for ParaView.

    Attributes
    ----------
    values
        Of the kind of `Result.estimate`, or an array with this rank's coefficients.
    change
        Whether it is a change, whose colours then diverge from zero.
    deviation
        Whether it is a standard deviation.
    unit
        That of its values, if it is not the control's. A share has "1", and a vector of shares is
        drawn as their mean.
    """

    values: Estimate
    change: bool = False
    _: KW_ONLY
    deviation: bool = False
    unit: str | None = None


@dataclass(frozen=True, eq=False, kw_only=True)
class ParameterMap(ControlMap):
    """A value of a parameter that is a field. `values` are this rank's rows of all parameters.

    It is drawn in place of a `Located` that has its title, or else after all other figures.

    Attributes
    ----------
    density
        If the values are derivatives by the coefficients, what to call them: "dQ/dθ". They are
        then shown for each unit of area, in which they do not depend on the mesh.
    """

    parameter: str
    density: str | None = None


def of_controls(maps: Mapping[str, ControlMap]) -> dict[str, ControlMap]:
    """Leave out the maps of parameters."""
    return {title: own for title, own in maps.items() if not isinstance(own, ParameterMap)}

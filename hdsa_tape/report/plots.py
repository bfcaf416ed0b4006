"""A result on Matplotlib axes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report import wording

if TYPE_CHECKING:
    from matplotlib.axes import Axes


# Okabe and Ito's colours, which readers with any kind of colour vision tell apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#777777")


def plot(result: Result, ax: Axes | None = None, *, kind: str = "indices", count: int = 15) -> Axes:
    """Draw a result, and return the axes.

    Parameters
    ----------
    ax
        The axes to draw on; by default, those of a new figure.
    kind
        The largest "indices" or "set_indices" as bars, or the "spectrum".
    count
        The most bars to draw.
    """
    validation.choice("kind", kind, ("indices", "set_indices", "spectrum"))
    count = validation.whole("count", count, 1)
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    if kind == "spectrum":
        _spectrum(result, ax)
        return ax
    sets = wording.ranked(result.set_indices)
    if kind == "indices":
        rows = [(n, wording.entry_label(result, n, i), v) for n, i, v in result.leading(count)]
    else:
        rows = [(name, name, value) for name, value in sets[:count]]
    colours = {name: _COLOURS[min(i, len(_COLOURS) - 1)] for i, (name, _) in enumerate(sets)}
    heights = range(len(rows))
    ax.barh(heights, [row[2] for row in rows], color=[colours[row[0]] for row in rows])
    # A name is the user's text: dollar signs in it are no formula.
    ax.set_yticks(heights, [row[1] for row in rows], parse_math=False, usetex=False)
    ax.set_ylim(max(len(rows), 1) - 0.4, -0.6)
    ax.set_xlim(left=0)
    ax.set(xlabel="Sensitivity index" if kind == "indices" else "Set index", ylabel="Parameter")
    return ax


def _spectrum(result: Result, ax: Axes) -> None:
    values = result.eigenvalues
    shown = np.flatnonzero((values > 0) & (values < INFINITE))
    ax.plot(shown + 1, values[shown], "o", color=_COLOURS[0], markersize=4, label="eigenvalues")
    if result.settings["projected"]:
        ax.axhline(result.lambda_min, color=_COLOURS[5], linestyle="--", label="threshold")
        ax.legend()
    ax.set(xlabel="Mode", ylabel="Eigenvalue", yscale="log")
    ax.xaxis.get_major_locator().set_params(integer=True)

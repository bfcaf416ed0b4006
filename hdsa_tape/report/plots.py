"""A result or an answer on Matplotlib axes. `plotting` draws, and is loaded at its first use."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Summary
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.figures import AXES

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from hdsa_tape.report.plotting.fields import Panel


def plot(
    result: Result, ax: Axes | None, kind: str, count: int, names: Mapping[str, Any], **look: Any
) -> Axes:
    """Draw a result. See `Result.plot`, whose arguments that choose a part are the `names`."""
    from hdsa_tape.report.plotting.of_result import chosen

    draw = chosen(result, kind, validation.whole("count", count, 1), names, look)
    return _drawn(draw, result, ax, **look)


def plot_answer(
    summary: Summary,
    result: Result,
    maps: dict[str, ControlMap],
    ax: Axes | None,
    number: int,
    title: str | None,
    **look: Any,
) -> Axes:
    """Draw one of an answer's figures. See `Answer.plot`."""
    from hdsa_tape.report.plotting.of_answer import chosen

    return _drawn(chosen(summary, result, maps, number, title), result, ax, **look)


def axes(ax: Axes | None) -> Axes:
    """Return the axes that a user gave, or those of a new figure."""
    from matplotlib.axes import Axes  # slow

    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return validation.instance("ax", ax, Axes, "Matplotlib's Axes")


def _drawn(
    draw: Callable[[Panel], None], result: Result, ax: Axes | None, *, slice: Any, **scale: Any
) -> Axes:
    from hdsa_tape.report.plotting.colours import Scale
    from hdsa_tape.report.plotting.fields import Panel

    checked = Scale.checked(**scale), _levels(slice)
    with _axes_or_none_left(ax) as own:
        draw(Panel(own, Backdrop(result), *checked))
    return own


@contextmanager
def _axes_or_none_left(given: Axes | None) -> Iterator[Axes]:
    """Close a new figure if the drawing is refused, or a notebook would show it empty."""
    ax = axes(given)
    try:
        yield ax
    except Exception:
        if given is None:
            from matplotlib import pyplot

            pyplot.close()
        raise


def _levels(given: Any) -> dict[int, float]:
    if given is None:
        return {}
    if not (isinstance(given, Mapping) and all(key in tuple(AXES) for key in given)):
        raise validation.refusal("slice", 'a level of x, y or z, such as {"z": 0.5}', given)
    return {AXES.index(key): validation.finite("slice", level) for key, level in given.items()}

"""A result or an answer as the output of a notebook's cell, with its first figure."""

from __future__ import annotations

import warnings
from base64 import b64encode
from collections.abc import Callable
from functools import partial
from html import escape
from io import BytesIO
from typing import TYPE_CHECKING

from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.errors import InputError
from hdsa_tape.ranks import is_alone
from hdsa_tape.report.answer_html import answer_blocks
from hdsa_tape.report.markup import Html, element, paragraph
from hdsa_tape.report.summary import summary_blocks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INCHES = 5.2, 3.3
_PIXELS_AN_INCH = 96  # of CSS. The picture has twice as many, for fine screens.


def result_html(result: Result) -> str:
    """Return the summary, with the ranking as bars if there is anything to rank."""
    kind = {0: "estimate", 1: "effect"}.get(len(result.ranking), "effects")
    figure = _figure(partial(result.plot, kind=kind), f"The {kind}")
    return _output(summary_blocks(result, figure))


def answer_html(answer: Display, plot: Callable[[Axes], object]) -> str:
    """Return the words, the figure that `plot` draws, and the tables."""
    return _output(answer_blocks(answer, _figure(plot, answer.title)))


def _output(blocks: list[Html]) -> str:
    # These classes keep MathJax from taking the text between two dollar signs for a formula.
    return element("div", *blocks, kind="tex2jax_ignore mathjax_ignore")


def _figure(plot: Callable[[Axes], object], title: str) -> Html:
    """Return a picture that needs no other file. The words must not hang on it."""
    if not is_alone():  # Drawing is collective, and one rank may be showing this on its own.
        return paragraph("For a figure, call plot on all ranks.")
    try:
        picture = b64encode(_png(plot)).decode()
    except InputError:  # it has no figure
        return Html("")
    except Exception as error:
        return paragraph(f"The figure could not be drawn: {error!r}")
    width = round(_INCHES[0] * _PIXELS_AN_INCH)
    style = f"width:{width}px;max-width:100%;display:block;margin:1em 0"
    source = f"data:image/png;base64,{picture}"
    return Html(f'<img alt="{escape(title)}" style="{style}" src="{source}">')


def _png(plot: Callable[[Axes], object]) -> bytes:
    """Draw on white, which reads on any theme, and without pyplot, which would show it again."""
    from matplotlib import style  # slow
    from matplotlib.figure import Figure

    file = BytesIO()
    with style.context("default"), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # of the layout, or of a missing glyph
        figure = Figure(figsize=_INCHES, layout="constrained")
        plot(figure.add_subplot())
        figure.savefig(file, format="png", dpi=2 * _PIXELS_AN_INCH)
    return file.getvalue()

"""An answer as a section of the report, or for a notebook."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from hdsa_tape.answers.figures import AT_LARGEST, Chart, Located
from hdsa_tape.answers.summary import Display
from hdsa_tape.errors import InputError
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import drawn_maps, parameter_map
from hdsa_tape.report.figures import by_position, chart, located
from hdsa_tape.report.markup import (
    Html,
    Section,
    bars,
    bullets,
    colour_of,
    element,
    folded,
    heading,
    paragraph,
    table,
    text,
)
from hdsa_tape.report.sheets import of_parameters
from hdsa_tape.report.stops import analysed_only
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.maps import whole_answer_maps

_MOST_CELLS = 60_000  # over all of an answer's maps of parameters, which bounds the page's size
_MOST_FURTHER = 8  # of those that stand for none of its other figures


def anchor(kind: str) -> str:
    """Return the name by which links reach an answer's section."""
    return f"decision-{kind}"


def section(backdrop: Backdrop, kind: str, answer: Display) -> Section:
    """Return the section of a stored answer, or refuse one that cannot be drawn."""
    mark = analysed_only(backdrop.result, "This section")
    with reading(Path(f"{kind}.json")):
        figures = figures_of(answer, backdrop, _whole_maps(backdrop, kind))
        tables = _tables(answer, backdrop.colours)
    return Section(anchor(kind), answer.title, [mark, *_words(answer), *figures, *tables])


def _whole_maps(backdrop: Backdrop, kind: str) -> list[Map]:
    with suppress(InputError):  # Its pictures will do. Whatever else needs the file says why.
        return whole_answer_maps(backdrop.result, kind)
    return []


def figures_of(answer: Display, backdrop: Backdrop, whole: Sequence[Map] = ()) -> list[Html]:
    """Return the maps of an answer, and then its other figures. Series in bands come first."""
    fields = of_parameters(whole)
    titles = [figure.title.removesuffix(AT_LARGEST) for figure in answer.figures]
    further = [title for title in fields if title not in titles][:_MOST_FURTHER]
    most = _MOST_CELLS // max(1, len(further) + len(fields.keys() & titles))

    def mapped(title: str) -> list[Html]:
        with suppress(InputError):  # as above
            named = fields.get(title, {}).items()
            return list(filter(None, (parameter_map(backdrop, own, t, most) for t, own in named)))
        return []

    others = []
    for title, figure in zip(titles, answer.figures, strict=True):
        if isinstance(figure, Chart):
            others.append(chart_of(figure, backdrop))
        else:
            others += mapped(title) or [_located(figure, backdrop)]
    others += [drawing for title in further for drawing in mapped(title)]
    leading = answer.before_maps
    return [*others[:leading], *drawn_maps(backdrop, answer, whole), *others[leading:]]


def answer_blocks(answer: Display, figure: Html) -> list[Html]:
    """Return the words, a figure and the tables for a notebook. Only the first table is open."""
    first, *others = answer.findings
    warnings = [element("p", text("strong", f"Warning: {words}")) for words in answer.warnings]
    tables = [
        folded(shown.title, table(shown.header, shown.rows), is_open=number == 0)
        for number, shown in enumerate(answer.tables)
    ]
    return [paragraph(first), *warnings, figure, bullets(others), *tables]


def chart_of(figure: Chart, backdrop: Backdrop) -> Html:
    """Return a chart whose curves have the colours of the parameters that they name."""
    series = []
    for curve in figure.series:
        parameter = curve.name.removeprefix("+ ")  # as a band is called that adds its error
        series.append(replace(curve, colour=curve.colour or colour_of(parameter, backdrop.colours)))
    return chart(
        figure.title,
        series,
        xlabel=figure.xlabel,
        ylabel=figure.ylabel,
        logx=figure.logx,
        logy=figure.logy,
        zero=figure.zero,
        dates=figure.dates,
    )


def _located(figure: Located, backdrop: Backdrop) -> Html:
    values = np.array(figure.values, dtype=float)
    if figure.points is None:
        return by_position(figure.title, values, label=figure.label)
    points = np.array(figure.points, dtype=float)
    if points.ndim == 1:
        points = points[:, None]
    return located(
        figure.title,
        points,
        values,
        label=figure.label,
        dots=None if backdrop.are_sites(points) else backdrop.dots(points.shape[1]),
        picks=figure.picks,
        unit=backdrop.unit_of(points),
    )


def _words(answer: Display) -> list[Html]:
    warnings = [paragraph(sentence, warning=True) for sentence in answer.warnings]
    first, *others = answer.findings
    return [paragraph(first), *warnings, bullets(others)]


def _tables(answer: Display, coloured: dict[str, str]) -> list[Html]:
    blocks = []
    for shown in answer.tables:
        blocks.append(heading(shown.title))
        if shown.bars is None:
            blocks.append(table(shown.header, shown.rows))
        else:
            blocks.append(bars(shown.header, shown.rows, column=shown.bars, colours=coloured))
    return blocks

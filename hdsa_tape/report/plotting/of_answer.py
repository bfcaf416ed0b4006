"""The figures of an answer: its maps, its charts, and then its tables as bars."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np

from hdsa_tape import validation
from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.custom import BUILT_IN
from hdsa_tape.answers.figures import AT_LARGEST, Chart, ControlMap, Located, of_controls
from hdsa_tape.answers.summary import Display, Summary
from hdsa_tape.answers.tables import Table
from hdsa_tape.errors import InputError
from hdsa_tape.report.answer_html import chart_of
from hdsa_tape.report.field_maps import NUMBERS_TITLE, pure_number, with_maps
from hdsa_tape.report.figures import Drawing, has_both_signs
from hdsa_tape.report.plotting import bars
from hdsa_tape.report.plotting.charts import plot_chart
from hdsa_tape.report.plotting.fields import Panel, plot_field, plot_parameter_map, plot_points
from hdsa_tape.report.plotting.lettering import short_name
from hdsa_tape.report.plotting.maps import Look
from hdsa_tape.report.plotting.titles import for_paper
from hdsa_tape.report.sheets import of_parameters
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import described
from hdsa_tape.storage.maps import answer_maps, stored_answer_maps
from hdsa_tape.storage.pictures import Picture

Draw = Callable[[Panel], None]

# By the column that is drawn, where the table's own title speaks of another.
_OF_COLUMNS = {"Order of the error": "The power of the step with which the linear error grows"}


def chosen(
    summary: Summary, result: Result, maps: dict[str, ControlMap], number: int, title: str | None
) -> Draw:
    """Return what draws the figure with this number, or with this title or part of one."""
    number = validation.whole("number", number)
    if validation.optional(validation.text, "title", title) is not None and number:
        raise InputError("Give either number or title.")
    answer = with_maps(summary, result, maps)
    whole = answer_maps(result, summary.kind, maps)
    drawn = _maps(summary.kind, result, of_controls(maps), whole, answer)
    return _one(summary.kind, answer, drawn, whole, number, title)


def chosen_stored(kind: str, result: Result, answer: Display, title: str | None) -> Draw:
    """Return what draws a figure of an answer in the folder of a loaded result."""
    maps = {
        own: ControlMap(
            [],
            own in answer.changes,
            deviation=own in answer.deviations,
            unit=answer.units.get(own),
        )
        for pictures in answer.pictures
        for own in pictures.values
    }
    whole = stored_answer_maps(result, kind, answer)
    return _one(kind, answer, _maps(kind, result, maps, whole, answer), whole, 0, title)


def _one(
    kind: str,
    answer: Display,
    maps: Iterator[tuple[str, Draw]],
    whole: list[Map],
    number: int,
    title: str | None,
) -> Draw:
    others = _with_fields(list(_others(kind, answer)), whole)
    leading = answer.before_maps
    figures = [*others[:leading], *maps, *others[leading:]]
    titles = [for_paper(kind, own) for own, _ in figures]
    if title is None:
        found = [number] if number < len(figures) else []
    else:
        found = _titled([own for own, _ in figures], title) or _titled(titles, title)
    if len(found) == 1:
        return figures[found[0]][1]
    listing = "".join(f"\n  {i}: {titles[i]}" for i in found or range(len(titles)))
    if found:
        raise InputError(f"Several figures have {title!r} in their title:{listing}")
    asked = number if title is None else f"with {title!r} in its title"
    raise InputError(f"There is no figure {asked}: this has {len(figures)}.{listing}")


def _titled(titles: list[str], title: str) -> list[int]:
    """Return the number of this title, or else of all that hold it."""
    if title in titles:
        return [titles.index(title)]
    return [i for i, own in enumerate(titles) if title.casefold() in own.casefold()]


def _with_fields(figures: list[tuple[str, Draw]], whole: list[Map]) -> list[tuple[str, Draw]]:
    """Put a parameter's map in place of its cloud of nodes, or last, so that no number moves."""
    fields = {
        title: [
            (shown, partial(plot_parameter_map, field=own, title=shown))
            for shown, own in named.items()
        ]
        for title, named in of_parameters(whole).items()
    }
    found: list[tuple[str, Draw]] = []
    for title, draw in figures:
        waiting = fields.get(title.removesuffix(AT_LARGEST))
        found.append(waiting.pop(0) if waiting else (title, draw))
    return found + [figure for waiting in fields.values() for figure in waiting]


def _maps(
    kind: str, result: Result, maps: dict[str, ControlMap], fields: list[Map], answer: Display
) -> Iterator[tuple[str, Draw]]:
    whole = {(own.control, own.title): own for own in fields}
    for pictures in answer.pictures:
        control = described(result, pictures.name)
        points = None if pictures.points is None else np.array(pictures.points)
        for title, entry in maps.items():
            values = np.array(pictures.values[title], dtype=float)
            field = whole.get((pictures.name, title)) or Picture(pictures.name, values, points)
            name = short_name(control)
            if entry.change:
                name = f"change in {name}"
            elif entry.deviation:
                name = f"standard deviation of {name}"
            elif entry.unit == "1":
                name = pure_number(title, name)
            # The author of a custom answer has said which of its maps diverge.
            is_known = entry.change or entry.deviation or kind not in BUILT_IN
            which = f": {pictures.name}" if len(answer.pictures) > 1 else ""
            shown = for_paper(kind, title) + which
            unit = control.get("unit") if entry.unit is None else entry.unit
            draw = partial(plot_field, field=field, title=shown, name=name, unit=unit)
            yield title + which, partial(draw, signed=entry.change if is_known else None)


def _others(kind: str, answer: Display) -> Iterator[tuple[str, Draw]]:
    plain = partial(for_paper, kind)
    for figure in answer.figures:
        title = plain(figure.title)
        if isinstance(figure, Chart):
            series = [replace(own, name=plain(own.name)) for own in figure.series]
            yield figure.title, partial(_chart, replace(figure, title=title, series=series))
        else:
            yield figure.title, partial(_located, replace(figure, title=title))
    for table in answer.tables:
        if (j := _bar_column(table)) is None:
            continue
        title = _OF_COLUMNS.get(table.header[j], table.title)
        shown = replace(table, title=plain(title), header=list(map(plain, table.header)))
        if kind == "weight" and table.header[1] == "Leader":
            shown, j = _of_leader(table), 2
        yield title, partial(_table, shown, j, _has_a_unit_a_row(kind, table))


def _of_leader(table: Table) -> Table:
    """Word the weights' table of effects, which has a column a parameter, for its first alone."""
    measure = table.title.partition(" (")[2].removesuffix(")")
    title = f"The effect of {table.header[2]} at each factor on the regularisation"
    return replace(table, title=title, header=[*table.header[:2], measure or "effect"])


def _chart(figure: Chart, panel: Panel) -> None:
    panel.require_plain(limits=True)
    drawing = chart_of(figure, panel.backdrop)
    assert isinstance(drawing, Drawing)
    plain = panel.backdrop.without_names
    short = bars.parameter_names(panel.backdrop)
    short = short | {f"+ {name}": f"+ {own}" for name, own in short.items()}  # of nested bands
    chart: Record = drawing.description | {"ylabel": plain(figure.ylabel)}
    chart["series"] = [
        own | {"name": short.get(own["name"], own["name"])} for own in chart["series"]
    ]
    plot_chart(panel.ax, plain(figure.title), chart, panel.scale)


def _located(figure: Located, panel: Panel) -> None:
    values = np.array(figure.values, dtype=float)
    title = panel.backdrop.without_names(figure.title)
    look = Look(title, figure.label, signed=has_both_signs(values, 0))
    points = None
    if figure.points is not None:
        points = np.array(figure.points, dtype=float).reshape(len(values), -1)
        marks = panel.backdrop.marks(points.shape[1])
        if marks and not panel.backdrop.are_sites(points):
            look = replace(look, sites=np.array([at for _, at in marks]))
    plot_points(panel, points, values, replace(look, picks=figure.picks or {}))


def _table(table: Table, j: int, has_a_unit_a_row: bool, panel: Panel) -> None:
    panel.require_plain()
    plain = panel.backdrop.without_names
    rows = [[plain(c) if isinstance(c, str) else c for c in row] for row in table.rows]
    table = replace(table, title=plain(table.title), rows=rows)
    if has_a_unit_a_row:
        bars.plot_rows_to_their_own_scales(panel.ax, table)
    else:
        bars.plot_column(panel.ax, panel.backdrop, table, j)


def _bar_column(table: Table) -> int | None:
    """Return the column to draw: the one that the report does, or else the last of numbers."""
    if table.bars is not None:
        return table.bars
    for kind in float, Real:  # whole numbers are mostly counts
        for j in reversed(range(len(table.header))):
            cells = [row[j] for row in table.printed_rows]
            if any(isinstance(cell, kind) and not isinstance(cell, bool) for cell in cells):
                return j
    return None


def _has_a_unit_a_row(kind: str, table: Table) -> bool:
    """Say whether the numbers of a table can be compared only within each row."""
    if kind not in BUILT_IN:
        return table.title == NUMBERS_TITLE
    if not any(isinstance(cell, float) for row in table.printed_rows for cell in row):
        return False  # counts
    by_control = table.header[0] == "Control" or bool({"Of", "On"} & set(table.header))
    return table.bars is None and (by_control or "Deviation before" in table.header)

"""Maps of fields on the controls' meshes, which open on the region and show where the data are."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from hdsa_tape.analysis.phrases import called, figure
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.custom import BUILT_IN, CustomSummary
from hdsa_tape.answers.figures import ControlMap, of_controls
from hdsa_tape.answers.summary import Display, MapPictures, Summary
from hdsa_tape.answers.tables import Cell, Table
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.figures import by_position, length_unit, located, rounded
from hdsa_tape.report.markup import Html
from hdsa_tape.report.sheets import for_page, is_magnitude, on_boundary, page_cells, view_of
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.map_wording import described, per_measure
from hdsa_tape.storage.pictures import Picture

MOST_NUMBERS = 40
"""Of a control that is shown as a table."""

NUMBERS_TITLE = "The controls that are numbers"

OVERSHOOT = 0.2
"""Of a field's largest value: less of the other sign does not make it signed."""

_MOST_CELLS = 12_000  # of a parameter's map


def pure_number(title: str, control: str) -> str:
    """Name the values of a map that have no unit, by the first words of its title."""
    return f"{re.split('[,:]', title)[0].removeprefix('The ')} of {control}"


def field_map(
    backdrop: Backdrop,
    title: str,
    picture: Picture,
    values: Array,
    *,
    signed: bool = False,
    overshoot: float = OVERSHOOT,
    unit: str | None = None,
) -> Html:
    """Draw values that are laid out as a picture's are."""
    control = described(backdrop.result, picture.name)
    label = unit or control.get("unit") or called(control)
    if unit == "1":
        label = pure_number(title, called(control))
    if picture.points is None:
        return by_position(title, values, label=label)
    if picture.is_magnitude:
        label += ", magnitude"
    dimension = picture.points.shape[1]
    marks = backdrop.marks(dimension)
    return located(
        title,
        picture.points,
        values,
        label=label,
        field=True,
        cells=picture.cells,
        signed=signed and not picture.is_magnitude,
        overshoot=overshoot,
        view=control.get("view"),
        marks=marks,
        dots=None if marks else backdrop.dots(dimension),
        unit=backdrop.mesh_unit,
    )


def parameter_map(backdrop: Backdrop, field: Map, title: str, most: int) -> Html | None:
    """Draw a whole map on a parameter's mesh, on at most about so many cells."""
    view = view_of(backdrop.result, field)
    boundary = on_boundary(field)
    sheet = boundary or for_page(field, view, min(_MOST_CELLS, most))
    if not len(sheet.values):
        return None
    values = sheet.values
    label = field.unit or field.label
    if boundary:
        title += " (zero elsewhere)"
        view = None
    if field.density:
        dimension = field.domain.cell_dimension - bool(boundary)
        factor, unit = length_unit(backdrop.mesh_unit, sheet.points, view)
        label = per_measure(field.density, dimension, unit)
        values = values / factor**dimension
        sheet = replace(sheet, values=values)
        if limit := sheet.below_peaks():
            title += (
                f" (peaks of up to {figure(abs(values).max(), 2)} are drawn at {figure(limit, 2)})"
            )
            values = values.clip(-limit, limit)
    return located(
        title,
        sheet.points,
        values,
        label=f"{label}, magnitude" if is_magnitude(field) else label,
        field=True,
        cells=sheet.cells,
        signed=field.signed and not is_magnitude(field),
        overshoot=OVERSHOOT,
        view=None if view is None else view.tolist(),
        dots=backdrop.dots(sheet.points.shape[1]),
        unit=backdrop.mesh_unit,
        colour=backdrop.colours[field.parameter or ""],
    )


def with_maps(summary: Summary, result: Result, maps: dict[str, ControlMap]) -> Display:
    """Return what is shown of an answer, with pictures of its maps. Call it on all ranks."""
    answer = summary.display()
    maps = of_controls(maps)
    if not maps:
        return answer
    from pyadjoint import stop_annotating

    from hdsa_tape.storage.thinning import pictures  # loads Firedrake

    space = result.solution.controls
    with stop_annotating():
        by_title = {
            title: pictures(space, entry.values, averaged=entry.unit == "1")
            for title, entry in maps.items()
        }
    found = []
    rows: list[list[Cell]] = []
    has_signs = False
    for by_control in zip(*by_title.values(), strict=True):
        first = by_control[0]
        if is_drawn(first):
            values = [rounded(picture.values) for picture in by_control]
            titled = dict(zip(maps, values, strict=True))
            found.append(MapPictures(first.name, first.points, first.cells, titled))
            has_signs = has_signs or not first.is_magnitude
        else:
            rows += _number_rows(result, by_control)
    tables = list(answer.tables)
    if rows and summary.kind not in BUILT_IN:  # those have tables of their own for the numbers
        tables.append(Table(NUMBERS_TITLE, ["Control", *maps], rows))
    changes = [title for title, entry in maps.items() if entry.change and has_signs]
    deviations = [title for title, entry in maps.items() if entry.deviation]
    units = {title: entry.unit for title, entry in maps.items() if entry.unit}
    return replace(
        answer, tables=tables, pictures=found, changes=changes, deviations=deviations, units=units
    )


def _number_rows(result: Result, pictures: Sequence[Picture]) -> Iterator[list[Cell]]:
    """Yield a row for each number of one control, with its value in each map."""
    for i, name in enumerate(number_names(pictures[0])):
        control = described(result, name)
        unit = f" ({control['unit']})" if control.get("unit") else ""
        yield [called(control) + unit, *(float(picture.values[i]) for picture in pictures)]


def number_names(picture: Picture) -> list[str]:
    """Name each value of a control that is not drawn."""
    if len(picture.values) == 1:
        return [picture.name]
    return [f"{picture.name}[{i}]" for i in range(len(picture.values))]


def is_drawn(picture: Picture) -> bool:
    """Say whether a control is shown as a figure, and not as numbers."""
    return picture.points is not None or len(picture.values) > MOST_NUMBERS


def drawn_maps(backdrop: Backdrop, answer: Display, whole: Sequence[Map] = ()) -> Iterator[Html]:
    """Draw what `with_maps` added. In place of a sample of points, draw its `whole` map."""
    fields = {(own.control, own.title): own for own in whole if own.parameter is None}
    # The author of a custom answer has said which of its maps diverge.
    overshoot = 1.0 if answer.order == CustomSummary.order else OVERSHOOT
    for control in answer.pictures:
        points = None if control.points is None else np.array(control.points)
        cells = None if control.cells is None else np.array(control.cells)
        for title, listed in control.values.items():
            values = np.array(listed, dtype=float)
            signed = title in answer.changes
            unit = answer.units.get(title)
            picture = Picture(control.name, values, points, cells)
            if field := fields.get((control.name, title)):
                picture = _from_whole(backdrop.result, picture, field)
            if len(answer.pictures) > 1:
                title += f": {control.name}"
            yield field_map(
                backdrop,
                title,
                picture,
                picture.values,
                signed=signed,
                overshoot=overshoot,
                unit=unit,
            )


def _from_whole(result: Result, picture: Picture, field: Map) -> Picture:
    picture = replace(picture, is_magnitude=is_magnitude(field))
    if picture.cells is not None:
        return picture
    with suppress(InputError):  # The sample will do. Whatever else needs the file names its damage.
        grid = for_page(field, view_of(result, field), page_cells(len(picture.values)))
        if len(grid.values):
            return replace(picture, values=grid.values, points=grid.points, cells=grid.cells)
    return picture

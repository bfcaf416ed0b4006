"""Maps of fields on the controls' meshes, which open on the region and show the sensors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import ControlMap
from hdsa_tape.answers.summary import Display, MapPictures
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.figures import AXES, by_position, located, rounded
from hdsa_tape.report.markup import Html
from hdsa_tape.storage.pictures import Picture

MOST_NUMBERS = 40
"""Of a control that is shown as a table."""

_MOST_MARKS = 400


def described(result: Result, name: str) -> Record:
    """Return what is known of a control: at least its name."""
    controls = result.impact.controls if result.impact else []
    return next((own for own in controls if own["name"] == name), {"name": name})


def field_map(result: Result, title: str, picture: Picture, values: Array, **how: Any) -> Html:
    """Draw values that are laid out as a picture's are."""
    control = described(result, picture.name)
    label = control.get("unit") or called(control)
    if picture.points is None:
        return by_position(title, values, label=label)
    how |= {"view": control.get("view"), "marks": _stations(result, picture.points.shape[1])}
    return located(
        title, picture.points, values, label=label, field=True, cells=picture.cells, **how
    )


def _stations(result: Result, dimension: int) -> list[tuple[str, tuple[float, ...]]]:
    columns = result.fit.columns if result.fit else {}
    axes = [columns[axis].tolist() for axis in AXES if axis in columns]
    if len(axes) != dimension:
        return []
    names = dict(zip(zip(*axes, strict=True), columns["station"], strict=True))
    return [(name, point) for point, name in names.items()] if len(names) <= _MOST_MARKS else []


def with_maps(answer: Display, result: Result, maps: dict[str, ControlMap]) -> Display:
    """Return an answer with pictures of its maps. Call it on all ranks."""
    if not maps:
        return answer
    from pyadjoint import stop_annotating

    from hdsa_tape.storage.thinning import pictures  # loads Firedrake

    space = result.solution.controls
    with stop_annotating():
        by_title = {title: pictures(space, entry.values) for title, entry in maps.items()}
    found = []
    for by_control in zip(*by_title.values(), strict=True):
        first = by_control[0]
        if is_drawn(first):
            values = [rounded(picture.values) for picture in by_control]
            titled = dict(zip(maps, values, strict=True))
            found.append(MapPictures(first.name, first.points, first.cells, titled))
    changes = [title for title, entry in maps.items() if entry.change]
    return replace(answer, pictures=found, changes=changes)


def is_drawn(picture: Picture) -> bool:
    """Say whether a control is shown as a figure, and not as numbers."""
    return picture.points is not None or len(picture.values) > MOST_NUMBERS


def drawn_maps(result: Result, answer: Display) -> Iterator[Html]:
    """Draw what `with_maps` added."""
    for control in answer.pictures:
        points = None if control.points is None else np.array(control.points)
        cells = None if control.cells is None else np.array(control.cells)
        for title, listed in control.values.items():
            values = np.array(listed, dtype=float)
            signed = title in answer.changes and bool((values < 0).any())
            if len(answer.pictures) > 1:
                title += f": {control.name}"
            picture = Picture(control.name, values, points, cells)
            yield field_map(result, title, picture, values, signed=signed)

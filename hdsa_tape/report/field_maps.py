"""Maps of fields on the controls' meshes, which open on the region and show the sensors."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.phrases import called
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.space import Array
from hdsa_tape.report.figures import AXES, by_position, located, rounded
from hdsa_tape.report.markup import Html
from hdsa_tape.storage.pictures import Picture

MOST_NUMBERS = 40
"""Of a control that is shown as a table."""

_MOST_MARKS = 400
_ESTIMATE = re.compile(r"The (\w+ )?estimate")  # how the title of a map of one begins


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


def with_maps(record: Record, result: Result, maps: dict[str, Array]) -> Record:
    """Return a decision's record with pictures of its vectors. Call it on all ranks."""
    if not maps:
        return record
    from pyadjoint import stop_annotating

    from hdsa_tape.storage.thinning import pictures  # loads Firedrake

    with stop_annotating():
        drawn = {title: pictures(result.live.model.controls, x) for title, x in maps.items()}
    stored = [
        {"name": first.name, "points": first.points, "cells": first.cells}
        | {"values": {title: rounded(own[i].values) for title, own in drawn.items()}}
        for i, first in enumerate(next(iter(drawn.values())))
        if first.points is not None or len(first.values) > MOST_NUMBERS
    ]
    return record | {"pictures": stored}


def stored_maps(result: Result, record: Record) -> Iterator[Html]:
    """Draw what `with_maps` added."""
    pictures = record.get("pictures", [])
    for own in pictures:
        points, cells = (None if own[k] is None else np.array(own[k]) for k in ("points", "cells"))
        for title, listed in own["values"].items():
            values = np.array(listed, dtype=float)
            title += f": {own['name']}" * (len(pictures) > 1)
            # Zero means something in a change or a mode, and need not in an estimate.
            signed = bool((values < 0).any()) and not _ESTIMATE.match(title)
            picture = Picture(own["name"], values, points, cells)
            yield field_map(result, title, picture, values, signed=signed)

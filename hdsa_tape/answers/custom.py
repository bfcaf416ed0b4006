"""The parts of a user's own answer, checked and made plain."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, get_args

import numpy as np

from hdsa_tape import validation
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import Chart, ControlMap, Figure, Located, Series, Style
from hdsa_tape.answers.summary import Summary
from hdsa_tape.answers.tables import Cell, Table, in_range
from hdsa_tape.errors import InputError
from hdsa_tape.linalg.space import Array
from hdsa_tape.notes import Note

BUILT_IN = frozenset(
    {"refine", "verify", "weight", "prediction", "forecast", "budget", "posterior"}
    | {"marginal", "placement", "discrepancy", "influence", "global_indices", "posterior_samples"}
)
"""The kinds of the package's own decisions."""

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}")
# The other names that a result's folder uses, for JSON and for ParaView.
_TAKEN = re.compile(r"result|samples-.*|estimate|changes|modes(_from_\d+)?|.*_mesh_\d+")


@dataclass(frozen=True, kw_only=True)
class CustomSummary(Summary):
    """The summary of a decision that came with its tables and figures made."""

    kind: str
    title: str
    _tables: list[Table]
    _figures: list[Figure]

    def tables(self) -> Iterator[Table]:
        yield from self._tables

    def figures(self) -> Iterator[Figure]:
        yield from self._figures


def checked_summary(
    kind: str, title: str, notes: object, tables: object, figures: object, hessian_actions: int
) -> CustomSummary:
    """Return the summary of the arguments of `Answer.of`."""
    return CustomSummary(
        kind=_kind(kind),
        title=_words("title", title),
        notes=_notes(notes),
        hessian_actions=validation.whole("hessian_actions", hessian_actions),
        _tables=[_table(name, frame) for name, frame in _by_title("tables", tables).items()],
        _figures=[_figure(figure) for figure in _listed("figures", figures)],
    )


def checked_maps(result: Result, maps: object) -> dict[str, ControlMap]:
    """Return the maps of `Answer.of`, as coefficients."""
    found = {}
    for title, given in _by_title("maps", maps).items():
        if not isinstance(given, ControlMap):
            given = ControlMap(given)
        values = result.solution.controls.from_object(given.values, f"The map {title!r}")
        found[title] = ControlMap(
            values,
            validation.flag("change", given.change),
            deviation=validation.flag("deviation", given.deviation),
            unit=validation.optional(validation.text, "unit", given.unit),
        )
        if given.change and given.deviation:
            raise InputError(f"The map {title!r} cannot be both a change and a deviation.")
    return found


def is_free_kind(name: str) -> bool:
    """Say whether a user's answer can have this name."""
    # Some file systems do not tell upper from lower case.
    is_taken = name.lower() in BUILT_IN or _TAKEN.fullmatch(name.lower())
    return bool(_NAME.fullmatch(name)) and not is_taken


def _kind(kind: object) -> str:
    if not (isinstance(kind, str) and _NAME.fullmatch(kind)):
        raise InputError(
            "kind names the answer's file, so it must be up to 64 letters, digits, _ and -, as in "
            f'"worst_case", not {kind!r:.80}.'
        )
    if not is_free_kind(kind):
        raise InputError(
            f"The kind {kind!r} would overwrite a file that hdsa-tape keeps in a result's folder. "
            "Choose another."
        )
    return kind


def _text(what: str, text: object) -> str:
    if not isinstance(text, str):
        raise InputError(f"{what} must be text, not {text!r:.40}.")
    return str(text)


def _words(what: str, text: object) -> str:
    if not _text(what, text).strip():
        raise InputError(f"{what} must not be empty.")
    return str(text)


def _listed(what: str, items: object) -> Sequence[Any]:
    if not isinstance(items, list | tuple) or isinstance(items, Note):
        raise InputError(f"{what} must be a list, not a {type(items).__name__}.")
    return items


def _by_title(what: str, items: object) -> dict[str, Any]:
    if items is None:
        return {}
    if not isinstance(items, Mapping):
        raise InputError(f"{what} must be a dictionary by title, not a {type(items).__name__}.")
    return {_words(f"A title in {what}", title): item for title, item in items.items()}


def _notes(given: object) -> list[Note]:
    notes = []
    for note in _listed("notes", given):
        if not isinstance(note, Note):
            note = Note(note)
        text = _words("A note", note.text)
        warns = validation.flag("A note's warns", note.warns)
        notes.append(Note(text, warns, _text("A note's code", note.code)))
    if all(note.warns for note in notes):
        raise InputError("notes needs a sentence that is no warning. The first is the answer.")
    return notes


def _table(title: str, frame: object) -> Table:
    import pandas as pd  # slow

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"The table {title!r} must be a DataFrame, not a {type(frame).__name__}.")
    table: Any = frame
    # Row numbers that sorting or filtering left behind say nothing. Any other index does.
    if any(table.index.names) or not pd.api.types.is_integer_dtype(table.index):
        names = [name or "" for name in table.index.names]
        table = table.reset_index(names=names, allow_duplicates=True)
    header = [str(name) for name in table.columns]
    rows = []
    for values in table.itertuples(index=False, name=None):
        row: list[Cell] = []
        for name, value in zip(header, values, strict=True):
            where = f"The column {name!r} of the table {title!r}"
            row.append(None if value is pd.NA else _cell(where, value))
        rows.append(row)
    return Table(title, header, rows)


def _cell(where: str, value: object) -> Cell:
    if value is None:
        return None
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, tuple) and len(value) == 2 and all(isinstance(x, Real) for x in value):
        return in_range(*map(float, value))
    if not isinstance(value, Real):
        raise InputError(
            f"{where} holds a {type(value).__name__}. A cell must be a real number, a pair of "
            "such, text, a truth value or None."
        )
    if math.isinf(value):
        raise InputError(f"{where} holds {float(value)}, and a number must be finite.")
    return None if math.isnan(value) else float(value)


def _figure(figure: object) -> Figure:
    if isinstance(figure, Chart):
        return _chart(figure)
    if isinstance(figure, Located):
        return _located(figure)
    raise InputError(f"A figure must be a Chart or a Located, not a {type(figure).__name__}.")


def _chart(chart: Chart) -> Chart:
    title = _words("A chart's title", chart.title)
    where = f"the chart {title!r}"
    series = [_series(where, curve) for curve in _listed(f"The series of {where}", chart.series)]
    if not series:
        raise InputError(f"There is no Series in {where}.")
    return Chart(
        title,
        series,
        _text(f"xlabel in {where}", chart.xlabel),
        _text(f"ylabel in {where}", chart.ylabel),
        logx=validation.flag(f"logx in {where}", chart.logx),
        logy=validation.flag(f"logy in {where}", chart.logy),
        zero=validation.flag(f"zero in {where}", chart.zero),
        dates=validation.flag(f"dates in {where}", chart.dates),
    )


def _series(where: str, series: object) -> Series:
    if not isinstance(series, Series):
        raise InputError(f"Each curve of {where} must be a Series, not a {type(series).__name__}.")
    _text(f"A name in {where}", series.name)
    validation.choice(f"style in {where}", series.style, get_args(Style))
    if series.colour is not None:
        colour = _text(f"colour in {where}", series.colour)
        if not re.fullmatch(r"#[0-9a-fA-F]{6}", colour):
            raise InputError(f'colour in {where} must be like "#0072b2", not {colour!r:.40}.')
    if (series.low is None) != (series.high is None):
        raise InputError(f"An error bar in {where} needs both low and high.")
    if series.style == "band" and series.low is None:
        raise InputError(f"A band in {where} needs low and high.")
    x = _vector(f"x in {where}", series.x)
    checked = replace(series, x=x, y=_vector(f"y in {where}", series.y, len(x)))
    if series.low is None:
        return checked
    low = _vector(f"low in {where}", series.low, len(x))
    high = _vector(f"high in {where}", series.high, len(x))
    return replace(checked, low=low, high=high)


def _located(figure: Located) -> Located:
    title = _words("A figure's title", figure.title)
    where = f"the figure {title!r}"
    values = _vector(f"values in {where}", figure.values)
    points = None
    if figure.points is not None:
        points = _numbers(f"points in {where}", figure.points)
        if points.ndim not in (1, 2) or len(points) != len(values):
            raise InputError(f"points in {where} needs a row for each of {len(values)} values.")
    picks = {
        _words(f"A pick in {where}", name): _vector(f"picks in {where}", place).tolist()
        for name, place in _by_title(f"picks in {where}", figure.picks).items()
    }
    label = _text(f"label in {where}", figure.label)
    return Located(title, points, values, label, picks=picks or None)


def _numbers(what: str, values: object) -> Array:
    try:
        array = np.array(values)
    except ValueError:
        raise InputError(f"{what} must be real numbers, in rows of equal length.") from None
    if array.dtype == object and all(isinstance(value, Real) for value in array.flat):
        array = array.astype(float)
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, not {values!r:.40}.")
    if not np.isfinite(array).all():
        raise InputError(f"{what} must be finite.")
    return array.astype(float)


def _vector(what: str, values: object, size: int | None = None) -> Array:
    array = _numbers(what, values)
    if array.ndim != 1 or not array.size:
        raise InputError(f"{what} must be a list of numbers, and has the shape {array.shape}.")
    if size is not None and len(array) != size:
        raise InputError(f"{what} has {len(array)} numbers, and x has {size}.")
    return array

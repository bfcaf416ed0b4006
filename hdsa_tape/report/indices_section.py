"""The one part of the report on the sensitivity indices. All others speak of effects."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hdsa_tape.analysis.findings import on_sampled_indices
from hdsa_tape.analysis.phrases import listed
from hdsa_tape.analysis.result import Result
from hdsa_tape.errors import InputError
from hdsa_tape.report import wording
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import parameter_map
from hdsa_tape.report.figures import (
    MOST_POINTS,
    by_position,
    located,
    sample,
    varying_axes,
    with_notice,
)
from hdsa_tape.report.markup import Html, Section, bars, element, heading, paragraph
from hdsa_tape.report.sensitivities import against_rank
from hdsa_tape.report.sheets import sensitivity_map
from hdsa_tape.report.stops import analysed_only

_MOST_ROWS = 15
_MOST_NAMES = 30
_MOST_FIGURES = 12
_MOST_NUMBERS = 300_000  # over all figures and thresholds, which bounds the size of the page


def section(backdrop: Backdrop, stops: Sequence[Result], tables: Html) -> Section:
    """Say what the indices are for, and show them. `tables` is the place of `index_tables`."""
    result = backdrop.result
    purpose = (
        "These are the numbers of hyper-differential sensitivity analysis (HDSA), the method that "
        "this report rests on. Use them to see where within one parameter an error matters most, "
        "or to compare with published indices."
    )
    if result.impact is not None:
        purpose += (
            " To compare parameters, use the ranking: an index is for a change of 1, whatever the "
            "likely error is, so the order here may differ."
        )
    meaning = (
        "An index is the size (the norm) of the change of the estimate when one entry of a "
        "parameter rises by 1. A set index is the most that any change of size 1 in the parameter "
        "does."
    )
    if result.expansion.fields:
        meaning += (
            " For a field, that is a change of size 1 in the L² norm. Its entries are its nodes, "
            "whose indices shrink with the mesh. Its map divides each by the node's share of the "
            "mesh."
        )
    meaning += "".join(f" {note.text}" for note in on_sampled_indices(result.evidence))
    blocks = [paragraph(purpose), paragraph(meaning), tables, *_places(backdrop, stops)]
    if len(stops) > 1 and result.set_indices:
        title = "Set indices against the number of directions kept"
        sizes = [stop.set_indices for stop in stops]
        blocks += [heading("How they depend on the threshold")]
        blocks += [against_rank(backdrop, stops, sizes, title, "set index")]
    return Section("indices", "The sensitivity indices", blocks, folded=True)


def index_tables(result: Result, colours: dict[str, str]) -> Html:
    """Return the set indices and the leading entries at one threshold."""
    sets = wording.ranked(result.set_indices)
    cut = f": the first {_MOST_NAMES} of {len(sets)}" if len(sets) > _MOST_NAMES else ""
    rows = [(name, len(result.indices[name]), value) for name, value in sets[:_MOST_NAMES]]
    whole = bars(["Parameter", "Entries", "Set index"], rows, colours=colours)
    tables = [element("div", heading(f"Whole parameters{cut}"), whole, id="set-indices")]
    if any(len(values) > 1 for values in result.indices.values()):
        entries = [
            (wording.entry_label(result, name, i), wording.entry_place(result, name, i), value)
            for name, i, value in result.leading(_MOST_ROWS)
        ]
        step = 1 if any(place for _, place, _ in entries) else 2
        shown = [entry[::step] for entry in entries]
        single = bars(["Entry", "At", "Index"][::step], shown, colours=colours)
        tables.append(element("div", heading("Leading entries"), single, id="leading-indices"))
    return element("div", *tables, kind="pair")


def _places(backdrop: Backdrop, stops: Sequence[Result]) -> list[Html]:
    """Draw the indices of each parameter that has several, where they live."""
    result = backdrop.result
    names = [name for name in result.ranking if len(result.indices[name]) > 1]
    if not names:
        return []
    shown = names[:_MOST_FIGURES]
    blocks = [heading("Where in each parameter an error matters most")]
    numbers = _MOST_NUMBERS // len(shown)
    for name in shown:
        blocks.append(_density(backdrop, name, numbers) or _drawn(backdrop, stops, name, numbers))
    if len(names) > len(shown):
        blocks.append(paragraph(f"indices.csv also holds {listed(names[len(shown) :])}."))
    return blocks


def _density(backdrop: Backdrop, name: str, numbers: int) -> Html | None:
    """Draw the density of a field's indices, if its folder holds that."""
    result = backdrop.result
    try:
        field = sensitivity_map(result, name)
        if field is None:
            return None
        drawing = parameter_map(backdrop, field, name, numbers // 5)
    except InputError:  # The nodes will do. Whatever else needs the file names its damage.
        return None
    return drawing and with_notice(drawing, analysed_only(result, "This map"))


def _drawn(backdrop: Backdrop, stops: Sequence[Result], name: str, numbers: int) -> Html:
    result = backdrop.result
    values = np.array([stop.indices[name] for stop in stops])
    points = result.locations.get(name)
    title = name
    size = values.shape[1]
    kept = np.arange(size)
    if points is not None and name in result.expansion.fields:
        # Boundary data are often a field on the whole mesh, of which one side alone acts.
        acting = np.flatnonzero(values.max(axis=0) > 1e-12 * values.max())
        if 0 < len(varying_axes(points[acting])) < len(varying_axes(points)):
            kept = acting
            title = f"{name} (zero elsewhere)"
    most = min(numbers // len(stops), MOST_POINTS)
    if len(kept) > most:
        kept = kept[sample(values[:, kept], most)]
        title = f"{name} ({most:,} of {size:,} entries, the largest among them)"
    colour = backdrop.colours[name]
    if points is None or not varying_axes(points[kept]):
        return by_position(title, values[:, kept], label="index", positions=kept, colour=colour)
    dots = backdrop.dots(points.shape[1])
    unit = backdrop.unit_of(points)
    return located(
        title, points[kept], values[:, kept], label="index", dots=dots, unit=unit, colour=colour
    )

"""The sections of the report that move with its threshold."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from hdsa_tape.analysis.phrases import called, counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import Series
from hdsa_tape.linalg.lanczos import TIE
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report import amounts, wording
from hdsa_tape.report.figures import (
    MOST_POINTS,
    by_position,
    chart,
    located,
    sample,
    varying_axes,
)
from hdsa_tape.report.markup import Html, Section, bars, data, element, heading, paragraph, text

_MOST_ROWS = 15
_MOST_NAMES = 30
_MOST_FIGURES = 12
_MOST_CURVES = 6
_MOST_NUMBERS = 300_000  # over all figures and thresholds, which bounds the size of the page


def ranking(result: Result) -> Section:
    """Rank the parameters by their effects."""
    meaning = "The parameters, θ, are the inputs that were held fixed while the estimate was made."
    if result.impact is not None:
        meaning += " The table says what an error in each does to the estimate."
    if result.settings["projected"]:
        meaning += (
            " Only the patterns of the estimate that the data inform are counted: those that they "
            "constrain λ times as much as the regularisation does, with λ at least λ_min. Move "
            "that threshold to see whether the order holds."
        )
    tables = element("div", ranked_tables(result, wording.colours(result)), id="ranking")
    return Section("The ranking", [*map(paragraph, [meaning, *wording.basis(result)]), tables])


def ranked_tables(result: Result, colours: dict[str, str]) -> Html:
    """Return the tables of the ranking at one threshold."""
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
        listed = [entry[::step] for entry in entries]
        single = bars(["Entry", "At", "Index"][::step], listed, colours=colours)
        tables.append(element("div", heading("Leading entries"), single, id="leading-indices"))
    meaning = (
        "An index is the norm of the change of the whole estimate when one entry of a parameter "
        "rises by 1. A set index is the most that any change of size 1 in the parameter does."
    )
    if result.expansion.fields:
        meaning += " The entries of a field are its nodes, whose indices shrink with the mesh."
    indices = paragraph(meaning), element("div", *tables, kind="pair")
    if (effects := amounts.effects_table(result)) is None:
        return element("div", *indices)
    by_label = {called(own): colours[name] for name, own in wording.parameters(result).items()}
    first = element("div", bars(effects.header, effects.rows, colours=by_label), id="effects")
    return element("div", first, element("details", text("summary", "The indices"), *indices))


def places(result: Result, stops: Sequence[Result]) -> Section:
    """Draw the indices of each parameter that has several, where they live."""
    names = [n for n in result.ranking if len(result.indices[n]) > 1]
    shown = names[:_MOST_FIGURES]
    blocks = [_drawn(result, stops, name, _MOST_NUMBERS // len(shown)) for name in shown]
    if len(names) > len(shown):
        blocks.append(paragraph(f"indices.csv also holds {wording.listed(names[len(shown) :])}."))
    return Section("Where in each parameter an error matters most", blocks, folded=True)


def _drawn(result: Result, stops: Sequence[Result], name: str, numbers: int) -> Html:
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
    colour = wording.colours(result)[name]
    if points is None or not varying_axes(points[kept]):
        return by_position(title, values[:, kept], label="index", positions=kept, colour=colour)
    return located(title, points[kept], values[:, kept], label="index", colour=colour)


def spectrum(result: Result, stops: Sequence[Result]) -> Section:
    """Show the eigenvalues, and how the set indices depend on how many are kept."""
    values = result.eigenvalues
    projected = result.settings["projected"]
    modes = np.arange(1, len(values) + 1)
    shown = (values > 0) & (values < INFINITE)
    name = "converged" if projected else ""
    series = [Series(modes[shown], values[shown], name, "points", colour="#1c2530")]
    if projected:
        meaning = (
            "An eigenvalue λ says how many times more the data constrain a pattern of the estimate "
            "than the regularisation does. The indices count the directions above the threshold."
        )
        beyond = np.array(result.evidence["accuracy"]["values"][len(values) :])
        beyond = beyond[beyond > 1e-3 * result.settings["lambda_floor"]]
        series.append(
            Series(len(values) + 1 + np.arange(len(beyond)), beyond, "not converged", "hollow")
        )
    else:
        meaning = (
            "These indices are unprojected: they count every direction, so there is no threshold "
            "to move. The values are the curvatures of J in the directions that the solver used, "
            "relative to the regularisation if there is one."
        )
    if not shown.all():
        meaning += f" Not drawn: {counted(int((~shown).sum()), 'eigenvalue')}"
        meaning += ", infinite or not positive."
    threshold: Literal["y"] | None = "y" if projected else None
    figure = chart("Eigenvalues", series, xlabel="mode", ylabel="λ", logy=True, threshold=threshold)
    blocks = [paragraph(meaning), figure]
    if len(stops) > 1 and result.set_indices:
        ranks = [stop.rank for stop in stops]
        names = list(result.ranking)[:_MOST_CURVES]
        sets = np.array([[stop.set_indices[name] for stop in stops] for name in names])
        sets[sets < 1e-10 * sets.max()] = 0  # rounding errors would stretch the axis
        colours = wording.colours(result)
        rows = zip(names, sets, strict=True)
        curves = [Series(ranks, row, name, colour=colours[name]) for name, row in rows]
        title = "Set indices against the number of directions kept"
        blocks.append(
            chart(title, curves, xlabel="rank", ylabel="set index", threshold="x", logy=True)
        )
    if projected:
        floor = result.settings["lambda_floor"]
        blocks.append(
            paragraph(
                f"This run holds the eigenpairs down to λ = {floor:g}. To move the threshold "
                "further down, analyse with a lower --lambda-floor."
            )
        )
    return Section("Spectrum and threshold", blocks, folded=True)


def control(result: Result, stops: Sequence[Result]) -> Html:
    """Return the slider, with all that it shows at each of its stops."""
    start = list(stops).index(result)
    description = {
        "start": start,
        "eigenvalues": result.eigenvalues.tolist(),
        "floor": result.settings["lambda_floor"],
        "tie": TIE,
        "stops": [
            {
                "rank": stop.rank,
                "threshold": stop.lambda_min if result.settings["projected"] else None,
                "words": f"{counted(stop.rank, 'direction')}. {wording.headline(stop)}",
                "tables": ranked_tables(stop, wording.colours(result)),
            }
            for stop in stops
        ],
    }
    if len(stops) == 1:
        return data(description, id="stops")
    inputs = Html(
        '<label>Threshold λ<sub>min</sub> <input id="lambda" type="number" step="any"></label>'
        f'<input id="threshold" type="range" min="0" max="{len(stops) - 1}" value="{start}" '
        'aria-label="Threshold" autocomplete="off">'
    )
    reset = text("button", "Reset", id="reset", type="button")
    words = text("output", "", id="reading")
    return element("div", inputs, reset, words, data(description, id="stops"), kind="control")

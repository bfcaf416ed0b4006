"""The sections of the report on the ranking, and on the threshold that it depends on."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np

from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.figures import Series
from hdsa_tape.linalg.pencil import INFINITE
from hdsa_tape.report import amounts, wording
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.figures import chart
from hdsa_tape.report.markup import Html, Section, bars, element, heading, paragraph

_MOST_NAMES = 30
_MOST_CURVES = 6
_EIGENVALUE = (
    "An eigenvalue λ says how many times more the data constrain a pattern of the estimate than "
    "the regularisation does."
)


def ranking(result: Result) -> Section:
    """Introduce the ranking. The threshold and `ranked_table` follow it."""
    meaning = "The parameters, θ, are the inputs that were held fixed while the estimate was made."
    meaning += " The table says what an error in each does to the estimate."
    if result.settings["projected"]:
        meaning += (
            " Of a field, only the patterns that the data inform are counted, which this report "
            "calls directions: those that the data constrain λ times as much as the regularisation "
            "does, with λ at least λ_min."
        )
        if result.has_eigenpairs:
            meaning += " Move that threshold to see whether the order holds."
    blocks = [paragraph(sentence) for sentence in (meaning, *wording.basis(result))]
    return Section("the-ranking", "The ranking", blocks)


def ranked_table(result: Result, colours: dict[str, str]) -> Html:
    """Return the table of the ranking at one threshold."""
    effects = amounts.effects_table(result)
    if effects is None:
        rows = list(result.ranking.items())[:_MOST_NAMES]
        header = ["Parameter", "The most that a change of 1 moves the estimate"]
        return element("div", heading("Effects"), bars(header, rows, colours=colours))
    table = bars(effects.header, effects.rows, colours=colours)
    return element("div", heading(effects.title), table, id="effects")


def against_rank(
    backdrop: Backdrop,
    stops: Sequence[Result],
    sizes: Sequence[dict[str, float]],
    title: str,
    label: str,
) -> Html:
    """Draw the leading parameters' sizes, given by name for each stop, against its rank."""
    ranks = [stop.rank for stop in stops]
    names = list(backdrop.result.ranking)[:_MOST_CURVES]
    values = np.array([[own[name] for own in sizes] for name in names])
    values[values < 1e-10 * values.max()] = 0  # rounding errors would stretch the axis
    rows = zip(names, values, strict=True)
    curves = [Series(ranks, row, name, colour=backdrop.colours[name]) for name, row in rows]
    return chart(title, curves, xlabel="directions kept", ylabel=label, threshold="x", logy=True)


def _without_eigenpairs(result: Result) -> Section:
    """Say why there is no threshold to move, and show the few eigenvalues that are known."""
    blocks = [
        paragraph(f"{_EIGENVALUE} {wording.subspace(result)}"),
        paragraph(
            "This run keeps no eigenpairs, so it holds one threshold alone. For another, analyse "
            "with --lambda-min; to move it on this page, with --eigensolver lanczos, which is slow "
            "for so many directions."
        ),
    ]
    values = result.expansion.eigenvalues
    shown = np.flatnonzero(values < INFINITE)
    if len(shown):
        series = [Series(shown + 1, values[shown], "", "points", colour="#1c2530")]
        title = f"The leading {counted(len(values), 'eigenvalue')}"
        blocks.append(chart(title, series, xlabel="mode", ylabel="λ", logy=True))
    return Section("spectrum", "Spectrum and threshold", blocks, folded=True)


def spectrum(backdrop: Backdrop, stops: Sequence[Result]) -> Section:
    """Show the eigenvalues, and how the effects depend on how many are kept."""
    result = backdrop.result
    if not result.has_eigenpairs:
        return _without_eigenpairs(result)
    values = result.eigenvalues
    projected = result.settings["projected"]
    modes = np.arange(1, len(values) + 1)
    shown = (values > 0) & (values < INFINITE)
    name = "converged" if projected else ""
    series = [Series(modes[shown], values[shown], name, "points", colour="#1c2530")]
    if projected:
        meaning = f"{_EIGENVALUE} The effects count the directions above the threshold."
        beyond = np.array(result.evidence["accuracy"]["values"][len(values) :])
        beyond = beyond[beyond > 1e-3 * result.settings["lambda_floor"]]
        series.append(
            Series(len(values) + 1 + np.arange(len(beyond)), beyond, "not converged", "hollow")
        )
    else:
        meaning = (
            "The effects are unprojected: they count every direction, so there is no threshold "
            "to move. The values are the curvatures of J in the directions that the solver used, "
            "relative to the regularisation if there is one."
        )
    if not shown.all():
        meaning += f" Not drawn: {counted(int((~shown).sum()), 'eigenvalue')}"
        meaning += ", infinite or not positive."
    threshold: Literal["y"] | None = "y" if projected else None
    figure = chart("Eigenvalues", series, xlabel="mode", ylabel="λ", logy=True, threshold=threshold)
    blocks = [paragraph(meaning), figure]
    if len(stops) > 1 and result.impact is not None and result.ranking:
        title = "The effects against the number of directions kept"
        sizes = [stop.ranking for stop in stops]
        blocks.append(against_rank(backdrop, stops, sizes, title, result.impact.measure_name()))
    if projected:
        floor = result.settings["lambda_floor"]
        blocks.append(
            paragraph(
                f"This run holds the eigenpairs down to λ = {floor:g}. To move the threshold "
                "further down, analyse with a lower --lambda-floor."
            )
        )
    return Section("spectrum", "Spectrum and threshold", blocks, folded=True)

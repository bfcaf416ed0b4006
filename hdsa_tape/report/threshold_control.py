"""The slider of the report, with all that the page shows at each of its stops."""

from __future__ import annotations

from collections.abc import Sequence

from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.linalg.lanczos import TIE
from hdsa_tape.report import wording
from hdsa_tape.report.markup import Html, data, element, text


def control(result: Result, stops: Sequence[Result], parts: Sequence[dict[str, Html]]) -> Html:
    """Return the slider. `parts` has, for each stop, the content of some elements by their ids."""
    start = list(stops).index(result)
    description = {
        "start": start,
        "eigenvalues": result.expansion.eigenvalues.tolist(),
        "floor": result.settings["lambda_floor"],
        "tie": TIE,
        "stops": [
            {
                "rank": stop.rank,
                "threshold": stop.lambda_min if result.settings["projected"] else None,
                "words": f"{counted(stop.rank, 'direction')}. {wording.headline(stop)}",
                "parts": own if len(stops) > 1 else {},
            }
            for stop, own in zip(stops, parts, strict=True)
        ],
    }
    stored = data(description, id="stops")
    if len(stops) == 1:
        return stored
    # Without autocomplete, a browser does not put back old values that the page no longer shows.
    inputs = Html(
        '<label>Threshold λ<sub>min</sub> <input id="lambda" type="number" step="any" '
        'autocomplete="off"></label>'
        f'<input id="threshold" type="range" min="0" max="{len(stops) - 1}" value="{start}" '
        'aria-label="Threshold" autocomplete="off">'
    )
    reset = text("button", "Reset", id="reset", type="button")
    words = text("output", "", id="reading")
    remark = text("output", "", id="typed")
    return element("div", inputs, reset, words, remark, stored, kind="control")


def notice(result: Result) -> Html:
    """Return what tells the reader of the first screen that it is not that of the analysis."""
    moved = element(
        "div",
        text("span", "You have moved the threshold. "),
        Html('The finding below is for λ_min = <span id="moved-to"></span>. '),
        text("span", f"The analysis had {result.lambda_min:g}. "),
        text("button", "Go back to that", id="reset-above", type="button"),
        kind="when-moved",
    )
    # A typed value may have a remark without moving anything, as below the floor.
    return Html(moved + text("p", "", id="typed-above"))

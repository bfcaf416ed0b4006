"""Draw a page of figures from the folder of a study of the Ross Ice Shelf, with `plot` alone.

docs/ross.md has the commands that make that folder. This solves nothing. It adds ross.pdf, which is
178 mm wide, and ross.png.

With --report it adds ross_report.png instead: the report's first screen, in Chromium.
The README's was taken straight after `hdsa-tape run`.
"""

from __future__ import annotations

import argparse
from pathlib import Path
from string import ascii_lowercase

import matplotlib
from logbook import shrink
from manual_figures import photograph
from matplotlib.figure import Figure

from hdsa_tape import Result, load

STYLE = {"font.size": 7, "axes.titlesize": 7.5, "pdf.fonttype": 42}
PANELS = [
    {"kind": "estimate"},
    {"kind": "posterior", "title": "deviation of the estimate"},
    {"kind": "effect", "parameter": "ice_density"},
    {"kind": "effect", "parameter": "thickness"},
    {"kind": "sensitivity", "parameter": "thickness"},
    {"kind": "fit"},
    {"kind": "effects"},
    {"kind": "budget", "title": "gives the front flux"},
]


def page(result: Result) -> Figure:
    figure = Figure(figsize=(7, 9), layout="constrained")
    parts = figure.subfigures(4, 2, height_ratios=[1, 1, 1, 0.68])
    for part, letter, panel in zip(parts.flat, ascii_lowercase, PANELS, strict=False):
        result.plot(part.subplots(), **panel)
        part.text(0.01, 0.99, letter, va="top", weight="bold", size=9)
    return figure


def main() -> None:
    options = argparse.ArgumentParser(description=__doc__)
    options.add_argument("run", type=Path, help="the folder, with its budget and its posterior")
    options.add_argument("--report", action="store_true", help="photograph the report")
    given = options.parse_args()
    if given.report:
        picture = given.run / "ross_report.png"
        photograph(given.run / "report.html", picture)
    else:
        picture = given.run / "ross.png"
        with matplotlib.rc_context(STYLE):
            figure = page(load(given.run))
            figure.savefig(given.run / "ross.pdf")
            figure.savefig(picture, dpi=120)
    shrink(picture)


if __name__ == "__main__":
    main()

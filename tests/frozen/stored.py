"""The stored folder that holds every decision: the commands that made it, and its report."""

import json
from html.parser import HTMLParser

from frozen.comparison import plain
from support.folders import CHECKOUT

FOLDER = CHECKOUT / "tests/fixtures/format_1_decisions"

# The words after the folder, and the files that each command adds. Paths are from the checkout.
COMMANDS = {
    "verify": (["--count", "2"], ["verify"]),
    "refine": (["--set", "cells=6"], ["refine"]),
    "weight": (["--rule", "evidence"], ["weight"]),
    "budget": (["--measure", "3", "--deviation", "gain=0.03"], ["budget", "forecast", "influence"]),
    "sample": (["--samples", "3", "--seed", "1"], ["global_indices"]),
    "posterior": ([], ["posterior"]),
    "marginalize": (["--peak"], ["marginal"]),
    "place": (["tests/frozen/candidates.csv", "--count", "2"], ["placement"]),
    "discrepancy": (["--set", "cells=6", "--count", "2"], ["discrepancy"]),
}
KINDS = ["prediction", *(kind for _, kinds in COMMANDS.values() for kind in kinds)]

_BLOCKS = ("h1", "h2", "h3", "p", "li", "figcaption")
_CELLS = ("th", "td")
# What is drawn over a figure, and not among the numbers of the release. tests/report checks it.
_OVERLAYS = {"dots", "picks"}


def decision_file(folder, kind):
    return json.loads((folder / f"{kind}.json").read_text(encoding="utf-8"))


def _numbers(data):
    if isinstance(data, dict):
        keys = sorted(set(data) - _OVERLAYS)
        return [number for key in keys for number in _numbers(data[key])]
    if isinstance(data, list):
        return [number for entry in data for number in _numbers(entry)]
    return [data] if type(data) in (int, float) else []


class _Sections(HTMLParser):
    """Collects, under each title, the sentences, the rows of tables and what the figures draw."""

    def __init__(self):
        super().__init__()
        self.sections = {}
        self._section = {"lines": [], "figures": []}
        self._text = ""
        self._row = []
        self._in_figure = False

    def handle_starttag(self, tag, attrs):
        if tag in (*_BLOCKS, *_CELLS, "script"):
            self._text = ""
        if tag == "figure":
            self._in_figure = True

    def handle_data(self, data):
        self._text += data

    def handle_endtag(self, tag):
        if tag in ("h1", "h2"):
            self._section = {"lines": [], "figures": []}
            self.sections[self._text] = self._section
        elif tag in _BLOCKS:
            self._section["lines"].append(self._text)
        elif tag in _CELLS:
            self._row.append(self._text)
        elif tag == "tr":
            self._section["lines"].append(" | ".join(self._row))
            self._row = []
        elif tag == "script" and self._in_figure:
            self._section["figures"].append(plain(_numbers(json.loads(self._text))))
        elif tag == "figure":
            self._in_figure = False


def report_sections(folder):
    """Return the sections of a folder's report.html by title, in order."""
    parser = _Sections()
    parser.feed((folder / "report.html").read_text(encoding="utf-8"))
    return parser.sections

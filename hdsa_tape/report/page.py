"""report.html: one file that needs no network."""

from __future__ import annotations

import base64
import hashlib
import os
import re
from collections.abc import Sequence
from importlib import resources
from itertools import groupby
from pathlib import PurePath

from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.report import answer_html, run_sections, sensitivities, wording
from hdsa_tape.report.fit_section import fit_section
from hdsa_tape.report.markup import Html, Section, bullets, element, paragraph, text
from hdsa_tape.report.stops import threshold_stops
from hdsa_tape.storage.atomic import write_text, writing
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.pictures import Picture, load_pictures
from hdsa_tape.storage.staging import REPORT

_SCRIPTS = ("axes.js", "charts.js", "maps.js", "page.js")


def write_report(directory: str | os.PathLike[str]) -> None:
    """Write report.html from the stored files of a result, on one rank."""
    folder = result_folder(directory)
    with writing(folder / REPORT):
        result = load(folder)
        page = render(result, load_pictures(folder, result.rank), read_answers(folder))
        write_text(folder / REPORT, page)


def render(result: Result, pictures: Sequence[Picture], answers: dict[str, Display]) -> str:
    """Return the page of a result whose fields are whole."""
    problem = result.provenance.get("problem")
    title = f"Sensitivity of {PurePath(str(problem)).name}" if problem else "Sensitivity report"
    stops = threshold_stops(result)
    ranking = _section(sensitivities.ranking(result))
    decisions = answer_html.sections(result, answers)
    details = [sensitivities.places(result, stops), sensitivities.spectrum(result, stops)]
    last = [run_sections.convergence(result), run_sections.reproduction(result)]
    trust = element("div", _section(_trust(result, answers)), id="trust")
    body = element(
        "main",
        _finding(result, title, pictures, answers),
        text("noscript", "The figures and the threshold need JavaScript."),
        _section(run_sections.other_fields(result, pictures)),
        _section(fit_section(result.fit)),
        # The control stays in view for as long as anything that it moves does.
        element(
            "div", ranking, sensitivities.control(result, stops), trust, *map(_section, details)
        ),
        *map(_section, [*decisions, *last]),
    )
    script = "\n".join(['"use strict";', *map(_asset, _SCRIPTS)])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = f"default-src 'none'; script-src 'sha256-{digest}'; style-src 'unsafe-inline'"
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}; img-src data:">\n'
        f'<link rel="icon" href="data:,">\n{text("title", title)}\n'
        f"<style>\n{_asset('page.css')}</style>\n</head>\n"
        f"<body>\n{body}\n<script>{script}</script>\n</body>\n</html>\n"
    )


def _warnings(result: Result, answers: dict[str, Display]) -> list[str]:
    warnings = list(result.diagnostics["warnings"])
    for answer in answers.values():
        if answer.checks is not None:
            warnings += answer.warnings
    return warnings


def _finding(
    result: Result, title: str, pictures: Sequence[Picture], answers: dict[str, Display]
) -> Html:
    """Return the first screen."""
    blocks = [text("p", title, kind="title"), text("h1", wording.headline(result))]
    lead = " ".join(wording.details(result)).replace(" rms", " rms (root mean square)", 1)
    blocks.append(text("p", lead, kind="lead"))
    for answer in answers.values():
        if answer.checks == "indices":
            blocks.append(paragraph(answer.findings[0]))
    if warnings := _warnings(result, answers):
        count = counted(len(warnings), "warning")
        link = text("a", f"Read this with care: the checks gave {count}.", href="#trust")
        first = re.split(r"(?<=[.:]) (?=[A-Z])|: ", warnings[0])[0].rstrip(".")
        blocks.append(element("p", link, text("span", f" {first}."), kind="alert"))
    return element("header", *blocks, *_paired(run_sections.at_a_glance(result, pictures)))


def _trust(result: Result, answers: dict[str, Display]) -> Section:
    warnings = [paragraph(sentence, warning=True) for sentence in _warnings(result, answers)]
    scope = "The effects are derivatives at this estimate, so they hold for small errors."
    checks = text("summary", "What the checks found"), bullets(result.diagnostics["findings"])
    blocks = [
        *(warnings or [paragraph(wording.verdict(result))]),
        *map(paragraph, wording.mesh_error(result, answers.values())),
        paragraph(f"{scope} {wording.subspace(result)}"),
        element("details", *checks),
    ]
    return Section("How far to trust this", blocks)


def _paired(blocks: Sequence[Html]) -> list[Html]:
    """Put neighbouring figures side by side."""
    parts: list[Html] = []
    for figures, run in groupby(blocks, lambda block: block.startswith("<figure")):
        if figures:
            parts.append(element("div", *run, kind="pair"))
        else:
            parts += run
    return parts


def _section(section: Section) -> Html:
    """Return a section, or nothing if it is empty."""
    title = text("h2", section.title)
    parts = _paired(section.blocks)
    if parts and section.folded:
        return element("section", element("details", element("summary", title), *parts))
    return element("section", title, *parts) if parts else Html("")


def _asset(name: str) -> str:
    return (resources.files("hdsa_tape.report") / "assets" / name).read_text(encoding="utf-8")

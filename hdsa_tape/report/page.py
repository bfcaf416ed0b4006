"""report.html: one file that needs no network."""

from __future__ import annotations

import base64
import hashlib
import os
from collections.abc import Sequence
from importlib import resources
from itertools import groupby
from pathlib import PurePath

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.report import decision_sections, run_sections, sensitivities, wording
from hdsa_tape.report.markup import Html, Section, bullets, element, paragraph, text
from hdsa_tape.report.stops import threshold_stops
from hdsa_tape.storage.atomic import write_text, writing
from hdsa_tape.storage.attachments import read_attachments
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.pictures import Picture, load_pictures
from hdsa_tape.storage.staging import REPORT

_SCRIPTS = ("axes.js", "charts.js", "maps.js", "page.js")


def write_report(directory: str | os.PathLike[str]) -> None:
    """Write report.html from the stored files of a result, on one rank."""
    folder = result_folder(directory)
    with writing(folder / REPORT):
        page = render(load(folder), load_pictures(folder), read_attachments(folder))
        write_text(folder / REPORT, page)


def render(result: Result, pictures: Sequence[Picture], attachments: dict[str, Record]) -> str:
    """Return the page of a result whose fields are whole."""
    problem = result.provenance.get("problem")
    title = f"Sensitivity of {PurePath(str(problem)).name}" if problem else "Sensitivity report"
    stops = threshold_stops(result)
    moving = [
        sensitivities.ranking(result),
        sensitivities.places(result, stops),
        sensitivities.spectrum(result, stops),
    ]
    later = [
        *decision_sections.sections(result, attachments),
        run_sections.estimate(pictures),
        run_sections.convergence(result),
        run_sections.reproduction(result),
    ]
    body = element(
        "main",
        _finding(result, title, attachments.get("verify")),
        text("noscript", "The figures and the threshold need JavaScript."),
        # The control stays in view for as long as anything that it moves does.
        element("div", *map(_section, moving), sensitivities.control(result, stops)),
        *map(_section, later),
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


def _finding(result: Result, title: str, verified: Record | None) -> Html:
    diagnostics = result.diagnostics
    outcome = []
    if verified:
        outcome = [paragraph(verified["findings"][0])]
        outcome += [paragraph(sentence, warning=True) for sentence in verified["warnings"]]
    scope = (
        "The indices are derivatives of the discretised model at this estimate. They are in each "
        "parameter's own units, so they compare parameters fairly if a change of 1 is about as "
        "plausible in each."
    )
    checks = text("summary", "What the checks found"), bullets(diagnostics["findings"])
    return element(
        "header",
        text("p", title, kind="title"),
        text("h1", wording.headline(result)),
        text("p", " ".join([*wording.details(result), wording.subspace(result)]), kind="lead"),
        text("h2", "How far to trust this"),
        paragraph(wording.verdict(result)),
        *(paragraph(sentence, warning=True) for sentence in diagnostics["warnings"]),
        *outcome,
        paragraph(scope),
        element("details", *checks),
    )


def _section(section: Section) -> Html:
    """Return a section, with neighbouring figures side by side; nothing if it is empty."""
    parts: list[Html] = []
    for figures, run in groupby(section.blocks, lambda block: block.startswith("<figure")):
        blocks = list(run)
        parts += [element("div", *blocks, kind="pair")] if figures else blocks
    return element("section", text("h2", section.title), *parts) if parts else Html("")


def _asset(name: str) -> str:
    return (resources.files("hdsa_tape.report") / "assets" / name).read_text(encoding="utf-8")

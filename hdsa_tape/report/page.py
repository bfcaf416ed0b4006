"""report.html: one file that needs no network."""

from __future__ import annotations

import base64
import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from importlib import resources
from itertools import groupby
from pathlib import PurePath

from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.errors import InputError
from hdsa_tape.progress import reported, say
from hdsa_tape.report import (
    answer_html,
    cautions,
    first_screen,
    indices_section,
    run_sections,
    sensitivities,
    threshold_control,
)
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.fit_section import fit_section
from hdsa_tape.report.markup import Html, Section, element, paragraph, text
from hdsa_tape.report.sheets import as_field
from hdsa_tape.report.stops import threshold_stops
from hdsa_tape.storage.atomic import write_text, writing
from hdsa_tape.storage.containers import reading
from hdsa_tape.storage.document import load, result_folder
from hdsa_tape.storage.folder import RESULT
from hdsa_tape.storage.pictures import Picture, load_pictures
from hdsa_tape.storage.staging import REPORT

_SCRIPTS = (
    *("elements.js", "axes.js", "pointer.js", "charts.js", "colours.js", "places.js", "maps.js"),
    *("downloads.js", "figures.js", "threshold.js", "links.js", "page.js"),
)


@reported("Writing the report")
def write_report(directory: str | os.PathLike[str]) -> None:
    """Write report.html from the stored files of a result, on one rank."""
    folder = result_folder(directory)
    with writing(folder / REPORT):
        result = load(folder)
        pictures = load_pictures(folder, result.rank, next(iter(result.ranking), None))
        pictures = [as_field(result, picture) for picture in pictures]
        damage: list[InputError] = []
        answers = read_answers(folder, damage.append)
        with reading(folder / RESULT):
            page = render(result, pictures, answers, damage)
        write_text(folder / REPORT, page)


def render(
    result: Result,
    pictures: Sequence[Picture],
    answers: dict[str, Display],
    damage: Sequence[InputError] = (),
) -> str:
    """Return the page of a result whose fields are whole. It names each answer that is damaged."""
    problem = result.provenance.get("problem")
    title = f"Sensitivity of {PurePath(str(problem)).name}" if problem else "Sensitivity report"
    body = _body(Backdrop(result), title, pictures, answers, damage)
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


def _body(
    backdrop: Backdrop,
    title: str,
    pictures: Sequence[Picture],
    answers: dict[str, Display],
    damage: Sequence[InputError],
) -> Html:
    result = backdrop.result
    decisions, undrawn = _decisions(backdrop, answers)
    answers = {kind: answers[kind] for kind in decisions}
    left_out = [f"The report leaves out a decision: {error}." for error in (*damage, *undrawn)]
    for sentence in left_out:
        say(sentence)
    stops = threshold_stops(result)
    parts = [_moving_parts(stop, backdrop, answers) for stop in stops]
    analysed = parts[stops.index(result)]
    moving = {name: element("div", content, id=name) for name, content in analysed.items()}

    before = [
        run_sections.other_fields(backdrop, pictures),
        fit_section(result.fit, backdrop.mesh_unit),
    ]
    ranking = sensitivities.ranking(result)
    controlled = [
        Section(cautions.TRUST, "How far to trust this", [moving["checks"]]),
        indices_section.section(backdrop, stops, moving["index-tables"]),
        sensitivities.spectrum(backdrop, stops),
    ]
    last = [run_sections.convergence(result), run_sections.reproduction(result)]

    header = element(
        "header",
        text("p", title, kind="title"),
        threshold_control.notice(result),
        moving["finding"],
        *(paragraph(sentence, warning=True) for sentence in left_out),
        first_screen.decisions(result, answers),
        first_screen.contents([*before, ranking, *controlled, *last]),
        *_paired(run_sections.at_a_glance(backdrop, pictures)),
    )
    control = threshold_control.control(result, stops, parts)
    return element(
        "main",
        header,
        text("noscript", "The figures and the threshold need JavaScript."),
        *map(_section, before),
        # The control stays in view for as long as the sections that it moves do.
        element("div", _section(ranking), control, moving["ranking"], *map(_section, controlled)),
        *map(_section, [*decisions.values(), *last]),
    )


def _decisions(
    backdrop: Backdrop, answers: dict[str, Display]
) -> tuple[dict[str, Section], list[InputError]]:
    """Return by kind the section of each answer that can be drawn, and why the others cannot."""
    sections = {}
    undrawn = []
    for kind, answer in answers.items():
        try:
            sections[kind] = answer_html.section(backdrop, kind, answer)
        except InputError as error:
            undrawn.append(error)
    several = len(sections) > 1  # then they are folded, as the page lists them
    return {kind: replace(own, folded=several) for kind, own in sections.items()}, undrawn


def _moving_parts(stop: Result, backdrop: Backdrop, answers: dict[str, Display]) -> dict[str, Html]:
    """Return all text that depends on the threshold, by the id of the element that holds it."""
    return {
        "finding": first_screen.finding(stop, answers),
        "ranking": sensitivities.ranked_table(stop, backdrop.colours),
        "checks": cautions.trust(stop, answers),
        "index-tables": indices_section.index_tables(stop, backdrop.colours),
    }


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
    if not parts:
        return Html("")
    if section.folded:
        content = element("details", element("summary", title), *parts)
        return element("section", content, id=section.anchor)
    return element("section", title, *parts, id=section.anchor)


def _asset(name: str) -> str:
    return (resources.files("hdsa_tape.report") / "assets" / name).read_text(encoding="utf-8")

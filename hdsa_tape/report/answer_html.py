"""An answer as a section of the report, or for a notebook."""

from __future__ import annotations

from pathlib import Path

from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.report.field_maps import drawn_maps
from hdsa_tape.report.figures import drawn
from hdsa_tape.report.markup import Html, Section, bars, bullets, element, heading, paragraph, table
from hdsa_tape.report.wording import colours
from hdsa_tape.storage.containers import reading


def sections(result: Result, answers: dict[str, Display]) -> list[Section]:
    """Return a section for each stored answer."""
    found = []
    for kind, answer in answers.items():
        with reading(Path(f"{kind}.json")):
            figures = figures_of(answer, result)
            tables = _tables(answer, colours(result))
            found.append(Section(answer.title, [*_words(answer), *figures, *tables]))
    return found


def figures_of(answer: Display, result: Result) -> list[Html]:
    """Return the maps of an answer, and then its other figures."""
    return [*drawn_maps(result, answer), *map(drawn, answer.figures)]


def answer_html(answer: Display) -> str:
    """Return the words and the tables in a notebook's own style."""
    blocks = [*_words(answer), *_tables(answer, None)]
    return element("div", *blocks, kind="tex2jax_ignore mathjax_ignore")


def _words(answer: Display) -> list[Html]:
    warnings = [paragraph(sentence, warning=True) for sentence in answer.warnings]
    first, *others = answer.findings
    return [paragraph(first), *warnings, bullets(others)]


def _tables(answer: Display, coloured: dict[str, str] | None) -> list[Html]:
    blocks = []
    for shown in answer.tables:
        blocks.append(heading(shown.title))
        rows = shown.printed_rows
        if coloured is None or shown.bars is None:
            blocks.append(table(shown.header, rows))
        else:
            blocks.append(bars(shown.header, rows, column=shown.bars, colours=coloured))
    return blocks

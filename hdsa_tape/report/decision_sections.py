"""The report's sections on decisions, from what was stored beside the result."""

from __future__ import annotations

from pathlib import Path

from hdsa_tape.aliases import Record
from hdsa_tape.analysis.result import Result
from hdsa_tape.report.decision_text import tables_of
from hdsa_tape.report.field_maps import stored_maps
from hdsa_tape.report.markup import Html, Section, bars, bullets, element, heading, paragraph, table
from hdsa_tape.report.views import KINDS, view
from hdsa_tape.report.wording import colours
from hdsa_tape.storage.containers import reading


def sections(result: Result, attachments: dict[str, Record]) -> list[Section]:
    """Return a section for each kind of decision that is stored."""
    found = []
    for kind in KINDS:
        if kind in attachments:
            with reading(Path(f"{kind}.json")):
                record = attachments[kind]
                title = view(kind).TITLE
                figures = figures_of(kind, record, result)
                tables = _tables(kind, record, colours(result))
                found.append(Section(title, [*_words(record), *figures, *tables]))
    return found


def figures_of(kind: str, record: Record, result: Result) -> list[Html]:
    """Return the maps of a decision, and then its other figures."""
    return [*stored_maps(result, record), *getattr(view(kind), "figures", lambda _: ())(record)]


def decision_html(kind: str, record: Record) -> str:
    """Return the words and the tables in a notebook's own style."""
    blocks = [*_words(record), *_tables(kind, record, None)]
    return element("div", *blocks, kind="tex2jax_ignore mathjax_ignore")


def _words(record: Record) -> list[Html]:
    warnings = [paragraph(sentence, warning=True) for sentence in record["warnings"]]
    first, *others = record["findings"]
    return [paragraph(first), *warnings, bullets(others)]


def _tables(kind: str, record: Record, coloured: dict[str, str] | None) -> list[Html]:
    blocks = []
    for own in tables_of(kind, record):
        blocks.append(heading(own.title))
        if coloured is None or own.bars is None:
            blocks.append(table(own.header, own.rows))
        else:
            blocks.append(bars(own.header, own.rows, column=own.bars, colours=coloured))
    return blocks

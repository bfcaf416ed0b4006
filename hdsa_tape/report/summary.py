"""A result in a few lines, for a terminal or a notebook."""

from __future__ import annotations

from contextlib import suppress
from textwrap import fill

from hdsa_tape.analysis.findings import sampled_parameters
from hdsa_tape.analysis.result import Result
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.errors import HDSAError
from hdsa_tape.ranks import is_alone
from hdsa_tape.report import amounts, wording
from hdsa_tape.report.answer_text import table_text
from hdsa_tape.report.markup import Html, bullets, element, folded, paragraph, table, text

_WIDTH = 100
_MOST_NAMES = 20
_ESTIMATES = "Estimates, with their standard errors for exact parameters"
_INDICES = (
    "The indices below are for comparing with the literature. They are norms for a change of 1, "
    "so they depend on the units, and need not rank as the effects do."
)


def summary(result: Result) -> str:
    """Return the finding, the estimates, the fit, the ranking and the diagnostics as text."""
    lines = [*map(_wrapped, [wording.headline(result), *wording.details(result)])]
    if result.diagnostics["warnings"]:
        lines.append(f"{wording.verdict(result)} See below.")
    if numbers := _estimates(result):
        lines += ["", _ESTIMATES]
        lines += [f"  {_printable(line)}" for line in numbers]
    lines += ["", *map(_wrapped, _state(result))]
    if (effects := amounts.effects_table(result)) is not None:
        lines += ["", table_text(effects)]
    if _tables(result):
        lines += ["", _wrapped(_INDICES)]
    for title, rows in _tables(result).items():
        labels = [_printable(row[0]) for row in rows]
        width = max(map(len, labels))
        lines += ["", title]
        for label, (_, value, place) in zip(labels, rows, strict=True):
            lines.append(
                f"  {label:<{width}}  {value:<9.4g}  {f'at {place}' if place else ''}".rstrip()
            )
    lines += ["", "How far to trust this"]
    lines += [_wrapped(sentence, "  - ") for sentence in [*_warnings(result), *_trust(result)]]
    return "\n".join(lines)


def summary_blocks(result: Result, figure: Html) -> list[Html]:
    """Return the summary for a notebook. The indices, and the checks that held, are folded away."""
    blocks = [element("p", text("strong", wording.headline(result)))]
    blocks += map(paragraph, wording.details(result))
    blocks += [element("p", text("strong", sentence)) for sentence in _warnings(result)]
    blocks.append(figure)
    if (effects := amounts.effects_table(result)) is not None:
        blocks.append(table(effects.header, effects.rows))
    if numbers := _estimates(result):
        blocks += [paragraph(_ESTIMATES), bullets(numbers)]
    blocks += map(paragraph, _state(result))
    if is_alone() and (tables := _tables(result)):  # finding the indices is collective
        indices = [_index_table(title, rows) for title, rows in tables.items()]
        blocks.append(folded("Indices", paragraph(_INDICES), *indices))
    return [*blocks, folded("How far to trust this", bullets(_trust(result)))]


def _index_table(title: str, rows: list[tuple[str, float, str | None]]) -> Html:
    columns = 3 if any(row[2] for row in rows) else 2
    return table([title, "Value", "At"][:columns], [row[:columns] for row in rows])


def _estimates(result: Result) -> list[str]:
    numbers = amounts.estimates(result)
    if len(numbers) <= _MOST_NAMES:
        return numbers
    return [*numbers[:_MOST_NAMES], f"and {len(numbers) - _MOST_NAMES} more, in result.estimates"]


def _state(result: Result) -> list[str]:
    numbers = f"J = {result.objective:.8g}, ‖g‖₂ = {result.gradient_norm:.2e}."
    state = f"{numbers} {wording.subspace(result)}"
    return [str(result.fit), state] if result.fit else [state]


def _tables(result: Result) -> dict[str, list[tuple[str, float, str | None]]]:
    if sampled_parameters(result.evidence):  # they are slow to find, and too rough for a list
        return {}
    sets = wording.ranked(result.set_indices)
    cut = f" (the largest {_MOST_NAMES} of {len(sets)})" if len(sets) > _MOST_NAMES else ""
    tables: dict[str, list[tuple[str, float, str | None]]] = {
        f"Set indices{cut}": [(name, value, None) for name, value in sets[:_MOST_NAMES]],
        "Leading indices": [
            (wording.entry_label(result, name, i), value, wording.entry_place(result, name, i))
            for name, i, value in result.leading()
        ],
    }
    return {title: rows for title, rows in tables.items() if rows}


def _warnings(result: Result) -> list[str]:
    return [f"Warning: {sentence}" for sentence in result.diagnostics["warnings"]]


def _trust(result: Result) -> list[str]:
    answers = {}
    damage: list[HDSAError] = []
    if "folder" in result.provenance:
        with suppress(HDSAError):
            answers = read_answers(result.provenance["folder"], damage.append)
    warnings = [f"Warning: {error}." for error in damage]
    scope = [*wording.basis(result), *wording.mesh_error(result, answers.values())]
    return [*warnings, *scope, *result.diagnostics["findings"]]


def _printable(content: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in content)


def _wrapped(sentence: str, mark: str = "") -> str:
    indent = " " * len(mark)
    return fill(_printable(sentence), _WIDTH, initial_indent=mark, subsequent_indent=indent)

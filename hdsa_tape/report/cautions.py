"""The warnings of a result and of all its decisions, for the first screen and for their section."""

from __future__ import annotations

from hdsa_tape.analysis.phrases import counted
from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.report import wording
from hdsa_tape.report.answer_html import anchor
from hdsa_tape.report.markup import Html, bullets, element, folded, paragraph, text, when_moved

TRUST = "trust"
"""The anchor of the section on the checks."""

_UNFOLDED = 3


def alert(result: Result, answers: dict[str, Display]) -> Html:
    """Return every warning once, after links to the parts that gave it."""
    owners = _owners(result, answers)
    if not owners:
        return Html("")
    items = [_item(sentence, links) for sentence, links in owners.items()]
    count = text("strong", f"Read this with care: {counted(len(items), 'warning')}.")
    blocks = [count, element("ul", *items[:_UNFOLDED])]
    if rest := items[_UNFOLDED:]:
        blocks.append(folded(counted(len(rest), "more warning"), element("ul", *rest)))
    if any(answer.warnings for answer in answers.values()):
        blocks.append(when_moved("Only the warnings of the analysis follow your threshold."))
    return element("div", *blocks, kind="alert")


def trust(result: Result, answers: dict[str, Display]) -> Html:
    """Return what the checks found at one threshold."""
    blocks = [paragraph(sentence, warning=True) for sentence in result.diagnostics["warnings"]]
    warning = {kind: answer for kind, answer in answers.items() if answer.warnings}
    if warning:
        links = [_link(kind, answer) for kind, answer in warning.items()]
        also = "also " if blocks else ""
        start = text("span", f"There are {also}warnings under: ")
        blocks.append(element("p", start, Html("; ".join(links)), Html(".")))
    if not blocks:
        blocks.append(paragraph(wording.verdict(result)))
    blocks += map(paragraph, wording.mesh_error(result, answers.values()))
    if any(answer.checks == "mesh" for answer in answers.values()):
        blocks.append(when_moved("That check of the mesh was made at the analysed threshold."))
    scope = "The effects are derivatives at this estimate, so they hold for small errors."
    blocks.append(paragraph(f"{scope} {wording.subspace(result)}"))
    blocks.append(folded("What the checks found", bullets(result.diagnostics["findings"])))
    return Html("".join(blocks))


def _owners(result: Result, answers: dict[str, Display]) -> dict[str, list[Html]]:
    own = text("a", "The analysis", href=f"#{TRUST}")
    owners = {sentence: [own] for sentence in result.diagnostics["warnings"]}
    for kind, answer in answers.items():
        for sentence in dict.fromkeys(answer.warnings):
            owners.setdefault(sentence, []).append(_link(kind, answer))
    return owners


def _link(kind: str, answer: Display) -> Html:
    return text("a", answer.title, href=f"#{anchor(kind)}")


def _item(sentence: str, links: list[Html]) -> Html:
    return element("li", Html("; ".join(links)), Html(": "), text("span", sentence))

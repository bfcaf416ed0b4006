"""The opening of the report: the finding, a line for each decision, and the contents."""

from __future__ import annotations

from collections.abc import Sequence

from hdsa_tape.analysis.result import Result
from hdsa_tape.answers.summary import Display
from hdsa_tape.report import cautions, wording
from hdsa_tape.report.answer_html import anchor
from hdsa_tape.report.markup import Html, Section, element, heading, text
from hdsa_tape.report.stops import analysed_only


def finding(result: Result, answers: dict[str, Display]) -> Html:
    """Return the headline, the sizes of the leading effects and the warnings at one threshold."""
    lead = " ".join(wording.details(result)).replace(" rms", " rms (root mean square)", 1)
    blocks = [text("h1", wording.headline(result)), text("p", lead, kind="lead")]
    return Html("".join([*blocks, cautions.alert(result, answers)]))


def decisions(result: Result, answers: dict[str, Display]) -> Html:
    """Return each decision's answer, after a link to its section."""
    if not answers:
        return Html("")
    lines = []
    for kind, answer in answers.items():
        link = text("a", answer.title, href=f"#{anchor(kind)}")
        lines.append(element("li", link, text("span", answer.findings[0])))
    mark = analysed_only(result, "Each of these answers, with its warnings,")
    title = heading("The answers to further questions")
    return element("div", title, mark, element("ul", *lines), id="decisions")


def contents(sections: Sequence[Section]) -> Html:
    """Return a link to each section that is not empty."""
    links = [text("a", own.title, href=f"#{own.anchor}") for own in sections if own.blocks]
    return element("nav", text("b", "Contents"), *links, aria_label="Contents")

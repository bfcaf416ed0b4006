"""The parts of a page. Each takes plain text and escapes it, so that users' text stays text."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from typing import Any, NewType

Html = NewType("Html", str)
Rows = Iterable[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    """A titled part of the report."""

    title: str
    blocks: Sequence[Html]
    folded: bool = False


def element(tag: str, *children: Html, **attributes: str) -> Html:
    """Wrap markup in an element. The attribute `kind` is its class."""
    pairs = "".join(
        f' {"class" if key == "kind" else key.replace("_", "-")}="{escape(value)}"'
        for key, value in attributes.items()
    )
    return Html(f"<{tag}{pairs}>{''.join(children)}</{tag}>")


def text(tag: str, content: str, **attributes: str) -> Html:
    """Wrap plain text in an element."""
    return element(tag, Html(escape(content)), **attributes)


def paragraph(content: str, *, warning: bool = False) -> Html:
    """Return a paragraph, set off if it is a warning."""
    return text("p", content, kind="warning") if warning else text("p", content)


def heading(content: str) -> Html:
    """Return a heading within a section."""
    return text("h3", content)


def bullets(items: Iterable[str]) -> Html:
    """Return a list."""
    return element("ul", *(text("li", item) for item in items))


def written(value: object) -> str:
    """Return a table's cell as text: four digits of a real number, and a dash for None."""
    if value is None:
        return "–"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.4g}" if _is_number(value) and not isinstance(value, Integral) else str(value)


def table(header: Sequence[str], rows: Rows) -> Html:
    """Return a table. One that is too wide scrolls by itself."""
    return _table(header, [[_cell(value) for value in row] for row in rows])


def bars(
    header: Sequence[str], rows: Rows, *, column: int = -1, colours: Mapping[str, str] | None = None
) -> Html:
    """Return a table with a bar for each number in one column, coloured by the row's first cell."""
    rows = list(rows)
    sizes = [
        abs(row[column]) if _is_number(row[column]) and math.isfinite(row[column]) else 0
        for row in rows
    ]
    largest = max(sizes, default=0) or 1
    cells = [[_cell(value) for value in row] for row in rows]
    for row, line, size in zip(rows, cells, sizes, strict=True):
        colour = (colours or {}).get(str(row[0])) or (colours or {}).get(str(row[0]).split("[")[0])
        fill = f";background:{colour}" if colour else ""
        bar = element("i", style=f"width:{100 * size / largest:.1f}%{fill}")
        number = text("span", written(row[column]))
        line[column] = element("td", element("div", number, element("b", bar)), kind="bar")
    return _table(header, cells)


def data(content: object, **attributes: str) -> Html:
    """Embed JSON for the page's scripts. With no "<" in it, nothing can end the element early."""
    encoded = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return element("script", Html(encoded), type="application/json", **attributes)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _cell(value: object) -> Html:
    return text("td", written(value), kind="number" if _is_number(value) else "words")


def _table(header: Sequence[str], cells: list[list[Html]]) -> Html:
    head = element("thead", element("tr", *(text("th", title, scope="col") for title in header)))
    body = element("tbody", *(element("tr", *line) for line in cells))
    return element("div", element("table", head, body), kind="table")

"""The parts of a page. Each takes plain text and escapes it, so that users' text stays text."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from numbers import Integral, Real
from typing import Any, NewType

from hdsa_tape.answers.tables import Worded
from hdsa_tape.storage.indices_csv import as_text

Html = NewType("Html", str)
Rows = Iterable[Sequence[Any]]


@dataclass(frozen=True)
class Section:
    """A titled part of the report. Links reach it by its `anchor`."""

    anchor: str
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


def folded(title: str, *children: Html, is_open: bool = False) -> Html:
    """Return markup that shows only its title until the reader opens it."""
    state = {"open": ""} if is_open else {}
    return element("details", text("summary", title), *children, **state)


def when_moved(content: str) -> Html:
    """Return a notice that shows only while the threshold is not the analysed one."""
    return text("div", content, kind="when-moved")


def colour_of(label: str, colours: Mapping[str, str]) -> str | None:
    """Return the colour of the parameter that a label names, or names an entry of."""
    wholes = [label, *(label[:i] for i, letter in enumerate(label) if letter == "[")]
    return next((colours[whole] for whole in wholes if whole in colours), None)


def written(value: object) -> str:
    """Return a table's cell as text: four digits of a real number, and a dash for None."""
    if isinstance(value, Worded):
        value = value.text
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
    sizes = [_size(row[column]) for row in rows]
    largest = max(sizes, default=0) or 1
    cells = [[_cell(value) for value in row] for row in rows]
    for row, line, size in zip(rows, cells, sizes, strict=True):
        colour = colour_of(written(row[0]), colours or {})
        fill = f";background:{colour}" if colour else ""
        bar = element("i", style=f"width:{100 * size / largest:.1f}%{fill}")
        number = text("span", written(row[column]))
        content = element("div", number, element("b", bar))
        line[column] = element("td", content, kind="bar", **_for_csv(row[column]))
    return _table(header, cells)


def data(content: object, **attributes: str) -> Html:
    """Embed JSON for the page's scripts. With no "<" in it, nothing can end the element early."""
    encoded = json.dumps(content, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    return element("script", Html(encoded), type="application/json", **attributes)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _size(cell: Any) -> float:
    value: Any = cell.value if isinstance(cell, Worded) else cell
    return abs(value) if _is_number(value) and math.isfinite(value) else 0


def _in_full(value: Any) -> str:
    """Return a cell for a spreadsheet: with all its digits, and never as a formula."""
    if isinstance(value, Worded):
        return _in_full(value.text if value.value is None else value.value)
    if value is None:
        return ""
    if isinstance(value, tuple | list):
        return as_text(" to ".join(map(_in_full, value)))
    if _is_number(value):
        return str(value) if isinstance(value, Integral) else repr(float(value))
    return as_text(written(value))


def _for_csv(value: object) -> dict[str, str]:
    """Return the attribute that holds a cell for a CSV file, unless its text will do."""
    full = _in_full(value)
    return {} if full == written(value) else {"data_csv": full}


def _cell(value: object) -> Html:
    kind = "number" if _is_number(value) else "words"
    return text("td", written(value), kind=kind, **_for_csv(value))


def _table(header: Sequence[str], cells: list[list[Html]]) -> Html:
    titles = [text("th", title, scope="col", **_for_csv(title)) for title in header]
    head = element("thead", element("tr", *titles))
    body = element("tbody", *(element("tr", *line) for line in cells))
    return element("div", element("table", head, body), kind="table")

"""Make the site's navigation from the table of contents in docs/index.md: a hook of MkDocs."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

_ROW = re.compile(r"^\| ([^|]+) \| (\[.+) \|$", re.MULTILINE)
_LINK = re.compile(r"\[([^]]+)\]\(([^)]+)\)")


def navigation(index: str) -> list[dict[str, Any]]:
    """Return a section for each row of the table, with a page for each of its links."""
    sections: list[dict[str, Any]] = [{"Contents": "index.md"}]
    for heading, links in _ROW.findall(index):
        pages = [{title: file} for title, file in _LINK.findall(links)]
        sections.append({heading: pages})
    return sections


def on_config(config: Any) -> None:
    """Set the navigation, which mkdocs.yml leaves out."""
    index = Path(config.docs_dir) / "index.md"
    config.nav = navigation(index.read_text(encoding="utf-8"))

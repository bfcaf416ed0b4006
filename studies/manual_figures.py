"""Make the pictures of the manual's pages on results, from those pages' own examples.

python studies/manual_figures.py [PAGE ...]

Each page's first example runs in an empty folder. Its picture is the figure that it draws, or for
indices.md the first screen of the report that it saves. That takes playwright and Chromium.
"""

from __future__ import annotations

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

from matplotlib import pyplot

DOCS = Path(__file__).resolve().parents[1] / "docs"
PAGES = ("indices", "figures", "trust", "uncertainty", "improving", "extending", "series")
SECTIONS = {"series": ("uncertainty", "## Forecasts in time")}
"""The pictures that are of a later section, whose first example runs after its page's."""


def run_first_example(picture: str) -> None:
    page, heading = SECTIONS.get(picture, (picture, ""))
    text = (DOCS / f"{page}.md").read_text(encoding="utf-8")
    names: dict[str, object] = {}
    for start in sorted({0, text.index(heading)}):
        pyplot.close("all")
        code, *_ = re.findall(r"^```python\n(.*?)^```$", text[start:], re.MULTILINE | re.DOTALL)
        exec(compile(code, f"{page}.md", "exec"), names)


def photograph(report: Path, picture: Path) -> None:
    """Save the first screen of a report, as a browser shows it."""
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--no-sandbox"]
        )
        tab = browser.new_page(viewport={"width": 1100, "height": 800})
        tab.goto(report.resolve().as_uri(), wait_until="networkidle")
        tab.screenshot(path=picture)
        browser.close()


def draw(page: str) -> None:
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), pyplot.rc_context():
        run_first_example(page)
        if page == "indices":
            picture = DOCS / "figures" / "report.png"
            photograph(next(Path().rglob("report.html")), picture)
        else:
            picture = DOCS / "figures" / f"{page}.png"
            pyplot.savefig(picture, dpi=110, bbox_inches="tight")
    pyplot.close("all")


if __name__ == "__main__":
    pyplot.rcParams["figure.figsize"] = 6.4, 3.2
    for page in sys.argv[1:] or PAGES:
        draw(page)

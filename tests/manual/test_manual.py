"""The manual's examples run as they are pasted, and its links lead somewhere."""

import re
import runpy
import shutil
import sys

import numpy as np
import pytest

from support.manual import CHECKOUT, PAGES, examples, follow
from support.public_data import public_file

DOCS = CHECKOUT / "docs"
TUTORIAL = DOCS / "tutorial.md"


@pytest.fixture
def empty_folder(tmp_path, monkeypatch, own_names):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if page != TUTORIAL and examples(page)], ids=lambda p: p.name
)
def test_examples_run(page, empty_folder):
    follow(page)


@pytest.mark.slow
def test_the_tutorial_finds_the_published_values_of_dalem(empty_folder):
    for r in (30, 60, 90, 120):  # in place of the download with which the page starts
        shutil.copy(public_file(f"leaky_pumping/dalem_p{r}.txt"), empty_folder)
    result = follow(TUTORIAL)["result"]
    hantush = [45.332 / 86400, 4.762e-5, 331.14 * 86400]
    np.testing.assert_allclose(result.estimates.value, hantush, rtol=0.01)


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("```python\nanalyze\n```", NameError, "analyze"),
        ("<!-- not run -->\n```python\n1\n```", AssertionError, "unknown directive"),
        ("```py\n1\n```", AssertionError, "unknown language"),
        ("- A list\n  ```python\n  1 / 0\n  ```", ZeroDivisionError, "division"),
        ("```python\nprint(1)\n```\n```text\n2\n```", AssertionError, "is not in"),
    ],
)
def test_a_page_that_would_fail_its_reader_fails(text, error, message, empty_folder):
    page = empty_folder / "page.md"
    page.write_text(text, encoding="utf-8")
    with pytest.raises(error, match=message):
        follow(page)


def test_the_table_of_contents_has_each_page_once():
    navigation = runpy.run_path(CHECKOUT / "scripts" / "contents.py")["navigation"]
    home, *sections = navigation((DOCS / "index.md").read_text("utf-8"))
    entries = [home]
    for section in sections:
        entries.extend(*section.values())
    listed = [DOCS / name for entry in entries for name in entry.values()]
    assert sorted(listed) == sorted([*DOCS.glob("*.md"), *DOCS.glob("notebooks/*.ipynb")])


@pytest.mark.parametrize(
    "page", [*PAGES, CHECKOUT / "examples" / "README.md"], ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), flags=re.MULTILINE)
            anchors = [re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in anchors, link

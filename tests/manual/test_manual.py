"""The manual's examples run, and its links lead somewhere."""

import contextlib
import re
import shutil
import sys

import numpy as np
import pytest

import hdsa_tape
from hdsa_tape.plugins.taping import fresh_tape
from support.manual import CHECKOUT, PAGES, examples, follow
from support.public_data import public_file

FIELDS, TUTORIAL = (CHECKOUT / "docs" / name for name in ("fields.md", "tutorial.md"))
README = CHECKOUT / "README.md"


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder and the variables of a reader who has followed the page on fields."""
    folder, namespace = tmp_path_factory.mktemp("tutorial"), {"__name__": "tutorial"}
    with contextlib.chdir(folder), fresh_tape(annotate=False):
        follow(FIELDS, namespace)
    yield folder, namespace
    sys.modules["matplotlib.pyplot"].close("all")


def test_the_tutorial_gives_one_report_by_either_way(tutorial):
    folder, namespace = tutorial
    for run in ("wells", "python"):
        stored = hdsa_tape.load(folder / "results" / run)
        assert not stored.diagnostics["warnings"]
        for name, values in namespace["result"].indices.items():
            np.testing.assert_allclose(stored.indices[name], values, rtol=1e-6)
        assert "river, at x = 0" in (folder / "results" / run / "report.html").read_text("utf-8")


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page not in (FIELDS, TUTORIAL, README) and examples(page)],
    ids=lambda p: p.name,
)
def test_examples_run(page, tutorial, tmp_path, monkeypatch, own_names):
    """Other pages take up the tutorial's variables and files, and its run stands for the demo's."""
    folder, namespace = tutorial
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    shutil.copytree(folder / "results" / "wells", tmp_path / "results" / "tracer")
    monkeypatch.chdir(tmp_path)
    public = {name: getattr(hdsa_tape, name) for name in hdsa_tape.__all__}
    follow(page, public | namespace)


def test_the_example_in_the_readme_is_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    follow(README, {})
    assert (tmp_path / "results" / "aquifer" / "report.html").exists()


@pytest.mark.slow
def test_the_tutorial_finds_the_published_values_of_dalem(tmp_path, monkeypatch):
    for r in (30, 60, 90, 120):
        shutil.copy(public_file(f"leaky_pumping/dalem_p{r}.txt"), tmp_path)
    monkeypatch.chdir(tmp_path)
    follow(TUTORIAL, namespace := {"__name__": "tutorial"})
    hantush = [45.332 / 86400, 4.762e-5, 331.14 * 86400]
    np.testing.assert_allclose(namespace["result"].estimates.value, hantush, rtol=0.01)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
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

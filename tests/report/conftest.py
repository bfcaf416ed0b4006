"""A real Chromium, and pages that must stay silent, offline and within their width."""

import shutil

import numpy as np
import pytest

import hdsa_tape as ht
from support.browsing import PHONE, WIDE, Run
from support.folders import PLATE

OFFLINE = ["--disable-background-networking", "--disable-component-update", "--disable-gpu"]


@pytest.fixture(scope="module")
def browser():
    names = ("chromium", "chromium-browser", "google-chrome")
    path = next(filter(None, map(shutil.which, names)), None)
    if path is None:
        pytest.skip("the report is tested in Chromium, which is not on the PATH")
    api = pytest.importorskip("playwright.sync_api")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture(scope="module")
def tab(browser):
    """One tab, with a list of all that a report must not do in it."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(str(error)))
    page.on(
        "request", lambda r: r.url.startswith(("file:", "data:", "blob:")) or faults.append(r.url)
    )
    return page, faults


@pytest.fixture
def show(tab):
    """Open a run's report at a phone's and then a laptop's width, and return the page."""
    page, faults = tab
    faults.clear()

    def show(folder):
        for width in (PHONE, WIDE):
            page.set_viewport_size({"width": width, "height": 760})
            page.goto("about:blank")  # or the last visit's threshold would be kept
            page.goto((folder / "report.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.evaluate("dispatchEvent(new Event('beforeprint'))")  # unfolds everything
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("figure:not(:has(svg))").count() == 0
            assert "NaN" not in "".join(page.locator("figure").all_inner_texts())
        return page

    yield show
    assert not faults


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    """A field in kilometres with several decisions, two of which share a warning."""
    folder = tmp_path_factory.mktemp("decided")
    problem = ht.build(PLATE, cells=8)
    problem.mesh_unit = "km"
    ht.invert(problem, progress=False)
    result = ht.analyze(problem, lambda_floor=0.1, progress=False)
    result.save(folder)
    grid = np.array([(x, y) for x in (0.1, 0.4, 0.9) for y in (0.1, 0.6, 0.9)])
    candidates = ht.Observations("temperature", grid, np.zeros(9), standard_deviation=0.05)
    answers = [
        ht.verify(result, 2, progress=False),
        ht.budget(result, 0.1),
        ht.place_sensors(result, candidates, 2, deviations=0.1),
    ]
    for name in ("First", "Second"):
        warnings = ["Both say this.", f"{name} says <b>this</b>.", f"{name} says more."]
        notes = [f"{name} finds this.", *(ht.Note(text, warns=True) for text in warnings)]
        answers.append(ht.Answer.of(result, name.lower(), title=name, notes=notes))
    for answer in answers:
        answer.save(folder)
    return Run(folder, result, answers)


@pytest.fixture(params=[PHONE, WIDE], ids=["phone", "laptop"])
def page(request, tab, run):
    """The report of `run` as a reader first meets it, at each width."""
    page, faults = tab
    faults.clear()
    page.set_viewport_size({"width": request.param, "height": 760})
    page.goto("about:blank")
    page.goto((run.folder / "report.html").as_uri())
    yield page
    assert page.evaluate("document.documentElement.scrollWidth") <= request.param
    assert not faults

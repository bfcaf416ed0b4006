"""A real Chromium, and pages that must stay silent, offline and within their width."""

import shutil

import pytest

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
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or faults.append(r.url))
    return page, faults


@pytest.fixture
def show(tab):
    """Open a run's report at a phone's and then a laptop's width, and return the page."""
    page, faults = tab
    faults.clear()

    def show(folder):
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 760})
            page.goto((folder / "report.html").as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            page.evaluate("dispatchEvent(new Event('beforeprint'))")  # unfolds everything
            assert page.evaluate("document.documentElement.scrollWidth") <= width
            assert page.locator("figure:not(:has(svg))").count() == 0
            assert "NaN" not in "".join(page.locator("figure").all_inner_texts())
        return page

    yield show
    assert not faults

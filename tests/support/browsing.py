"""What a reader does with a report in a browser."""

import json
from pathlib import Path
from typing import NamedTuple

from hdsa_tape import Answer, Result

PHONE = 360
WIDE = 1280


class Run(NamedTuple):
    folder: Path
    result: Result
    answers: list[Answer]


def figure(page, caption):
    return page.locator("figure", has=page.locator("figcaption", has_text=caption))


def description(shown):
    """Return the data that a figure is drawn from."""
    return json.loads(shown.locator("script").text_content())


def type_threshold(page, typed):
    page.fill("#lambda", typed)
    page.press("#lambda", "Enter")


def follow(page, title):
    """Open a decision by its line on the first screen."""
    page.locator("#decisions").get_by_role("link", name=title, exact=True).click()


def point_at(page, shown, across, up):
    """Return what the page says with the pointer at these shares of a figure's frame."""
    frame = shown.locator("svg > rect").first
    frame.evaluate("frame => frame.scrollIntoView({block: 'center'})")
    page.evaluate("new Promise(requestAnimationFrame)")  # scrolling hides the value
    box = frame.evaluate("frame => frame.getBoundingClientRect().toJSON()")
    page.mouse.move(box["x"] + across * box["width"], box["y"] + (1 - up) * box["height"])
    return page.inner_text("#pointed").replace("−", "-")


def saved(page, button):
    """Click a button, and return the name and the bytes of the file that it saves."""
    with page.expect_download() as download:
        button.click()
    return download.value.suggested_filename, download.value.path().read_bytes()

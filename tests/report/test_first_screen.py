"""The opening of a report with several decisions, and what the threshold does to it."""

from dataclasses import replace

import hdsa_tape as ht
from hdsa_tape.report import wording
from hdsa_tape.report.page import render
from support.browsing import follow, type_threshold
from support.made_results import varied


def test_every_warning_is_there_once_with_whose_it_is(page, run):
    expected = {*run.result.diagnostics["warnings"]}
    expected |= {note.text for answer in run.answers for note in answer.notes if note.warns}
    assert sorted(page.locator(".alert li span").all_text_contents()) == sorted(expected)
    assert page.inner_text(".alert strong") == f"Read this with care: {len(expected)} warnings."
    box = page.locator(".alert strong").bounding_box()
    assert box["y"] + box["height"] < 760
    shared = page.locator(".alert li", has_text="Both say this.")
    assert shared.locator("a").all_text_contents() == ["First", "Second"]
    assert page.locator(".alert li:visible").count() == 3
    page.click(".alert summary")
    assert page.locator(".alert li:visible").count() == len(expected)


def test_the_checks_are_clean_only_if_no_decision_warns():
    result = varied(lambda_min=0.1)
    notes = ["So.", ht.Note("Mind this.", warns=True)]
    warning = ht.Answer.of(result, "mine", title="Mine", notes=notes)._summary.display()
    quiet = replace(warning, notes=warning.notes[:1])
    assert "gave no warning" in render(result, [], {"mine": quiet})
    assert "gave no warning" not in render(result, [], {"mine": warning})


def test_each_decision_has_a_line_that_opens_its_section(page, run):
    lines = page.locator("#decisions li")
    assert lines.locator("a").all_inner_texts() == [answer.title for answer in run.answers]
    assert lines.locator("span").all_inner_texts() == [answer.findings[0] for answer in run.answers]
    assert page.locator("section > details[open]").count() == 0
    body = page.locator("#decision-budget p").first
    for _ in range(2):  # the second time, the address does not change
        follow(page, run.answers[1].title)
        assert 0 <= body.bounding_box()["y"] < 760
        page.click("#decision-budget summary")
        assert not body.is_visible()
    page.reload()
    assert body.is_visible()


def test_the_contents_reach_every_other_section(page):
    titles = page.locator("section:not([id^=decision-]) h2").all_inner_texts()
    assert page.locator("nav a").all_inner_texts() == titles
    page.click("nav a[href='#indices']")
    control = page.locator(".control").bounding_box()
    title = page.locator("#indices h2").bounding_box()
    assert control["y"] + control["height"] <= title["y"] < 760
    assert page.locator("#set-indices").is_visible()


def assert_at(page, run, typed):
    moved = ht.load(run.folder).at(float(typed))
    is_moved = moved.rank != run.result.rank
    assert page.input_value("#lambda") == typed
    assert page.inner_text("#reading").startswith(f"{moved.rank} direction")
    assert page.inner_text("h1") == wording.headline(moved)
    assert wording.details(moved)[0][:60] in page.inner_text(".lead").replace(
        " (root mean square)", ""
    )
    assert f"The data inform {moved.rank} direction" in page.inner_text("#trust")
    for place in ("header >", ".alert", "#decisions", "header figure", "#decision-budget"):
        assert page.locator(f"{place} .when-moved").is_visible() == is_moved


def test_a_moved_threshold_is_shown_or_marked_everywhere_and_outlasts_back_and_reload(page, run):
    typed = f"{0.9 * run.result.eigenvalues[0]:.5g}"
    assert run.result.at(float(typed)).rank < run.result.rank
    follow(page, run.answers[1].title)
    assert_at(page, run, "1")
    type_threshold(page, typed)
    assert_at(page, run, typed)
    page.reload()
    assert_at(page, run, typed)
    page.goto("about:blank")
    page.go_back()
    assert_at(page, run, typed)
    page.go_back()  # to before the link was followed
    follow(page, run.answers[1].title)
    # The page fills the new entry of the history at hashchange, which comes after the click.
    page.wait_for_function("() => history.state !== null")
    page.reload()
    assert_at(page, run, typed)
    page.click("#reset-above")
    page.reload()
    assert_at(page, run, "1")


def test_the_slider_stays_under_the_finger(page):
    slider = page.locator("#threshold")
    slider.evaluate("slider => slider.scrollIntoView({block: 'center'})")
    before = slider.bounding_box()["y"]
    slider.press("End")
    assert page.inner_text("#reading").startswith("0 directions")
    assert abs(slider.bounding_box()["y"] - before) <= 1

"""What a reader can find out from a map, and the colours of the parameters."""

import shutil
from base64 import b64decode
from io import BytesIO

import firedrake as fd
import numpy as np
import pytest
from matplotlib.image import imread

import hdsa_tape as ht
from hdsa_tape.report.figures import located
from hdsa_tape.report.page import write_report
from hdsa_tape.storage import fields
from hdsa_tape.storage.pictures import Picture, load_pictures, write_pictures
from support.browsing import description, figure, follow, point_at
from support.folders import CHECKOUT
from support.made_results import made


def value_of(function, point):
    return fd.PointEvaluator(function.function_space().mesh(), [point]).evaluate(function)[0]


def reading(page, shown, function):
    """Return a value on a map, the function's at the place named with it, and its largest."""
    words = point_at(page, shown, 0.4, 0.3)
    x, y = (float(part.split(" = ")[1]) for part in words.split(" at ")[1].split(", "))
    assert (x, y) == pytest.approx((0.4, 0.3), abs=0.01)
    size = np.abs(function.dat.data_ro).max()
    return float(words.split()[0]), value_of(function, (x, y)), size


def test_a_map_gives_its_value_under_the_pointer_and_its_axes_their_unit(page, run):
    estimate = figure(page, "The estimate of m")
    shown, exact, size = reading(page, estimate, run.result.estimate)
    assert shown == pytest.approx(exact, abs=5e-3 * size)  # the place has three digits
    assert {"x (km)", "y (km)"} <= set(estimate.locator("svg text").all_text_contents())
    box = page.locator("#pointed").bounding_box()
    assert 0 <= box["x"] <= page.viewport_size["width"] - box["width"]
    page.mouse.move(1, 1)
    assert not page.locator("#pointed").is_visible()


def test_the_map_of_effects_switches_to_any_parameter(page, run):
    effects = page.locator("header figure").nth(1)
    assert effects.locator("option").all_text_contents() == list(run.result.ranking)
    for name in reversed(run.result.ranking):
        effects.locator("select").select_option(name)
        assert f"in {name}" in effects.locator("figcaption").inner_text()
        change = ht.predict(run.result, {name: run.result.worst(name)[0]}).estimate
        change.dat.data[:] -= run.result.estimate.dat.data_ro
        shown, exact, size = reading(page, effects, change)
        # The worst change has no sign of its own.
        assert abs(shown) == pytest.approx(abs(exact), abs=5e-3 * size)
    assert description(effects)["signed"]
    assert effects.locator(".sensor").count() == 9
    effects.get_by_label("Mark the data").uncheck()
    assert effects.locator(".sensor").count() == 0


def test_the_picks_are_marked_beside_the_data(page, run):
    placement = run.answers[2]
    follow(page, placement.title)
    worth = page.locator("#decision-placement figure")
    worth.locator("svg").wait_for()
    assert worth.locator(".pick-name").all_text_contents() == ["1", "2"]
    marked = [f"({pick['x']:g}, {pick['y']:g})" for pick in description(worth)["picks"]]
    (table,) = placement.tables.values()
    assert marked == list(table["At"])
    assert worth.locator(".data").get_attribute("d").count("M") == 9
    assert "at x (km) = 0.9, y (km) = 0.9" in point_at(page, worth, 0.95, 0.95)


def test_a_parameter_has_one_colour_everywhere(page, run):
    page.evaluate("dispatchEvent(new Event('beforeprint'))")
    found = page.evaluate("""() => [
        ...[...document.querySelectorAll("td.bar i")].map((bar) =>
            [bar.closest("tr").cells[0].textContent, getComputedStyle(bar).backgroundColor]),
        ...[...document.querySelectorAll(".legend span")].map((key) =>
            [key.lastChild.textContent, key.firstChild.style.color]),
    ]""")
    assert page.locator("#decision-verify .legend", has_text="heat").count() == 1
    for name in run.result.ranking:
        (colour,) = {colour for label, colour in found if label.split("[")[0] == name}
        assert {label.split("[")[0] for label, own in found if own == colour} == {name}


def test_dense_data_without_sensors_are_shown_with_their_gaps(show, tmp_path):
    made({"a": 1}).save(tmp_path)
    points = np.random.default_rng(0).random((30_000, 2))
    points = np.vstack([points[points[:, 0] < 0.5], [0.9, 0.9]])
    table = ht.Observations("speed", points, np.zeros(len(points)), standard_deviation=1.0)
    (tmp_path / "observations.csv").write_text(table.to_csv())
    square = np.array([(0, 0), (1, 0), (0, 1), (1, 1)], dtype=float)
    plane = Picture("plane", square @ [1, -1], square, np.array([(0, 1, 2), (1, 3, 2)]))
    line = Picture("line", np.array([1.0, 3]), np.array([[0.0], [1]]), np.array([(0, 1)]))
    write_pictures(tmp_path, [plane, line])
    write_report(tmp_path)
    page = show(tmp_path)
    shown = figure(page, "plane")
    x = np.array(description(shown)["dots"]["x"])
    assert 500 < len(x) == shown.locator(".data").get_attribute("d").count("M") < 2500
    assert x[x > 0.5].tolist() == [0.9]
    assert description(shown)["signed"]
    assert point_at(page, figure(page, "of line"), 0.9, 0.5) == "3 at x = 1"


def test_a_profile_switches_too_and_marks_the_data_and_the_picks(show, tmp_path):
    result = made({"a": 1, "b": 1})
    result.save(tmp_path)
    table = ht.Observations("speed", np.array([[0.2], [0.7]]), np.zeros(2), standard_deviation=1.0)
    (tmp_path / "observations.csv").write_text(table.to_csv())
    ends = np.array([[0.0], [1]])
    changes = {"a": np.array([1.0, 2]), "b": np.array([-3.0, -4])}
    line = Picture("line", np.ones(2), ends, np.array([(0, 1)]), changes)
    write_pictures(tmp_path, [line], result.rank)
    write_report(tmp_path)
    page = show(tmp_path)
    effects = page.locator("header figure").nth(1)
    effects.locator("select").select_option("b")
    assert point_at(page, effects, 0.9, 0.5) == "-4 at x = 1"
    assert effects.locator(".data").get_attribute("d").count("M") == 2
    _, picks = located("Worth", ends, [1, 3], label="", picks={"1": [1.0]}).description["series"]
    assert (picks["x"], picks["y"]) == ([1], [3])


def test_the_stored_effects_are_bounded_and_the_page_says_so(run, tmp_path, monkeypatch):
    monkeypatch.setattr(fields, "_MOST_PICTURED_VALUES", 100)
    run.result.save(tmp_path)
    (picture,) = load_pictures(tmp_path, run.result.rank)
    assert list(picture.changes) == list(run.result.ranking)[:1]
    assert "the leading 1 of the 2 parameters" in (tmp_path / "report.html").read_text("utf-8")


def test_a_folder_of_the_release_keeps_the_map_of_its_leader(show, tmp_path):
    folder = shutil.copytree(CHECKOUT / "tests/fixtures/format_1_decisions", tmp_path / "copy")
    write_report(folder)
    effects = description(show(folder).locator("header figure").nth(1))
    with np.load(folder / "pictures.npz") as stored:
        assert effects["values"] == pytest.approx(stored["change_0"], rel=1e-3)


def test_thousands_of_metres_are_kilometres_for_all_that_is_on_a_map():
    corners = np.array([(0, 0), (8e3, 0), (0, 8e3)])
    how = {"label": "", "unit": "m", "marks": [("well", (1e3, 2e3))], "picks": {"1": [3e3, 4e3]}}
    view = [[0, 0], [4e3, 5e3]]
    shown = located("", corners, [1, 2, 3], dots=corners / 2, view=view, **how).description
    assert shown["labels"] == {"x": "x (km)", "y": "y (km)"}
    assert (shown["coordinates"]["x"], shown["dots"]["y"]) == ([0, 8, 0], [0, 0, 4])
    assert (shown["marks"][0]["y"], shown["picks"][0]["x"], shown["view"]["y"]) == (2, 3, [0, 5])
    near = located("", corners, [1, 2, 3], view=[[0, 0], [500, 500]], **how).description
    assert (near["labels"]["x"], near["marks"][0]["y"]) == ("x (m)", 2000)


def test_a_field_that_is_zero_keeps_its_outline(show, tmp_path):
    made({"a": 1}).save(tmp_path)
    corners = np.array([(0, 0), (1, 0), (0, 1)], dtype=float)
    write_pictures(
        tmp_path, [Picture("plane", np.array([0, 0, 0.0]), corners, np.array([(0, 1, 2)]))]
    )
    write_report(tmp_path)
    image = figure(show(tmp_path), "plane").locator("svg image").first.get_attribute("href")
    pixels = imread(BytesIO(b64decode(image.partition(",")[2])))
    row = pixels[len(pixels) // 2]
    inside = row[row[:, 3] > 0, :3]
    assert 255 * inside[-1] == pytest.approx([40, 48, 56], abs=1)
    assert (inside[1:-1] == inside[1]).all() and (inside[1] != inside[-1]).any()

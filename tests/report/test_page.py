"""The report in a real browser."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib import colormaps

import hdsa_tape
from hdsa_tape.decisions.stored import _with_guessed_flags, migrated
from hdsa_tape.report import wording
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.field_maps import drawn_maps
from hdsa_tape.report.page import write_report
from hdsa_tape.storage.pictures import Picture, write_pictures
from support.browsing import figure, type_threshold
from support.folders import DECAY, PLATE
from support.made_results import AWKWARD, awkward, made, varied, with_field
from support.processes import main
from support.well import RADII, well

TABLES = ("effects", "set-indices")


@pytest.fixture
def report(show, tmp_path):
    def report(result, pictures=()):
        result.save(tmp_path)
        if pictures:
            write_pictures(tmp_path, pictures)
            write_report(tmp_path)
        return show(tmp_path)

    return report


def column(page, table, selector):
    return page.locator(f"#{table} {selector}").all_text_contents()


def assert_shows(page, result):
    """The tables, and the profile along a side, hold this result's numbers."""
    names, values = (column(page, "set-indices", s) for s in ("td:first-child", ".bar span"))
    shown = dict(zip(names, map(float, values), strict=True))
    assert shown == pytest.approx(result.set_indices, rel=1e-3)
    assert list(shown.values()) == sorted(shown.values(), reverse=True)
    leading = [float(value) for value in column(page, "leading-indices", ".bar span")]
    assert leading == pytest.approx([value for *_, value in result.leading(15)], rel=1e-3)
    tips = figure(page, "side, at x = 1").locator("circle title").all_text_contents()
    drawn = np.array([tip.replace("−", "-").split(": ") for tip in tips], dtype=float)
    order = np.argsort(result.locations["side"][:, 1])
    np.testing.assert_allclose(drawn[:, 0], result.locations["side"][order, 1])
    np.testing.assert_allclose(drawn[:, 1], result.indices["side"][order], rtol=1e-3)


def test_the_finding_comes_first_and_each_parameter_is_drawn_where_it_lives(report):
    result = varied()
    page = report(result)
    assert page.inner_text("h1") == "The estimate depends most on side."
    assert page.locator("h2").all_inner_texts() == [
        "The fit",
        "The ranking",
        "How far to trust this",
        "The sensitivity indices",
        "Spectrum and threshold",
        "Convergence",
        "Reproducing this run",
    ]
    assert page.locator("#trust li").all_text_contents() == result.diagnostics["findings"]
    assert_shows(page, result)
    for name, views, points in (("map", 1, 20), ("volume", 3, 30), ("list", 1, 4)):
        assert figure(page, name).locator("svg").count() == views
        assert figure(page, name).locator("circle").count() == views * points
    assert "4100500" in figure(page, "map").inner_text()  # a grid far from the origin


def test_moving_the_threshold_gives_the_indices_of_that_threshold(report):
    result = varied()
    page, ranks = report(result), []
    page.press("#threshold", "Home")
    for _ in range(int(page.get_attribute("#threshold", "max")) + 1):
        moved = result.at(float(page.input_value("#lambda")))
        assert page.inner_text("#reading").startswith(f"{moved.rank} direction")
        assert_shows(page, moved)
        assert page.inner_text("h1") == wording.headline(moved)
        assert page.inner_text(".lead").replace(" (root mean square)", "") == " ".join(
            wording.details(moved)
        )
        for place in (".alert li span", "#trust .warning"):
            assert page.locator(place).all_text_contents() == moved.diagnostics["warnings"]
        assert page.locator("#trust li").all_text_contents() == moved.diagnostics["findings"]
        ranks.append(moved.rank)
        page.press("#threshold", "ArrowRight")
    assert ranks == [10, 9, 8, 7, 6, 5, 4, 2, 1, 0]

    # Nonsense changes nothing, and below the stored eigenpairs it stops at their end.
    for typed, taken, remark in (
        ("3.3", 3.3, "keeps the same directions as 3.3"),
        ("-2", 3.3, "Type a number above 0"),
        ("", 3.3, "Type a number above 0"),
        ("1e-5", 0.1, "holds nothing below 0.1"),
        ("1e30", 1e30, "keeps the same directions"),
    ):
        type_threshold(page, typed)
        assert page.input_value("#lambda") == typed
        assert remark in page.inner_text("#typed")
        assert remark in page.inner_text("header")
        assert_shows(page, result.at(taken))
    page.click("#reset")
    assert_shows(page, result)
    assert page.is_hidden("#typed-above")


def test_the_indices_are_in_one_section(report):
    page = report(varied())
    for named in ("th:text-matches('index', 'i')", "svg text:text-matches('index')"):
        assert page.locator(named).count() == page.locator(f"#indices {named}").count() > 0
    assert "To compare parameters, use the ranking" in page.inner_text("#indices")


def test_names_stay_text(report):
    origin = {"problem": AWKWARD[0], "command": AWKWARD[1], "options": {AWKWARD[1]: AWKWARD[0]}}
    pictures = [Picture(AWKWARD[1], np.ones(1)), Picture(AWKWARD[0], np.arange(50.0))]
    page = report(replace(awkward(), provenance=origin), pictures)
    page.press("#threshold", "ArrowRight")
    assert sorted(column(page, "set-indices", "td:first-child")) == sorted(AWKWARD)
    assert set(AWKWARD) <= {key[1:] for key in page.locator(".legend span").all_text_contents()}
    assert page.inner_text("pre") == AWKWARD[1]
    assert page.locator("img, script:not([type])").count() == 1  # the page's own script
    assert page.evaluate("window.broken") is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "make, finding, movable",
    [
        (lambda: varied(lambda_min=1e4, lambda_floor=None), "inform no direction", False),
        (lambda: varied(lambda_min=1e4), "inform no direction", True),
        (lambda: varied(projected=False), "depends most on side", False),
        (lambda: varied(regularized=False), "depends most on side", False),
        (lambda: varied(max_actions=8), "depends most on side", True),
        (lambda: made({}), "No parameters", True),
        (lambda: made({"a": 3}, scales=[0]), "No parameter moves", True),
        (lambda: made({"a": 3}, scales=[1e-100]), "a moves the estimate", True),
        (lambda: made({"a": 3}, locations={"a": np.ones((3, 2))}), "a moves the estimate", True),
        (lambda: made({f"p{i}": 2 for i in range(40)}), "depends most on p", True),
    ],
    ids=[
        "rank-0",
        "above-all",
        "unprojected",
        "no-R",
        "limit",
        "no-θ",
        "zero",
        "tiny",
        "one-place",
        "many",
    ],
)
@pytest.mark.filterwarnings("ignore:The solver stopped")
def test_every_kind_of_result_has_a_page(report, make, finding, movable):
    result = make()
    page = report(result)
    assert finding in page.inner_text("h1")
    assert page.locator(".warning").all_text_contents() == result.diagnostics["warnings"]
    assert page.locator("#threshold").count() == movable
    if movable:
        page.press("#threshold", "End")
        assert page.inner_text("#reading").startswith("0 directions")


@pytest.mark.slow
def test_a_large_field_makes_a_small_page_that_keeps_its_peak(report, tmp_path):
    result = with_field(np.random.default_rng(0).random((120_000, 3)))
    page = report(result)
    assert (tmp_path / "report.html").stat().st_size < 1e6
    drawn = json.loads(figure(page, "of 120,000 entries").locator("script").text_content())
    assert max(drawn["values"][0]) == pytest.approx(result.indices["field"].max(), rel=1e-4)


def test_a_field_that_acts_on_one_side_is_drawn_along_it(report):
    points = np.array([(x, y) for x in range(6) for y in range(7)], dtype=float)
    page = report(with_field(points, acting=points[:, 0] == 5))
    assert figure(page, "field (zero elsewhere), at x = 5").locator("circle").count() == 7


def test_an_estimate_is_painted_in_the_colours_of_its_values(report):
    square = np.array([(0, 0), (1, 0), (0, 1), (1, 1)], dtype=float)
    triangles, segments = np.array([(0, 1, 2), (1, 3, 2)]), np.array([(0, 1), (2, 3)])
    cloud = np.random.default_rng(0).random((900, 3))
    pictures = [
        Picture("plane", square @ [1, 3], square, triangles),
        Picture("constant", np.full(4, 7.0), square, triangles),
        Picture("steps", np.array([2.0, 2, 1, 1]), np.array([[1.0], [2], [0], [1]]), segments),
        Picture("solid", cloud[:, 0], cloud),
        Picture("rate", np.array([0.123456789])),
    ]
    page = report(replace(made({"a": 1}), impact=None), pictures)
    colour = """async (image, [x, y]) => {
        const bitmap = Object.assign(new Image(), {src: image.getAttribute("href")});
        await bitmap.decode();
        const context = new OffscreenCanvas(bitmap.width, bitmap.height).getContext("2d");
        context.drawImage(bitmap, 0, 0);
        return [...context.getImageData(x * bitmap.width, (1 - y) * bitmap.height, 1, 1).data];
    }"""
    for x, y in ((0.1, 0.2), (0.8, 0.3), (0.4, 0.9)):
        painted = figure(page, "plane").locator("image").first.evaluate(colour, [x, y])
        expected = 255 * np.array(colormaps["viridis"]((x + 3 * y) / 4))
        assert painted == pytest.approx(expected, abs=6)
    (steps,) = json.loads(figure(page, "steps").locator("script").text_content())["series"]
    assert (steps["x"], steps["y"]) == ([0, 1, 1, 2], [1, 1, 2, 2])
    assert figure(page, "solid").locator("svg").count() == 3
    assert "0.12345679" in page.inner_text("main")


@pytest.mark.parametrize(
    "problem, captions",
    [(DECAY, []), (PLATE, ["heat", "cooling", "The estimate of m"])],
)
def test_a_run_writes_its_report_and_the_command_writes_it_again(show, tmp_path, problem, captions):
    main("run", problem, "--out", tmp_path)
    first = (tmp_path / "report.html").read_bytes()
    (tmp_path / "report.html").unlink()
    main("report", tmp_path)
    assert (tmp_path / "report.html").read_bytes() == first
    page, result = show(tmp_path), hdsa_tape.load(tmp_path)
    assert {*captions, "Eigenvalues"} <= set(page.locator("figcaption").all_inner_texts())
    assert figure(page, "Objective").locator("circle").count() == len(result.history)
    assert page.inner_text("pre") == result.provenance["command"]
    assert result.provenance["versions"]["firedrake"] in page.inner_text("main")


def test_later_commands_add_their_sections_and_a_verification_reaches_the_finding(show, tmp_path):
    main("run", DECAY, "--set", "names=awkward", "--out", tmp_path)
    main("verify", tmp_path)
    main("budget", tmp_path, "--deviation", "0.01")
    page = show(tmp_path)
    assert "Inverting again confirms" in page.inner_text("header")
    assert "The uncertainty budget" in page.locator("h2").all_inner_texts()
    assert page.locator("script:not([type])").count() == 1


def test_the_first_screen_holds_the_finding_and_two_maps_of_the_region(show, tmp_path):
    problem = hdsa_tape.build(PLATE, cells=8)
    mesh = problem.functional.controls[0].control.function_space().mesh()
    problem.region = mesh.coordinates[0] < 0.5
    hdsa_tape.invert(problem, progress=False)
    result = hdsa_tape.analyze(problem, progress=False)
    result.save(tmp_path)
    page = show(tmp_path)
    page.reload()
    maps = page.locator("header figure").all()
    assert [own.bounding_box()["y"] + own.bounding_box()["height"] < 760 for own in maps] == [1, 1]
    assert not figure(page, "Eigenvalues").is_visible()
    assert maps[0].locator(".sensor").count() == 6
    maps[0].get_by_label("Show the whole mesh").check()
    assert maps[0].locator(".sensor").count() == 9
    change = json.loads(maps[1].locator("script").text_content())
    assert np.abs(change["values"]).max() >= result.effects.largest[0] * (1 - 1e-4) > 0
    fills = [page.locator(f"#{t} .bar i").first.evaluate("e => e.style.background") for t in TABLES]
    assert len(set(fills)) == 1


def test_stations_keep_their_names(show, tmp_path):
    problem = well()
    hdsa_tape.invert(problem, progress=False)
    hdsa_tape.analyze(problem, progress=False).save(tmp_path)
    page = show(tmp_path)
    series = figure(page, "observed (dots) and modelled (lines)")
    assert [key[1:] for key in series.locator(".legend span").all_text_contents()] == sorted(RADII)
    assert series.locator("circle").count() == 16
    assert "k = 5.26e-4 ± 1.3e-5" in page.inner_text("header")


def test_a_decision_draws_a_change_or_a_signed_estimate_about_zero():
    both = [-1.0, 0.5, 2.0, 3.0]
    values = {"The corrected estimate": both, "The correction": [0, 1, 2, 3]}
    values |= {"The spread": [0, 1, 2, 3], "The estimate": [-0.1, 1, 2, 3]}
    square = {"points": [(0, 0), (1, 0), (0, 1), (1, 1)], "cells": [(0, 1, 2), (1, 3, 2)]}
    stored = {"findings": ["It moves."], "warnings": [], "theta": [], "quantities": []}
    stored["pictures"] = [{"name": "m", "values": values, **square}]
    answer = _with_guessed_flags(migrated("prediction", stored))
    maps = drawn_maps(Backdrop(made({"a": 1})), answer)
    assert [drawn.description["signed"] for drawn in maps] == [True, True, False, False]

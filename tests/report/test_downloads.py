"""Saving the report's figures and tables."""

import csv
import io
from xml.etree import ElementTree

import numpy as np
import pandas as pd
from matplotlib.image import imread

import hdsa_tape as ht
from support.browsing import figure, follow, saved, type_threshold
from support.made_results import AWKWARD, awkward

SVG = "{http://www.w3.org/2000/svg}"


def svg_of(page, shown):
    name, content = saved(page, shown.get_by_text("Save SVG"))
    assert name.endswith(".svg")
    return ElementTree.fromstring(content)


def words(svg):
    return [text.text for text in svg.iter(f"{SVG}text")]


def rows_of(page, holder):
    name, content = saved(page, holder.get_by_text("Save CSV").first)
    assert name.endswith(".csv")
    return list(csv.reader(io.StringIO(content.decode("utf-8-sig"), newline="")))


def test_a_map_saves_with_its_title_and_its_colour_bar(page):
    shown = figure(page, "The estimate of m")
    svg = svg_of(page, shown)
    on_page = shown.locator("svg text").all_text_contents()
    assert {shown.locator("figcaption").inner_text(), *filter(None, on_page)} <= set(words(svg))
    _, bar = svg.iter(f"{SVG}image")
    name, content = saved(page, shown.get_by_text("Save PNG"))
    assert name == "The-estimate-of-m.png"
    pixels = imread(io.BytesIO(content))
    scale = pixels.shape[1] / float(svg.get("width"))
    column = pixels[:, round(scale * (10 + float(bar.get("x")) + 5)), :3]
    for end in ("053061", "67001f"):  # of the diverging scale, as m has both signs
        colour = np.frombuffer(bytes.fromhex(end), np.uint8) / 255
        assert np.abs(column - colour).max(axis=1).min() < 0.03


def test_a_chart_saves_with_its_legend_and_its_threshold(page, run):
    follow(page, run.answers[0].title)
    shown = page.locator("#decision-verify figure")
    shown.locator("svg").wait_for()
    assert set(run.result.ranking) <= set(words(svg_of(page, shown)))
    page.click("nav a[href='#spectrum']")
    assert "For the threshold λ_min = 1." in words(svg_of(page, figure(page, "Eigenvalues")))


def test_a_table_saves_all_digits_at_the_threshold_shown(page, run):
    threshold = float(0.9 * run.result.eigenvalues[0])
    type_threshold(page, repr(threshold))
    header, *rows = rows_of(page, page.locator("#ranking"))
    assert header == page.locator("#ranking th").all_inner_texts()
    assert {row[0]: float(row[-1]) for row in rows} == run.result.at(threshold).ranking
    for kind, button in ((".table", "Save CSV"), ("figure", "Save SVG"), ("figure", "Save PNG")):
        assert page.locator(kind).count() == page.get_by_text(button).count()


def test_saved_names_stay_text(show, tmp_path):
    result = awkward()
    result.save(tmp_path)
    cells = ["=1+1", "@a", 'b,"c"\nd', None]
    table = pd.DataFrame({"+name": cells, "value": [-1 / 3, 1e-300, 2.0, None]})
    ht.Answer.of(result, "mine", title="Mine", notes=["So."], tables={"T": table}).save(tmp_path)
    page = show(tmp_path)
    assert rows_of(page, page.locator("#decision-mine")) == [
        ["'+name", "value"],
        ["'=1+1", repr(-1 / 3)],
        ["'@a", "1e-300"],
        ['b,"c"\nd', "2.0"],
        ["", ""],
    ]
    svg = svg_of(page, figure(page, "Set indices against"))
    assert set(AWKWARD) <= set(words(svg))
    assert not list(svg.iter(f"{SVG}script"))

"""Figures of a map and of stations, both vectors, in SI units and far from the origin."""

from itertools import pairwise, product

import firedrake as fd
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import hdsa_tape as ht
from hdsa_tape.observations.components import by_vector
from hdsa_tape.report.plotting.lettering import font_of, width_of, wrapped
from hdsa_tape.report.plotting.titles import for_paper
from support.folders import CHECKOUT

CORNER = np.array([-1.6e6, -2.8e5])
SIDES = np.array([4e4, 2e4])


@pytest.fixture(autouse=True)
def small_type():
    with matplotlib.rc_context({"font.size": 8}):
        yield


def axes():
    return Figure(figsize=(3.3, 2.4), layout="constrained").subplots()


def words(text):
    return " ".join(text.split())


def table(quantity, shares, deviation):
    places = CORNER + SIDES * np.array(shares)
    noise = deviation * np.random.default_rng(0).normal(size=places.shape)
    vx, vy = (1e-6 * np.outer(3 + np.array(shares)[:, 0], [1, 0.01]) + noise).T
    frame = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "vx (m/s)": vx, "vy (m/s)": vy})
    return ht.read_observations(
        frame,
        quantity=quantity,
        components=("vx (m/s)", "vy (m/s)"),
        unit="m/s",
        standard_deviation=deviation,
    )


@pytest.fixture(scope="module")
def result():
    mesh = fd.UnitSquareMesh(3, 3)
    places = mesh.coordinates.dat.data_with_halos
    places[:] = CORNER + SIDES * places
    space = fd.FunctionSpace(mesh, "P", 1)
    grid = list(product(np.linspace(0.1, 0.9, 5), repeat=2))
    data = table("gps", [(0.2, 0.35), (0.65, 0.6)], 1e-8) + table("map", grid, 1e-7)
    sensors = ht.Sensors(data, mesh, {"gps": None, "map": None})

    def model(z, theta):
        flow = fd.as_vector([1e-6 * (z + theta["datum"]), 1e-8 * z])
        misfit = sensors.misfit("gps", flow) + sensors.misfit("map", flow)
        return misfit, fd.assemble((z - 3) ** 2 / SIDES.prod() * fd.dx)

    problem = ht.InverseProblem.from_function(
        model,
        fd.Function(space),
        {"datum": fd.Constant(0.0)},
        deviations={"datum": 0.1},
        mesh_unit="m",
    )
    ht.invert(problem, progress=False)
    return ht.analyze(problem, trial=False, progress=False)


@pytest.mark.parametrize(
    ("quantity", "shown", "count"),
    [(None, "map", 50), ("GPS", "gps", 4), ("map_y", "map_y", 25)],
)
def test_the_fit_says_which_readings_it_shows(result, quantity, shown, count):
    ax = result.plot(axes(), kind="fit", quantity=quantity)
    points = np.vstack([line.get_xydata() for line in ax.lines[:-1]])
    assert len(points) == count
    deviation = 1e-8 if shown == "gps" else 1e-7
    start, _, end = words(ax.get_title()).partition(": χ² = ")
    assert start == f"The fit to {shown} ({count} of 54 readings)"
    assert float(end.split()[0]) == pytest.approx(
        np.mean(np.diff(points) ** 2) / deviation**2, 0.05
    )
    assert words(ax.get_xlabel()) == f"modelled {shown} (m/s)"


def test_the_residuals_are_of_the_most_readings_or_of_a_vector(result):
    assert result.plot(axes(), kind="residuals").get_title() == "Residuals of map_x"
    ax = result.plot(axes(), kind="residuals", quantity="gps")
    assert words(ax.get_title()) == "Residuals of gps, the largest at each place"
    assert len(ax.collections[0].get_array()) == 4


def test_only_whole_vectors_are_gathered():
    names = ["u_y", "flux_x", "u_x", "v", "v_x", "v_y"]
    assert by_vector(names) == {"u": ["u_x", "u_y"]} | {n: [n] for n in names if n[0] != "u"}


@pytest.mark.parametrize("kind", ["estimate", "effect", "fit", "residuals"])
def test_long_numbers_stand_apart_and_carry_their_own_power(result, kind):
    ax = result.plot(axes(), kind=kind)
    ax.figure.draw_without_rendering()
    low, high = ax.get_xlim()
    labels = [own for own in ax.get_xticklabels() if low <= own.get_position()[0] <= high]
    boxes = [label.get_window_extent() for label in labels]
    assert len(boxes) >= 2
    assert all(left.x1 + 3 < right.x0 for left, right in pairwise(boxes))
    assert not ax.xaxis.get_offset_text().get_text()
    assert ("10^{-6}" in labels[-1].get_text()) == (kind == "fit")


def test_a_label_breaks_before_its_unit():
    font = font_of("font.size")
    width = 1.1 * width_of("(Pa (s/m)^(1/3))", font)
    assert wrapped("C here (Pa (s/m)^(1/3))", font, width) == "C here\n(Pa (s/m)^(1/3))"


def test_the_influence_opens_on_the_sensors_of_its_sentence(result):
    answer = ht.influence(result)
    assert "The map_x sensor" in str(answer)
    assert "each map_x sensor" in words(answer.plot(axes()).get_title())


def test_the_placement_of_a_vector_names_it_and_marks_its_picks(result):
    candidates = table("gps", [(0.1, 0.1), (0.5, 0.9), (0.9, 0.2)], 1e-8)
    ax = ht.place_sensors(result, candidates, 2).plot(axes())
    assert words(ax.get_title()) == "What measuring gps is worth as the first pick"
    assert [text.get_text() for text in ax.texts] == ["1", "2"]


def test_a_title_does_without_theta_and_is_found_by_either_wording(result):
    answer = ht.budget(result)
    (key,) = (title for title in answer.tables if "that θ gives" in title)
    for title in key, "the fixed inputs give":
        drawn = words(answer.plot(axes(), title=title).get_title())
        assert drawn == key.replace("θ gives", "the fixed inputs give")
    assert for_paper("mine", key) == key
    assert for_paper("budget", "What measuring gains for θ") == "What measuring gains for θ"


def test_the_tables_of_a_stored_study_are_drawn_with_words_that_stand_alone():
    stored = ht.load(CHECKOUT / "tests/fixtures/format_1_decisions")
    ax = stored.plot(axes(), kind="discrepancy", title="The leading mode of that")
    assert "model error" in words(ax.get_title())
    ax = stored.plot(axes(), kind="weight", title="leading parameters")
    assert words(ax.get_title()).startswith("The effect of source")
    assert all(bar.get_width() > 0 for bar in ax.patches)


def test_a_label_is_not_cut_off_where_the_keys_take_the_height(result):
    curves = [ht.Series([0, 1], [0, i], f"a rather long name of a curve, {i}") for i in range(6)]
    chart = ht.Chart("Curves", curves, "x", "rms change of the log friction")
    ax = ht.Answer.of(result, "mine", title="Mine", notes=["So."], figures=[chart]).plot(axes())
    ax.figure.draw_without_rendering()
    assert ax.yaxis.label.get_window_extent().y1 <= ax.figure.bbox.y1


@pytest.mark.slow
def test_the_mixing_of_chains_is_drawn_though_it_has_only_counts(result):
    ax = ht.sample_posterior(result, 400, progress=False).plot(axes(), title="have mixed")
    assert ax.get_xlabel() == "Effective samples in the tails"
    assert all(bar.get_width() > 0 for bar in ax.patches)

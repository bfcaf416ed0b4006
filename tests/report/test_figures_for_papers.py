"""What `plot` draws, against closed forms, and whether it fits a journal's column."""

import io
import pickle
import re
import shutil
import subprocess
from dataclasses import replace
from itertools import combinations

import firedrake as fd
import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import hdsa_tape as ht
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.report import answer_html, indices_section
from hdsa_tape.report.backdrop import Backdrop
from hdsa_tape.report.plotting import maps
from hdsa_tape.report.sheets import Sheet, as_field, for_page
from hdsa_tape.storage import thinning
from hdsa_tape.storage.maps import result_maps
from hdsa_tape.storage.pictures import load_pictures
from support.folders import CHECKOUT
from support.processes import python
from support.well import well

SIDE = 40e3
COLUMN = 85 / 25.4, 2.6
LABEL = "the $cost_of$ 5% ice"


def analysed(problem):
    ht.invert(problem, progress=False)
    return ht.analyze(problem, trial=False, progress=False)


def graded():
    """Return a result on a square of 40 km whose cells grow towards its far corner.

    J = 3/2 (z̄ + mean(g a) + mean(g b on y = 0) + c − 1)² + ½ mean(z²), with g = 1 + x/L. So z is
    the constant ¾, and a rise of any of the three other terms lowers it by ¾ of that. The
    quantity is mean(z − g a).
    """
    mesh = fd.UnitSquareMesh(8, 8)
    places = mesh.coordinates.dat.data_with_halos
    places[:] = SIDE * (places + places**2) / 2
    space = fd.FunctionSpace(mesh, "P", 1)
    g = 1 + fd.SpatialCoordinate(mesh)[0] / SIDE

    def model(z, theta):
        inside = fd.assemble((z + g * theta["a"] + theta["c"]) / SIDE**2 * fd.dx)
        gap = inside + fd.assemble(g * theta["b"] / SIDE * fd.ds(3)) - 1
        left = fd.assemble((z - g * theta["a"]) / SIDE**2 * fd.dx)
        return 1.5 * gap**2, fd.assemble(z**2 / (2 * SIDE**2) * fd.dx), {"left": left}

    number = fd.Function(fd.FunctionSpace(mesh, "R", 0))
    parameters = {"a": fd.Function(space), "b": fd.Function(space)}
    problem = ht.InverseProblem.from_function(
        model,
        fd.Function(space, name="m"),
        parameters | {"c": ht.Parameter(number, label=LABEL)},
        deviations={"a": 0.1, "b": 0.1, "c": 0.2},
        labels="the softness",
        units="Pa",
        mesh_unit="m",
    )
    return analysed(problem)


def given(mesh, expression):
    """Return a result whose estimate is half of an expression of the coordinates."""
    space = fd.FunctionSpace(mesh, "P", 1)
    target = fd.Function(space).interpolate(expression(*fd.SpatialCoordinate(mesh)))

    def model(z, theta):
        gap = fd.assemble((z - theta["c"] * target) ** 2 * fd.dx)
        return gap, fd.assemble(z**2 * fd.dx)

    number = fd.Function(fd.FunctionSpace(mesh, "R", 0), val=1.0)
    return analysed(ht.InverseProblem.from_function(model, fd.Function(space), {"c": number}))


@pytest.fixture(scope="module")
def live():
    return graded()


@pytest.fixture(scope="module")
def loaded(live, tmp_path_factory):
    folder = tmp_path_factory.mktemp("graded")
    live.save(folder)
    return ht.load(folder)


@pytest.fixture(params=["live", "loaded"])
def result(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def numbers():
    return analysed(well())


def axes():
    return Figure(figsize=COLUMN, layout="constrained").subplots()


def words(text):
    return " ".join(text.split())


def painted(ax):
    """Return the corners of a map's triangles, their values, and the label of its bar."""
    mesh = ax.collections[0]
    grid = mesh._triangulation
    label = mesh.colorbar.ax.get_ylabel() or mesh.colorbar.ax.get_xlabel()
    return grid.x, grid.y, np.array(mesh.get_array()), words(label)


def test_the_estimate_has_kilometres_its_unit_and_one_sign(result):
    ax = result.plot(axes(), kind="estimate")
    *_, values, label = painted(ax)
    assert values == pytest.approx(0.75)
    assert (label, ax.get_xlabel(), ax.get_aspect()) == ("softness (Pa)", "x (km)", 1)
    assert ax.get_xlim() == pytest.approx((0, 40))
    assert ax.collections[0].get_cmap().name == "viridis"


def test_a_mesh_of_unknown_unit_keeps_its_coordinates(loaded):
    ax = replace(loaded, impact=replace(loaded.impact, mesh_unit=None)).plot(
        axes(), kind="estimate"
    )
    assert (ax.get_xlabel(), ax.get_xlim()) == ("x", pytest.approx((0, SIDE)))


def test_a_stretched_map_says_so():
    ax = axes()
    sheet = Sheet(np.array([[0.0, 0], [20, 0], [0, 1]]), np.arange(3.0), np.array([[0, 1, 2]]))
    maps.plot_sheet(ax, sheet, maps.Look("A section", "speed"))
    assert ax.get_ylabel() == "y, stretched"


def test_an_effect_diverges_only_if_it_has_a_sign(result):
    ax = result.plot(axes(), kind="effect", parameter="c")
    assert painted(ax)[2] == pytest.approx(-0.75 * 0.2)
    assert ax.collections[0].get_clim() == pytest.approx((-0.15, 0.15))
    assert LABEL in words(ax.get_title())
    ax = result.plot(axes(), kind="effect", parameter="a")
    assert painted(ax)[3] == "standard deviation of softness (Pa)"
    assert ax.collections[0].get_cmap().name == "viridis"


def test_the_user_sets_the_colours(result):
    image = result.plot(axes(), kind="effect", parameter="c", cmap="PuOr", vmax=0.1).collections[0]
    assert (image.get_cmap().name, image.get_clim()) == ("PuOr", (-0.1, 0.1))
    assert image.colorbar.extend == "min"


def test_a_sensitivity_does_not_show_the_sizes_of_the_cells(result):
    x, _, values, label = painted(result.plot(axes(), kind="sensitivity", parameter="a"))
    assert label == "index per km²"
    # The norm of a constant is L times it. A node's value is g's mean over its cells.
    assert values == pytest.approx(0.75 * SIDE * (1 + x / 40) / 40**2, rel=0.05)
    assert np.ptp(np.log(result.indices["a"])) > np.log(10)


def test_a_field_on_the_boundary_is_a_line(result):
    ax = result.plot(axes(), kind="sensitivity", parameter="b")
    x, values = ax.lines[0].get_data()
    assert (len(x), ax.get_ylabel()) == (9, "index per km")
    assert values == pytest.approx(0.75 * SIDE * (1 + x / 40) / 40, rel=0.05)


def test_the_report_shows_the_same_fields(loaded):
    blocks = indices_section.section(Backdrop(loaded), [loaded], "").blocks
    drawn = {own.title[0]: own.description for own in blocks if hasattr(own, "description")}
    x = np.array(drawn["a"]["coordinates"]["x"])
    assert (len(drawn["a"]["cells"]), drawn["a"]["label"]) == (3 * 128, "index per km²")
    assert drawn["a"]["values"] == pytest.approx(1e6 * 0.75 * (1 + x / 40) / SIDE, rel=0.05)
    assert (drawn["b"]["ylabel"], drawn["b"]["series"][0]["style"]) == ("index per km", "line")


def test_a_forecasts_derivative_does_not_show_them_either(live, tmp_path):
    answer = ht.forecast(live)
    ax = answer.plot(axes(), number=1)
    x, _, values, label = painted(ax)
    assert (words(ax.get_title()), label) == ("The total derivative of left by a", "dQ/dθ per km²")
    assert values == pytest.approx(-1.75 * (1 + x / 40) / 40**2, rel=0.05)
    x, values = answer.plot(axes()).lines[0].get_data()
    assert values == pytest.approx(-0.75 * (1 + x / 40) / 40, rel=0.05)
    live.save(tmp_path)
    answer.save(tmp_path)
    stored = ht.load(tmp_path)
    shown = answer_html.section(Backdrop(stored), "forecast", read_answers(tmp_path)["forecast"])
    line, area = (own.description for own in shown.blocks if hasattr(own, "description"))
    x = np.array(area["coordinates"]["x"])
    assert area["values"] == pytest.approx(-1.75 * (1 + x / 40) / 40**2, rel=0.05)
    assert (area["label"], line["ylabel"]) == ("dQ/dθ per km²", "dQ/dθ per km")
    for source in answer, stored:
        grid = source.to_xarray(SIDE / 10)["forecast_total_derivative_of_left_by_a"]
        np.testing.assert_allclose(grid / (1 + grid.x / SIDE), -1.75 / SIDE**2, rtol=0.05)


@pytest.mark.slow
def test_a_marginal_maps_what_the_data_say_of_a_field(live):
    answer = ht.marginalize(live, peak=True, progress=False)
    ax = answer.plot(axes(), title="data make to a")
    _, _, values, label = painted(ax)
    assert label == "change in a"
    assert np.sort(values[:81]) == pytest.approx(np.sort(answer.theta["a"]))
    assert answer.plot(axes(), number=3).patches, "its first table keeps its number"


def on_a_face(mesh, degree, measure):
    """Return the derivative of Q = z + ∫(1 + x) b over a face, with z = 0, by the field b."""
    weight = 1 + fd.SpatialCoordinate(mesh)[0]

    def model(z, theta):
        mean = fd.assemble(z * fd.dx)
        return (
            mean**2,
            fd.assemble(z**2 * fd.dx),
            {"Q": mean + fd.assemble(weight * theta["b"] * measure)},
        )

    b = fd.Function(fd.FunctionSpace(mesh, "P", degree))
    z = fd.Function(fd.FunctionSpace(mesh, "P", 1))
    return ht.forecast(analysed(ht.InverseProblem.from_function(model, z, {"b": b})))


@pytest.mark.slow
@pytest.mark.parametrize("is_extruded", [False, True])
def test_a_field_on_a_face_is_per_area(is_extruded):
    if is_extruded:
        mesh = fd.ExtrudedMesh(fd.UnitSquareMesh(6, 2), 3, layer_height=0.1)
        answer = on_a_face(mesh, 2, fd.ds_v(3))
    else:
        answer = on_a_face(fd.BoxMesh(6, 3, 2, 1, 1, 0.3), 1, fd.ds(3))
    ax = answer.plot(axes())
    x, _, values, label = painted(ax)
    assert label == "dQ/dθ per unit of area"
    assert words(ax.get_title()).endswith("on the boundary, at y = 0")
    assert values == pytest.approx(1 + x, rel=0.09)


def test_the_report_draws_a_mesh_beyond_its_limit_as_a_field(live, tmp_path, monkeypatch):
    monkeypatch.setattr(thinning, "LIMIT", 50)
    live.save(tmp_path)
    ht.Answer.of(live, "mine", title="Mine", notes=["So."], maps={"Up": live.estimate}).save(
        tmp_path
    )
    (sample,) = load_pictures(tmp_path, live.rank)
    grid = as_field(ht.load(tmp_path), sample)
    assert sample.cells is None and len(grid.cells)
    assert grid.changes["c"] == pytest.approx(np.full(len(grid.points), -0.15))
    assert "sample points" not in (tmp_path / "report.html").read_text("utf-8")


def test_the_bars_have_labels_and_the_unit(live):
    ax = live.plot(axes(), kind="effects")
    assert words(ax.get_xlabel()) == "rms change in softness (Pa)"
    assert words(ax.get_yticklabels()[0].get_text()) == LABEL.removeprefix("the ")
    assert ax.patches[0].get_width() == pytest.approx(0.15)


@pytest.mark.slow
def test_the_outline_has_the_hole_and_a_dense_field_stays_one(monkeypatch):
    monkeypatch.setattr(maps, "MOST_VECTORS", 100)
    ring = given(fd.AnnulusMesh(2, 1, nr=2, nt=32), lambda x, y: x)
    ax = ring.plot(axes(), kind="estimate")
    field, outline = ax.collections
    x, _, values, _ = painted(ax)
    assert values == pytest.approx(x / 2, abs=1e-6)
    assert field.get_rasterized() and not outline.get_rasterized()
    assert field.get_cmap().name == "RdBu_r"
    radii = np.linalg.norm(np.concatenate(outline.get_segments()), axis=1)
    assert set(radii.round(1)) == {1, 2}
    coarser = for_page(result_maps(ring)[0], None, 300)
    assert len(coarser.cells) <= 300
    assert coarser.values == pytest.approx(coarser.points[:, 0] / 2, abs=1e-6)


@pytest.mark.slow
def test_a_volume_is_sliced(tmp_path):
    cube = given(fd.UnitCubeMesh(2, 2, 2), lambda x, y, z: 2 * x + 4 * y + 1 - abs(2 * z - 1))
    ax = cube.plot(axes(), kind="estimate", slice={"y": 0.3})
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    assert ax.get_title().endswith("at y = 0.3")
    image = ax.images[0].get_array()
    x, z = np.meshgrid(*[(np.arange(len(image)) + 0.5) / len(image)] * 2)
    np.testing.assert_allclose(image, x + 0.6 + 0.5 - abs(z - 0.5), atol=1e-6)
    assert [*ax.get_xlim(), *ax.get_ylim()] == pytest.approx([0, 1, 0, 1])
    z, values = cube.plot(axes(), kind="estimate", slice={"x": 1, "y": 0}).lines[0].get_data()
    np.testing.assert_allclose(values, 1.5 - abs(z - 0.5), atol=1e-6)
    with pytest.raises(ht.InputError, match="from 0 to 1"):
        cube.plot(axes(), kind="estimate", slice={"z": 2})
    peak = np.isclose(cube.estimate.function_space().mesh().coordinates.dat.data_ro, 0.5).all(1)
    answer = ht.Answer.of(cube, "mine", title="Mine", notes=["So."], maps={"Peak": 1.0 * peak})
    assert answer.plot(axes()).get_title() == "Peak, at z = 0.5"
    cube.save(tmp_path)
    answer.save(tmp_path)
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Peak, at z = 0.5" in page and "sample points" not in page


def test_numbers_are_points_with_their_errors(numbers):
    value, error = numbers.estimates.loc["k", ["value", "standard_error"]]
    (bar,) = numbers.plot(axes(), kind="estimate", control="k").collections[0].get_segments()
    assert bar[:, 0] == pytest.approx([value - error, value + error])
    # Numbers of unlike kinds share no axis but that of shares.
    bar, _ = numbers.plot(axes(), kind="estimate").collections[0].get_segments()
    assert bar[1, 0] == pytest.approx(100 * error / value)
    # The data fix k b, so a tenth more of b takes a tenth off k.
    ax = numbers.plot(axes(), kind="effect", parameter="b", control="k")
    assert ax.patches[0].get_width() == pytest.approx(-0.1 * value)


def test_the_fit_and_the_residuals_are_the_readings(numbers, run):
    table = numbers.fit.residuals
    drawn = numbers.plot(axes(), kind="fit").lines[0].get_xydata()
    np.testing.assert_array_equal(drawn, table[["modelled", "observed"]])
    near = numbers.plot(axes(), kind="residuals").lines[1].get_xydata()
    np.testing.assert_array_equal(near, table[table.station == "near"][["time", "residual"]])
    dots = run.result.plot(axes(), kind="residuals").collections[0]
    drawn = np.column_stack([dots.get_offsets(), dots.get_array()]).tolist()
    assert sorted(drawn) == sorted(run.result.fit.residuals[["x", "y", "residual"]].values.tolist())


def require_legible(figure):
    """Require that no two texts overlap, and that all lie within the figure."""
    figure.draw_without_rendering()
    texts = []
    for ax in figure.axes:
        texts += [ax.title, *(ax.get_legend().get_texts() if ax.get_legend() else ())]
        for k, axis in enumerate((ax.xaxis, ax.yaxis)):
            low, high = sorted(axis.get_view_interval())
            ticks = [own for own in axis.get_ticklabels() if low <= own.get_position()[k] <= high]
            texts += [axis.label, *ticks]
    boxes = [(own.get_text(), own.get_window_extent()) for own in texts if own.get_text()]
    for text, box in boxes:
        assert all(figure.bbox.contains(*corner) for corner in box.corners()), text
    for (first, one), (second, other) in combinations(boxes, 2):
        assert not one.overlaps(other), (first, second)


@pytest.mark.parametrize("size", [pytest.param(7, marks=pytest.mark.slow), 9])
def test_a_page_of_columns_is_legible_and_vector(loaded, numbers, run, size):
    with matplotlib.rc_context({"font.size": size}):
        before = dict(matplotlib.rcParams)
        figure = Figure(figsize=(2 * COLUMN[0], 4 * COLUMN[1]), layout="constrained")
        panels = figure.subplots(4, 2).ravel()
        for ax, kind in zip(panels, ("effect", "sensitivity", "effects"), strict=False):
            loaded.plot(ax, kind=kind)
        for ax, kind in zip(panels[3:], ("estimate", "fit", "residuals"), strict=False):
            numbers.plot(ax, kind=kind)
        run.answers[1].plot(panels[6], title="standard deviations")
        run.answers[2].plot(panels[7])
        require_legible(figure)
        assert dict(matplotlib.rcParams) == before
        assert panels[0].xaxis.label.get_fontsize() == size
        bar = panels[0].collections[0].colorbar.ax
        assert bar.bbox.intervaly == pytest.approx(panels[0].bbox.intervaly)
        file = io.BytesIO()
        pickle.loads(pickle.dumps(figure)).savefig(file, format="pdf")
    assert file.tell() < 200_000
    assert b"/Subtype /Image" not in file.getvalue()


def test_an_answer_finds_a_figure_by_its_title(live):
    given_maps = {"Up": live.estimate, "Up again": live.estimate, "Down again": live.estimate}
    answer = ht.Answer.of(live, "mine", title="Mine", notes=["So."], maps=given_maps)
    assert answer.plot(axes(), title="Up").get_title() == "Up"
    assert answer.plot(axes(), title="down").get_title() == "Down again"
    with pytest.raises(ht.InputError, match=r"Several.*\n  1: Up again\n  2: Down again"):
        answer.plot(axes(), title="again")
    with pytest.raises(ht.InputError, match=r"no figure.*\n  0: Up"):
        answer.plot(axes(), title="sideways")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "effect", "parameter": "d"}, "no parameter 'd'.*'c'"),
        ({"kind": "estimate", "control": "d"}, "no control 'd'.*'m'"),
        ({"kind": "sensitivity", "parameter": "c"}, "one number"),
        ({"kind": "fit"}, "Sensors"),
        ({"parameter": "c"}, "does not apply to kind='indices'"),
        ({"kind": "estimate", "slice": {"z": 0}}, "only x and y"),
        ({"kind": "estimate", "vmin": 1, "vmax": 0}, "less than"),
    ],
)
def test_what_cannot_be_drawn_is_refused(loaded, arguments, message):
    with pytest.raises(ht.InputError, match=message):
        loaded.plot(axes(), **arguments)


def test_a_folder_has_no_effect_for_another_threshold(loaded):
    with pytest.raises(ht.InputError, match="own threshold alone"):
        loaded.at(rank=0).plot(axes(), kind="effect")


def test_a_folder_of_the_release_is_drawn_from_its_pictures():
    folder = CHECKOUT / "tests/fixtures/format_1_decisions"
    with np.load(folder / "pictures.npz") as stored:
        for kind, key in ("estimate", "values_0"), ("effect", "change_0"):
            values = painted(ht.load(folder).plot(axes(), kind=kind))[2]
            assert np.sort(values[: len(stored[key])]) == pytest.approx(np.sort(stored[key]))


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_tables_compile_as_they_are(live, numbers, run, tmp_path):
    awkward = live.effects.assign(
        unit="ln(B/B₀), kg m⁻³ ± 5% <a_b> #& Δθ", range=[(0.12345, 2)] * 3
    )
    awkward.to_latex(
        tmp_path / "table.tex", float_format="%.3g", column_format="l|" * awkward.shape[1]
    )
    body = (tmp_path / "table.tex").read_text("utf-8")
    assert "0.123 to 2" in body and r"5\% \ensuremath{<}a\_b" in body
    tables = [table for answer in run.answers for table in answer.tables.values()]
    body += "\n".join(table.to_latex() for table in (numbers.estimates, *tables))
    assert not re.search(r"\b(nan|None)\b", body)
    assert pickle.loads(pickle.dumps(awkward)).to_latex() == awkward.to_latex(escape=False)
    page = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "page.tex").write_text(page, "utf-8")
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "page"], cwd=tmp_path, capture_output=True, check=False
    )
    assert done.returncode == 0, done.stdout[-1000:]


@pytest.mark.slow
def test_each_of_two_ranks_draws_the_whole_field():
    python(__file__, ranks=2)


if __name__ == "__main__":
    shared = graded()
    test_the_estimate_has_kilometres_its_unit_and_one_sign(shared)
    test_an_effect_diverges_only_if_it_has_a_sign(shared)
    test_a_field_on_the_boundary_is_a_line(shared)
    x, _, slopes, _ = painted(ht.forecast(shared).plot(axes(), number=1))
    assert slopes == pytest.approx(-1.75 * (1 + x / 40) / 40**2, rel=0.05)
    cut = shared.plot(axes(), kind="sensitivity", parameter="a", slice={"y": SIDE / 2}).lines[0]
    assert cut.get_ydata() == pytest.approx(0.75 * SIDE * (1 + cut.get_xdata() / 40) / 40**2, 0.05)

"""A map is the finite element function itself, live and loaded."""

import firedrake as fd
import numpy as np
import pytest

from hdsa_tape import Answer, ControlMap, InverseProblem, analyze, load
from hdsa_tape.decisions.stored import read_answers
from hdsa_tape.storage.field_map import Map
from hdsa_tape.storage.live_field import LiveField
from hdsa_tape.storage.maps import informed_maps, result_maps, stored_answer_maps, why_missing
from hdsa_tape.storage.pictures import load_pictures
from support import mapped
from support.processes import python


def bent(mesh, degree=1):
    x, y = fd.SpatialCoordinate(mesh)
    places = fd.Function(fd.VectorFunctionSpace(mesh, "CG", degree))
    return fd.Mesh(places.interpolate(fd.as_vector([x * (1 + 0.4 * y), y + 0.3 * x**2])))


def square(**options):
    return fd.UnitSquareMesh(3, 2, **options)


def slow(make):
    return pytest.param(make, marks=pytest.mark.slow)


SPACES = {
    "CG2": lambda: fd.FunctionSpace(square(), "CG", 2),
    "DG0": lambda: fd.FunctionSpace(square(), "DG", 0),
    "vector": lambda: fd.VectorFunctionSpace(square(), "CG", 1),
    "quadrilaterals": slow(lambda: fd.FunctionSpace(bent(square(quadrilateral=True)), "CG", 2)),
    "curved": slow(lambda: fd.FunctionSpace(bent(square(), 2), "DG", 1)),
    "RT": slow(lambda: fd.FunctionSpace(square(), "RT", 2)),
    "interval": slow(lambda: fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 3)),
    "tetrahedra": slow(lambda: fd.FunctionSpace(fd.UnitCubeMesh(2, 1, 2), "CG", 2)),
    "hexahedra": slow(lambda: fd.FunctionSpace(fd.UnitCubeMesh(2, 1, 2, hexahedral=True), "Q", 2)),
    "prisms": slow(
        lambda: fd.FunctionSpace(fd.ExtrudedMesh(square(), 3), "CG", 1, vfamily="DG", vdegree=2)
    ),
    "columns": slow(
        lambda: fd.FunctionSpace(fd.ExtrudedMesh(square(), 2), "CG", 2, vfamily="R", vdegree=0)
    ),
}


def map_of(function):
    field = LiveField(function, slice(None), {})
    values = field.nodal(function.dat.data_ro.ravel())
    return Map(
        **dict.fromkeys(["kind", "title", "control", "label"], ""),
        shape=field.shape,
        find_domain=lambda: field.domain,
        find_values=lambda: [values],
    )


@pytest.mark.parametrize("make", SPACES.values(), ids=SPACES)
def test_a_map_has_the_functions_own_values(make):
    function = fd.Function(make())
    random = np.random.default_rng(1)
    function.dat.data_wo[...] = random.normal(size=function.dat.data_ro.shape)
    drawn = map_of(function)
    points = random.uniform(-0.1, 1.3, (150, drawn.domain.dimension))
    expected = mapped.own_values(function, points)
    assert 0.1 < np.isnan(expected).mean() < 0.9
    np.testing.assert_allclose(drawn.sample(points), expected, atol=1e-8)


@pytest.fixture(scope="module")
def result():
    return mapped.analysed()


@pytest.fixture(scope="module")
def folder(result, tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "run"
    result.save(path)
    return path


def by_name(result):
    return {(entry.kind, entry.parameter): entry for entry in result_maps(result)}


def test_the_estimate_is_nan_outside_the_mesh_and_in_its_hole(folder):
    points = mapped.scattered()
    expected = np.where(mapped.is_on_mesh(*points.T), mapped.bed(*points.T), np.nan)
    np.testing.assert_allclose(result_maps(load(folder))[0].sample(points), expected, rtol=1e-11)


def test_the_cells_for_drawing_cover_the_mesh_and_its_outline_has_the_hole(result):
    drawn = result_maps(result)[0].tessellation()
    corners = drawn.points[drawn.cells]
    assert abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2 == pytest.approx(23e6)
    assert drawn.values[:, 0] == pytest.approx(mapped.bed(*drawn.points.T))
    assert np.linalg.norm(np.diff(drawn.outline, axis=1), axis=2).sum() == pytest.approx(24e3)


@pytest.mark.parametrize("rank", [None, 5])
def test_an_effect_is_the_one_that_the_table_states(result, rank):
    result = result.at(rank=rank) if rank else result
    maps = by_name(result)
    stated = result.effects.set_index("parameter")
    assert abs(maps["effect", "lift"].values[0]).max() == pytest.approx(
        stated.whole_largest["lift"]
    )
    points = mapped.scattered()
    expected = 2 * mapped.own_values(result.change("lift"), points)
    informed = {entry.parameter: entry for entry in informed_maps(result)}
    np.testing.assert_allclose(informed["lift"].sample(points), expected, atol=1e-6)
    for name, entry in informed.items():
        assert abs(entry.values[0]).max() == pytest.approx(stated.largest[name])
    assert maps["effect", "lift"].signed and maps["effect", "error"].deviation


def test_a_folder_has_the_same_maps_as_the_result_and_as_the_report(result, folder):
    points = mapped.scattered()
    loaded = by_name(load(folder))
    assert list(loaded) == list(by_name(result))
    for key, live in by_name(result).items():
        assert (loaded[key].title, loaded[key].unit) == (live.title, live.unit)
        np.testing.assert_array_equal(loaded[key].sample(points), live.sample(points))
    (picture,) = load_pictures(folder, result.rank)
    for name, change in picture.changes.items():
        assert loaded["effect", name].sample(picture.points) == pytest.approx(change)


def test_a_folder_gives_no_effect_for_another_threshold(folder):
    other = load(folder).at(rank=5)
    assert list(by_name(other)) == [("estimate", None)]
    assert "own threshold alone" in why_missing(other)


def test_an_answer_stores_what_its_maps_are(result, folder):
    maps = {
        "Spread of mine": ControlMap(result.estimate, deviation=True),
        "The standard deviation, less mine": ControlMap(result.estimate, True, unit="m/year"),
    }
    Answer.of(result, "mine", title="Mine", notes=["Fine."], maps=maps).save(folder)
    stored = stored_answer_maps(load(folder), "mine", read_answers(folder)["mine"])
    found = [(entry.signed, entry.deviation, entry.unit) for entry in stored]
    assert found == [(False, True, "m"), (True, False, "m/year")]


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_sensitivity_does_not_show_the_size_of_the_cells(degree):
    """The estimate is ∫(1 + x) θ, whose density is 1 + x."""
    mesh = fd.UnitSquareMesh(12, 12)
    mesh.coordinates.dat.data[:, 0] **= 1.5
    x, _ = fd.SpatialCoordinate(mesh)

    def model(z, theta):
        return (z - fd.assemble((1 + x) * theta["source"] * fd.dx)) ** 2, None

    source = fd.Function(fd.FunctionSpace(mesh, "CG", degree))
    (found,) = result_maps(analyze(InverseProblem.from_function(model, 0.0, {"source": source})))
    points = np.random.default_rng(0).uniform(0, 1, (50, 2))
    assert found.sample(points) == pytest.approx(1 + points[:, 0], rel=0.03)


@pytest.mark.slow
def test_a_sensitivity_does_not_show_where_the_ranks_meet(tmp_path):
    """The corners of a quadratic have no share of the area, and take their cells' density."""
    script = "from support import mapped; mapped.of_a_quadratic().save('run')"
    python("-c", script, ranks=2, cwd=tmp_path)
    (on_two,) = result_maps(load(tmp_path / "run"))
    (on_one,) = result_maps(mapped.of_a_quadratic())
    points = np.random.default_rng(0).uniform(0, 1, (200, 2))
    np.testing.assert_allclose(on_two.sample(points), on_one.sample(points), rtol=1e-8)


@pytest.mark.slow
def test_mixed_controls_on_two_meshes_each_have_their_worst_effect(tmp_path):
    plane, line = square(), fd.UnitIntervalMesh(5)
    spaces = [fd.FunctionSpace(plane, "R", 0), fd.VectorFunctionSpace(plane, "CG", 1)]
    mixed = fd.Function(fd.MixedFunctionSpace(spaces[::-1]), name="pair")
    profile = fd.Function(fd.FunctionSpace(line, "DG", 0), name="profile")
    place, (s,) = fd.SpatialCoordinate(plane), fd.SpatialCoordinate(line)

    def model(z, theta):
        flow, level = fd.split(z[0])
        a, b = theta["ab"]
        misfit = fd.assemble(((flow - (1 + a) * place) ** 2 + (level - 1) ** 2) * fd.dx)
        return misfit + fd.assemble((z[1] - 3 * b * s) ** 2 * fd.dx), None

    mixed.sub(0).interpolate(place)
    mixed.sub(1).assign(1)
    problem = InverseProblem.from_function(model, [mixed, profile], {"ab": fd.Constant([0.0, 0.0])})
    analyze(problem).save(tmp_path)
    maps = {(m.kind, m.control): m for m in result_maps(load(tmp_path))}
    assert maps["estimate", "pair[0]"].sample([[0.2, 0.7]])[0] == pytest.approx([0.2, 0.7])
    assert abs(maps["effect", "pair[0]"].sample([[0.2, 0.7]])[0]) == pytest.approx([0.2, 0.7])
    assert abs(maps["effect", "profile"].sample([[0.45]])) == pytest.approx([1.5])


@pytest.mark.slow
def test_a_parameter_at_quadrature_points_has_an_effect_and_no_map_of_its_own(tmp_path):
    mesh = square()
    points = fd.FiniteElement("Quadrature", fd.triangle, 2, quad_scheme="default")

    def model(z, theta):
        return fd.assemble((z - theta["load"]) ** 2 * fd.dx(degree=2)), None

    start, load_ = (fd.Function(fd.FunctionSpace(mesh, *own)) for own in (["CG", 1], [points]))
    analyze(InverseProblem.from_function(model, start, {"load": load_})).save(tmp_path)
    assert list(by_name(load(tmp_path))) == [("estimate", None), ("effect", "load")]

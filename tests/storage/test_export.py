"""Exported maps, read back by rasterio and xarray, against closed forms and Firedrake."""

import json
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import firedrake as fd
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from hdsa_tape import (
    Answer,
    ControlMap,
    InputError,
    InverseProblem,
    Note,
    analyze,
    load,
    posterior,
    read_observations,
)
from hdsa_tape.storage.export_grid import MeshSystem, export_grid
from support import mapped
from support.processes import main, python

POLAR = "EPSG:3031"
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(scope="module")
def result():
    return mapped.analysed(crs=POLAR)


@pytest.fixture(scope="module")
def answer(result):
    return posterior(result)


@pytest.fixture(scope="module")
def folder(result, answer, tmp_path_factory):
    path = tmp_path_factory.mktemp("export") / "run"
    result.save(path)
    answer.save(path)
    return path


def bed_on_mesh(x, y):
    return np.where(mapped.is_on_mesh(x, y), mapped.bed(x, y), np.nan)


def assert_is_the_bed(image, band=1):
    x, y = np.reshape(image.xy(*np.indices(image.shape).reshape(2, -1)), (2, *image.shape))
    values = image.read(band, masked=True).filled(np.nan)
    np.testing.assert_allclose(values, bed_on_mesh(x, y), rtol=1e-9)


def points_of(array):
    return np.column_stack([axis.ravel() for axis in np.meshgrid(array.x, array.y)])


def test_a_geotiff_has_the_estimate_at_the_right_places(result, tmp_path):
    result.export(tmp_path / "maps.tif")
    with rasterio.open(tmp_path / "maps.tif") as image:
        assert_is_the_bed(image)
        assert image.crs.to_epsg() == 3031
        assert image.res == (500, 500) and image.transform.e < 0
        assert tuple(image.bounds) == (500e3, -1200e3, 506e3, -1196e3)
        assert np.isnan(image.nodata)
        bands = dict(zip(image.descriptions, range(1, 5), strict=True))
        assert set(bands) == {"estimate", "effect_lift", "effect_error", "sensitivity_error"}
        assert image.units[:3] == ("m", "m", "m")
        lift = image.tags(bands["effect_lift"])
        assert lift["long_name"] == "The change in bed height from an error in lift of +2 m"
        assert "signed" in lift["comment"] and "the whole change" in lift["comment"]
        assert image.tags(bands["effect_error"])["long_name"].startswith("The standard deviation")


def test_gdal_and_xarray_place_the_netcdf_file(result, tmp_path):
    result.export(tmp_path / "maps.nc", grid=(250, 200))
    with rasterio.open(f"netcdf:{tmp_path / 'maps.nc'}:estimate") as image:
        assert_is_the_bed(image)
        assert image.crs.to_epsg() == 3031
    with xr.open_dataset(tmp_path / "maps.nc") as stored:
        xr.testing.assert_identical(stored, result.to_xarray((250, 200)))
        assert stored.x.attrs["standard_name"] == "projection_x_coordinate"
        assert pyproj.CRS.from_cf(stored[stored.estimate.grid_mapping].attrs).to_epsg() == 3031


def test_an_answer_exports_live_and_from_the_folder(answer, folder):
    live = answer.to_xarray(250)
    deviation = live.posterior_standard_deviation_of_the_estimate
    expected = mapped.own_values(answer.total, points_of(deviation))
    np.testing.assert_allclose(deviation.values.ravel(), expected, rtol=1e-9)
    assert (deviation.units, live.posterior_resolution.units) == ("m", "1")
    xr.testing.assert_identical(load(folder).to_xarray(250, maps="posterior"), live)


def test_the_command_exports_without_firedrake(folder, tmp_path):
    words = ["export", str(folder), str(tmp_path / "a.tif"), "--grid", "200", "--maps", "estimate"]
    script = f"from hdsa_tape.cli import main; import sys; main({words}); print(*sys.modules)"
    printed = python("-c", script).stdout
    assert "on 30 × 20 points" in printed
    assert not {"firedrake", "mpi4py"} & set(printed.split())
    with rasterio.open(tmp_path / "a.tif") as image:
        assert image.descriptions == ("estimate",)
        assert_is_the_bed(image)


@pytest.mark.parametrize(
    ("crs", "given", "unit"), [(POLAR, None, "m"), (POLAR, "km", "km"), ("EPSG:4326", None, None)]
)
def test_a_mesh_is_in_the_unit_of_its_system_unless_another_is_given(crs, given, unit):
    problem = InverseProblem.from_function(
        lambda z, _: ((z - 1) ** 2, None), 0.0, crs=crs, mesh_unit=given
    )
    assert problem.mesh_unit == unit


@pytest.mark.slow
def test_a_mesh_in_kilometres_is_placed_in_metres(tmp_path):
    result = mapped.analysed(1e-3, mesh_unit="km")
    plain = result.to_xarray(0.25)
    assert "crs" not in plain.coords and (plain.x.units, plain.x[0]) == ("km", 500.125)
    result.export(tmp_path / "a.tif", grid=0.25, crs=POLAR)
    result.export(tmp_path / "b.tif", grid=tmp_path / "a.tif", crs=POLAR)
    result.export(tmp_path / "c.tif", grid=tmp_path / "a.tif")
    result.export(tmp_path / "d.tif", grid=plain, crs=POLAR)
    for name in "abcd":
        with rasterio.open(tmp_path / f"{name}.tif") as image:
            assert image.res == pytest.approx((250, 250))
            assert_is_the_bed(image)


def test_kilometres_are_suspected_where_the_system_gave_the_unit(caplog):
    result = mapped.analysed(1e-3, mesh_unit=None, crs=POLAR)
    result.to_xarray()
    assert 'give mesh_unit="km"' in caplog.text
    caplog.clear()
    found = result.to_xarray(mesh_unit="km")
    assert not caplog.text
    np.testing.assert_allclose(found.estimate.values.ravel(), bed_on_mesh(*points_of(found).T))
    assert found.sensitivity_error.long_name.endswith("per km²")


def test_a_grid_is_matched_whatever_its_times_and_depths(result):
    axes = {"time": [0, 1], "depth": [5, 9], "y": [-1199.5e3, -1198.5e3], "x": [501.5e3, 503.5e3]}
    found = result.to_xarray(xr.DataArray(np.zeros((2, 2, 2, 2)), axes)).estimate
    np.testing.assert_allclose(found.values.ravel(), bed_on_mesh(*points_of(found).T))


@pytest.mark.parametrize(("unit", "plain"), [("m²/s", "m2/s"), ("10⁻³ m a⁻¹", "10^-3 m a-1")])
def test_a_power_in_a_unit_keeps_its_meaning(result, unit, plain):
    maps = {"Mine, negated": ControlMap(-result.estimate.dat.data_ro, unit=unit)}
    # The kind of a result's own maps, which have no unit and are never negative.
    found = Answer.of(result, "sensitivity", title="Mine", notes=["Fine."], maps=maps).to_xarray()
    assert found.sensitivity_mine.units == plain
    assert found.sensitivity_mine.max() < 0


def test_a_default_grid_is_coarser_for_very_many_maps():
    extents = [(np.array([[0.0, 0.0], [1.0, 1.0]]), np.array([1e-4, 1e-4]))]
    shapes = [export_grid(None, extents, MeshSystem(None, None), n).shape for n in (1, 2000)]
    assert shapes == [(1000, 1000), (100, 100)]


def test_a_file_carries_the_warnings_of_the_analysis(tmp_path):
    stored = load(FIXTURES / "format_1_maps")
    warned = replace(stored, diagnostics=stored.diagnostics | {"warnings": ["Raise λ_min."]})
    warned.export(tmp_path / "a.tif", maps="estimate")
    warned.export(tmp_path / "a.nc", maps="estimate")
    with rasterio.open(tmp_path / "a.tif") as image, xr.open_dataset(tmp_path / "a.nc") as file:
        assert image.tags()["comment"] == file.comment == "The analysis warned:\nRaise λ_min."


def test_an_answer_s_maps_carry_its_warnings(result, tmp_path):
    notes = ["Fine.", Note("It is rough.", warns=True)]
    answer = Answer.of(result, "mine", title="Mine", notes=notes, maps={"Bed": result.estimate})
    result.save(tmp_path)
    answer.save(tmp_path)
    stored = load(tmp_path)
    for found in (answer.to_xarray(), stored.to_xarray()):
        assert found.comment.endswith("The answer mine warned:\nIt is rough.")
    assert "rough" not in stored.to_xarray(maps="estimate").attrs.get("comment", "")


def test_a_map_is_chosen_as_the_problem_spells_its_parameter(result):
    assert list(result.to_xarray(maps="effect lift")) == ["effect_lift"]


def test_an_answer_that_is_saved_again_leaves_none_of_its_old_maps(result, folder, tmp_path):
    folder = shutil.copytree(folder, tmp_path / "copy")
    before = set(folder.rglob("*"))
    about = {"title": "Mine", "notes": ["Fine."]}
    for factor in 2, 3:
        maps = {"Bed": factor * result.estimate.dat.data_ro}
        Answer.of(result, "mine", maps=maps, **about).save(folder)
        found = load(folder).to_xarray()
        np.testing.assert_allclose(found.mine_bed, factor * found.estimate)
    Answer.of(result, "mine", **about).save(folder)
    assert set(folder.rglob("*")) - before == {folder / "mine.json"}
    result.at(lambda_min=result.eigenvalues[4]).save(folder, force=True)
    assert [file.name for file in folder.glob("*.maps.npz")] == ["result.maps.npz"]


def test_a_grid_of_longitudes_and_latitudes_is_matched(result):
    lon, lat = pyproj.Transformer.from_crs(POLAR, 4326, always_xy=True).transform(503e3, -1198e3)
    axes = {"lat": lat - np.linspace(-0.03, 0.03, 9), "lon": lon + np.linspace(-0.2, 0.2, 12)}
    found = result.to_xarray(xr.Dataset(coords=axes)).estimate
    assert np.array_equal(found.y, axes["lat"]) and found.x.units == "degrees_east"
    forward = pyproj.Transformer.from_crs(4326, POLAR, always_xy=True)
    expected = bed_on_mesh(*forward.transform(*points_of(found).T))
    np.testing.assert_allclose(found.values.ravel(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"grid": 1e-4}, "60,000,000 × 40,000,000 points needs"),
        ({"grid": 1e5}, "wider than the mesh"),
        ({"grid": xr.Dataset(coords={"x": [1e3, 2e3], "y": [1e3, 2e3]})}, "No point of the grid"),
        ({"maps": "effect_lifts"}, "there are: estimate, effect_"),
        ({"crs": "EPSG:3413"}, "the problem gives as"),
        ({"mesh_unit": "cells"}, "cannot be converted"),
    ],
)
def test_a_wrong_request_is_refused_and_the_file_stays(result, tmp_path, options, cause):
    (tmp_path / "a.nc").write_text("mine")
    with pytest.raises(InputError, match=cause):
        result.export(tmp_path / "a.nc", force=True, **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_file_is_replaced_only_by_force(result, tmp_path):
    (tmp_path / "a.tif").write_text("mine")
    with pytest.raises(InputError, match="already exists"):
        result.export(tmp_path / "a.tif")
    result.export(tmp_path / "a.tif", force=True)
    with rasterio.open(tmp_path / "a.tif") as image:
        assert_is_the_bed(image)


@pytest.mark.slow
def test_a_write_that_fails_leaves_the_old_file(folder, tmp_path):
    (tmp_path / "a.nc").write_text("mine")
    script = (
        "import resource; from hdsa_tape import load; "
        "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000)); "
        f"load({str(folder)!r}).export('a.nc', force=True)"
    )
    assert "cannot write a.nc" in python("-B", "-c", script, cwd=tmp_path, check=False).stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_the_extra_is_named(result, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match=r"hdsa-tape\[grids\]"):
        result.export(tmp_path / "a.tif")


def test_a_result_with_no_field_says_so(tmp_path):
    def model(z, theta):
        return (z - theta["a"]) ** 2, None

    result = analyze(InverseProblem.from_function(model, 1.0, {"a": 1.0}))
    result.save(tmp_path)
    for own in (result, load(tmp_path)):
        with pytest.raises(InputError, match="a field on a mesh"):
            own.to_xarray()


def test_a_released_folder_exports_its_estimate_exactly():
    found = load(FIXTURES / "format_1").to_xarray(0.05).estimate
    with fd.CheckpointFile(str(FIXTURES / "format_1/checkpoint.h5"), "r") as file:
        estimate = file.load_function(file.load_mesh(), "estimate")
    expected = mapped.own_values(estimate, points_of(found))
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-12)
    assert "comment" not in found.attrs


def test_rounded_maps_of_a_released_folder_say_so(tmp_path):
    done = main("export", FIXTURES / "format_1_decisions", tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as stored:
        comment = stored.posterior_standard_deviation_of_the_estimate.comment
        mode = stored.discrepancy_leading_mode_of_the_effect_of_model_error.long_name
    assert mode.endswith("model error, at one standard deviation: the log conductivity")
    assert "It is rounded" in comment and comment.startswith("A standard deviation")
    assert "with no coordinate system" in done.stdout


def as_released(folder):
    """Take from a folder the files of whole maps, which the releases did not write."""
    for file in folder.glob("*.json"):
        content = json.loads(file.read_text())
        content["files"] = [name for name in content["files"] if not name.endswith(".maps.npz")]
        file.write_text(json.dumps(content))
    return folder


def test_the_maps_for_paraview_and_the_report_stand_in_for_the_whole_ones(folder, tmp_path):
    whole = load(folder).to_xarray().drop_vars("sensitivity_error")
    earlier = load(as_released(shutil.copytree(folder, tmp_path / "copy"))).to_xarray()
    xr.testing.assert_allclose(earlier, whole, rtol=1e-10)


def fitted(space, target):
    """Return the result of fitting a field to (1 + gain) times a target."""

    def model(z, theta):
        gap = z - (1 + theta["gain"]) * target
        return fd.assemble(fd.inner(gap, gap) * fd.dx), None

    start = fd.Function(space, name="u").interpolate(target)
    return analyze(InverseProblem.from_function(model, start, {"gain": fd.Constant(0.0)}))


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2])
def test_a_vector_has_a_variable_for_each_component(degree, tmp_path):
    mesh = fd.RectangleMesh(3, 2, 3, 1, quadrilateral=True)
    x, y = fd.SpatialCoordinate(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    fitted(space, fd.as_vector([x**degree * y, -y])).save(tmp_path)
    found = load(tmp_path).to_xarray()
    for own in (found, load(as_released(tmp_path)).to_xarray()):
        np.testing.assert_allclose(own.estimate_x, own.y * own.x**degree, atol=1e-12)
        np.testing.assert_allclose(own.estimate_y, -own.y + 0 * own.x, atol=1e-12)
    np.testing.assert_allclose(found.effect_gain_y, found.estimate_y, atol=1e-3)


@pytest.mark.slow
def test_a_thin_sheet_has_a_band_for_each_level(tmp_path):
    mesh = fd.ExtrudedMesh(fd.RectangleMesh(3, 2, 3000, 2000), 2)
    x, y, z = fd.SpatialCoordinate(mesh)
    result = fitted(fd.FunctionSpace(mesh, "CG", 1), x + 2 * y + 1e4 * z)
    result.save(tmp_path / "run")
    for own in (result, load(as_released(tmp_path / "run"))):
        own.export(tmp_path / "a.tif", grid=500, maps="estimate", force=True)
        with rasterio.open(tmp_path / "a.tif") as image:
            assert image.descriptions[1] == "estimate at z = 0.3"
            assert next(image.sample([(750, 1250)]))[1] == pytest.approx(750 + 2500 + 3000)


@pytest.mark.slow
def test_a_profile_is_netcdf_and_no_geotiff(tmp_path):
    mesh = fd.IntervalMesh(4, 2.0)
    (x,) = fd.SpatialCoordinate(mesh)
    result = fitted(fd.FunctionSpace(mesh, "CG", 2), x**2)
    found = result.to_xarray()
    np.testing.assert_allclose(found.estimate, found.x**2, atol=1e-12)
    with pytest.raises(InputError, match="needs two axes"):
        result.export(tmp_path / "a.tif")


@pytest.mark.slow
def test_two_ranks_export_what_one_does(result, tmp_path):
    script = (
        "from support import mapped; result = mapped.analysed(crs='EPSG:3031'); "
        "result.save('run'); result.export('live.nc', grid=(250, 200))"
    )
    python("-c", script, ranks=2, cwd=tmp_path)
    expected = result.to_xarray((250, 200))  # no point is on an edge, where a DG0 field jumps
    with xr.open_dataset(tmp_path / "live.nc") as live:
        xr.testing.assert_allclose(live, expected, rtol=1e-5, atol=0)
        xr.testing.assert_identical(load(tmp_path / "run").to_xarray((250, 200)), live)


@pytest.mark.parametrize(
    ("read", "given", "expected"),
    [
        ({"crs": POLAR}, {}, (POLAR, "m")),
        ({"crs": POLAR, "mesh_unit": "km"}, {}, (POLAR, "km")),
        ({"crs": POLAR, "mesh_unit": "km"}, {"crs": POLAR}, (POLAR, "km")),
        ({"crs": POLAR}, {"mesh_unit": "km"}, (POLAR, "km")),
        ({"mesh_unit": "km"}, {}, (None, "km")),
        ({}, {}, (None, None)),
    ],
)
def test_the_observations_give_the_unit_of_the_mesh(read, given, expected):
    axes = {name: (name, [1e3, 2e3], {"units": "m"}) for name in "yx"}
    table = read_observations(xr.DataArray(np.ones((2, 2)), axes, ("y", "x"), "height"), **read)

    def places(table):
        problem = InverseProblem.from_function(
            lambda z, _: ((z - 1) ** 2, None), 0.0, observations=table, **given
        )
        return problem.crs, problem.mesh_unit

    assert places(table) == places(table[:2].replace(value=2.0) + table[2:]) == expected
    if not given:
        assert places(table.replace(coordinates=table.coordinates / 7)) == (None, None)


def test_the_observations_give_the_coordinate_system_and_kilometres_are_suspected(caplog):
    mesh = fd.UnitSquareMesh(2, 2)
    values = xr.DataArray(np.ones((2, 2)), {"y": [1e3, 2e3], "x": [1e3, 2e3]}, name="height")

    def model(z, theta):
        return fd.assemble((z - theta["a"]) ** 2 * fd.dx), None

    start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    table = read_observations(values, crs=POLAR)
    problem = InverseProblem.from_function(model, start, {"a": fd.Constant(0)}, observations=table)
    assert pyproj.CRS.from_cf(analyze(problem).to_xarray().crs.attrs).to_epsg() == 3031
    assert 'give mesh_unit="km"' in caplog.text

"""Maps in the forms that glaciologists have, against the closed forms that made them."""

import firedrake as fd
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

from hdsa_tape import InputError, Sensors, read_field, read_observations
from hdsa_tape.observations import cropping, sheets
from support import processes
from support.ice_maps import AXIS, POLAR, bedmachine, measures, thickness, velocity, write_tiff

YEAR = 365.25 * 86400
X, Y = np.meshgrid(AXIS, AXIS[::-1])
VECTOR = {"quantity": "velocity", "components": ("VX", "VY")}


def square(low, size):
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] = low + size * mesh.coordinates.dat.data
    return mesh


def field(file, mesh, **options):
    is_vector = "components" in options or isinstance(file, list)
    space = (fd.VectorFunctionSpace if is_vector else fd.FunctionSpace)(mesh, "CG", 1)
    return read_field(file, space, **options).dat.data_ro.T


def nodes(mesh):
    return mesh.coordinates.dat.data_ro.T


@pytest.fixture(scope="module")
def shelf():
    return square((-2.9e5, -1.29e6), 6e5)


@pytest.fixture(scope="module")
def mosaic(tmp_path_factory):
    file = tmp_path_factory.mktemp("ice") / "velocity.nc"
    measures().to_netcdf(file, engine="h5netcdf")
    return file


@pytest.mark.parametrize("every", [1, 3])
def test_a_mosaic_is_cropped_to_the_mesh_and_thinned(shelf, mosaic, every, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 1000)
    monkeypatch.setattr(cropping, "_TILE", 100)
    continue_annotation()
    before = len(get_working_tape().get_blocks())
    table = read_observations(mosaic, **VECTOR, crs=POLAR, unit="m/s", within=shelf, every=every)
    pause_annotation()
    assert len(get_working_tape().get_blocks()) == before
    is_kept = (np.abs(X - 1e4) < 3e5) & (np.abs(Y + 9.9e5) < 3e5)
    is_kept &= (np.indices(X.shape) % every == 0).all(axis=0)
    for i, name in enumerate(table.quantities):
        one = table.select(name)
        assert sorted(one.row) == (np.flatnonzero(is_kept) + 1).tolist()
        assert one.coordinates[:, 0] == pytest.approx(X.ravel()[one.row - 1], abs=1e-6)
        assert YEAR * one.value == pytest.approx(velocity(*one.coordinates.T)[i])
        assert YEAR * one.standard_deviation == pytest.approx(3 + i)
    assert len(Sensors(table, shelf, {"velocity": None}).observations) == len(table)


def test_too_many_cells_are_refused_with_a_remedy_that_works(shelf, mosaic, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_ROWS", 500)
    with pytest.raises(InputError, match="within=mesh, or thin it with every=13"):
        read_observations(mosaic, **VECTOR)
    assert len(read_observations(mosaic, **VECTOR, every=13)) <= 500
    with pytest.raises(InputError, match="30 × 30 = 900 cells round the mesh.* every=2"):
        read_observations(mosaic, **VECTOR, within=shelf)
    with xr.open_dataset(mosaic) as lazy:
        assert len(read_observations(lazy.sel(x=slice(0, 1e4)), quantity="VX")) == len(AXIS)
    with pytest.raises(InputError, match="whole mesh lies outside"):
        read_observations(mosaic, **VECTOR, within=square((3e6, 0), 1e5))
    with pytest.raises(InputError, match="every= thins a grid"):
        read_observations(pd.DataFrame({"x": [1.0], "h": 1.0}), quantity="h", every=2)


def test_only_the_rows_of_a_continent_that_are_wanted_are_loaded(tmp_path):
    size = 100_000  # 40 GB, were it loaded
    how = {"count": 1, "dtype": "float32", "tiled": True, "sparse_ok": True, "nodata": -9999}
    how["transform"] = rasterio.Affine(1, 0, 0, 0, -1, size)
    with rasterio.open(tmp_path / "h.tif", "w", "GTiff", size, size, **how) as f:
        values = np.add.outer(100 * np.arange(20), np.arange(20)).astype("f4")
        f.write(values, 1, window=((50_000, 50_020), (1010, 1030)))
    table = read_observations(tmp_path / "h.tif", within=square((1016, 49_982), 10), every=2)
    x, y = table.coordinates.T
    assert len(table) == 25
    assert table.value == pytest.approx(100 * (49_999.5 - y) + x - 1010.5)


def test_a_series_of_maps_is_cropped_across_the_date_line(shelf):
    places = {"time": [0.0, 1.0], "lat": np.arange(-89.5, -60), "lon": np.arange(-179.5, 180)}
    values = np.random.default_rng(0).random((2, 30, 360))
    globe = xr.DataArray(values, places, name="h")
    table = read_observations(globe, crs=POLAR, within=shelf)
    to_map = pyproj.Transformer.from_crs(4326, POLAR, always_xy=True)
    x, y = to_map.transform(*np.meshgrid(globe.lon, globe.lat))
    inside = (np.abs(x - 1e4) < 3e5) & (np.abs(y + 9.9e5) < 3e5)
    assert sorted(table.value) == sorted(values[:, inside].ravel())


def test_longitudes_are_counted_as_a_mesh_in_degrees_does():
    mesh = square((-10, 40), 20)
    frame = pd.DataFrame({"lon": [355.0, 5.0, 100.0], "lat": 50.0, "h": [1.0, 2.0, 3.0]})
    table = read_observations(frame, quantity="h", crs=4326, within=mesh)
    assert (table.coordinates[:, 0].tolist(), table.value.tolist()) == ([-5, 5], [1, 2])
    lon = np.arange(0.0, 360)
    globe = xr.DataArray(np.tile(lon, (4, 1)), {"lat": [35.0, 45, 55, 65], "lon": lon}, name="h")
    table = read_observations(globe, within=mesh)
    assert (len(table), table.value.tolist()) == (42, (table.coordinates[:, 0] % 360).tolist())
    # The nearest value to a gap at 10° W is at 11° W, which the file counts as 349.
    filled = field(globe.where((globe.lon < 350) | (globe.lon > 352)), mesh, fill="nearest")
    assert filled[nodes(mesh)[0] == -10] == pytest.approx(349)


def test_a_mesh_in_km_is_not_taken_for_a_speck_at_the_pole(shelf, mosaic):
    in_km = square((-290, -1290), 600)
    for options in {}, {"crs": POLAR}:
        with pytest.raises(InputError, match="speck at the origin.*mesh_unit="):
            field(mosaic, in_km, **VECTOR, **options)
        with pytest.raises(InputError, match="speck at the origin.*mesh_unit="):
            read_observations(mosaic, **VECTOR, **options, within=in_km)
        u = field(mosaic, in_km, **VECTOR, **options, mesh_unit="km")
        assert u == pytest.approx(velocity(*nodes(shelf)))
        table = read_observations(mosaic, quantity="VX", **options, mesh_unit="km", within=in_km)
        assert len(table) == 900
        assert table.value == pytest.approx(velocity(*1000 * table.coordinates.T)[0])
    assert field(mosaic, in_km, **VECTOR, mesh_unit="m") == pytest.approx(velocity(*nodes(in_km)))


def test_degrees_beside_x_and_y_tell_a_system_that_was_lost(shelf, mosaic):
    with xr.open_dataset(mosaic) as given:
        bare = [given.VX.load(), given.VY.load()]
    assert field(bare, shelf, crs=POLAR) == pytest.approx(velocity(*nodes(shelf)))
    table = read_observations(bare, quantity="u", crs=POLAR, within=shelf)
    assert table.value == pytest.approx(velocity(*table.coordinates[:900].T).ravel())
    moved = bare[0].assign_coords(x=bare[0].x + 1e4)
    assert field(moved, shelf, crs=POLAR) == pytest.approx(velocity(*nodes(shelf))[0])
    table = read_observations(moved, crs=POLAR, within=shelf, every=2)
    assert (len(table), table.value) == (225, pytest.approx(velocity(*table.coordinates.T)[0]))


def test_an_error_has_no_offset_and_a_masked_map_is_no_mask(shelf):
    given = bedmachine().thickness.assign_attrs(units="degC")
    expected = thickness(*nodes(shelf))
    assert field(given.rename("T_err"), shelf, unit="K") == pytest.approx(expected)
    assert field(given.rename("T_masked"), shelf, unit="K") == pytest.approx(expected + 273.15)


def test_bedmachine_stays_where_its_code_puts_it(shelf):
    given = bedmachine()
    h = field(given, shelf, quantity="thickness", crs=POLAR)
    assert h == pytest.approx(thickness(*nodes(shelf)), rel=1e-9)
    table = read_observations(given, quantity="thickness", standard_deviation="errbed")
    assert (table.crs, table.coordinates[:, 0].min()) == (POLAR, 0)  # an error of 0 is none
    assert set(field(given, shelf, quantity="mask")) == {0, 3}
    given.attrs["proj4"] = "+init=EPSG:3413"  # left from before the grid was changed
    assert field(given, shelf, quantity="thickness", crs=POLAR) == pytest.approx(h, rel=1e-4)


def test_axes_may_be_in_kilometres_by_any_spelling(shelf):
    given = bedmachine()
    for axis in "xy":
        given[axis] = axis, given[axis].values / 1000, {"units": "kilometers"}
    h = field(given, shelf, quantity="thickness", crs=POLAR)
    assert h == pytest.approx(thickness(*nodes(shelf)))


def test_a_packed_geotiff_of_points_has_them_at_its_centres(shelf, tmp_path):
    packed = (2 * thickness(X, Y)).round().astype("i2")
    tags = {"AREA_OR_POINT": "Point", "units": "km"}
    file = write_tiff(tmp_path / "h.tif", packed, scale=0.5, tags=tags)
    assert field(file, shelf, unit="m") == pytest.approx(1000 * thickness(*nodes(shelf)))


@pytest.mark.parametrize("stated", [None, "m/yr"])
def test_values_and_errors_without_a_unit_are_not_taken_for_the_models(shelf, stated, tmp_path):
    pairs = zip(("vx", "vy"), velocity(X, Y), strict=True)
    files = [write_tiff(tmp_path / f"{name}.tif", one, unit=stated) for name, one in pairs]
    errors = write_tiff(tmp_path / "e.tif", np.full(X.shape, 5.0))
    options = {"quantity": "u", "unit": "m/s"}
    if stated is None:
        with pytest.raises(InputError, match="file_unit="):
            field(files, shelf, **options)
        with pytest.raises(InputError, match="file_unit="):
            read_observations(files, **options)
        options["file_unit"] = "m/year"
    assert YEAR * field(files, shelf, **options) == pytest.approx(velocity(*nodes(shelf)))
    table = read_observations(files, **options, standard_deviation=errors, within=shelf, every=2)
    assert YEAR * table.value == pytest.approx(velocity(*table.coordinates[:225].T).ravel())
    assert YEAR * table.standard_deviation == pytest.approx(5)


def test_errors_are_chosen_by_name(mosaic):
    table = read_observations(mosaic, **VECTOR, standard_deviation=("STDX", "ERRY"), every=20)
    assert set(table.select("velocity_x").standard_deviation) == {9}
    assert set(table.select("velocity_y").standard_deviation) == {4}


def test_names_of_regions_and_local_systems_are_no_reason_to_refuse(shelf, tmp_path):
    def files(names, crs):
        pairs = zip(names, velocity(X, Y), strict=True)
        return [write_tiff(tmp_path / f"{name}.tif", one, crs) for name, one in pairs]

    local = 'LOCAL_CS["site",UNIT["metre",1]]'
    for names in ("vx", "vy"), ("a", "b"):
        assert field(files(names, local), shelf) == pytest.approx(velocity(*nodes(shelf)))
    # These two have one central meridian, and differ in scale, which a speed does not follow.
    places = pyproj.Transformer.from_crs(3976, POLAR).transform(*nodes(shelf))
    u = field(files(("SE_vx", "SE_vy"), POLAR), shelf, crs=3976)
    assert u == pytest.approx(velocity(*places))


ON_RANKS = """
import firedrake as fd, numpy as np, xarray as xr
from hdsa_tape import read_observations

c = np.arange(-1.05, 3, 0.1)
h = xr.DataArray(c + 2 * c[:, None], {"y": c, "x": c}, ("y", "x"), name="h")
table = read_observations(h, within=fd.UnitSquareMesh(6, 6))
assert len(table) == 100 and np.allclose(table.value, table.coordinates @ [1, 2])
"""


@pytest.mark.slow
def test_each_rank_reads_the_cells_of_the_whole_mesh(tmp_path):
    (tmp_path / "ranks.py").write_text(ON_RANKS)
    processes.python(tmp_path / "ranks.py", ranks=2, timeout=300)

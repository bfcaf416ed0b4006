"""The CF conventions, in files and in xarray's objects, against the arrays that were written."""

import numpy as np
import pytest

from hdsa_tape import InputError, read_observations

xr = pytest.importorskip("xarray")
X, Y = np.array([10.0, 30.0, 50.0]), np.array([200.0, 100.0])
U = X + Y[:, None]
MAP = ("y", "x")
HOURS = {"origin": "2001-03-01", "time_unit": "h"}


@pytest.fixture(params=["classic", "NetCDF-4", "decoded", "not decoded"])
def grid(request, tmp_path):
    """Write variables as they stand, and read them from the file or from what xarray opens."""

    def grid(variables, axes=None, **options):
        file = tmp_path / "grid.nc"
        engine = "scipy" if request.param == "classic" else "h5netcdf"
        axes = {"x": X, "y": Y} if axes is None else axes
        xr.Dataset(variables | axes).to_netcdf(file, engine=engine)
        if not request.param.endswith("decoded"):
            return read_observations(file, **options)
        with xr.open_dataset(file, engine=engine, decode_cf=request.param == "decoded") as opened:
            return read_observations(opened, **options)

    return grid


def assert_on_the_map(table):
    assert table.coordinates.shape == (6, 2)
    assert table.value.tolist() == table.coordinates.sum(axis=1).tolist()


def test_data_that_are_named_like_axes(grid):
    for attributes in ({}, {"units": "m"}, {"units": "m2 s-2"}):
        others = {"z": (MAP, -U, attributes), "t": (MAP, U, {"units": "K"})}
        table = grid({"u": (MAP, U), **others}, quantity="u")
        assert_on_the_map(table)
        assert np.isnan(table.time).all()
    assert_on_the_map(grid({"z": (MAP, U)}))
    points = dict.fromkeys("xyzu", ("n", X))
    assert grid(points, {}).coordinates.shape == (3, 3)
    heights = grid(points | {"z": ("n", -X)}, {}, quantity="z")
    assert (heights.coordinates.shape, heights.value.tolist()) == ((3, 2), (-X).tolist())


@pytest.mark.parametrize(
    ("east", "north"),
    [
        ({"axis": "X"}, {"axis": "Y"}),
        ({"units": "degrees_east"}, {"units": "degree_N"}),
        (
            {"standard_name": "projection_x_coordinate"},
            {"standard_name": "projection_y_coordinate"},
        ),
    ],
)
@pytest.mark.parametrize("names", ["ab", "yx"])
def test_attributes_say_which_axis_is_which(grid, east, north, names):
    a, b = names
    table = grid({"u": ((b, a), U)}, {a: (a, X, east), b: (b, Y, north)})
    assert_on_the_map(table)
    assert set(table.coordinates[:, 0]) == set(X)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (("x", [0, 1, 2]), ("y", [1, 2])),
        (("x", [0, 2, 4], {"units": "1"}), ("y", [0, 2], {"units": "1"})),
        (("x", X / 7, {"units": "degrees"}), ("y", Y / 7, {"units": "degrees"})),
        (("x", X / 7, {"standard_name": "grid_longitude"}), ("y", Y / 7, {"axis": "Y"})),
    ],
)
def test_true_places_are_preferred_to_rotated_or_counted_axes(grid, x, y):
    east, north = np.meshgrid(X, Y)
    places = {"a": (MAP, east, {"units": "degrees_east"}), "lat": (MAP, north)}
    variables = {"u": (MAP, U, {"coordinates": "a lat"}), **places}
    assert_on_the_map(grid(variables, {"x": x, "y": y}))
    own = grid(variables, {"x": x, "y": y}, columns={"x": "x", "y": "y"})
    assert set(own.coordinates[:, 0]) == set(x[1])


def test_a_projection_is_preferred_to_degrees(grid):
    assert_on_the_map(grid({"u": (MAP, U), "lon": (MAP, U / 9), "lat": (MAP, U / 8)}))


def test_a_vertical_axis_by_its_direction(grid):
    axes = {"x": X, "level": ("level", Y, {"positive": "down"})}
    table = grid({"u": (("level", "x"), U)}, axes)
    assert_on_the_map(table)
    assert "positive down" in table.notes[0]


def test_the_heights_of_stations(grid):
    height = ("n", -X, {"standard_name": "height", "positive": "up", "units": "m"})
    table = grid({"lon": ("n", X), "lat": ("n", X), "alt": height, "u": ("n", X)}, {})
    assert table.coordinates[:, 2].tolist() == (-table.value).tolist()


def test_which_variable_is_the_error(grid):
    def deviation(attributes, others, **options):
        layers = {name: (MAP, np.full((2, 3), size), a) for name, (size, a) in others.items()}
        table = grid({"u": (MAP, U, {"units": "m"} | attributes), **layers}, **options)
        return table.standard_deviation[0], " ".join(table.notes)

    found, notes = deviation({}, {"u_std": (1, {}), "u_err": (2, {})})
    assert found == 2
    assert "not taken from 'u_std'" in notes
    linked = {"ancillary_variables": "n a"}
    others = {
        "n": (9, {"long_name": "number of errors"}),
        "a": (3, {"long_name": "analysis error"}),
    }
    assert deviation(linked, others)[0] == 3
    others["a"] = (3, {"long_name": "error variance"})
    assert np.isnan(deviation(linked, others)[0])
    others = {"u_err": (2, {}), "a": (4, {"standard_name": "speed standard_error"})}
    assert deviation({"standard_name": "speed"}, others)[0] == 4
    assert deviation({}, {"u_err": (10, {"units": "%"})})[0] == 11
    assert deviation({}, {"u_err": (0.5, {"long_name": "relative error"})})[0] == 55
    assert deviation({}, {"u_err": (6, {"standard_error_multiplier": 2.0})})[0] == 3
    assert np.isnan(deviation({}, {"u_err": (6, {"long_name": "error variance"})})[0])
    twins = {"u_err": (1, {}), "u_unc": (2, {})}
    with pytest.raises(InputError, match="both 'u_err' and 'u_unc'.*columns="):
        deviation({}, twins)
    assert deviation({}, twins, columns={"sd": "u_unc"})[0] == 2


HALVES = {"scale_factor": np.float32(0.5), "add_offset": np.float32(1)}


@pytest.mark.filterwarnings("ignore:.*multiple fill values")
@pytest.mark.parametrize(
    ("kind", "stored", "attributes", "values"),
    [
        ("i2", [2, -32767, 4], HALVES, [2, 3]),
        ("i4", [2, -2147483647, 4], {}, [2, 4]),
        ("i2", [2, -9999, 7], HALVES | {"_FillValue": np.int16(7)}, [2, -4998.5]),
        ("i2", [2, 5, 6], {"missing_value": np.int16([5, 6])}, [2]),
        ("i2", [2, 5, 6], HALVES | {"missing_value": 3.5}, [2, 4]),
        ("f4", [2, 5, 6], {"NoData": 5.0}, [2, 6]),
        ("f4", [2, -888.8, 4], {"missing_value": -888.8}, [2, 4]),
        ("i2", [2, 9, 8], HALVES | {"valid_range": np.int16([0, 8])}, [2, 5]),
        ("i2", [2, 9, 8], HALVES | {"valid_max": 5.0}, [2, 5]),
        ("f4", [0.1, 3, -1], {"valid_range": [0.0, 0.1]}, [float(np.float32(0.1))]),
        ("i1", [2, -56, -2], {"_Unsigned": "true", "valid_max": np.int8(-6)}, [2, 200]),
    ],
)
def test_what_marks_a_gap(grid, kind, stored, attributes, values):
    assert grid({"u": ("x", np.array(stored, kind), attributes)}, {"x": X}).value.tolist() == values


def test_an_undeclared_fill_among_packed_integers(grid):
    variables = {"u": ("x", np.int16([2, -9999, 4]), HALVES)}
    with pytest.raises(InputError, match="row 2: .*missing=-9999"):
        grid(variables, {"x": X})
    assert grid(variables, {"x": X}, missing=-9999).value.tolist() == [2, 3]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("unit", "calendar", "first"),
    [
        ("hours since 2001-3-1 0:0:0", "gregorian", 0),
        ("hours since 2001-03-01T02:00:00+02:00", "standard", 0),
        ("hours since 2000-02-28", "noleap", 366 * 24),
        ("hours since 2001-01-30", "360_day", 31 * 24),
        ("hours since 0001-01-01", "proleptic_gregorian", 730544 * 24),
        ("hours since 1-1-1 00:00:0.0", "standard", 730546 * 24),
    ],
)
def test_epochs_and_calendars(grid, unit, calendar, first):
    when = ("n", first + X, {"units": unit, "calendar": calendar})
    table = grid({"u": ("n", X), "when": when}, {}, position=0, **HOURS)
    assert table.time.tolist() == X.tolist()


def test_an_epoch_s_zone_of_one_digit(tmp_path):
    time = ("time", X, {"units": "hours since 2001-03-01 00:00:00 -6:00"})
    table = read_observations(xr.Dataset({"u": ("time", X)}, {"time": time}), position=0, **HOURS)
    assert table.time.tolist() == (X + 6).tolist()


def test_the_valid_time_of_a_forecast(grid):
    since = {"units": "hours since 2001-03-01"}
    times = {
        "time": ((), 5.0, since | {"standard_name": "forecast_reference_time"}),
        "valid": ("step", X + 5, since | {"standard_name": "time"}),
        "step": ("step", X, {"units": "hours", "standard_name": "forecast_period"}),
    }
    table = grid({"u": ("step", X, {"coordinates": "time valid"})}, times, position=0, **HOURS)
    assert table.time.tolist() == (X + 5).tolist()


def test_a_data_array():
    array = xr.DataArray(U, {"y": Y, "x": X})
    for given in (array, array.T, array.stack(cell=MAP)):
        assert_on_the_map(read_observations(given, quantity="u"))
    assert read_observations(array.where(array > 200).rename("u")).skipped == 3
    with pytest.raises(InputError, match="no real numbers"):
        read_observations((1j * array).rename("u"), columns={"value": "u"})


def test_groups_and_plain_hdf5(tmp_path):
    file = tmp_path / "groups.nc"
    xr.Dataset(coords={"x": X, "y": Y}).to_netcdf(file, engine="h5netcdf")
    xr.Dataset({"u": (MAP, U)}).to_netcdf(file, "a", group="first", engine="h5netcdf")
    assert_on_the_map(read_observations(file))
    xr.Dataset({"u": (MAP, -U)}).to_netcdf(file, "a", group="second", engine="h5netcdf")
    with pytest.raises(InputError, match="groups .*'/first', '/second'.*sheet="):
        read_observations(file)
    assert_on_the_map(read_observations(file, sheet="first"))
    with pytest.importorskip("h5py").File(tmp_path / "plain.h5", "w") as plain:
        plain["u"] = U
    with pytest.raises(InputError, match="HDF5 and no NetCDF.*h5py"):
        read_observations(tmp_path / "plain.h5")


def test_a_small_file_that_declares_a_huge_grid(tmp_path):
    with pytest.importorskip("h5netcdf").File(tmp_path / "huge.nc", "w") as file:
        file.dimensions = {"x": 10**11}
        for name in "xu":
            file.create_variable(name, ("x",), float, chunks=(1000,))
    with pytest.raises(InputError, match="more than the limit"):
        read_observations(tmp_path / "huge.nc")


def test_components_named_x_and_y_are_no_places(grid):
    cells = ("lat", "lon")
    parts = {name: (cells, -U, {"units": "nT"}) for name in "XY"}
    assert_on_the_map(grid({"F": (cells, U), **parts}, {"lon": X, "lat": Y}, quantity="F"))


def test_listed_places_are_preferred_to_the_axes_of_a_turned_grid(grid):
    east = (MAP, U / 4, {"standard_name": "projection_x_coordinate"})
    north = (MAP, 3 * U / 4, {"standard_name": "projection_y_coordinate"})
    assert_on_the_map(grid({"u": (MAP, U, {"coordinates": "a b"}), "a": east, "b": north}))
    unlisted = grid({"u": (MAP, U), "a": east, "b": north})
    assert "x is 'x' and not 'a'" in unlisted.notes[0]


def test_soundings_whose_variables_are_all_named_like_axes(grid):
    points = {"x": ("n", X), "y": ("n", X), "z": ("n", -X)}
    assert grid(points, {}, quantity="z").value.tolist() == (-X).tolist()


@pytest.mark.parametrize("words", ["95% confidence interval", "2-sigma error", "Error Variance"])
def test_an_interval_is_no_standard_deviation(grid, words):
    table = grid({"u": (MAP, U), "u_err": (MAP, U / 9, {"long_name": words})})
    assert np.isnan(table.standard_deviation).all()
    assert words in table.notes[0]


def test_attributes_outside_the_conventions(grid):
    assert grid({"u": ("x", X, {"valid_range": "0, 40.5"})}, {"x": X}).value.tolist() == [10, 30]
    assert "not applied: Slope" in grid({"u": ("x", X, {"Slope": 0.1})}, {"x": X}).notes[0]
    dataset = xr.Dataset({"u": ("x", X)}, {"x": X}, {"missing_value": 30})
    assert read_observations(dataset).value.tolist() == [10, 50]
    dataset.u.attrs["missing_value"] = 50
    assert read_observations(dataset).value.tolist() == [10, 30]


def test_a_valid_range_does_not_outlive_the_packing():
    packing = {"scale_factor": 0.5, "valid_range": np.int16([20, 90])}
    opened = xr.decode_cf(xr.Dataset({"u": ("x", np.int16([22, 42, 62]), packing)}, {"x": X}))
    table = read_observations(opened.u.where(opened.x < 40))
    assert table.value.tolist() == [11, 21]
    assert "valid_range" in table.notes[0]

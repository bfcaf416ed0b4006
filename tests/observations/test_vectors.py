"""Vectors that are read and observed as one, and places that are projected."""

import firedrake as fd
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import hdsa_tape as ht
from hdsa_tape import InputError, Observations, Sensors, read_observations
from support import processes

POINTS = np.array([[0.2, 0.1], [0.7, 0.3], [0.4, 0.6], [0.9, 0.8]])
VALUES = np.array([[1.0, 0.5], [1.2, 0.1], [0.7, 0.4], [1.5, -0.3]])
ERRORS = np.array([[0.1, 0.2], [0.1, 0.3], [0.2, 0.2], [0.3, 0.1]])
TABLE = Observations("velocity", POINTS, VALUES, standard_deviation=ERRORS)
FRAME = pd.DataFrame(
    np.hstack([POINTS, VALUES, ERRORS]), columns=["x", "y", "vx", "vy", "vx_err", "vy_err"]
)
VECTOR = {"quantity": "velocity", "components": ("vx", "vy")}
POLAR = "EPSG:3031"


@pytest.fixture(scope="module")
def mesh():
    return fd.UnitSquareMesh(3, 3)


def test_arrays_become_a_quantity_for_each_component():
    assert TABLE.quantities == ("velocity_x", "velocity_y")
    assert TABLE.value.tolist() == VALUES.T.ravel().tolist()
    assert TABLE.standard_deviation.tolist() == ERRORS.T.ravel().tolist()
    assert len((TABLE + Observations("h", POINTS)).select("velocity")) == 8
    each = Observations("u", POINTS, VALUES, standard_deviation=(1, 2))
    assert each.standard_deviation.tolist() == [1] * 4 + [2] * 4
    with pytest.raises(InputError, match="by row or by component"):
        Observations("u", POINTS[:2], VALUES[:2], standard_deviation=(1, 2))
    series = Observations.from_grid("u", POINTS, [VALUES, 2 * VALUES], times=[0, 1])
    assert series.select("u_y").value.tolist() == [*VALUES[:, 1], *2 * VALUES[:, 1]]


def test_tables_of_every_form_give_the_same_rows(tmp_path):
    long = pd.concat(
        FRAME[["x", "y"]].assign(quantity=name, value=FRAME[name], std=FRAME[f"{name}_err"])
        for name in ("vx", "vy")
    )
    apart = [FRAME.drop(columns=[name, f"{name}_err"]) for name in ("vy", "vx")]
    named = FRAME.rename(columns={"vx_err": "a", "vy_err": "b"})
    (tmp_path / "stored.csv").write_text(TABLE.to_csv())
    for table in (
        read_observations(FRAME, **VECTOR),
        read_observations(long, **VECTOR),
        read_observations(apart, **VECTOR),
        read_observations(named, **VECTOR, columns={"standard_deviation": ("a", "b")}),
        read_observations(tmp_path / "stored.csv"),
    ):
        assert (table.to_csv(), table.notes) == (TABLE.to_csv(), ())
    with pytest.raises(InputError, match="no column 'vy'"):
        read_observations(apart[0].assign(value=1.0), **VECTOR)


def test_grids_take_their_errors_from_variables_or_from_other_files():
    def layer(value, unit):
        places = {"y": [0.0, 2.0], "x": [0.0, 3.0]}
        return xr.DataArray(np.full((2, 2), value), places, ("y", "x"), attrs={"units": unit})

    given = {"VX": layer(1.0, "m/d"), "VY": layer(200.0, "cm/d")}
    given |= {"ERRX": layer(10.0, "cm/d"), "ERRY": layer(0.2, "m/d")}
    vx, vy, *errors = given.values()
    for table in (
        read_observations(xr.Dataset(given), **VECTOR),
        read_observations([vx, vy], quantity="velocity", standard_deviation=errors),
        read_observations(xr.Dataset(given), **VECTOR, standard_deviation=(0.1, 0.2), unit="m/d"),
    ):
        assert table.value == pytest.approx([1] * 4 + [2] * 4)
        assert table.standard_deviation == pytest.approx(table.value / 10)
    with pytest.raises(InputError, match="'vy', which components= names"):
        read_observations(vx.rename("vx"), **VECTOR)


def test_the_misfit_and_the_prediction_are_those_of_both_components(mesh):
    x, y = fd.SpatialCoordinate(mesh)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(fd.as_vector([x + 1, -y]))
    residuals = ((POINTS * [1, -1] + [1, 0] - VALUES) / ERRORS).T.ravel()
    sensors = Sensors(TABLE[:-1], mesh, {"velocity": None, "wind": None})
    expected = pytest.approx(0.5 * np.sum(residuals[:-1] ** 2))
    assert sensors.misfit("velocity", u) == expected
    assert sensors.misfit("wind", u) == 0
    modelled, observed, weight = sensors.predict("velocity", u)
    squares = sum(weight[i] * (modelled[i] - observed[i]) ** 2 for i in range(2))
    assert fd.assemble(squares / 2 * fd.dx) == expected
    robust = Sensors(TABLE, mesh, {"velocity": None}, loss={"velocity": "pseudo_huber"})
    assert robust.misfit("velocity", u) == pytest.approx(np.sum(np.hypot(1, residuals) - 1))
    with pytest.raises(InputError, match="must be a vector with the 2 components"):
        sensors.misfit("velocity", u[0])


def test_a_vector_is_interpolated_between_steps(mesh):
    table = Observations("u", POINTS, VALUES, time=[0.5, 0.25, 1.0, 0.5])
    options = {"standard_deviation": {"u": (1, 2)}, "interpolate": True}
    sensors = Sensors(table, mesh, {"u": [0, 1]}, **options)
    u = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1))
    misfit = sum(sensors.misfit("u", u.assign(step), step) for step in (0, 1))
    residuals = (np.array([[0.5], [0.25], [1.0], [0.5]]) - VALUES) / [1, 2]
    assert misfit == pytest.approx(0.5 * np.sum(residuals**2))


def study(mesh, as_one):
    names = ["velocity"] if as_one else ["velocity_x", "velocity_y"]
    correlation = dict.fromkeys(names, ht.Correlation(length=0.3))
    sensors = Sensors(TABLE, mesh, dict.fromkeys(names), correlation=correlation)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)

    def model(z, theta):
        u = fd.Function(V).interpolate(fd.as_vector([z, theta["a"] * z]))
        states = [u] if as_one else [u[0], u[1]]
        M = sum(sensors.misfit(*pair) for pair in zip(names, states, strict=True))
        return M, fd.assemble(z**2 * fd.dx)

    start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    parameters = {"a": fd.Constant(0.3)}
    problem = ht.InverseProblem.from_function(model, start, parameters, deviations={"a": 0.1})
    ht.invert(problem, progress=False)
    return ht.analyze(problem, progress=False)


@pytest.mark.slow
def test_decisions_treat_a_vector_as_its_components_together(mesh):
    one, apart = study(mesh, True), study(mesh, False)
    assert one.fit.chi_squared == pytest.approx(apart.fit.chi_squared)
    influences = [ht.influence(result).on_estimate for result in (one, apart)]
    assert influences[0]["velocity_y"] == pytest.approx(influences[1]["velocity_y"])
    better = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).assign(fd.Constant((1.1, 0.3)))
    moved = [
        ht.discrepancy(
            one, lambda z, given=given: given, count=1, size={"velocity": 2}
        ).estimate.dat.data_ro
        for given in (better, np.repeat([1.1, 0.3], 4))
    ]
    assert moved[0] == pytest.approx(moved[1])
    places = np.array([[0.1, 0.9], [0.5, 0.5], [0.9, 0.1]])
    both = Observations("velocity", places, np.zeros((3, 2)))
    expected = ht.place_sensors(apart, both, count=2, by_station=True, progress=False).sensors
    for candidates in places, both, Observations("velocity", places):
        found = ht.place_sensors(one, candidates, count=2, progress=False).sensors
        assert (len(found), found.to_csv()) == (4, expected.to_csv())


PROBLEM = """
import firedrake as fd
from hdsa_tape import InverseProblem, Sensors, register

@register("drift")
def drift(*, data=None):
    mesh = fd.UnitSquareMesh(3, 3)
    sensors = Sensors(data, mesh, {"velocity": None})
    V = fd.VectorFunctionSpace(mesh, "CG", 1)

    def model(z, theta):
        u = fd.Function(V).interpolate(fd.as_vector([z, theta["a"] * z]))
        return sensors.misfit("velocity", u), fd.assemble(z**2 * fd.dx)

    start = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    return InverseProblem.from_function(model, start, {"a": fd.Constant(0.3)})
"""


@pytest.mark.slow
def test_the_command_line_reads_stores_and_restores_a_vector(tmp_path):
    (tmp_path / "drift.py").write_text(PROBLEM)
    FRAME.rename(columns={"vx_err": "a", "vy_err": "b"}).to_csv(tmp_path / "a.csv", index=False)
    flags = ["--quantity=velocity", "--components=vx,vy", "--columns=standard_deviation=a+b"]
    out = tmp_path / "out"
    processes.main("run", tmp_path / "drift.py", "--data", tmp_path / "a.csv", *flags, "--out", out)
    assert (out / "observations.csv").read_text() == TABLE.to_csv()
    (tmp_path / "sites.csv").write_text("x,y\n0.5,0.5\n")
    placed = processes.main("place", out, tmp_path / "sites.csv")
    assert "velocity_x, velocity_y" in placed.stdout


def test_longitudes_and_latitudes_are_projected_in_any_order_and_range():
    frame = pd.DataFrame({"Latitude": [-80.0, -81.0, -90.0], "lon": [179.0, 181.0, 0.0], "h": 1.0})
    to_map = pyproj.Transformer.from_crs("EPSG:4326", POLAR)  # latitude first
    expected = np.column_stack(to_map.transform(frame.Latitude, frame.lon))
    west = frame.assign(lon=360 - frame.lon).rename(columns={"lon": "lon (°W)"})
    unnamed = frame.rename(columns={"lon": "x", "Latitude": "y"})
    for given, options in (frame, {}), (west, {}), (unnamed, {"file_crs": 4326}):
        table = read_observations(given, quantity="h", crs=POLAR, **options)
        assert table.coordinates == pytest.approx(expected[table.row - 1], abs=1e-6)
    assert (table[:2].replace(value=2.0) + table[2:]).crs == POLAR
    assert table.replace(coordinates=table.coordinates / 1000).crs is None
    named = pd.DataFrame({"station": ["A"], "h": [1.0]})
    for stations in frame[:1].assign(station="A"), {"A": (179, -80)}:
        table = read_observations(named, quantity="h", stations=stations, crs=POLAR, file_crs=4326)
        assert table.coordinates == pytest.approx(expected[:1])
    with pytest.raises(InputError, match="crs="):
        read_observations(frame, quantity="h")
    with pytest.raises(InputError, match="look like degrees"):
        read_observations(unnamed, quantity="h", crs=POLAR)
    with pytest.raises(InputError, match="row 1: .* cannot be projected"):
        read_observations(frame.assign(Latitude=frame.lon), quantity="h", crs=POLAR)


def test_a_grid_mapping_is_kept_and_projected_from():
    mapping = pyproj.CRS(POLAR).to_cf()
    places = {"y": ("y", [-1e3, -999.0], {"units": "km"}), "x": ("x", [0.0, 1.0], {"units": "km"})}
    values = ("y", "x"), np.ones((2, 2)), {"grid_mapping": "mapping"}
    dataset = xr.Dataset({"h": values, "mapping": ((), 0, mapping)}, places)
    assert read_observations(dataset).crs is None  # as its places are not in that system's unit
    assert read_observations(dataset, crs=POLAR).coordinates[0].tolist() == [0, -1e6]
    del dataset.mapping.attrs["crs_wkt"]
    table = read_observations(dataset, crs="EPSG:4326")
    expected = pyproj.Transformer.from_crs(POLAR, "EPSG:4326").transform(0, -1e6)[::-1]
    assert table.coordinates[table.row == 1][0] == pytest.approx(expected)


def test_east_and_north_are_turned_with_their_errors():
    # On this map, north is along y at 0° and along x at 90° E.
    frame = pd.DataFrame({"lon": [0.0, 45.0, 90.0], "lat": -80.0, "ve": 3.0, "vn": 4.0})
    options = {"quantity": "u", "crs": POLAR, "standard_deviation": (1, 3)}
    table = read_observations(frame, components=("ve", "vn"), **options)
    order = np.lexsort((table.quantity.astype(str), table.row))
    assert table.value[order] == pytest.approx([3, 4, 7 / 2**0.5, 1 / 2**0.5, 4, -3], rel=1e-5)
    assert table.standard_deviation[order] == pytest.approx([1, 3, 5**0.5, 5**0.5, 3, 1], rel=1e-5)
    assert "of up to 0.80, is left out" in table.notes[-1]
    unknown = frame.rename(columns={"ve": "vx", "vn": "vy"})
    with pytest.raises(InputError, match="along='east_north'"):
        read_observations(unknown, components=("vx", "vy"), **options)
    kept = read_observations(unknown, components=("vx", "vy"), along="mesh", **options)
    assert kept.value.tolist() == [3] * 3 + [4] * 3

"""Maps into Functions, against closed forms, SciPy's interpolation and pyproj."""

import logging

import firedrake as fd
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation
from scipy.interpolate import RegularGridInterpolator
from scipy.spatial import KDTree

from hdsa_tape import InputError, read_field
from hdsa_tape.observations import resampling
from support import processes

X = np.linspace(0.05, 0.95, 10)
Y = np.linspace(0.0625, 0.9375, 8)
POLAR = "EPSG:3031"
TO_DEGREES = pyproj.Transformer.from_crs(POLAR, "EPSG:4326", always_xy=True)


def plane(x, y):
    return 3 + 2 * x - 5 * y


def grid(values=None, x=X, y=Y, **attributes):
    values = plane(*np.meshgrid(x, y)) if values is None else values
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), name="h", attrs=attributes)


def nodes(space):
    element = space.ufl_element()
    scalar = element.sub_elements[0] if element.sub_elements else element
    points = fd.Function(fd.VectorFunctionSpace(space.mesh(), scalar))
    return points.interpolate(space.mesh().coordinates).dat.data_ro


def square(low=(0, 0), size=1.0, cells=6):
    mesh = fd.UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] = low + size * mesh.coordinates.dat.data
    return fd.FunctionSpace(mesh, "CG", 1)


def vectors(space):
    return fd.VectorFunctionSpace(space.mesh(), "CG", 1)


def write_tiff(path, values, transform, **more):
    bands = np.reshape(values, (-1, *values.shape[-2:]))
    count, height, width = bands.shape
    how = {"driver": "GTiff", "count": count, "dtype": bands.dtype, "transform": transform}
    with rasterio.open(path, "w", height=height, width=width, **how, **more) as image:
        image.write(bands)
    return path


@pytest.fixture(scope="module")
def Q():
    return square()


@pytest.mark.parametrize(
    ("family", "degree", "quadrilateral"), [("CG", 2, False), ("DG", 0, False), ("DQ", 1, True)]
)
def test_nodes_get_what_scipy_interpolates(family, degree, quadrilateral, monkeypatch):
    monkeypatch.setattr(resampling, "_LOADED_CELLS", 9)
    space = fd.FunctionSpace(fd.UnitSquareMesh(6, 6, quadrilateral=quadrilateral), family, degree)
    values = np.random.default_rng(0).random((8, 10))
    x, y = nodes(space).T
    within = y.clip(Y[0], Y[-1]), x.clip(X[0], X[-1])
    expected = RegularGridInterpolator((Y, X), values)(within)
    given = grid(values)
    for one in given, given.T, given[::-1, ::-1], given.expand_dims(band=[1]):
        assert read_field(one, space).dat.data_ro == pytest.approx(expected)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_a_packed_variable_is_chosen_converted_and_not_taped(Q, engine, tmp_path):
    wide = np.linspace(-1, 2, 7)
    both = grid(x=wide, y=wide, units="km").to_dataset()
    both["h_err"] = xr.full_like(both.h, 0.25).where(both.x > -1)
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 3.0, "_FillValue": -1000}
    both.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"h": packing})
    continue_annotation()
    before = len(get_working_tape().get_blocks())
    h = read_field(tmp_path / "a.nc", Q, unit="m")
    pause_annotation()
    assert len(get_working_tape().get_blocks()) == before
    assert (h.name(), h.dat.data_ro) == ("h", pytest.approx(1000 * plane(*nodes(Q).T)))
    assert read_field(tmp_path / "a.nc", Q, quantity="h_err").dat.data_ro == pytest.approx(0.25)
    with pytest.raises(InputError, match="'error', which quantity= names, is not one"):
        read_field(tmp_path / "a.nc", Q, quantity="error")
    with pytest.raises(InputError, match="in km cannot be converted to s"):
        read_field(tmp_path / "a.nc", Q, unit="s")


@pytest.mark.parametrize("angle", [0, 30])
def test_a_geotiff_is_read_at_the_centres_of_its_pixels(Q, angle, tmp_path):
    transform = rasterio.Affine.rotation(angle) @ rasterio.Affine(0.2, 0, -2, 0, -0.25, 2.5)
    rows, columns = np.indices((20, 20))
    x, y = np.reshape(rasterio.transform.xy(transform, rows, columns), (2, 20, 20))
    file = write_tiff(tmp_path / "u.tif", np.array([plane(x, y), x]), transform)
    x, y = nodes(Q).T
    u = read_field(file, vectors(Q), components=(0, 1))
    assert u.dat.data_ro == pytest.approx(np.column_stack([plane(x, y), x]))


def test_only_a_window_of_a_continent_is_loaded(tmp_path):
    size = 100_000  # 40 GB, were it loaded
    how = {"count": 1, "dtype": "float32", "tiled": True, "sparse_ok": True, "nodata": -9999}
    how["transform"] = rasterio.Affine(1, 0, 0, 0, -1, size)
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", size, size, **how) as f:
        f.write(np.full((1, 20, 20), 7, "float32"), window=((50_000, 50_020), (1015, 1035)))
    space = square((1016, 49_982), 10)
    assert read_field(tmp_path / "a.tif", space).dat.data_ro == pytest.approx(7)


def test_gaps_are_refused_or_filled_aloud(Q, caplog, monkeypatch):
    monkeypatch.setattr(resampling, "_SEARCHED_CELLS", 4)
    x = np.linspace(0.03, 0.83, 9)
    values = np.random.default_rng(1).random((8, 9))
    values[2:5, 2:5] = np.nan
    holed = grid(values, x=x)
    points = nodes(Q)
    in_hole = (np.abs(points[:, 0] - 0.33) < 0.15) & (np.abs(points[:, 1] - 0.4375) < 0.1875)
    gap = in_hole | (points[:, 0] > 0.88)
    counts = rf"{gap.sum()} of 49 nodes \(7 outside the grid and {in_hole.sum()} in empty cells"
    with pytest.raises(InputError, match=f"{counts}.*x from 0.3333333 to 1 .*fill='nearest'"):
        read_field(holed, Q)

    known = ~np.isnan(values)
    centres = np.stack(np.meshgrid(x, Y), axis=-1)[known]
    distance, nearest = KDTree(centres).query(points[gap], k=2)
    with caplog.at_level(logging.WARNING):
        filled = read_field(holed, Q, fill="nearest").dat.data_ro
    is_sole = np.diff(distance)[:, 0] > 1e-9
    assert filled[gap][is_sole] == pytest.approx(values[known][nearest[is_sole, 0]])
    assert f"the farthest is {distance[:, 0].max():.3g} from" in caplog.text
    # Nothing of the gap, nor of its filling, reaches the nodes beside it.
    even = read_field(holed * 0 + 4, Q, fill=-1).dat.data_ro
    assert even == pytest.approx(np.where(gap, -1, 4))


def test_an_undeclared_fill_value_is_refused(Q):
    marked = grid().where(grid().x < 0.8, -9999)
    with pytest.raises(InputError, match="missing=-9999"):
        read_field(marked, Q)
    assert read_field(marked, Q, missing=-9999, fill="nearest").dat.data_ro.min() > -2


def test_a_mask_keeps_its_classes(Q):
    mask = grid(np.tile(np.where(X < 0.31, 0, 2).astype("int8"), (8, 1)))
    assert (read_field(mask, Q).dat.data_ro == np.where(nodes(Q)[:, 0] < 0.3, 0, 2)).all()
    assert len(set(read_field(mask, Q, method="linear").dat.data_ro.round(9))) == 3


def test_lines_volumes_and_extruded_meshes(Q):
    wide = np.array([-0.5, 0.1, 0.4, 1.5])
    line = fd.FunctionSpace(fd.UnitIntervalMesh(4), "CG", 1)
    profile = xr.DataArray(2 * wide, {"x": wide}, "x")
    assert read_field(profile, line).dat.data_ro == pytest.approx(2 * nodes(line).ravel())
    mesh = fd.ExtrudedMesh(Q.mesh(), 2)
    flat = grid(x=wide, y=wide)
    columns = fd.FunctionSpace(mesh, "CG", 1, vfamily="R", vdegree=0)
    assert fd.assemble(read_field(flat, columns) * fd.dx) == pytest.approx(plane(0.5, 0.5))
    volume = flat + xr.DataArray(wide, {"z": wide}, "z")
    space = fd.FunctionSpace(mesh, "CG", 1)
    x, y, z = nodes(space).T
    assert read_field(volume, space).dat.data_ro == pytest.approx(plane(x, y) + z)
    with pytest.raises(InputError, match="has 3 axes, and the mesh 2"):
        read_field(volume, Q)


def test_what_is_no_single_map_is_refused(Q):
    with pytest.raises(InputError, match=r"has 2 times.*isel\(time=0\)"):
        read_field(grid().expand_dims(time=[0.0, 1.0]), Q)
    with pytest.raises(InputError, match="2 values at a node, but 1"):
        read_field(grid(), vectors(Q))
    with pytest.raises(InputError, match="values at points"):
        read_field(grid(), fd.FunctionSpace(Q.mesh(), "RT", 1))
    with pytest.raises(InputError, match="x must rise or fall"):
        read_field(grid()[:, [0, 2, 1]], Q)


def test_kilometres_are_converted_if_the_mesh_has_a_unit(Q):
    space = square((2000, 2000), 500)
    in_km = grid(x=np.arange(1.0, 5), y=np.arange(1.0, 5))
    in_km.x.attrs["units"] = in_km.y.attrs["units"] = "km"
    with pytest.raises(InputError, match="whole mesh lies outside.*mesh_unit="):
        read_field(in_km, space, fill="nearest")
    for option in {"mesh_unit": "m"}, {"crs": POLAR}:
        h = read_field(in_km, space, **option)
        assert h.dat.data_ro == pytest.approx(plane(*nodes(space).T / 1000))


def globe(start):
    """The velocity (3, 4) and the height x + 2y of the polar map, by longitude and latitude."""
    lon, lat = np.meshgrid(start + np.arange(0.5, 360), np.arange(-89.95, -84, 0.1))
    x, y = TO_DEGREES.transform(lon, lat, direction="INVERSE")
    sine, cosine = np.sin(np.radians(lon)), np.cos(np.radians(lon))
    fields = {"h": x + 2 * y, "ve": 3 * cosine - 4 * sine, "vn": 3 * sine + 4 * cosine}
    places = {"lon": lon[0], "lat": lat[:, 0]}
    return xr.Dataset({name: (("lat", "lon"), v) for name, v in fields.items()}, places)


@pytest.mark.parametrize("start", [-180, 0])
def test_degrees_are_projected_round_the_pole(start):
    space = square((-3e5, -3e5), 6e5)
    points = nodes(space)
    with pytest.raises(InputError, match="crs="):
        read_field(globe(start), space, quantity="h")
    h = read_field(globe(start), space, quantity="h", crs=POLAR).dat.data_ro
    away = points.any(axis=1)
    assert h[away] == pytest.approx(points[away] @ [1, 2], abs=40)  # a chord of 1° is that short
    u = read_field(globe(start), vectors(space), components=("ve", "vn"), crs=POLAR)
    assert u.dat.data_ro == pytest.approx(np.tile([3, 4], (49, 1)), rel=1e-5)
    errors = globe(start).rename(ve="ve_err", vn="vn_err")
    with pytest.raises(InputError, match="errors cannot be turned"):
        read_field(errors, vectors(space), components=("ve_err", "vn_err"), crs=POLAR)


def test_coordinates_of_two_dimensions_cross_the_date_line():
    i, j = np.indices((12, 14))
    x, y = 2e4 * (j - 7 + 0.3 * i + 0.01 * i * j), -1.1e6 + 2e4 * (i - 0.2 * j)
    lon, lat = TO_DEGREES.transform(x, y)
    places = {"lon": (("i", "j"), lon), "lat": (("i", "j"), lat)}
    curved = xr.DataArray(plane(x, y), places, ("i", "j"))
    space = square((-3e4, -1.05e6), 6e4)
    h = read_field(curved, space, crs=POLAR)
    assert h.dat.data_ro == pytest.approx(plane(*nodes(space).T))
    with pytest.raises(InputError, match="outside the grid"):
        read_field(curved, square((-3e4, -1.05e6), 3e5), crs=POLAR)


def test_components_of_another_projection_are_turned_or_refused(tmp_path):
    # This map is the polar one turned by a quarter: its y is the polar x, and its x the polar −y.
    turned = "+proj=stere +lat_0=-90 +lat_ts=-71 +lon_0=90 +datum=WGS84"
    transform = rasterio.Affine(1e4, 0, 9e5, 0, -1e4, 1e5)
    space = vectors(square((-3e4, -1.05e6), 6e4))

    def files(*names):
        pairs = zip(names, (3.0, 4.0), strict=True)
        return [
            write_tiff(tmp_path / f"{name}.tif", np.full((20, 20), value), transform, crs=turned)
            for name, value in pairs
        ]

    expected = pytest.approx(np.tile([4, -3], (49, 1)))
    assert read_field(files("ross_vx", "ross_vy"), space, crs=POLAR).dat.data_ro == expected
    assert read_field(files("a", "b"), space, crs=POLAR, along="file").dat.data_ro == expected
    for names, cause in (("a", "b"), "along="), (("vy", "vx"), "order"), (("ex", "ey"), "errors"):
        with pytest.raises(InputError, match=cause):
            read_field(files(*names), space, crs=POLAR)


ON_RANKS = """
import firedrake as fd, numpy as np, pytest, xarray as xr
from hdsa_tape import InputError, read_field

mesh = fd.UnitSquareMesh(6, 6)
Q = fd.FunctionSpace(mesh, "CG", 1)
c = np.linspace(0, 1, 7)
h = xr.DataArray(c + 2 * c[:, None], {"y": c, "x": c}, ("y", "x"))
x, y = fd.SpatialCoordinate(mesh)
expected = fd.Function(Q).interpolate(x + 2 * y).dat.data_ro_with_halos
assert read_field(h, Q).dat.data_ro_with_halos == pytest.approx(expected)
with pytest.raises(InputError, match="at 1 of 49 nodes"):
    read_field(h.where(h > 0), Q)
with pytest.raises(InputError, match="fill value"):
    read_field(h.where(h > 0, -9999), Q)
filled = read_field(h.where(h > 0), Q, fill=9).dat.data_ro_with_halos
assert filled == pytest.approx(np.where(expected > 1e-9, expected, 9))
"""


@pytest.mark.slow
def test_two_ranks_agree_on_halos_and_refusals(tmp_path):
    (tmp_path / "ranks.py").write_text(ON_RANKS)
    processes.python(tmp_path / "ranks.py", ranks=2, timeout=300)

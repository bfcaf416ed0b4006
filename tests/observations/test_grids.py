"""NetCDF and GeoTIFF grids, against the arrays that they were written from."""

import gzip
import sys

import numpy as np
import pytest

from hdsa_tape import InputError, read_observations
from hdsa_tape.observations import sheets

xr = pytest.importorskip("xarray")
rasterio = pytest.importorskip("rasterio")
X, Y = np.array([10.0, 30.0, 50.0]), np.array([200.0, 100.0])
SPEED = X + Y[:, None]


def dataset(**more):
    return xr.Dataset({"vx": (("y", "x"), SPEED, {"units": "m/yr"}), **more}, {"x": X, "y": Y})


def geotiff(path, bands, names=(), scales=None, **profile):
    profile.setdefault("transform", rasterio.Affine(20, 0, 0, 0, -100, 250))
    shape = dict(zip(("count", "height", "width"), bands.shape, strict=True))
    with rasterio.open(path, "w", driver="GTiff", dtype=bands.dtype, **shape, **profile) as image:
        image.write(bands)
        image.scales = scales or image.scales
        for band, name in enumerate(names, 1):
            image.set_band_description(band, name)
    return path


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_packing_gaps_and_errors(tmp_path, engine):
    data = dataset(
        ERRX=(("x", "y"), np.full((3, 2), 50.0), {"units": "cm/yr"}), vy=(("y", "x"), -SPEED)
    )
    data["vx"] = data.vx.where(data.vx != 230)
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 100.0, "_FillValue": -32768}
    data.to_netcdf(tmp_path / "grid", engine=engine, encoding={"vx": packing})
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "grid").read_bytes()))
    for name in ("grid", "packed"):
        table = read_observations(tmp_path / name, quantity="vx")
        assert (len(table), table.skipped) == (5, 1)
        assert table.value.tolist() == table.coordinates.sum(axis=1).tolist()
        assert table.standard_deviation.tolist() == [0.5] * 5
    with pytest.raises(InputError, match="say which.*found are .*'vy'"):
        read_observations(tmp_path / "grid")


def test_netcdf_with_times_and_an_undeclared_fill(tmp_path):
    values = np.stack([SPEED, SPEED + 1])
    values[0, 0, 0] = -9999
    time = ("time", [12.0, 36.0], {"units": "hours since 2021-05-02 00:00:00"})
    data = xr.Dataset({"u": (("time", "y", "x"), values)}, {"x": X, "y": Y, "time": time})
    data.to_netcdf(file := tmp_path / "grid", engine="scipy")
    days = {"origin": "2021-05-01", "time_unit": "d"}
    with pytest.raises(InputError, match="origin="):
        read_observations(file)
    with pytest.raises(InputError, match="missing=-9999"):
        read_observations(file, **days)
    table = read_observations(file, missing=-9999, **days)
    assert len(table) == 11
    assert table.value.tolist() == (table.coordinates.sum(axis=1) + table.time - 1.5).tolist()


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_series_at_named_stations(tmp_path, engine):
    variables = {"u": (("station", "time"), SPEED), "x": ("station", Y)}
    variables["u_err"] = (("station", "time"), np.where(SPEED == 110, -9999, 2))
    data = xr.Dataset(variables, {"station": ["high", "low"], "time": X})
    data.to_netcdf(tmp_path / "series", engine=engine)
    table = read_observations(tmp_path / "series", missing=-9999)
    assert table.value.tolist() == (table.coordinates[:, 0] + table.time).tolist()
    assert table.station.tolist() == ["high", "low", "high", "low", "high"]


def test_geotiff_gives_the_centres_of_its_cells(tmp_path):
    bands = np.stack([2 * SPEED, np.full((2, 3), 3)]).astype("int16")
    bands[0, 1, 1] = -1
    file = geotiff(tmp_path / "a.tif", bands, ["speed", "speed_error"], (0.5, 1), nodata=-1)
    table = read_observations(file)
    assert (table.quantities, len(table), table.skipped) == (("speed",), 5, 1)
    assert table.value.tolist() == table.coordinates.sum(axis=1).tolist()
    assert table.standard_deviation.tolist() == [3] * 5
    assert read_observations(file, columns={"value": 1}, quantity="e").value.tolist() == [3] * 6


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_refusals_say_what_the_file_is(tmp_path, monkeypatch):
    def refused(file, cause):
        with pytest.raises(InputError, match=cause):
            read_observations(file)

    image = geotiff(tmp_path / "a.tif", SPEED[None])
    refused(geotiff(tmp_path / "b.tif", SPEED[None], transform=None), "TIFF .* without a georef")
    dataset().drop_vars("y").to_netcdf(tmp_path / "a.nc", engine="scipy")
    refused(tmp_path / "a.nc", "NetCDF .* no coordinates along 'y'")
    (tmp_path / "cut.nc").write_bytes((tmp_path / "a.nc").read_bytes()[:30])
    refused(tmp_path / "cut.nc", "is a NetCDF file, but cannot be read")
    monkeypatch.setattr(sheets, "MAX_ROWS", 5)
    for file in (image, tmp_path / "a.nc"):
        refused(file, "2 × 3 = 6 cells, more than the limit .* crop it")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    refused(image, r"is a TIFF image, .* needs rasterio: .*hdsa-tape\[grids\]")

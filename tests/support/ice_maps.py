"""Invented values in the forms of the published maps of ice sheets."""

import numpy as np
import pyproj
import rasterio
import xarray as xr

POLAR = "EPSG:3031"
_STEREOGRAPHIC = {
    "grid_mapping_name": "polar_stereographic",
    "latitude_of_projection_origin": -90.0,
    "standard_parallel": -71.0,
    "straight_vertical_longitude_from_pole": 0.0,
    "false_easting": 0.0,
    "false_northing": 0.0,
}
AXIS = np.arange(-2_000_000, 2_000_001, 20_000)


def velocity(x, y):
    return np.array([300 + 1e-4 * x + 0 * y, -50 + 2e-5 * x - 1e-4 * y])


def thickness(x, y):
    return 900 + 2e-4 * x + 1e-4 * y


def _axes(kind):
    return {
        name: (
            name,
            at.astype(kind),
            {"units": "meter", "standard_name": f"projection_{name}_coordinate"},
        )
        for name, at in (("x", AXIS), ("y", AXIS[::-1]))
    }


def measures():
    """Has 0 for no data, scatters beside the errors, and the degrees of each cell."""
    x, y = np.meshgrid(AXIS, AXIS[::-1])
    lon, lat = pyproj.Transformer.from_crs(POLAR, 4326, always_xy=True).transform(x, y)
    variables = {
        "coord_system": ((), np.bytes_(b"0"), _STEREOGRAPHIC | {"ellipsoid": "WGS84"}),
        "lat": (("y", "x"), lat, {"units": "degrees_north", "standard_name": "latitude"}),
        "lon": (("y", "x"), lon % 360, {"units": "degrees_east", "standard_name": "longitude"}),
    }
    shared = {"units": "meter/year", "grid_mapping": "coord_system", "coordinates": "lon lat"}
    shared["_FillValue"] = np.float32(0)
    for axis, values, error in zip("XY", velocity(x, y), (3, 4), strict=True):
        named = {"long_name": f"Ice velocity in {axis.lower()} direction"}
        values = np.where(x > 1.5e6, 0, values).astype("f4")
        variables[f"V{axis}"] = ("y", "x"), values, shared | named
        variables[f"STD{axis}"] = ("y", "x"), np.full_like(values, 9), shared
        variables[f"ERR{axis}"] = ("y", "x"), np.full_like(values, error), shared
    return xr.Dataset(variables, _axes("f8"))


def bedmachine():
    """Has whole numbers for axes, and a mapping whose ellipsoid is not that of its EPSG code."""
    x, y = np.meshgrid(AXIS, AXIS[::-1])
    ellipsoid = {"semi_major_axis": 6378273.0, "inverse_flattening": 298.27940504282}
    metres = {"units": "meters", "grid_mapping": "mapping"}
    classes = {"flag_values": np.int8([0, 2, 3]), "flag_meanings": "ocean grounded floating"}
    variables = {
        "mapping": ((), np.bytes_(b"0"), _STEREOGRAPHIC | ellipsoid),
        "thickness": (("y", "x"), thickness(x, y).astype("f4"), metres),
        "errbed": (("y", "x"), np.where(x < 0, 0, 30).astype("i2"), metres),
        "mask": (("y", "x"), np.where(x < 0, 0, 3).astype("i1"), classes),
    }
    return xr.Dataset(variables, _axes("i4"), {"proj4": "+init=EPSG:3031", "no_data": -9999.0})


def write_tiff(path, values, crs=POLAR, scale=1.0, unit=None, tags=None, **more):
    """Write values whose centres are at `AXIS`, with y descending."""
    corner = AXIS[-1] + 1e4
    how = {"count": 1, "dtype": values.dtype, "crs": crs, **more}
    how["transform"] = rasterio.Affine(2e4, 0, -corner, 0, -2e4, corner)
    with rasterio.open(path, "w", "GTiff", len(AXIS), len(AXIS), **how) as image:
        image.update_tags(**tags or {})
        image.write(values, 1)
        image.scales = (scale,)
        image.units = (unit,)
    return path

"""Formats that are not read, known by their first bytes, with what to do about each."""

from __future__ import annotations

import re

from hdsa_tape.errors import InputError

_PANDAS = "pass the DataFrame that pandas.{} makes of it".format
_OGR = "convert it, as with ogr2ogr -f CSV -lco GEOMETRY=AS_XY"
_GDAL = "convert it to GeoTIFF, as with gdal_translate"
_ARRAYS = "load its arrays with {}, and pass them to Observations".format
_EXPORT = "export the readings as CSV"
_UNPACK = "unpack it first"
_ZIP = rb"PK\x03\x04.*"
BINARY = (
    (rb"\0\0\x27\x0a\0{20}", "a shapefile", _OGR),
    (rb"[\x03\x30\x83].[\x01-\x0c][\x01-\x1f]...\0", "a dBASE table, as of a shapefile", _OGR),
    (rb"SQLite format 3\0", "an SQLite database or a GeoPackage", _PANDAS("read_sql")),
    (rb"PAR1[\x00-\x08\x15]", "a Parquet file", _PANDAS("read_parquet")),
    (rb"ARROW1\0|FEA1\0", "an Arrow or Feather file", _PANDAS("read_feather")),
    (rb"\xd0\xcf\x11\xe0", "an xls or an encrypted workbook", "save it as xlsx or CSV"),
    (rb"MATLAB \d\.\d MAT-file", "a MATLAB file", _ARRAYS("scipy.io.loadmat or h5py")),
    (rb"\x93NUMPY", "a NumPy array", _ARRAYS("numpy.load")),
    (rb"\x80[\x02-\x05]", "a Python pickle", _EXPORT),
    (rb"RD[XA][23]\n|X\n\0\0\0", "an R data file", _EXPORT),
    (rb".{0,80}GRIB...[\x01\x02]", "a GRIB file", "convert it to NetCDF, as with cdo -f nc copy"),
    (rb".{0,80}BUFR...[\x02-\x04]", "a BUFR file", _EXPORT),
    (rb"CDF\x05", "a NetCDF file of the kind CDF-5", "convert it, as with nccopy -k nc4"),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _GDAL),
    (rb"DSBB|DSRB", "a Surfer grid", _GDAL),
    (rb"LASF.{20}\x01", "a LAS point cloud", _EXPORT),
    (rb"\xc3[\x40\xf0][\x40\xf1]", "a SEG-Y file", _ARRAYS("segyio")),
    (rb"%PDF-\d", "a PDF document", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture (PNG, JPEG or GIF)", _EXPORT),
    (rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd", "packed by bzip2, xz or zstd", _UNPACK),
    (rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \0]", "a 7z, RAR or tar archive", _UNPACK),
)
WORDED = (
    (rb'\s*\{.*"(Feature|FeatureCollection)"', "a GeoJSON file", _OGR),
    (rb'\s*(\{\s*"|\[\s*[{\[])', "a JSON file", _PANDAS("read_json")),
    (rb"(?i)\s*<(!doctype html|html|table)", "an HTML page", _PANDAS("read_html")),
    (rb"\s*<(\?xml.*<)?(kml|gpx)", "an XML file of places (KML or GPX)", _OGR),
    (rb"\s*<(\?xml|[\w:]+[^<>]*>\s*<)", "an XML file", _EXPORT),
    (rb"(?i)\s*ncols\s+\d+\s+nrows|DSAA\s", "an ESRI or Surfer ASCII grid", _GDAL),
    (rb"netcdf \S+ \{", "a NetCDF listing (CDL)", "convert it with ncgen"),
    (rb"# vtk DataFile|\$MeshFormat", "a VTK or Gmsh mesh", _EXPORT),
    (rb"(#[^\n]*\n)*~V", "a LAS well log", "pass the DataFrame that lasio makes of it"),
)
"""A table's title might start so too. These only explain why a file could not be read."""
ZIPPED = (
    (_ZIP + rb"opendocument", "an OpenDocument file (ods)", "save it as xlsx or CSV"),
    (_ZIP + rb"xl/workbook\.bin", "a binary workbook (xlsb)", "save it as xlsx or CSV"),
    (_ZIP + rb"word/document", "a Word document", _EXPORT),
    (_ZIP + rb"\.npy", "a zip archive of NumPy arrays (npz)", _ARRAYS("numpy.load")),
    (_ZIP + rb"\.shp", "a shapefile in a zip archive", _OGR),
    (_ZIP, "a zip archive", _UNPACK),
)
"""For an archive that holds no workbook. They are matched against the names of its members."""


def refuse_format(start: bytes, source: str, formats: tuple[tuple[bytes, str, str], ...]) -> None:
    """Refuse a file that starts as one of these formats does."""
    head = start[:4096].removeprefix(b"\xef\xbb\xbf")
    for signature, kind, remedy in formats:
        if re.match(signature, head, re.DOTALL):
            raise InputError(f"{source} is {kind}, which is not a text table; {remedy}") from None


def not_text(source: str) -> InputError:
    """Return the refusal of a binary file of no known format."""
    return InputError(
        f"{source} is not a text table, an xlsx workbook, NetCDF or GeoTIFF; {_EXPORT}"
    )

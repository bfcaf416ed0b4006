"""Tables that could be taken for something else: by a unit, a fill value, a mark or a format."""

import bz2
import gzip
import io
import tarfile
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from hdsa_tape import InputError
from hdsa_tape.observations import sheets


def in_units(first, second):
    return f"quantity,x,value,unit\nu,1,1,{first}\nu,2,1,{first}\nu,3,2,{second}\n"


@pytest.mark.parametrize(
    ("first", "second", "value"),
    [
        ("m3/h", "ML/h", 2000),
        ("L", "Ml", 2e6),
        ("L", "mL", 2e-3),
        ("kg/m3", "Mg/m3", 2000),
        ("mg/L", "MG/L", 2),
        ("mg/L", "Mg/L", 2),
        ("Pa", "MPa", 2e6),
        ("Pa", "mPa", 2e-3),
        ("uS/cm", "mS/cm", 2000),
        ("m", "MM", 2e-3),
        ("ms", "µs", 2e-3),
        ("mmol/L", "mM", 2),
    ],
)
def test_the_case_of_a_prefix_counts(read, first, second, value):
    np.testing.assert_allclose(read(in_units(first, second)).value, [1, 1, value], rtol=1e-12)


@pytest.mark.parametrize(("first", "second"), [("m3", "Mm3"), ("L/D", "ML/D"), ("mm", "Mm")])
def test_mega_or_milli_is_refused(read, first, second):
    with pytest.raises(InputError, match=f"row 4: .* in {second} here.*cannot be converted"):
        read(in_units(first, second))


@pytest.mark.parametrize(
    ("value", "name", "cell", "asked"),
    [
        ("value (m)", "std (%)", 5, None),
        ("value (m)", "sd%", 5, None),
        ("value (m)", "sigma_pct", 5, None),
        ("value", "std (% of value)", 5, None),
        ("value", "std (relative)", 0.05, None),
        ("value", "std (%)", 5, "std (% of value)"),
        ("value", "err", 5, "3 (% of value)"),
        ("value", "rel_err", 0.05, "rel_err"),
        ("value (%)", "RelErrPercent", 5, 3),
    ],
)
def test_a_relative_deviation_is_multiplied_out(read, value, name, cell, asked):
    text = f"quantity,x,{value},{name}\nu,1,-40,{cell}\nu,2,8,{cell}\n"
    table = read(text, columns={} if asked is None else {"sd": asked})
    np.testing.assert_allclose(table.standard_deviation, [2, 0.4], rtol=1e-12)


@pytest.mark.parametrize(
    ("value", "name"),
    [
        ("u (vol%)", "sd (vol%)"),
        ("u (% sat)", "sd (% sat)"),
        ("u (fraction)", "sd (fraction)"),
        ("u (%)", "relative_humidity_error (%)"),
        ("k_rel", "k_rel_err"),
        ("ice_fraction", "ice_fraction_error"),
    ],
)
def test_a_deviation_in_the_values_own_unit_is_absolute(read, value, name):
    table = read(f"x,{value},{name}\n1,0.5,0.1\n", quantity="u", columns={"value": 1, "sd": 2})
    assert table.standard_deviation.tolist() == [0.1]


def test_a_deviation_that_may_be_either_is_refused(read):
    text = "quantity,x,value,std (%)\nu,1,40,5\n"
    with pytest.raises(InputError, match=r"row 2: .*in % \(5\).*\(% of value\)"):
        read(text)
    assert read(text, columns={"value": "value (%)"}).standard_deviation.tolist() == [5]
    assert read(text.replace("40", "400")).standard_deviation.tolist() == [20]
    with pytest.raises(InputError, match="relative .*if it is in %"):
        read(text.replace("%", "rel"))
    with pytest.raises(InputError, match="multiple"):
        read(text.replace("%", "2σ"))


def test_a_table_without_values_keeps_its_deviations(read):
    places = {"columns": {"value": None}}
    assert read("x,y,sd\n1,2,0.5\n", **places).standard_deviation.tolist() == [0.5]
    assert read("x,value (m),sd (cm)\n1,,50\n", **places).standard_deviation.tolist() == [0.5]
    with pytest.raises(InputError, match="no values to take a share of"):
        read("x,y,sd (%)\n1,2,5\n", **places)


def readings(*numbers):
    return "quantity,x,value\n" + "".join(f"u,{i},{v}\n" for i, v in enumerate(numbers))


@pytest.mark.parametrize("fill", [99, 99.99, -9.99, 8888, -7777, -1, 99999.9, 1e10])
def test_a_rare_fill_value_is_read_with_a_warning(read, fill):
    usual = np.linspace(4, 4.4, 10).tolist()
    table = read(readings(*usual, fill))
    assert table.value.tolist() == [*usual, fill]
    assert table.notes[0].endswith(f"missing={fill:.10g}")
    assert read(readings(*usual, fill), missing=fill).value.tolist() == usual
    assert len(read(readings(*usual, fill, 0.9 * fill))) == 12


def test_a_fill_value_among_few_or_scattered_values_is_named(read):
    assert "99 in row 5" in read(readings(0, 1, 2, 99)).notes[0]
    assert "-7777 in row 4" in read(readings(5, 6, -7777)).notes[0]
    assert "999 in row 14" in read(readings(*range(0, 360, 30), 999)).notes[0]
    first, second = read(readings(0, 1, 2, 8888, -7777)).notes
    assert "-7777 in row 6" in first
    assert "8888 in row 5" in second
    assert not read(readings(*range(0, 99, 9), 99)).notes


def test_rows_and_names_that_do_not_belong(read):
    with pytest.raises(InputError, match="row 4: 'Total' looks like a row of totals"):
        read(readings(1.5, 2) + "Total,1,3.5\n")
    assert read(readings(1.5, 2) + "total,1,9\n").quantities == ("total", "u")
    assert "'u.' and 'u'" in read(readings(1.5, 2) + "u.,1,9\n").notes[0]
    assert "empty in row 3" in read("experiment,quantity,x,value\nA,u,1,2\n,u,2,2\n").notes[0]


def test_any_other_stray_value_is_named(read):
    assert "-1234.5 in row 12" in read(readings(*np.linspace(3, 4, 10), -1234.5)).notes[0]
    assert not read(readings(*np.geomspace(1e-3, 1e3, 10))).notes


def test_what_settles_the_decimal_mark(read):
    text = "quantity;x;value;battery\nu;1;7.125;{}\n"
    assert read(text.format("12.5")).value.tolist() == [7.125]
    assert read("# lon;9.123456\n" + text.format("")).value.tolist() == [7.125]
    with pytest.raises(InputError, match="row 3: .*ambiguous.*decimal="):
        read("# version;2.1\n" + text.format(""))
    assert read(text.format(""), decimal=".").value.tolist() == [7.125]
    assert read(text.format(""), decimal=",").value.tolist() == [7125]


def workbook(rows, merged=(), percent=()):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for span in merged:
        book.active.merge_cells(span)
    for cell in percent:
        book.active[cell].number_format = "0.0%"
    book.save(stream)
    return stream.getvalue()


def test_merged_cells(read):
    rows = [["Spring survey"], ["well", "x", "time", "level"]]
    rows += [["A", 1, 5, 0.1], [None, None, 6, 0.2], ["B", 2, None, 0.3], [None, None, 7, 0.4]]
    merged = ["A1:D1", "A3:A4", "B3:B4", "A5:A6", "B5:B6", "C4:C5"]
    table = read(workbook(rows, merged), quantity="level")
    assert table.to_csv().split()[1:] == [
        "level,A,1.0,5.0,0.1",
        "level,A,1.0,6.0,0.2",
        "level,B,2.0,6.0,0.3",
        "level,B,2.0,7.0,0.4",
    ]
    with pytest.raises(InputError, match="row 3: 0.1 is merged over several readings"):
        read(workbook(rows, [*merged, "D3:D4"]), quantity="level")


def test_a_header_of_merged_cells(read):
    rows = [["x", "time", "level"], [None, None, "sd", "value"], [1, 2, 0.1, 7], [2, 2, 0.1, 8]]
    merged = ["A1:A2", "B1:B2", "C1:D1"]
    assert read(workbook(rows, merged), quantity="level").value.tolist() == [7, 8]
    rows[1][2:] = ["scatter", "mean"]
    content = workbook(rows, merged)
    with pytest.raises(InputError, match="'level' is merged over several columns"):
        read(workbook([rows[0], *rows[2:]], ["C1:D1"]), quantity="level")
    table = read(content, quantity="level", columns={"value": 3, "sd": 2})
    assert (table.value.tolist(), table.time.tolist()) == ([7, 8], [2, 2])


def test_a_deviation_that_a_workbook_shows_in_percent(read):
    rows = [["quantity", "value", "sd"], ["u", 0.5, 0.04]]
    assert read(workbook(rows, percent=["C2"])).standard_deviation.tolist() == [0.02]
    assert read(workbook(rows, percent=["B2", "C2"])).standard_deviation.tolist() == [0.04]
    with pytest.raises(InputError, match="some cells as percentages"):
        read(workbook([*rows, ["v", 0.5, 0.3]], percent=["C2"]))


def written(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(name):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(name, "x,value\n1,2\n")
    return stream.getvalue()


FOREIGN = {
    "a shapefile,": (9994).to_bytes(4, "big") + bytes(96),
    "a shapefile in a zip": zipped("wells.shp"),
    "a zip archive,": zipped("wells.csv"),
    "a Parquet file": b"PAR1\x15\x04\x15\x10",
    "a MATLAB file": written(lambda stream: scipy.io.savemat(stream, {"u": [1.0]})),
    "a NumPy array": written(lambda stream: np.save(stream, [1.0])),
    "a zip archive of NumPy": written(lambda stream: np.savez(stream, u=[1.0])),
    "a GRIB file": b"GRIB\0\0\0\x02" + bytes(8),
    "a PDF": b"%PDF-1.7\n1 0 obj\n",
    "a NetCDF file of the kind CDF-5": b"CDF\x05" + bytes(40),
    "packed by bzip2": bz2.compress(b"x,value\n1,2\n"),
    "a 7z, RAR or tar": gzip.compress(tarfile.TarInfo("wells.csv").tobuf()),
    "a GeoJSON file": b'{"type": "FeatureCollection", "features": []}',
    "a JSON file": b'[\n {"x": 1, "value": 2}\n]',
    "an XML file": b'<?xml version="1.0"?>\n<series><v t="1">2</v></series>',
    "an ESRI or Surfer ASCII grid": b"ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\n1 2\n",
}


@pytest.mark.parametrize("kind", FOREIGN)
def test_a_format_that_is_not_read_is_named(read, kind):
    with pytest.raises(InputError, match=f"is {kind}.* not a text table; [a-z]"):
        read(FOREIGN[kind])


def test_a_table_may_start_as_another_format_does(read):
    assert len(read("PAR1,quantity,value\n3,u,1\n")) == 1
    assert len(read('{"logger": "a"}\nquantity,value\nu,1\n')) == 1


@pytest.mark.parametrize("mark", [",", ";", "\t", " "])
def test_limits_on_columns_and_cells(read, monkeypatch, mark):
    header = mark.join(["quantity", "x", "value"]) + "\n"
    row = mark.join(["u", "1", "2"])
    with pytest.raises(InputError, match="limit of 16,384 cells in a row"):
        read(header + row + f"{mark}a" * 20_000)
    monkeypatch.setattr(sheets, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="limit of 100 cells"):
        read(header + (row + "\n") * 40)


def test_the_limit_on_cells_counts_the_empty_ones_of_a_workbook(read, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="limit of 100 cells"):
        read(workbook([["quantity", "value"], {1: "u", 2: 1, 200: "far"}]))

"""Files as people save them, and the refusals of those that cannot be read for certain."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pytest

from hdsa_tape import InputError, Observations, read_observations
from hdsa_tape.observations import sheets
from support.processes import python

CLEAN = """quantity,x,y,time,value,standard_deviation
head,0.5,0.25,,12.25,0.1
head,1.0,0.75,,1.234e-05,0.125
température,0.125,0.25,0.01,1.2345678,0.01
température,0.5,0.25,0.02,-1234.5,0.02
"""
HEADER, *BODY = CLEAN.splitlines(keepends=True)
SEMICOLONS = CLEAN.replace(",", ";")
COMMAS = SEMICOLONS.replace(".", ",")


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet(f"sheet {len(book.worksheets) + 1}")
        for row in rows:
            sheet.append(row)
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def cells(text, typed=True):
    header, *rows = csv.reader(text.splitlines())
    if typed:
        rows = [[name, *(float(x) if x else None for x in row)] for name, *row in rows]
    return [header, *rows]


def joined(rows, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(rows)
    return text.getvalue()


def rewritten(content, old, new):
    """Edit the XML of a workbook, as no call of openpyxl can."""
    stream = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(stream, "w") as target:
        assert any(old in source.read(name) for name in source.namelist())
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(old, new))
    return stream.getvalue()


WITH_FORMULA = workbook([*cells(CLEAN)[:2], ["head", 1, 0.75, None, 1.234e-5, "=1/8"]])
FORMS = {
    "clean": CLEAN,
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "a title in another code page": "Измерения\n".encode("cp1251") + CLEAN.encode("cp1252"),
    "one stray byte": CLEAN.encode().replace("é".encode(), b"\xe9", 1),
    "separate accents": CLEAN.replace("é", "e\u0301", 1),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "Excel's Unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "decimal commas": COMMAS,
    "decimal commas and tabs": COMMAS.replace(";", "\t"),
    "decimal commas in quotes": joined(csv.reader(COMMAS.splitlines(), delimiter=";")),
    "both decimal marks": SEMICOLONS.replace("12.25", "12,25"),
    "thousands commas": CLEAN.replace("-1234.5", '"-1,234.5"'),
    "thousands points": COMMAS.replace("-1234,5", "-1.234,5"),
    "thousands spaces": COMMAS.replace("-1234,5", "−1\u00a0234,5"),
    "Fortran exponents": CLEAN.replace("e-05", "D-05"),
    "NaN for no time": CLEAN.replace(",,", ",nan,"),
    "upper case": CLEAN.upper(),
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n "),
    "all in quotes": joined(cells(CLEAN, typed=False), quoting=csv.QUOTE_ALL),
    "other names, with units": 'Variable,X (m),Y [m],"t\n(s)",Value,Std. Dev.\n' + "".join(BODY),
    "a commented header": "# " + CLEAN,
    "reversed rows": HEADER + "".join(reversed(BODY)),
    "reversed columns": joined(row[::-1] for row in cells(CLEAN)),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,,,,\n"),
    "a title": 'sep=;\n"Wells of 2", 6; 8\nvalue, x and y in metres\n\n' + SEMICOLONS,
    "a comma after each row": HEADER + "".join(BODY).replace("\n", ",\n"),
    "two files joined": HEADER + BODY[0] + HEADER + "".join(BODY[1:]),
    "xlsx": workbook(cells(CLEAN)),
    "xlsx with numbers as text": workbook(cells(CLEAN, typed=False)),
    "xlsx with a title, a margin and notes": workbook(
        [["notes"]], [["Survey"], [], *([None, *row] for row in cells(CLEAN))]
    ),
    "xlsx that understates its size": rewritten(workbook(cells(CLEAN)), b"A1:F5", b"A1:B2"),
}


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_table(read, form):
    assert read(FORMS[form]).to_csv() == CLEAN


def test_columns_and_rows(read):
    table = read("A title\n\n" + HEADER + BODY[3] + "\n" + BODY[0])
    assert table.quantity.tolist() == ["head", "température"]
    assert table.coordinates.tolist() == [[0.5, 0.25], [0.5, 0.25]]
    np.testing.assert_array_equal(table.time, [np.nan, 0.02])
    assert table.value.tolist() == [12.25, -1234.5]
    assert table.standard_deviation.tolist() == [0.1, 0.02]
    assert table.row.tolist() == [6, 4]


def test_a_formula_gives_its_saved_value(read):
    table = read(rewritten(WITH_FORMULA, b"</f><v />", b"</f><v>0.125</v>"))
    assert table.standard_deviation.tolist() == [0.1, 0.125]


REFUSALS = {
    "row 2: x is missing; row 5: x is missing": CLEAN.replace("0.5,", ","),
    "row 2: the quantity is missing": CLEAN.replace("head", "", 1),
    "row 2: in the column value, 'dry' is not a number.*missing=": CLEAN.replace("12.25", "dry"),
    "row 2: in the column value, '10²'": CLEAN.replace("12.25", "10²"),
    "row 2: in the column value, '1_0'": CLEAN.replace("12.25", "1_0"),
    "row 2: the value is missing or not finite": CLEAN.replace("12.25", "1e999"),
    "row 2: the standard deviation must be positive": CLEAN.replace(",0.1\n", ",0\n"),
    "row 2: the standard deviation is missing": CLEAN.replace(",0.1\n", ",\n"),
    "row 7: a duplicate of row 2": CLEAN + "\nHEAD,.50,0.25,,13,0.1",
    "row 2: it has 7 cells.*decimal commas": CLEAN.replace("12.25", "12,25"),
    "row 2: it has 7 cells": CLEAN.replace("12.25,0.1", "12,25,"),
    "row 2: .*'1.225' is ambiguous.*write 1.2250 or 1225": COMMAS.replace("12,25", "1.225"),
    "row 2: .*'1,225' is ambiguous": CLEAN.replace("12.25", '"1,225"'),
    "row 2: .*'1,500' is ambiguous": "quantity\tx\tvalue\nhead\t1\t1,500",
    "row 1: this looks like data": BODY[0] + HEADER + BODY[1],
    "row 2: a quotation mark is not closed": 'quantity,x,value,note\na,1,2,"4 in\na,2,3,\n',
    "row 1: the header has no column 'value'": CLEAN.replace("value", "reading"),
    "row 1: the header has no column 'y'": CLEAN.replace(",y,", ",z,"),
    "row 1: both 'time' and 't'": CLEAN.replace("standard_deviation", "t"),
    "row 2: .*unknown code page": CLEAN.replace("head", "напор").encode("cp1251", "ignore"),
    "row 2: .*control character": CLEAN.replace("head", "head\0"),
    "has no header row": "".join(BODY),
    "has no rows of data": HEADER,
    "is empty": "",
    "cannot be read as utf-16": CLEAN.encode("utf-16")[:-1],
    "xls or an encrypted workbook": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    "not a readable xlsx": workbook(cells(CLEAN))[:-100],
    "several sheets": workbook(cells(CLEAN), cells(CLEAN)),
    "row 3: .*formula that was never calculated": WITH_FORMULA,
    "row 4: y is missing": workbook([[], *cells(CLEAN)[:2], ["head", 0, None, None, 1]]),
    "row 2: in the column value, 'True'": workbook([["quantity", "value"], ["head", True]]),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusal_names_the_cause(read, cause):
    with pytest.raises(InputError, match=cause):
        read(REFUSALS[cause])


def test_options_settle_what_is_ambiguous(read):
    text = "quantity,value\nнапор,1\n"
    assert read(text.encode("cp1251"), encoding="cp1251").quantities == ("напор",)
    assert read(workbook(cells(text), cells(CLEAN)), sheet="sheet 2").to_csv() == CLEAN
    assert read("quantity;x;value\nhead;1;1,500").value.tolist() == [1.5]


def test_unused_columns_are_named(read, caplog):
    table = read(CLEAN.replace("standard_deviation", "error"))
    assert np.isnan(table.standard_deviation).all()
    assert "these columns are not used: 'error'" in caplog.text


def test_missing_file(tmp_path):
    with pytest.raises(InputError, match="absent.csv: No such file"):
        read_observations(tmp_path / "absent.csv")


def test_size_limits(read, tmp_path):
    with pytest.raises(InputError, match="limit of 1,000,000 rows"):
        read("quantity,value\n" + "a,1\n" * sheets.MAX_ROWS)
    with open(tmp_path / "huge.csv", "wb") as stream:
        stream.truncate(50 * sheets.MAX_BYTES)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_observations(tmp_path / "huge.csv")
    with zipfile.ZipFile(tmp_path / "packed.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", bytes(sheets.MAX_BYTES + 1), compresslevel=1)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read_observations(tmp_path / "packed.xlsx")


def test_reading_imports_neither_firedrake_nor_mpi(tmp_path):
    (tmp_path / "data.csv").write_text(CLEAN, encoding="utf-8")
    script = "import sys, hdsa_tape; hdsa_tape.read_observations('data.csv'); print(*sys.modules)"
    assert not {"firedrake", "mpi4py"} & set(python("-c", script, cwd=tmp_path).stdout.split())


def random_table(generator):
    size, dimension = generator.integers(1, 30), generator.integers(1, 4)

    def numbers(*shape):
        return generator.standard_normal(shape) * 10.0 ** generator.integers(-20, 20, shape)

    names = ["head", "=1+1", "'@a", "<script>", 'a, "b"; c', "débit", "-"]
    return Observations(
        generator.choice(names, size),
        numbers(size, dimension),
        numbers(size),
        time=np.where(
            generator.random(size) < generator.choice([0, 0.5, 1]), numbers(size), np.nan
        ),
        standard_deviation=abs(numbers(size)) if generator.random() < 0.5 else np.nan,
    )


@pytest.mark.parametrize("seed", range(150))
def test_any_table_survives_any_way_of_saving_it(read, seed):
    generator = np.random.default_rng(seed)
    table = random_table(generator)
    header, *rows = cells(table.to_csv(), typed=False)
    assert not any(row[0].startswith(("=", "+", "-", "@")) for row in rows)

    def pick(*choices):
        return choices[generator.integers(len(choices))]

    mark, case, pad = pick(".", ","), pick(str, str.upper, str.title), pick("", " ")
    rows = [[name, *(x.replace(".", mark) for x in row)] for name, *row in rows]
    rows = [header, *(rows[i] for i in generator.permutation(len(rows)))]
    order = generator.permutation(len(header))
    rows = [[pad + case(row[i]) + pad for i in order] for row in rows]
    rows.insert(generator.integers(len(rows) + 1), pick([], [""] * len(header)))
    rows = pick([], [["Survey, 2; final"], []]) + rows
    text = joined(rows, delimiter=pick(",", ";", "\t"), lineterminator=pick("\n", "\r\n", "\r"))
    content = text.encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))

    copy = read(workbook(rows) if seed % 10 == 0 else content)
    for name in ("quantity", "coordinates", "time", "value", "standard_deviation"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(table, name))


@pytest.mark.parametrize("seed", range(4))
def test_a_damaged_file_is_read_or_refused_but_never_crashes(read, seed):
    generator = np.random.default_rng(seed)
    refused = 0
    for form in FORMS.values():
        content = bytearray(form.encode() if isinstance(form, str) else form)
        for place in generator.integers(len(content), size=3):
            content[place] = generator.choice([*b'\0\n\r\t",;.-e', generator.integers(256)])
        try:
            assert np.isfinite(read(bytes(content)).value).all()
        except InputError:
            refused += 1
    assert refused > 0

"""xlsx, Parquet and .npy input."""

import datetime
import decimal
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lpjax.tables import read_table

VALUES = np.array([[(1001 + 37 * i) / 1000, (7 * i) % 13] for i in range(12)])
DAY = datetime.date(2024, 1, 2)


def workbook(path, sheets=("Data",), **cells):
    book = openpyxl.Workbook()
    book.active.append(["Some notes"])
    for name in sheets:
        sheet = book.create_sheet(name)
        for row in [[], ["Claims"], [], ["day", "=A1", "b"], *([DAY, *row] for row in VALUES)]:
            sheet.append(row)
        sheet["B4"].data_type = "s"
        for address, value in cells.items():
            sheet[address] = value
    book.save(path / "t.xlsx")
    return path / "t.xlsx"


def test_xlsx(tmp_path):
    data = read_table(workbook(tmp_path, B5="#N/A", C6="7"))
    assert data.columns == ["=A1", "b"]
    expected = VALUES.copy()
    expected[0, 0] = np.nan
    np.testing.assert_array_equal(data.values, expected)
    assert "dates" in " ".join(data.notices)


def test_several_sheets(tmp_path):
    path = workbook(tmp_path, ["One", "Two"])
    with pytest.raises(ValueError, match="'One', 'Two'; give sheet="):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, sheet="two").values, VALUES)


@pytest.mark.parametrize(
    ("address", "message"), [("B7", "row 7.*'oops'"), ("Z1000000", "cells in a sheet")]
)
def test_a_stray_cell(tmp_path, address, message):
    with pytest.raises(ValueError, match=message):
        read_table(workbook(tmp_path, **{address: "oops"}))


def with_formats(path, formats):
    book = openpyxl.load_workbook(path)
    for address, code in formats.items():
        book["Data"][address].number_format = code
    book.save(path)
    return path


@pytest.mark.parametrize("code", ["[h]:mm:ss", "[mm]:ss", "yyyy-mm-dd", "h:mm", "0.00"])
@pytest.mark.parametrize("value", [1e10, -1e10, -999999999.5, 1e300, -1e300, -5])
def test_any_number_in_any_format_in_an_unused_column(tmp_path, capfd, value, code):
    path = with_formats(workbook(tmp_path, D4="odd", D6=value), {"D6": code})
    np.testing.assert_array_equal(read_table(path, ["2-3"]).values, VALUES)
    assert capfd.readouterr().err == ""


def test_a_huge_duration_is_no_number_and_other_huge_numbers_are(tmp_path):
    path = workbook(tmp_path, D4="odd", D6=1e10, C5=123456789012.5)
    data = read_table(with_formats(path, {"D6": "[h]:mm:ss", "C5": "#,##0.00"}))
    np.testing.assert_array_equal(data.values, [[VALUES[0, 0], 123456789012.5], *VALUES[1:]])
    path = workbook(tmp_path, C5=1e10)
    with pytest.raises(ValueError, match="row 5, column 'b': '10000000000 days'"):
        read_table(with_formats(path, {"C5": "[h]:mm"}))


@pytest.mark.parametrize("error", ["#DIV/0!", "#SPILL!", "#CALC!", "#GETTING_DATA"])
def test_every_error_cell_is_missing(tmp_path, error):
    with (
        zipfile.ZipFile(workbook(tmp_path, B5="#REF!")) as source,
        zipfile.ZipFile(tmp_path / "e.xlsx", "w") as target,
    ):
        for name in source.namelist():
            cell = f"<f>A1:A9</f><v>{error}</v>".encode()
            target.writestr(name, source.read(name).replace(b"<v>#REF!</v>", cell))
    values = read_table(tmp_path / "e.xlsx").values
    np.testing.assert_array_equal(values, [[np.nan, VALUES[0, 1]], *VALUES[1:]])


def test_unpacked_size(tmp_path, monkeypatch):
    path = workbook(tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.xml", " " * 200_000)
    monkeypatch.setattr("lpjax.tables._excel.MAX_WORKBOOK_BYTES", 100_000)
    with pytest.raises(ValueError, match="unpacked bytes"):
        read_table(path)


def test_a_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(ImportError, match=r"lpjax\[excel\]"):
        read_table(workbook(tmp_path))


def test_parquet(tmp_path, monkeypatch):
    texts = [None, *map(str, VALUES[1:, 1])]
    columns = {"a": VALUES[:, 0], "b": texts, "day": [DAY] * 12, "key": range(50, 62)}
    table = pa.table(columns, metadata={"pandas": json.dumps({"index_columns": ["key"]})})
    pq.write_table(table, tmp_path / "t.parquet")
    data = read_table(tmp_path / "t.parquet")
    assert (data.columns, len(data.notices)) == (["a", "b"], 2)
    np.testing.assert_array_equal(data.values, [[VALUES[0, 0], np.nan], *VALUES[1:]])
    monkeypatch.setattr("lpjax.tables._table.MAX_ROWS", 11)
    with pytest.raises(ValueError, match="12 rows"):
        read_table(tmp_path / "t.parquet")


WHOLE = [int(value) for value in VALUES[1:, 1]]
TEXTS = list(map(str, WHOLE))
ARROW = [
    *[pa.array([None, *TEXTS], kind) for kind in ("string_view", "large_string", "binary")],
    pa.array([None, *TEXTS], pa.binary_view()),
    pa.array([None, *TEXTS]).dictionary_encode(),
    pa.array([None, *WHOLE]).dictionary_encode(),
    pa.array([None, *WHOLE], "uint64"),
    pa.array(np.array([np.nan, *WHOLE], "float16"), from_pandas=True),
    pa.array([None, *map(decimal.Decimal, TEXTS)], pa.decimal256(50, 2)),
]


@pytest.mark.parametrize("column", ARROW, ids=lambda column: str(column.type))
def test_parquet_types(tmp_path, column):
    flags = [None, *[True, False] * 5, True]
    unused = {"flag": flags, "none": [None] * 12, "list": [[1]] * 12, "blob": [b"\xff"] * 12}
    pq.write_table(pa.table({"a": VALUES[:, 0], "b": column} | unused), tmp_path / "t")
    data = read_table(tmp_path / "t")
    assert (data.columns, len(data.notices)) == (["a", "b"], 4)
    np.testing.assert_array_equal(data.values, [[VALUES[0, 0], np.nan], *VALUES[1:]])
    asked = read_table(tmp_path / "t", ["flag", "a"]).values[:, 0]
    np.testing.assert_array_equal(asked, np.array(flags, float))


@pytest.mark.parametrize("kind", ["<f8", ">f8", "<f2", ">i2", "u1", "longdouble", ">U5", "S5"])
@pytest.mark.parametrize(("version", "name"), [((1, 0), "é"), ((2, 0), "é"), ((3, 0), "Δloss…")])
def test_npy_versions_and_types(tmp_path, version, name, kind):
    unused = [("flag", "?"), ("when", "M8[D]"), ("pair", "f8", 2), ("note", "U3")]
    array = np.zeros(12, [(name, ">f8"), ("b", kind), *unused])
    array[name], array["b"], array["note"] = VALUES[:, 0], VALUES[:, 1], "abc"
    with open(tmp_path / "t.npy", "wb") as file:
        np.lib.format.write_array(file, array, version)
    data = read_table(tmp_path / "t.npy")
    assert (data.columns, len(data.notices)) == ([name, "b"], 4)
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.filterwarnings("ignore:Stored array in format")
@pytest.mark.parametrize("fields", [600, 1000, 1001])
def test_npy_with_many_fields(tmp_path, fields):
    values = np.random.default_rng(0).random((12, fields))
    names = [f"the loss of the line of business number {j} in euros, gross" for j in range(fields)]
    np.save(tmp_path / "t.npy", values.view([(name, "f8") for name in names])[:, 0])
    if fields > 1000:
        with pytest.raises(ValueError, match="1,001 columns"):
            read_table(tmp_path / "t.npy")
        return
    data = read_table(tmp_path / "t.npy")
    assert data.columns == names
    np.testing.assert_array_equal(data.values, values)


@pytest.mark.parametrize("header", [b"{'descr': (", b"{[]: 1}", b"(" * 500, b"{'a': 1, 2: 3}"])
def test_a_damaged_npy_header(tmp_path, header):
    (tmp_path / "t").write_bytes(b"\x93NUMPY\x01\x00" + len(header).to_bytes(2, "little") + header)
    with pytest.raises(ValueError, match="not a readable"):
        read_table(tmp_path / "t")


def test_npy(tmp_path):
    np.save(tmp_path / "t.npy", np.asfortranarray([*VALUES, [np.nan, np.nan]]))
    data = read_table(tmp_path / "t.npy")
    assert data.columns == ["x1", "x2"]
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (VALUES.astype(object), "pickled"),
        (VALUES[0], r"the shape \(2,\)"),
        (VALUES * 1j, "complex"),
    ],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(ValueError, match=message):
        read_table(tmp_path / "t.npy")


def test_npy_is_refused_from_its_header(tmp_path):
    with open(tmp_path / "t.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match="past the limit"):
        read_table(tmp_path / "t.npy")


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1\x15", b"\x93NUMPY"])
def test_truncated_files(tmp_path, start):
    (tmp_path / "t").write_bytes(start + b"\x01\x00")
    with pytest.raises(ValueError, match="not a readable"):
        read_table(tmp_path / "t")

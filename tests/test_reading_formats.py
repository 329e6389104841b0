"""xlsx, Parquet and .npy input."""

import datetime
import json
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from lpjax.cli.errors import UsageError
from lpjax.cli.reading import limits, read_table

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
    with pytest.raises(UsageError, match="'One', 'Two'; give --sheet"):
        read_table(path)
    np.testing.assert_array_equal(read_table(path, sheet="two").values, VALUES)


@pytest.mark.parametrize(
    ("address", "message"), [("B7", "row 7.*'oops'"), ("Z1000000", "cells in a sheet")]
)
def test_a_stray_cell(tmp_path, address, message):
    with pytest.raises(UsageError, match=message):
        read_table(workbook(tmp_path, **{address: "oops"}))


def test_unpacked_size(tmp_path, monkeypatch):
    path = workbook(tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding.xml", " " * 200_000)
    monkeypatch.setattr(limits, "MAX_WORKBOOK_BYTES", 100_000)
    with pytest.raises(UsageError, match="unpacked bytes"):
        read_table(path)


def test_a_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(UsageError, match=r"lpjax\[excel\]"):
        read_table(workbook(tmp_path))


def test_parquet(tmp_path, monkeypatch):
    texts = [None, *map(str, VALUES[1:, 1])]
    columns = {"a": VALUES[:, 0], "b": texts, "day": [DAY] * 12, "key": range(50, 62)}
    table = pa.table(columns, metadata={"pandas": json.dumps({"index_columns": ["key"]})})
    pq.write_table(table, tmp_path / "t.parquet")
    data = read_table(tmp_path / "t.parquet")
    assert (data.columns, len(data.notices)) == (["a", "b"], 2)
    np.testing.assert_array_equal(data.values, [[VALUES[0, 0], np.nan], *VALUES[1:]])
    monkeypatch.setattr(limits, "MAX_ROWS", 11)
    with pytest.raises(UsageError, match="12 rows"):
        read_table(tmp_path / "t.parquet")


def test_npy(tmp_path):
    np.save(tmp_path / "t.npy", np.asfortranarray([*VALUES, [np.nan, np.nan]]))
    data = read_table(tmp_path / "t.npy")
    assert data.columns == ["x1", "x2"]
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize(
    ("array", "message"),
    [(VALUES.astype(object), "pickled"), (VALUES[0], "shape"), (VALUES * 1j, "complex")],
)
def test_npy_refusals(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(UsageError, match=message):
        read_table(tmp_path / "t.npy")


def test_npy_is_refused_from_its_header(tmp_path):
    with open(tmp_path / "t.npy", "wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**9, 2)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(UsageError, match="past the limit"):
        read_table(tmp_path / "t.npy")


@pytest.mark.parametrize("start", [b"PK\x03\x04", b"PAR1\x15", b"\x93NUMPY"])
def test_truncated_files(tmp_path, start):
    (tmp_path / "t").write_bytes(start + b"\x01\x00")
    with pytest.raises(UsageError, match="not a readable"):
        read_table(tmp_path / "t")

"""The table writers, read back by other code."""

import csv
import io

import numpy as np
import pytest

from lpjax.tables import _writers, write_table

NAMES = ["loss, net", 'the "$x^$" <b>', "größe"]


@pytest.fixture(params=[np.float64, np.float32])
def values(request):
    """Bit patterns from all over (0, 1), and both of its ends."""
    dtype = request.param
    bits = np.dtype(f"u{np.dtype(dtype).itemsize}")
    one = dtype(1).view(bits)
    patterns = np.random.default_rng(0).integers(1, one, (30_000, 3), bits)
    patterns[0, :2] = 1, one - 1
    return patterns.view(dtype)


def written(write, values):
    stream = io.BytesIO()
    pieces = iter(np.split(np.asfortranarray(values), [1, 20_000, 29_990]))
    write(stream, _writers.ChunkedTable(NAMES, len(values), values.dtype, pieces))
    stream.seek(0)
    return stream


def test_csv_keeps_every_bit_and_name(values):
    header, *rows = csv.reader(io.TextIOWrapper(written(_writers.write_csv, values), "utf-8"))
    assert header == NAMES
    found = np.array([[float(text) for text in row] for row in rows], values.dtype)
    np.testing.assert_array_equal(found, values)


def test_npy_is_what_numpy_saves(values):
    expected = io.BytesIO()
    np.save(expected, values)
    assert written(_writers.write_npy, values).read() == expected.getvalue()


def test_parquet_keeps_every_bit_without_a_dictionary(values, monkeypatch):
    parquet = pytest.importorskip("pyarrow.parquet")
    monkeypatch.setattr(_writers, "_GROUP_ROWS", 15_000)
    file = parquet.ParquetFile(written(_writers.write_parquet, values))
    table = file.read()
    assert table.column_names == NAMES
    found = np.column_stack([column.to_numpy() for column in table.columns])
    np.testing.assert_array_equal(found, values, strict=True)
    assert file.num_row_groups == 2
    assert not file.metadata.row_group(0).column(0).has_dictionary_page


@pytest.mark.parametrize("ending", [".csv", ".npy", ".parquet"])
def test_write_table_keeps_values_and_missing_ones(tmp_path, values, ending):
    path, values = tmp_path / f"t{ending}", values[:20]
    values[3, 1] = np.nan
    if ending == ".parquet":
        parquet = pytest.importorskip("pyarrow.parquet")
    write_table(path, values, NAMES)
    if ending == ".csv":
        found = np.loadtxt(path, values.dtype, delimiter=",", skiprows=1, encoding="utf-8")
    elif ending == ".npy":
        found = np.load(path)
    else:
        found = np.column_stack([c.to_numpy() for c in parquet.read_table(path).columns])
    np.testing.assert_array_equal(found, values, strict=True)


@pytest.mark.parametrize(
    ("name", "table", "columns", "said"),
    [
        ("t.txt", [[1, 2]], ["a", "b"], "must end in"),
        ("t.csv", [1, 2], ["a", "b"], "shape"),
        ("t.csv", [[1, np.inf]], ["a", "b"], "finite"),
        ("t.csv", [["1", "x"]], ["a", "b"], "must hold numbers"),
        *(("t.csv", [[1, 2]], c, "2 different strings") for c in ("ab", ["a"], ["a", "a"], [0, 1])),
    ],
)
def test_a_refused_table_leaves_the_old_file(tmp_path, name, table, columns, said):
    (tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match=said):
        write_table(tmp_path / name, table, columns)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]

"""The table writers and the plot, read back by other code."""

import csv
import io
from xml.etree import ElementTree

import numpy as np
import pytest

from lpjax import plots
from lpjax.cli import main
from lpjax.runs import _run as chunks
from lpjax.tables import _writers as writers
from lpjax.tables import write_table

NAMES = ["loss, net", 'the "$x^$" <b>', "größe"]
GUMBEL = ["sample", "--family", "gumbel", "--p", "2", "--dim", "3", "-n", "50"]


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
    write(stream, writers.Table(NAMES, len(values), values.dtype, pieces))
    stream.seek(0)
    return stream


def test_csv_keeps_every_bit_and_name(values):
    header, *rows = csv.reader(io.TextIOWrapper(written(writers.write_csv, values), "utf-8"))
    assert header == NAMES
    found = np.array([[float(text) for text in row] for row in rows], values.dtype)
    np.testing.assert_array_equal(found, values)


def test_npy_is_what_numpy_saves(values):
    expected = io.BytesIO()
    np.save(expected, values)
    assert written(writers.write_npy, values).read() == expected.getvalue()


def test_parquet_keeps_every_bit_without_a_dictionary(values, monkeypatch):
    parquet = pytest.importorskip("pyarrow.parquet")
    monkeypatch.setattr(writers, "_GROUP_ROWS", 15_000)
    file = parquet.ParquetFile(written(writers.write_parquet, values))
    table = file.read()
    assert table.column_names == NAMES
    found = np.column_stack([column.to_numpy() for column in table.columns])
    np.testing.assert_array_equal(found, values, strict=True)
    assert file.num_row_groups == 2
    assert not file.metadata.row_group(0).column(0).has_dictionary_page


@pytest.mark.parametrize("ending", [".csv", ".npy", ".parquet"])
def test_write_table_keeps_values_and_gaps(tmp_path, values, ending):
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


@pytest.mark.parametrize(
    ("name", "start"), [("u.PNG", b"\x89PNG"), ("u.svg", b"<?xml"), ("u.pdf", b"%PDF")]
)
def test_plot_formats(tmp_path, name, start):
    pytest.importorskip("matplotlib")
    assert main([*GUMBEL, "-o", str(tmp_path / "u.npy"), "--plot", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert np.load(tmp_path / "u.npy").shape == (50, 3)


def test_a_bad_plot_path_is_found_before_any_row(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    assert main([*GUMBEL, "--plot", str(tmp_path / "missing" / "u.png")]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert "u.png': No such file" in err


def test_the_command_plots_its_first_rows_across_chunks(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    figures = []
    monkeypatch.setattr(chunks, "CHUNK_VALUES", 3 * 50)
    monkeypatch.setattr(plots, "MAX_ROWS", 70)
    monkeypatch.setattr(plots, "render", lambda figure, _: figures.append(figure) or b"")
    table, picture = str(tmp_path / "u.npy"), str(tmp_path / "u.png")
    assert main([*GUMBEL, "-n", "150", "-o", table, "--plot", picture]) == 0
    assert figures[0].get_suptitle() == "gumbel, p = 2\nfirst 70 of 150 rows, 3 columns"
    np.testing.assert_array_equal(figures[0].axes[0].lines[0].get_xydata(), np.load(table)[:70, :2])


def test_the_plot_shows_a_bounded_corner():
    pytest.importorskip("matplotlib")
    values = np.random.default_rng(0).random((9000, 8))
    panels = plots.pairs(values, list("abcdefgh"), title="title").axes
    assert len(panels) == 10
    corner = next(a for a in panels if (a.get_xlabel(), a.get_ylabel()) == ("a", "e"))
    np.testing.assert_array_equal(corner.lines[0].get_xydata(), values[:5000, [0, 4]])


def test_names_in_a_plot_stay_text():
    pytest.importorskip("matplotlib")
    picture = plots.render(plots.pairs(np.full((1, 3), 0.5), NAMES, title="title"), "svg")
    assert set(NAMES) <= set(ElementTree.fromstring(picture).itertext())

"""Text files as people save them give the numbers that were written, or a message."""

import argparse

import numpy as np
import pytest

from lpjax._base.messages import options_as_flags
from lpjax.cli._reading import add_reading_arguments, read_from_options
from lpjax.tables import read_table

VALUES = np.array([[1000.25 * i * (-1) ** i, (7 * i) % 13 + 0.5] for i in range(1, 13)])


def body(template="{a},{b}"):
    return "".join(template.format(a=a, b=b, i=i) + "\n" for i, (a, b) in enumerate(VALUES, 1))


CLEAN = "a,b\n" + body()


def with_line_4(text):
    lines = CLEAN.splitlines()
    return "\n".join([*lines[:3], text, *lines[4:]])


@pytest.fixture
def read(tmp_path):
    def read(text, columns=None, saved_as="utf-8", **options):
        path = tmp_path / "table.csv"
        path.write_bytes(text.encode(saved_as))
        return read_table(path, columns, **options)

    return read


SAME = {
    "clean": (CLEAN, None),
    "crlf": (CLEAN.replace("\n", "\r\n"), None),
    "cr": (CLEAN.replace("\n", "\r"), None),
    "tabs": (CLEAN.replace(",", "\t"), None),
    "spaces": (CLEAN.replace(",", "   "), None),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ","), None),
    "quoted decimal commas": ("a,b\n" + body('"{a}","{b}"').replace(".", ","), None),
    "thousands": ("a,b\n" + body('"{a:,}",{b}'), None),
    "german": ("a;b\n" + body("{a:,};{b}").translate(str.maketrans(",.", ".,")), None),
    "french": ("a;b\n" + body("{a:,};{b}").translate(str.maketrans(",.", "\u202f,")), None),
    "currency": ("a,b\n" + body("${a},{b} €"), None),
    "full width": (CLEAN.replace("5", "５").replace(".", "．"), None),
    "blank rows": (CLEAN.replace("\n", "\n\n,\n"), None),
    "last delimiter": ("a,b\n" + body("{a},{b},"), None),
    "numpy": ("# " + CLEAN, None),
    "numpy with spaces": ("# " + CLEAN.replace(",", " "), None),
    "two-word title": ("Claims,Report\n" + CLEAN, "above line 2"),
    "groups above the names": ("Site,Site\n" + CLEAN, "above line 2"),
    "many comments": ("# Gauge, north bank, 1990\n" * 40 + CLEAN, "above line 41"),
    "comment under the names": ("a,b\n# provisional\n" + body(), "line 2 under the header"),
    "widths": (
        "# Daily means\nsite\tdate\ta\tb\n15s\t20d\t14n\t14n\n"
        + body("A17\t2019-04-{i:02}\t{a}\t{b}"),
        "line 3 under the header: '15s | 20d",
    ),
    "units and statistics": ("a,b\nmV,Deg C\nAvg,Smp\n" + body(), "lines 2 to 3 under"),
    "commented names and units": ("# a b\n#m/s degT\n" + body("{a} {b}"), "line 2 under"),
    "title": ("Claims\n\n" + CLEAN, "above line 3"),
    "padded title": ("Claims,\nYear,2024\n" + CLEAN, "above line 3"),
    "pandas": (",a,b\n" + body("{i}0,{a},{b}"), "row index"),
    "R": ("a,b\n" + body('"{i}0",{a},{b}'), "row index"),
    "counter": ("id,a,b\n" + body("{i},{a},{b}"), "row index"),
    "dates": ("day,a,b\n" + body("{i:02}.02.2024,{a},{b}"), "dates"),
    "years": ("Year,a,b\n" + body("19{i:02},{a},{b}"), "dates"),
    "text": ("note,a,b\n" + body('"x, y\nz",{a},{b}'), "text"),
    "totals": ("who,a,b\n" + body("x,{a},{b}") + "Total,6001.5,84\n", "summary"),
    "statistics": ("who,a,b\n" + body("x,{a},{b}") + "Sum,6,8\nMean,1,7\nMax,2,9\n", "'Sum'"),
}


@pytest.mark.parametrize(("text", "notice"), SAME.values(), ids=SAME)
def test_same_numbers(read, text, notice):
    data = read(text)
    assert data.columns == ["a", "b"]
    np.testing.assert_array_equal(data.values, VALUES)
    assert notice in " ".join(data.notices) if notice else not data.notices


UNITS = ["m3/s,m", "(mm),[°C]", "kg,kg", "%,USD", "-,mg/L", "1/s,m s-1", ",hPa", "sheep,sheep"]
FORMATS = ["F8.2,F5.1", "%8.2f,%g", "float64,double", "<dbl>,<int>", "-----,-----", "=========="]


@pytest.mark.parametrize("header_line", [None, 2])
@pytest.mark.parametrize("row", UNITS + FORMATS)
def test_a_row_under_the_names_is_not_the_header(read, row, header_line):
    data = read(f"Gauges\na,b\n{row}\n" + body(), header_line=header_line)
    assert data.columns == ["a", "b"]
    np.testing.assert_array_equal(data.values, VALUES)
    assert "skipped line 3 under the header" in data.notices[1]


def test_header_line_settles_units_that_pass_for_names(read):
    data = read("a,b\nbushels,furlongs\n" + body(), header_line=1)
    assert data.columns == ["a", "b"]
    np.testing.assert_array_equal(data.values, VALUES)


def test_one_is_a_unit_among_others(read):
    data = read("a,b,c\nm,1,kg\n" + body("{a},{b},{a}"))
    np.testing.assert_array_equal(data.values, VALUES[:, [0, 1, 0]])


def test_names_that_look_like_units_stay_names(read):
    assert read("Trial\nm,s\n" + body()).columns == ["m", "s"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(read, encoding):
    data = read("Höhe,=$x$\n" + body(), ["=$X$", "HÖHE"], saved_as=encoding)
    assert data.columns == ["=$x$", "Höhe"]
    np.testing.assert_array_equal(data.values, VALUES[:, ::-1])


@pytest.mark.parametrize("title", ["", "Claims\n"])
def test_no_header(read, title):
    data = read(title + body())
    assert data.columns == ["x1", "x2"]
    np.testing.assert_array_equal(data.values, VALUES)


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "NaN", "#N/A", "NULL", "-", "-999"])
def test_missing_values_are_kept(read, missing):
    data = read(with_line_4(f"{missing},2"), na=["-999"] if missing == "-999" else [])
    assert data.values.shape == VALUES.shape
    np.testing.assert_array_equal(data.values[2], [np.nan, 2])


def test_an_index_can_be_asked_for(read):
    data = read("id,a\n" + body("{i},{a}"), ["id", "a"])
    np.testing.assert_array_equal(data.values[:, 0], np.arange(1, 13))


AMBIGUOUS = "a;b\n" + body("{i}.234;{i}0")
SETTLED = [
    (AMBIGUOUS, "line 2, column 'a': '1.234'.*--decimal", {"decimal": "point"}, 1.234),
    (AMBIGUOUS, "--decimal", {"decimal": "comma"}, 1234),
    ("a,b\n" + body('"{i},234",{i}0'), "'1,234'.*--decimal", {"decimal": "."}, 1234),
    (with_line_4("oops,1"), "line 4, column 'a': 'oops'.*--na", {"na": ["oops"]}, -1000.25),
    (with_line_4("10²,1"), "line 4.*not a number", {"na": ["10²"]}, -1000.25),
    ("a,b\noops,1\n" + body(), "line 2.*'oops'", {"na": ["oops"]}, np.nan),
    ("a,b\nm,2\n" + body(), "line 2.*'m'", {"na": ["m"]}, np.nan),
    (
        "t,a,b,c\n2019-03-31,Ice,Ice,Ice\n" + body("2019-04-{i:02},{a},{b},{a}"),
        "line 2.*'Ice'",
        {"na": ["Ice"]},
        -1000.25,
    ),
    (with_line_4("-Inf,1"), "line 4.*--na=-inf", {"na": ["-inf"]}, -1000.25),
    (with_line_4("1,2,3"), "line 4.*--skip-ragged", {"skip_ragged": True}, -1000.25),
    (with_line_4("1"), "line 4.*--skip-ragged", {"skip_ragged": True}, -1000.25),
    ("a,a\n" + body(), "both named 'a'.*--columns 1,2", {"columns": ["2", "1"]}, 7.5),
    ("2019,2020\n" + body(), "--header-line 1", {"header_line": 1}, -1000.25),
    ("2019,2020\n" + body(), "--header-line 0", {"header_line": 0}, 2019),
    ("c,a,b\n" + body("3,{a},{b}"), "'c' is constant", {"columns": ["b", "a"]}, 7.5),
]


@pytest.mark.parametrize(("text", "message", "options", "first"), SETTLED)
def test_the_named_option_settles_it(read, text, message, options, first):
    with pytest.raises(ValueError, match=message), options_as_flags():
        read(text)
    with pytest.raises(ValueError, match=f"{next(iter(options))}=") as caught:
        read(text)
    assert " --" not in str(caught.value)
    np.testing.assert_equal(read(text, **options).values[0, 0], first)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no table"),
        ("a,b\n", {}, "too few rows: 0"),
        ("a,b\n" + body("NA,{b}") + "1,2\n", {}, "too few complete rows: 1,.*'a'"),
        ("a,b\n" + body("x,{b}"), {}, "two numeric columns"),
        ("a,b\n" + body("x,{b}"), {"columns": ["a", "b"]}, "holds text"),
        (with_line_4('"1,5",2'), {}, "line 4.*decimal comma"),
        (with_line_4('1,"2'), {}, "line 4.*quote"),
        (with_line_4("1,\0"), {}, "line 4.*NUL"),
        (CLEAN + "$1,1\n£2,1\n", {}, "line 15.*currency"),
        (CLEAN, {"columns": ["a", "c"]}, "no column 'c'"),
        (CLEAN, {"columns": ["a", "A"]}, "twice"),
        (CLEAN, {"decimal": "comma"}, "line 2.*with decimal=','"),
        (CLEAN, {"encoding": "nonsense"}, "not a known"),
        (body(",".join(["{a}"] * 1001)), {}, "1,001 columns"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refusals(read, text, options, message):
    with pytest.raises(ValueError, match=message) as caught:
        read(text, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("limit", ["_table.MAX_ROWS", "_table.MAX_VALUES", "_files.MAX_FILE_BYTES"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(f"lpjax.tables.{limit}", 11)
    with pytest.raises(ValueError, match="limit of 11"):
        read(CLEAN)


@pytest.mark.parametrize(("last", "first"), [("0.5", 1.234), ("0,5", 1234)])
def test_a_later_block_settles_an_earlier_one(read, monkeypatch, last, first):
    monkeypatch.setattr("lpjax.tables._rows.BLOCK_CELLS", 1)
    data = read("a;b\n" + "1.234;5\n" * 500 + f"{last};6\n")
    np.testing.assert_array_equal(data.values[:, 0], [first] * 500 + [0.5])


def test_what_is_assumed_of_a_number_is_said(read):
    data = read("a;b\n" + body("{i}.234;{i}0,5"))
    assert data.values[0, 0] == 1234 and "'1.234' was read with a thousands" in data.notices[0]
    data = read(with_line_4("12%,2"))
    assert data.values[2, 0] == 0.12 and "only 1 of 12" in data.notices[0]


def test_a_last_row_named_like_a_statistic_stays(read):
    assert len(read("who,a,b\n" + body("x,{a},{b}") + "Max,1,2\n")) == len(VALUES) + 1


def test_options_and_exact_digits(tmp_path):
    values = np.random.default_rng(0).lognormal(0, 20, (50, 3))
    np.savetxt(tmp_path / "t.tsv", values, delimiter="\t", header="a,1\tb\tc")
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    data = read_from_options(parser.parse_args([str(tmp_path / "t.tsv"), "--columns", 'c, "a,1"']))
    np.testing.assert_array_equal(data.values, values[:, [2, 0]])

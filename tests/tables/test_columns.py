"""Which columns are used: those that the options name, or else all but the labels of the rows."""

import argparse

import numpy as np
import pytest

from lpjax.cli._arguments import UsageError
from lpjax.cli._reading import add_reading_arguments, read_from_options
from lpjax.tables import read_table
from tests.support.data import real_file

ROWS = np.arange(40)
RANDOM = np.random.default_rng(0)


def whole(low, high):
    return RANDOM.integers(low, high, len(ROWS), endpoint=True)


def measured():
    return RANDOM.lognormal(1, 1, len(ROWS)).round(4)


RISING = np.cumsum(whole(1, 9))
MONTHS = whole(1990, 2020) * 100 + whole(1, 12)
DAYS = MONTHS * 100 + whole(1, 28)


@pytest.fixture
def read(tmp_path):
    def read(columns, words=""):
        rows = zip(*columns.values(), strict=True)
        lines = [",".join(map(str, row)) for row in [columns, *rows]]
        (tmp_path / "t.csv").write_text("\n".join(lines), "utf-8")
        parser = argparse.ArgumentParser()
        add_reading_arguments(parser)
        return read_from_options(parser.parse_args([str(tmp_path / "t.csv"), *words.split()]))

    return read


LABELS = [
    {"rownames": 1 + 7 * ROWS, "period": MONTHS, "day": whole(1, 28)},
    {"when": DAYS, "stamp": DAYS * 10**4 + whole(0, 23) * 100 + whole(0, 59)},
    {"Month": whole(5, 9), "Day": whole(1, 31), "HOUR": whole(0, 23), "week": whole(1, 52)},
    {"YY": whole(70, 99), "MM": whole(1, 12), "DD": whole(1, 31), "hh": whole(0, 23)},
    {"Year": whole(1950, 2020), "Quarter": whole(1, 4), "day_of_week": whole(0, 6)},
    {"doy": whole(1, 366), "week": 202000 + whole(1, 52), "hour": 100 * whole(0, 23)},
    {"accident_year": whole(1990, 2000), "StartDate": whole(40000, 45000)},
    {"Année": whole(1990, 2000), "date": whole(40000, 45000), "day": RISING},
    {"time": 1991.5 + ROWS / 260, "timestamp": 1.6e9 + RISING / 4, "period": ROWS // 4},
    {"Unnamed: 0": whole(0, 999), "PolicyID": whole(1, 10**6), "claim_no": RISING},
    {"index": RISING, "site_no": 1646500 + 0 * ROWS, "n": 1001 + ROWS},
    {"X": RISING},
]
VARIABLES = [
    {"day": measured(), "week": whole(0, 200), "month": whole(20, 400), "year": whole(400, 1400)},
    {"day": whole(1, 30), "night": whole(1, 30), "hour": measured(), "hours": whole(1, 12)},
    {"loss": RISING, "cost": np.sort(measured()), "price": whole(190_000, 210_000)},
    {"time": RISING, "period": whole(4, 15), "index": whole(90, 130), "NO": RISING + 1},
    {"time": np.repeat(np.arange(8), [1, 3, 6, 9, 10, 6, 3, 2])},
    {"index": np.sort(measured()), "claim_number": whole(0, 5), "paid": whole(0, 999)},
    {"mm": whole(1, 12), "min": whole(0, 20), "hr": whole(0, 23), "second": whole(0, 50)},
    {"cost_per_year": whole(1900, 2100), "cigarettes per day": whole(1, 30)},
    {"X": RISING, "Y": whole(0, 99)},
]


@pytest.mark.parametrize("labels", LABELS, ids=",".join)
def test_labels_are_left_out_unless_chosen(read, labels):
    columns = labels | {"a": measured(), "b": measured()}
    data = read(columns)
    assert data.columns == ["a", "b"]
    for name, notice in zip(labels, data.notices, strict=True):
        assert f"left out the column {name!r}" in notice
    chosen = read(columns, "--columns 1,a")
    np.testing.assert_array_equal(chosen.values[:, 0], next(iter(labels.values())))


@pytest.mark.parametrize("variables", VARIABLES, ids=",".join)
def test_variables_stay_whatever_their_name_or_order(read, variables):
    data = read(variables | {"a": measured()})
    assert (data.columns, data.notices) == ([*variables, "a"], [])


TABLE = {"row": ROWS, **{name: measured() for name in ["a", "b", "c", "2-3"]}}


@pytest.mark.parametrize(
    ("words", "names"),
    [
        ("--columns 2-4", "a b c"),
        ("--columns 3-", "b c 2-3"),
        ("--columns c,1-2", "c row a"),
        ("--columns 2-3,a", "2-3 a"),
        ("--exclude B", "a c 2-3"),
        ("--exclude 2-3", "a b c"),
        ("--exclude 4-", "a b"),
        ("--exclude a,row --exclude 4", "b 2-3"),
        ("--columns 1-4 --exclude b", "row a c"),
    ],
)
def test_ranges_and_exclusions(read, words, names):
    data = read(TABLE, words)
    assert data.columns == names.split()
    np.testing.assert_array_equal(data.values.T, [TABLE[name] for name in names.split()])


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--columns 2-6", "within the columns 1 to 5"),
        ("--columns 0-2", "within the columns 1 to 5"),
        ("--columns 4-2", "must rise"),
        ("--columns=-3", "give 1-3 .* or --exclude 3"),
        ("--columns 2-4,b", "twice"),
        ("--exclude d", "--exclude: there is no column 'd'"),
        ("--exclude 3-", r"two numeric columns.*'b' \(by --exclude\)"),
    ],
)
def test_bad_choices(read, words, message):
    with pytest.raises(UsageError, match=message):
        read(TABLE, words)


def test_an_excluded_column_may_be_bad(read):
    columns = TABLE | {"notes": ["oops", *ROWS[1:] % 7]}
    with pytest.raises(UsageError, match="'oops'"):
        read(columns)
    assert read(columns, "--exclude notes").columns == ["a", "b", "c", "2-3"]


@pytest.mark.parametrize(
    ("name", "columns"),
    [
        ("airquality.csv", "Ozone Solar.R Wind Temp"),
        ("leeds_winter.csv", "O3 NO2 NO SO2 PM10"),
        ("loss.csv", "loss alae limit censored"),
        ("sealevel.csv", "dover harwich"),
        ("danube.csv", " ".join(f"X{j}" for j in range(1, 32))),
    ],
)
def test_real_tables(name, columns):
    assert read_table(real_file(name)).columns == columns.split()

"""Returns run forward in time, however the file orders and spells its dates."""

import argparse
import datetime
import pickle

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lpjax import Table, read_table
from lpjax.cli._arguments import UsageError
from lpjax.cli._reading import add_reading_arguments, read_from_options

COUNT = 40
RANDOM = np.random.default_rng(0)
RETURNS = RANDOM.normal(0, 0.02, (COUNT - 1, 2))
PRICES = 100 * np.exp(np.vstack([[0, 0], RETURNS]).cumsum(axis=0))
ROWS = {"oldest": np.arange(COUNT), "newest": np.arange(COUNT)[::-1]}
ROWS["sorted"] = RANDOM.permutation(COUNT)


def every(**step):
    """Across the end of a century."""
    return [datetime.datetime(1999, 12, 20) + i * datetime.timedelta(**step) for i in range(COUNT)]


DAYS, MONTHS, HOURS = every(days=1), every(days=31), every(hours=7)
QUARTERS, YEARS = every(days=91), every(days=365)


def written(times, **formats):
    return {name: [time.strftime(form) for time in times] for name, form in formats.items()}


@pytest.fixture
def save(tmp_path):
    def save(columns, rows="newest"):
        frame = pd.DataFrame(columns | {"a": PRICES[:, 0], "b": PRICES[:, 1]})
        frame.iloc[ROWS[rows]].to_csv(tmp_path / "t.csv", index=False)
        return tmp_path / "t.csv"

    return save


def notice_of_right_returns(path, *columns, **options):
    table = read_table(path, *columns, **options).log_returns()
    np.testing.assert_allclose(table.values, RETURNS, atol=1e-12)
    return table.notices[-1]


DAILY = ["%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d-%b-%Y", "%d%b%Y"]
DAILY += ["%b %d, %Y", "%A, %d %B %Y", "%B %dth, %Y", "%Y年%m月%d日", "%G-W%V-%u", "%d%m%Y"]
HOURLY = ["%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%S.%fZ", "%m/%d/%Y %I:%M %p", "%Y%m%dT%H%M%S"]
HOURLY += ["%Y%m%d%H", "%a %b %d %H:%M:%S UTC %Y", "%Y-%m-%d %H:%M:%S-05:00"]
FORMS = [
    *(written(DAYS, date=form) for form in DAILY),
    *(written(HOURS, when=form) for form in HOURLY),
    *(written(MONTHS, when=form) for form in ("%Y-%m", "%m/%Y", "%B %Y", "%YM%m", "%Y%m")),
    written(MONTHS, when="01/%m/%Y"),  # Both readings give one order.
    {"when": [f"{time.year}Q{(time.month + 2) // 3}" for time in QUARTERS]},
    {"date": [f"{i % 28 + 1}. {['Mär', 'Okt'][i // 28]} 2024" for i in range(COUNT)]},
    {"date": 45000 + np.arange(COUNT) * 3},
    {"timestamp": 1_700_000_000 + np.arange(COUNT) * 60},
    {"date": [time.strftime(["%F", "%d/%m/%Y"][time.day % 2]) for time in DAYS]},
    written(YEARS, year="%Y"),
    written(YEARS, year="%y"),
    written(DAYS, day="%d", month="%m", year="%Y"),
    written(DAYS, y="%Y", m="%m", d="%d"),
    written(DAYS, dd="%d", mm="%m", yyyy="%Y"),
    written(HOURS, when="%F %T America/New_York"),
    written(MONTHS, Year="%Y", Month="%b"),
    written(DAYS, year="%Y", doy="%j"),
    written(HOURS, Date="%d/%m/%Y", Time="%H:%M"),
    written(DAYS, year="%Y", weekday="%w", week="%V", date="%F", settled="%b %d %Y"),
]


@pytest.mark.parametrize("rows", ROWS)
@pytest.mark.parametrize(
    "dates", FORMS, ids=lambda form: " ".join(str(c[0]) for c in form.values())
)
def test_the_dates_settle_the_order(save, dates, rows):
    assert rows in notice_of_right_returns(save(dates, rows))


@pytest.mark.parametrize("rows", ["oldest", "newest"])
@pytest.mark.parametrize(
    "dates",
    [
        *(written(DAYS, date=form) for form in ("%d/%m/%y", "%m/%d/%y", "%d-%b-%y")),
        written(MONTHS, date="%b-%y"),
        written(YEARS, FY="%Y"),
        written(every(minutes=5), time="%H:%M"),
        {"Month": 5 + np.arange(COUNT) // 30, "Day": 1 + np.arange(COUNT) % 30},
    ],
)
def test_uncertain_dates_serve_if_they_are_in_order(save, dates, rows):
    assert f"the {rows} is first" in notice_of_right_returns(save(dates, rows))


@pytest.mark.parametrize("options", [{"columns": ["a", "b"]}, {"exclude": "when"}])
@pytest.mark.parametrize("form", ["%F", "%Y%m%d"])
def test_dates_count_though_they_are_left_out(save, options, form):
    assert "'when'" in notice_of_right_returns(save(written(DAYS, when=form)), **options)


def test_only_returns_change_the_order(save):
    table = pickle.loads(pickle.dumps(read_table(save(written(DAYS, date="%F")))))
    np.testing.assert_array_equal(table.values, PRICES[::-1])
    np.testing.assert_allclose(table.log_returns().values, RETURNS, atol=1e-12)
    assert len(table.notices) == 1


def test_time_zones_are_applied(save):
    zones = [datetime.timezone(datetime.timedelta(minutes=m)) for m in (-570, 0, 630, -30)]
    times = [time.replace(tzinfo=datetime.UTC) for time in every(minutes=20)]
    dates = [time.astimezone(zones[i % 4]).isoformat() for i, time in enumerate(times)]
    notice_of_right_returns(save({"date": dates}, "sorted"))


@pytest.mark.parametrize("as_index", [False, True])
@pytest.mark.parametrize(
    "dates",
    [
        [time.date() for time in DAYS],
        pd.DatetimeIndex(HOURS).tz_localize("UTC"),
        pd.DatetimeIndex(MONTHS).to_period("M"),
        pd.Categorical(written(DAYS, date="%d/%m/%Y")["date"]),
        [int(f"{time:%Y%m%d}") for time in DAYS],
    ],
    ids=["date", "timestamp", "period", "text", "integer"],
)
def test_parquet(tmp_path, dates, as_index):
    frame = pd.DataFrame({"t": dates, "a": PRICES[:, 0], "b": PRICES[:, 1]}).iloc[ROWS["sorted"]]
    (frame.set_index("t") if as_index else frame).to_parquet(tmp_path / "t", index=as_index)
    notice_of_right_returns(tmp_path / "t")


def test_xlsx_and_npy(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["day", "clock", "a", "b"])
    for i in ROWS["sorted"]:
        book.active.append([HOURS[i].date(), HOURS[i].time(), *PRICES[i]])
    book.save(tmp_path / "t.xlsx")
    notice_of_right_returns(tmp_path / "t.xlsx")
    columns = [np.array(HOURS, "M8[h]"), *PRICES.T]
    np.save(tmp_path / "t.npy", np.rec.fromarrays(columns, names="t,a,b")[::-1])
    notice_of_right_returns(tmp_path / "t.npy")


@pytest.mark.parametrize(
    ("cell", "count", "refusal"),
    [
        ("", "no readable date", "the entry is no date"),
        ("2000-02-30", "no readable date", "'2000-02-30' is no date"),
        ("1999-12-24", "a repeated date", r"'1999-12-24' repeats line \d+"),
    ],
)
def test_a_missing_or_repeated_date_needs_rows_in_order(save, cell, count, refusal):
    dates = written(DAYS, date="%F")
    dates["date"][5] = cell
    assert f"{count} stay between their neighbours: 1" in notice_of_right_returns(save(dates))
    table = read_table(save(dates, "sorted"))
    with pytest.raises(ValueError, match=f"column 'date': {refusal}.*order='newest-first'"):
        table.log_returns()


@pytest.mark.parametrize(("form", "name"), [("%d/%m/%Y", "dmy"), ("%m/%d/%Y", "mdy")])
def test_readings_that_disagree_are_refused(save, form, name):
    days = [datetime.date(2024, 1 + i // 10, 1 + i % 10) for i in range(COUNT)]
    path = save(written(days, date=form))
    with pytest.raises(ValueError, match=r"line 3.*date_format='dmy' or date_format='mdy'"):
        read_table(path).log_returns()
    assert "reversed" in notice_of_right_returns(path, date_format=name)


def test_a_zero_among_packed_dates_is_missing(save):
    dates = written(DAYS, date="%Y%m%d")
    dates["date"][5] = "0"
    assert "no readable date" in notice_of_right_returns(save(dates))


def test_a_short_year_in_front_is_not_taken_for_a_day(save):
    days = [datetime.date(2024, 1, 1) + datetime.timedelta(i) for i in range(COUNT)]
    path = save(written(days, date="%y-%m-%d"))
    with pytest.raises(ValueError, match="date_format='ymd'"):
        read_table(path).log_returns()
    notice_of_right_returns(path, date_format="ymd")


def test_columns_that_disagree_are_refused(save):
    path = save(written(DAYS, traded="%F") | written(DAYS[::-1], expires="%F"))
    with pytest.raises(ValueError, match=r"'traded' and in 'expires'.*dates='traded'"):
        read_table(path).log_returns()
    notice_of_right_returns(path, dates="traded")


def test_any_numbers_can_be_named_as_dates(save):
    path = save({"minor": np.arange(COUNT) % 7, "major": np.arange(COUNT) // 7}, "sorted")
    notice_of_right_returns(path, dates=["major", "minor"])


@pytest.mark.parametrize("dates", [{}, {"month": 1 + np.arange(COUNT) % 12}, {"year": 2024}])
def test_without_dates_the_first_row_is_the_oldest_unless_stated(save, dates):
    notice = notice_of_right_returns(save(dates, "oldest"))
    assert "first row as the oldest" in notice and "order='newest-first'" in notice
    assert "as the newest" in notice_of_right_returns(save(dates), order="newest-first")


def test_dates_that_cannot_be_read_are_named(save):
    path = save(written(DAYS, when="%F in the morning"), "oldest")
    assert "no order of time in 'when'" in notice_of_right_returns(path)
    with pytest.raises(ValueError, match="dates=: found no order of time"):
        read_table(path, dates="when").log_returns()


def test_a_stated_order_comes_before_the_dates(save):
    notice_of_right_returns(save(written(DAYS[::-1], date="%F"), "oldest"), order="oldest-first")


def test_a_row_without_prices_leaves_with_its_date(save):
    path = save(written(every(days=2), date="%F"), "sorted")
    path.write_text(path.read_text().replace("\n", "\n1999-12-25,,\n", 1))
    notice_of_right_returns(path)
    assert "without a number: 1, the first in line 2" in read_table(path).notices[-1]


def test_a_masked_price_is_missing():
    mask = np.arange(COUNT * 2).reshape(COUNT, 2) == 6
    table = Table(["a", "b"], np.ma.array(np.where(mask, -99, PRICES), mask=mask), [])
    expected = RETURNS.copy()
    expected[2:4, 0] = np.nan
    np.testing.assert_allclose(table.log_returns().values, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--returns", "give --date-format dmy or --date-format mdy"),
        ("--returns --order up", "--order must be one of oldest-first, newest-first"),
        ("--returns --date-format %d", "--date-format must be one of dmy"),
        ("--returns --dates note", "'note' holds no dates"),
        ("--order newest-first", "go with --returns"),
    ],
)
def test_the_command_names_its_flags(save, words, message):
    dates = [f"{1 + i % 10}/{1 + i // 10}/2024" for i in range(COUNT)]
    parser = argparse.ArgumentParser()
    add_reading_arguments(parser)
    options = parser.parse_args([str(save({"date": dates, "note": "x"})), *words.split()])
    with pytest.raises(UsageError, match=message):
        read_from_options(options)

"""Flags, and cells such as <0.5, become the table's codes, and a notice says how."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

from lpjax import read_table

VALUES = np.random.default_rng(0).lognormal(3, 1, (20, 2)).round(2)
MARKED = np.arange(20) % 5 == 0
FORMATS = ["csv", "xlsx", "parquet"]


@pytest.fixture
def save(tmp_path):
    def save(ending="csv", **columns):
        columns = {"a": VALUES[:, 0], "b": VALUES[:, 1]} | columns
        path = tmp_path / f"t.{ending}"
        if ending == "xlsx":
            book = openpyxl.Workbook()
            for row in [list(columns), *zip(*columns.values(), strict=True)]:
                book.active.append(row)
            book.save(path)
        elif ending == "parquet":
            pd.DataFrame(columns).to_parquet(path)
        else:
            pd.DataFrame(columns).to_csv(path, index=False)
        return path

    return save


def marks(one, zero):
    return [one if marked else zero for marked in MARKED]


def limits(template, where=MARKED):
    pairs = zip(VALUES[:, 0], where, strict=True)
    return [template.format(value) if marked else str(value) for value, marked in pairs]


PAIRS = [(True, False), ("TRUE", "false"), ("Yes", "NO"), ("y", "n"), ("T", "F"), ("yes", "0")]
PAIRS += [(1, 0), (1, None), (True, None), ("Y", None)]


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize(("one", "zero"), PAIRS)
def test_flags_in_every_spelling_and_meaning(save, ending, one, zero):
    path = save(ending, flag=marks(one, zero))
    for means, codes in ((None, MARKED), ("below", -1 * MARKED), ("uncensored", ~MARKED)):
        table = read_table(path, censored={"a": "flag"}, flag_means=means)
        np.testing.assert_array_equal(table.values, VALUES)
        np.testing.assert_array_equal(table.censored.T, [codes, 0 * MARKED])
        (notice,) = table.notices
        assert f"{np.count_nonzero(codes)} of 20 values in 'a' are censored by 'flag'" in notice
        assert ("true was read as uncensored" in notice) == (means == "uncensored")
        assert ("a blank (16 in all)" in notice) == (zero is None)


@pytest.mark.parametrize("ending", FORMATS)
def test_a_blank_beside_written_zeros_is_uncensored(save, ending):
    path = save(ending, flag=[True, None, *MARKED[2:].tolist()], none=[None] * 20)
    table = read_table(path, censored={"a": "flag", "b": "none"}, flag_means={"a": "uncensored"})
    np.testing.assert_array_equal(table.censored.T, [[0, 0, *~MARKED[2:]], 0 * MARKED])
    assert "a blank (1 in all) as uncensored" in table.notices[0]
    assert table.notices[1].startswith("0 of 20 values in 'b'")


def test_a_missing_value_is_not_censored(save):
    path = save(a=[np.nan, *VALUES[1:, 0]], flag=marks(1, 0))
    table = read_table(path, censored={"a": "flag"})
    assert table.censored[0, 0] == 0 and table.notices[0].startswith("3 of 19")


def test_flags_that_are_not_named_are_left_out(save):
    table = read_table(save(flag=marks("yes", "no")))
    assert table.censored is None and "censored= can read it" in table.notices[0]


@pytest.mark.parametrize(
    ("flags", "options", "message"),
    [
        (["no", "maybe", *marks("yes", "no")[2:]], {}, "line 3, column 'flag'.*not 'maybe'"),
        (marks(2, 1), {}, "line 2, column 'flag'.*not 2"),
        (marks(1, 0), {"flag_means": "seen"}, "above, below or uncensored, not 'seen'"),
        (marks(1, 0), {"flag_means": {"b": "below"}}, "needs a flag"),
        (marks(1, 0), {"flag_means": "below", "censored": None}, "needs a flag"),
    ],
)
def test_bad_flags(save, flags, options, message):
    with pytest.raises(ValueError, match=message):
        read_table(save(flag=flags), **{"censored": {"a": "flag"}} | options)


SIGNS = {
    "<{}": -1,
    "< {}": -1,
    "<={}": -1,
    "≤{}": -1,
    "＜{}": -1,
    ">{}": 1,
    " >= ${}": 1,
    "≥ {}": 1,
}


@pytest.mark.parametrize("ending", FORMATS)
@pytest.mark.parametrize("template", SIGNS)
@pytest.mark.parametrize("where", [MARKED, np.arange(20) < 18], ids=["few", "most"])
def test_a_limit_in_a_cell_is_censored(save, ending, template, where):
    table = read_table(save(ending, a=limits(template, where)))
    assert table.columns == ["a", "b"]
    np.testing.assert_array_equal(table.values, VALUES)
    np.testing.assert_array_equal(table.censored.T, [SIGNS[template] * where, 0 * where])
    (notice,) = table.notices
    assert f"{where.sum()} of 20 values in 'a' are censored" in notice
    with pytest.raises(ValueError, match=f"censored values, and the column 'a' has {where.sum()}"):
        table.log_returns()


def test_limits_with_decimal_commas_in_any_block(tmp_path, monkeypatch):
    monkeypatch.setattr("lpjax.tables._rows.BLOCK_CELLS", 1)
    lines = ["a;b", "< 0,5;>999", *["1,5;2", "2,5;999"] * 300, "<-1.000,5;3"]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    table = read_table(tmp_path / "t.csv", na=[999])
    np.testing.assert_array_equal(
        table.values[[0, 2, -1]], [[0.5, 999], [2.5, np.nan], [-1000.5, 3]]
    )
    assert table.censored[[0, -1]].tolist() == [[-1, 1], [-1, 0]]
    assert np.count_nonzero(table.censored) == 3


def test_limits_beside_flags(save):
    flags = np.arange(20) == 1
    table = read_table(save(a=limits("<{}"), flag=flags), censored={"a": "flag"})
    np.testing.assert_array_equal(table.censored[:, 0], 1 * flags - MARKED)
    assert "with the flags, 5 are censored" in table.notices[1]
    path = save(a=limits("<{}"), flag=MARKED)
    with pytest.raises(ValueError, match=r"line 2, column 'a'.*opposite sides.*flag_means="):
        read_table(path, censored={"a": "flag"})
    table = read_table(path, censored={"a": "flag"}, flag_means="below")
    np.testing.assert_array_equal(table.censored[:, 0], -1 * MARKED)


@pytest.mark.parametrize("cell", ["<LOD", "ND", "5000+"])
def test_a_limit_without_its_number_is_not_to_be_dropped(save, cell):
    with pytest.raises(ValueError, match="write it with its limit"):
        read_table(save(a=[*limits("{}")[:-1], cell]))


@pytest.mark.parametrize("classes", [marks("<=50", ">50"), marks("18-65", ">65")])
def test_classes_are_left_out(save, classes):
    table = read_table(save(age=classes))
    assert (table.columns, table.censored) == (["a", "b"], None)


def test_limits_in_the_first_line(tmp_path):
    path, body = tmp_path / "t.csv", "".join(f"\n{a},{b}" for a, b in VALUES)
    path.write_text("<18,18+" + body)
    assert read_table(path).columns == ["<18", "18+"]
    path.write_text("<18,3" + body)
    assert read_table(path).censored[0].tolist() == [-1, 0]
    path.write_text("<18,>18" + body)
    assert read_table(path).columns == ["<18", ">18"]
    path.write_text("<18,>18\n20,<3" + body)
    with pytest.raises(ValueError, match="may be names or data"):
        read_table(path)
    assert read_table(path, header_line=0).censored[0].tolist() == [-1, 1]

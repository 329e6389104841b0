"""`read_table` as a Python user meets it."""

import subprocess
import sys

import numpy as np
import pytest

import lpjax
from lpjax._base.messages import options_as_flags

VALUES = np.column_stack([np.random.default_rng(0).random((20, 2)).round(4), np.arange(20) % 2])


@pytest.fixture
def path(tmp_path):
    np.savetxt(tmp_path / "t.csv", VALUES, delimiter=",", header="loss,alae,flag", comments="")
    return tmp_path / "t.csv"


def test_a_table_is_an_array_with_names(path):
    table = lpjax.read_table(path)
    assert isinstance(table, lpjax.Table)
    assert len(table) == len(VALUES)
    np.testing.assert_array_equal(np.asarray(table), VALUES)
    assert not np.shares_memory(np.array(table), table.values)
    ranks = lpjax.pseudo_observations
    np.testing.assert_array_equal(ranks(table), ranks(VALUES))
    assert ("flag", ("flag",)) in [finding[:2] for finding in lpjax.check_data(table)]


@pytest.mark.parametrize(
    "options",
    [{"columns": [1, 2]}, {"columns": np.arange(1, 3)}, {"columns": "2-3"}, {"exclude": "loss"}],
)
def test_integers_count_from_zero_and_a_string_is_one_choice(path, options):
    assert lpjax.read_table(path, **options).columns == ["alae", "flag"]


@pytest.mark.parametrize("position", [3, -1, 1.0, True])
def test_a_bad_position(path, position):
    with pytest.raises(ValueError, match="columns= takes names, or positions from 0 to 2"):
        lpjax.read_table(path, [0, position])


def test_a_number_can_stand_for_a_missing_value(path):
    values = lpjax.read_table(path, na=VALUES[4, 0]).values
    assert np.argwhere(np.isnan(values)).tolist() == [[4, 0]]


@pytest.mark.parametrize("name", ["--decimal", "decimal=", "{columns}"])
def test_a_message_keeps_the_users_text(path, name):
    with options_as_flags(), pytest.raises(ValueError, match=f"--columns: .* column '{name}'"):
        lpjax.read_table(path, [name])
    with pytest.raises(ValueError, match=f"columns=: there is no column '{name}'"):
        lpjax.read_table(path, [name])


def test_a_missing_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        lpjax.read_table(tmp_path / "none.csv")


def test_tables_and_plots_load_on_first_use():
    script = (
        "import sys, lpjax\n"
        "assert not {'lpjax.tables', 'lpjax.plots', 'lpjax.runs'} & set(sys.modules)\n"
        "assert lpjax.read_table is lpjax.tables.read_table and lpjax.plots.MAX_ROWS\n"
        "assert not {'lpjax.cli', 'matplotlib', 'pyarrow'} & set(sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0

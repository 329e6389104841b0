"""What the pictures show, and their files."""

import os
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax import plots
from lpjax.cli import main
from tests.support.data import real_file

matplotlib = pytest.importorskip("matplotlib")

VALUES = np.random.default_rng(0).lognormal(0, [3, 0.1], (50, 2))
NAMES = ["$x^$_%", "b\x1b"]
GUMBEL = ["sample", "--family", "gumbel", "--p", "2", "--dim", "3", "-n", "50"]


@pytest.fixture
def model(monkeypatch):
    """Its scenarios are twice the data, so that nothing compiles and the panels can be told."""
    monkeypatch.setattr(lpjax.Model, "sample", lambda self, key, n: 2 * VALUES[:n])
    return lpjax.Model.from_data(lpjax.GumbelCopula(2.0, 2), VALUES, NAMES)


def points(axes):
    return axes.lines[0].get_xydata()


def test_pairs_shows_the_corner_of_a_large_table():
    values = np.random.default_rng(0).random((6000, 7))
    figure = plots.pairs(values, list("abcdefg"), title="run", rows=10**6)
    assert figure.get_suptitle() == "run\nfirst 5,000 of 1,000,000 rows, first 5 of 7 columns"
    assert len(figure.axes) == 10
    np.testing.assert_array_equal(points(figure.axes[-1]), values[:5000, 3:5])
    corner = next(a for a in figure.axes if (a.get_xlabel(), a.get_ylabel()) == ("a", "e"))
    np.testing.assert_array_equal(points(corner), values[:5000, [0, 4]])


def test_a_wide_span_gets_a_log_axis_in_spite_of_missing_values():
    (axes,) = plots.pairs([*VALUES, [np.nan, 1]], NAMES, unit=False).axes
    assert (axes.get_xscale(), axes.get_yscale()) == ("log", "linear")


def test_missing_values_leave_the_panels_of_a_row_on_one_scale():
    figure = plots.pairs([[1, 2, 3], [2, 1, 4], [np.nan, 5, 90]], list("abc"), unit=False)
    assert figure.axes[1].get_ylim() == figure.axes[2].get_ylim()


def test_a_fit_sets_the_complete_rows_beside_scenarios(model):
    figure = plots.fitted(model, [*VALUES, [np.nan, 1]])
    assert figure.get_suptitle() == "gumbel, p = 2\n50 of 50 rows, 2 of 2 columns"
    ranks, _, data, scenarios = map(points, figure.axes)
    np.testing.assert_allclose(np.sort(ranks[:, 0]), np.arange(1, 51) / 51)
    assert sorted(data.tolist()) == sorted(VALUES.tolist())
    np.testing.assert_array_equal(scenarios, 2 * VALUES)


def tail_dots(monkeypatch, column, codes):
    """The upper dots of the overview, and then the lower ones if there are any."""
    table, both = np.column_stack([column, np.arange(len(column))]), np.outer(codes, [1, 0])
    monkeypatch.setattr(lpjax.Model, "sample", lambda self, key, n: table)
    # The ranks of censored values would need a compiled program.
    monkeypatch.setattr(plots._overview, "ranks_of", lambda values, codes: values)
    model = lpjax.Model.from_data(lpjax.GumbelCopula(2.0, 2), table, censored=both)
    figure = plots.overview(model, lpjax.Table(model.columns, table, [], both))
    return [line.get_xydata() for line in figure.subfigs[2].axes[0].lines[::2]]


def test_the_tail_of_the_liability_claims_is_kaplan_and_meiers(monkeypatch):
    loss, flags = np.loadtxt(real_file("loss.csv"), delimiter=",", skiprows=1, usecols=(0, 3)).T
    (dots,) = tail_dots(monkeypatch, loss, flags)
    assert dict(dots)[500_000] == pytest.approx(0.0094, abs=5e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_censored_tails_are_scipys_estimate(monkeypatch, sign):
    x, limits = np.random.default_rng(0).normal([0, 0.5], 1, (200, 2)).T
    observed, flags = np.minimum(x, limits), x > limits
    values, probabilities = tail_dots(monkeypatch, sign * observed, sign * flags)[sign < 0].T
    expected = stats.ecdf(stats.CensoredData.right_censored(observed, flags)).sf
    assert len(values) > 50
    np.testing.assert_allclose(probabilities[1:], expected.evaluate(sign * values[1:]))


def test_censored_values_are_ranked_as_in_a_fit_and_marked(model):
    codes = np.outer(np.arange(50) % 3 == 0, [1, 0])
    axes = plots.fitted(model, VALUES, censored=codes).axes
    expected = np.sort(lpjax.pseudo_observations(VALUES, codes), axis=0)
    np.testing.assert_allclose(np.sort(points(axes[0]), axis=0), expected)
    assert sorted(axes[2].lines[1].get_xydata().tolist()) == sorted(VALUES[::3].tolist())


def test_a_masked_value_is_not_drawn(model):
    masked = np.ma.masked_greater(VALUES, VALUES[:, 0].max() - 1e-9)
    assert len(points(plots.fitted(model, masked).axes[2])) == 49
    np.testing.assert_array_equal(points(plots.pairs(masked, NAMES).axes[0]), masked.filled(np.nan))


def test_names_stay_text_whatever_the_settings(model):
    with matplotlib.rc_context({"text.usetex": True, "svg.fonttype": "path"}):
        for figure in (plots.pairs(VALUES, NAMES), plots.fitted(model, VALUES)):
            texts = set(ElementTree.fromstring(plots.render(figure, "svg")).itertext())
            assert {"$x^$_%", "b\\x1b"} <= texts
        assert matplotlib.rcParams["text.usetex"]


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    figure, path = plots.pairs(VALUES, NAMES), tmp_path / "f.PNG"
    plots.save(figure, path)

    def fail(descriptor):
        raise OSError("the disk is full")

    monkeypatch.setattr(os, "fsync", fail)
    before = path.read_bytes()
    with pytest.raises(OSError, match="full"):
        plots.save(plots.pairs(VALUES[:5], NAMES), path)
    assert before.startswith(b"\x89PNG")
    assert (os.listdir(tmp_path), path.read_bytes()) == (["f.PNG"], before)


def test_refusals(model):
    with pytest.raises(ValueError, match=r"\.png, \.svg, \.pdf, not 'f\.gif'"):
        plots.format_of("f.gif")
    with pytest.raises(ValueError, match=r"shape \(50, 2\), not \(rows, 3\)"):
        plots.pairs(VALUES, list("abc"))
    with pytest.raises(ValueError, match=r"shape \(2, 50\), not \(rows, 2\)"):
        plots.fitted(model, VALUES.T)
    with pytest.raises(ValueError, match="the model's order"):
        plots.fitted(model, lpjax.Table(NAMES[::-1], VALUES, []))


@pytest.mark.parametrize(
    ("name", "start"), [("u.PNG", b"\x89PNG"), ("u.svg", b"<?xml"), ("u.pdf", b"%PDF")]
)
def test_plot_formats(tmp_path, name, start):
    assert main([*GUMBEL, "-o", str(tmp_path / "u.npy"), "--plot", str(tmp_path / name)]) == 0
    assert (tmp_path / name).read_bytes().startswith(start)
    assert np.load(tmp_path / "u.npy").shape == (50, 3)


def test_a_bad_plot_path_is_found_before_any_row(tmp_path, capsys):
    assert main([*GUMBEL, "--plot", str(tmp_path / "missing" / "u.png")]) == 2
    out, err = capsys.readouterr()
    assert out == ""
    assert "u.png': No such file" in err


def test_the_command_plots_its_first_rows_across_chunks(tmp_path, monkeypatch):
    figures = []
    monkeypatch.setattr("lpjax.runs._run.CHUNK_VALUES", 3 * 50)
    monkeypatch.setattr(plots, "MAX_ROWS", 70)
    monkeypatch.setattr(plots, "render", lambda figure, _: figures.append(figure) or b"")
    table, picture = str(tmp_path / "u.npy"), str(tmp_path / "u.png")
    assert main([*GUMBEL, "-n", "150", "-o", table, "--plot", picture]) == 0
    assert figures[0].get_suptitle() == "gumbel, p = 2\nfirst 70 of 150 rows, 3 columns"
    np.testing.assert_array_equal(figures[0].axes[0].lines[0].get_xydata(), np.load(table)[:70, :2])


def test_the_tail_plot_has_scipys_shapes_and_the_models_quantiles():
    column = stats.t(3).ppf((np.arange(900) + 0.5) / 900)
    table = np.column_stack([np.abs(column + 1e-3), column])
    model = lpjax.Model.from_data(lpjax.GumbelCopula(2.0, 2), table, NAMES, "tails")
    figure = plots.tails(model, table)
    titles = [axes.get_title() for axes in figure.axes[::2]]
    assert titles == ["$x^$_%, upper tail", r"b\x1b, upper tail", r"b\x1b, lower tail"]
    threshold, shape = points(figure.axes[4])[0]
    excesses = threshold - column[column < threshold]
    assert shape == pytest.approx(stats.genpareto.fit(excesses, floc=0)[0], abs=1e-3)
    band = figure.axes[4].collections[0].get_paths()[0].vertices
    width = np.ptp(band[band[:, 0] == threshold, 1])
    assert width == pytest.approx(2 * 1.645 * (1 + shape) / len(excesses) ** 0.5, rel=0.1)
    outermost = figure.axes[5].lines[1].get_xydata()[0]
    np.testing.assert_allclose(outermost, [model.margins[1].quantile(1 / 901), column[0]])
    assert plots.render(figure, "png")


def test_the_overview_rings_the_counts_that_are_beyond_chance():
    table = np.column_stack([np.arange(400.0)] * 2)
    figure = plots.overview(lpjax.Model.from_data(lpjax.GumbelCopula(1.0, 2), table, NAMES), table)
    (axes,) = (one for one in figure.axes if one.get_title().startswith("Rows with a pair"))
    np.testing.assert_allclose(axes.lines[3].get_xydata(), [[1, 20]] * 2, rtol=0.15)
    assert "$x^$_% and" in axes.get_xlabel() and plots.render(figure, "png")

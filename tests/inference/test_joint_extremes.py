"""The counts of joint extremes, and the fits that they steer."""

import jax
import numpy as np
import pytest

import lpjax
from lpjax._base.checks import Sides
from lpjax.cli import main
from lpjax.copulas import _censored
from lpjax.generators import Clayton, Exponential
from tests.support.data import real_file

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(24)
TREE = lpjax.Nest(1.2, [lpjax.Nest(2.0, [0, 2]), 1])


def by_place(found):
    return {count[:3]: count for count in found.counts}


def test_each_corner_has_the_tables_count_and_the_copulas():
    copula = lpjax.RotatedCopula(lpjax.NestedCopula(Clayton(0.3), TREE), [2])
    u = np.asarray(copula.sample(KEY, 4000))
    counts = by_place(lpjax.check_extremes(copula, np.vstack([np.exp(u), [np.nan] * 3]), level=0.9))
    assert len(counts) == 12
    low, high = u < np.quantile(u, 0.1, axis=0), u > np.quantile(u, 0.9, axis=0)
    for corner, first, second, chance in [
        ("both low", low, low, copula.cdf([0.1, 1, 0.1])),
        ("both high", high, high, copula.cdf([0.9, 1, 0.9]) - 0.8),
        ("high and low", high, low, 0.1 - copula.cdf([0.9, 1, 0.1])),
        ("low and high", low, high, 0.1 - copula.cdf([0.1, 1, 0.9])),
    ]:
        found = counts[0, 2, corner]
        assert found.observed == np.sum(first[:, 0] & second[:, 2])
        assert abs(found.expected - 4000 * chance) < 0.4 * (4000 * chance) ** 0.5  # Four errors.


def test_a_wide_table_has_few_false_alarms_and_one_bad_pair_is_named():
    copula = lpjax.GumbelCopula(1.3, 40)
    tables = np.array(copula.sample(KEY, (20, 1000)))
    assert sum(bool(lpjax.check_extremes(copula, one, warn=False).findings) for one in tables) <= 1
    table = tables[0]
    table[:, 7] = np.where(table[:, 3] < 0.05, table[:, 3] / 10, table[:, 7])
    with pytest.warns(
        lpjax.FitWarning, match=r"3 and 7 are both low in \d+ rows, where it expects"
    ):
        assert lpjax.check_extremes(copula, table).findings[0].columns == (3, 7)


def test_piles_and_censoring_hide_a_side_and_raise_no_alarm():
    copula = lpjax.GumbelCopula(2.0, 3)
    u = np.array(copula.sample(KEY, 5000))
    codes = np.zeros(u.shape, int)
    codes[:, 2] = u[:, 2] > (limits := np.random.default_rng(0).uniform(0.5, 1.5, 5000))
    table = np.column_stack(
        [np.maximum(u[:, 0], 0.4), u[:, 1].round(2), np.minimum(u[:, 2], limits)]
    )
    found = lpjax.check_extremes(copula, table, codes, warn=False)
    assert not found.findings and (0, 1, "both high") in by_place(found)
    assert not by_place(found).keys() & {(0, 1, "both low"), (1, 2, "both high")}


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"copula": "gumbel"}, "a Copula or a Model"),
        ({"data": np.ones((9, 3))}, r"not \(rows, 2\)"),
        ({"data": [[np.nan, 1]]}, "no complete row"),
        ({"level": 95}, "allowed range"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    usual = {"copula": lpjax.GumbelCopula(2.0, 2), "data": np.eye(2)}
    with pytest.raises(ValueError, match=cause):
        lpjax.check_extremes(**usual | arguments)


@pytest.mark.parametrize("blank_rows", [False, True])
def test_plain_differences_give_the_censored_density_or_nan(blank_rows):
    copula, rng = lpjax.NestedCopula(Exponential(), TREE), np.random.default_rng(0)
    u, codes = rng.uniform(0.02, 0.98, (200, 3)), rng.integers(-1, 2, (200, 3))
    codes[:, 1] *= blank_rows
    u[0], codes[0] = (1e-9, 0.5, 1 - 1e-7), (0, 0, 1)
    found = _censored.logpdf(copula, (u,), codes, Sides(True, False, 3, blank_rows))
    assert np.isnan(found[0])
    np.testing.assert_allclose(found[1:], copula.logpdf(u, codes)[1:], atol=1e-7)


def opposed_but_large_together(rows):
    """Negative Clayton with p > 1 has a negative tau, and upper tail dependence."""
    return np.asarray(lpjax.OuterPowerCopula(Clayton(-0.7), 1.25, 2).sample(KEY, rows))


def test_a_column_that_shares_a_tail_is_not_flipped():
    fits = lpjax.compare(opposed_but_large_together(2000), "gumbel", "auto", warn=False)
    assert all(len(fit.copula.unflipped()[1]) != 1 for fit in fits)
    assert "was not flipped" in fits.failures[0]


def test_a_fit_above_a_level_follows_the_tail_and_not_the_body():
    rng, u = np.random.default_rng(0), np.array(lpjax.GumbelCopula(2.0, 2).sample(KEY, 3000))
    body = np.flatnonzero(u[:, 0] < 0.8)
    u[body, 0] = u[rng.permutation(body), 0]
    whole, tail = (lpjax.compare(u, "gumbel", above=level, warn=False) for level in (None, 0.8))
    assert whole.best.copula.p < 1.7 and abs(tail.best.copula.p - 2) < 4 * tail.best.stderr.p < 0.4
    assert tail.summary()["above"] == 0.8
    with pytest.raises(ValueError, match=r"`above` must lie between 0 and 0\.9967"):
        lpjax.compare(u, above=90)


@pytest.mark.slow
def test_the_danish_fires_get_a_warning_and_its_advice_helps(capsys):
    command = ["fit", str(real_file("danishmulti.csv")), "--exclude", "Total"]
    command += ["--family", "gumbel", "--structure", "auto"]
    assert main(command) == 0
    warning = capsys.readouterr().err.splitlines()[-1]
    assert "'Building' and 'Contents' are both high in 34 rows" in warning
    assert main(command + warning.split()[-2:]) == 0
    assert "warning" not in capsys.readouterr().err

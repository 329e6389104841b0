import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import genextreme

import lpjax
from experiments import sea_levels
from experiments.joint_fit import minimise
from tests.support.data import real_file


@pytest.mark.parametrize("name", sea_levels.STARTS)
@pytest.mark.compile_bound
@pytest.mark.thorough
def test_joint_fit_matches_evd(name):
    levels = sea_levels.read_levels(real_file("sealevel.csv"))
    ours = sea_levels.fit_jointly(sea_levels.STARTS[name], levels)
    published = sea_levels.PUBLISHED[name]
    np.testing.assert_allclose(ours.values, published.values, atol=1e-3)
    assert ours.deviance == pytest.approx(published.deviance, abs=1e-3)
    if published.p_stderr is not None:
        assert ours.p_stderr == pytest.approx(published.p_stderr, abs=1e-3)


def test_the_search_steps_back_into_the_support_and_reports_a_failure():
    z, least = minimise(lambda z: jnp.sum(5 * z - jnp.log(z)), np.array([0.5]), 1e-7)
    np.testing.assert_allclose([z[0], least], [0.2, 1 + np.log(5)], rtol=1e-6)
    with pytest.raises(RuntimeError, match="did not converge"):
        minimise(lambda z: jnp.log(z).sum(), np.array([-1.0]), 1e-7)


def test_an_incomplete_year_adds_its_one_margin():
    margins = np.array([[3.5, 0.2, -0.1], [2.5, 0.3, 0.1]])
    levels = np.array([[3.6, 2.9], [3.4, np.nan], [np.nan, 2.2], [np.nan, np.nan]])
    copula = lpjax.GumbelCopula(2.0, 2)
    law = genextreme(-margins[:, 2], margins[:, 0], margins[:, 1])
    expected = np.nansum(law.logpdf(levels)) + copula.logpdf(law.cdf(levels[:1])).sum()
    assert float(sea_levels.log_likelihood(margins, copula, levels)) == pytest.approx(expected)


@pytest.mark.parametrize("text", ["a,b\n1,2\n", "dover,harwich\n1,2\n"])
def test_another_table_is_refused(text, tmp_path, capsys):
    (path := tmp_path / "levels.csv").write_text(text)
    with pytest.raises(SystemExit):
        sea_levels.main([str(path)])
    assert "cannot read the columns" in capsys.readouterr().err

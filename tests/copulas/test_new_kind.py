"""A kind of copula is one class. All else takes it through the contract."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax.cli import main
from tests.support.kinds import Polynomial, Product
from tests.support.stats import Z_LIMIT, assert_conforms, z_score

pytestmark = pytest.mark.compile_bound

KEY = jax.random.key(47)
TRUTH = Polynomial(b=0.1, a=0.5)
PRODUCT = Product(lpjax.GumbelCopula(3.0, 2), lpjax.GumbelCopula(1.5, 2), 0.3)
ROWS = 20_000


def derivatives_of(mean, copula):
    gradient = jax.jit(jax.grad(mean))
    return np.array([jax.tree.leaves(gradient(copula, k)) for k in jax.random.split(KEY, 40)])


@pytest.mark.quick
@pytest.mark.compile_bound(False)
def test_it_is_sampled_under_the_contracts_of_sample():
    u = TRUTH.sample(KEY, ROWS)
    assert_conforms(u, TRUTH.cdf, TRUTH.tau())
    np.testing.assert_allclose(TRUTH.sample(KEY, ROWS, start=7)[:-7], u[7:], rtol=1e-12)


@pytest.mark.parametrize(
    "mean",
    [
        lambda copula, key: copula.sample(key, 2000).prod(axis=1).mean(),
        lambda copula, key: lpjax.expectation(key, jnp.prod, copula, 2000),
    ],
)
def test_it_is_differentiated(mean):
    """E U V is 1/4 + a/36 + b/144."""
    drawn, exact = derivatives_of(mean, TRUTH), np.array([1 / 144, 1 / 36])
    assert z_score(drawn, exact) < Z_LIMIT < z_score(drawn, 1.1 * exact)


def test_it_is_fitted_with_errors_that_allow_for_the_dependent_range():
    u = TRUTH.sample(KEY, ROWS)
    fitted = lpjax.fit(Polynomial(b=0.0, a=-0.5), lpjax.pseudo_observations(u))
    assert fitted.converged and fitted.method == "likelihood"
    estimate, error, truth = map(np.array, map(jax.tree.leaves, (*list(fitted)[:2], TRUTH)))
    assert np.all(np.abs(estimate - truth) < 4.5 * error)
    # The dependence is weak, so the ranks add little to the inverse of the information.
    scores = np.prod([u * (2 - 3 * u), 1 - 2 * u], axis=2) / np.exp(TRUTH.logpdf(u))
    np.testing.assert_allclose(error, np.diag(np.linalg.inv(scores @ scores.T)) ** 0.5, rtol=0.1)


def test_it_is_a_numpyro_distribution():
    dist = pytest.importorskip("numpyro.distributions")
    joint = lpjax.numpyro.JointDistribution(TRUTH, dist.Exponential(1.0))
    x = np.asarray(joint.sample(KEY, (ROWS,)))
    u = -np.expm1(-x)
    np.testing.assert_allclose(u, TRUTH.sample(KEY, ROWS), rtol=1e-9)
    np.testing.assert_allclose(joint.log_prob(x), TRUTH.logpdf(u) - x.sum(axis=1), atol=1e-9)


def test_one_call_gives_it_files_and_commands(monkeypatch, tmp_path):
    monkeypatch.setitem(lpjax.families.FAMILIES, "polynomial", None)
    del lpjax.families.FAMILIES["polynomial"]
    lpjax.register_family("polynomial", Polynomial)
    draws, model = str(tmp_path / "draws.npy"), str(tmp_path / "model.json")
    options = ["--family", "polynomial", "--a", "0.5", "--b", "0.1", "--dim", "2", "--seed", "47"]
    assert main(["sample", *options, "-n", str(ROWS), "-o", draws]) == 0
    np.testing.assert_allclose(np.load(draws), TRUTH.sample(KEY, ROWS), rtol=1e-12)
    assert main(["fit", draws, "--family", "polynomial", "-o", model]) == 0
    loaded = lpjax.Model.load(model).copula
    assert type(loaded) is Polynomial and abs(loaded.a - 0.5) < 0.15
    with pytest.raises(ValueError, match="taken"):
        lpjax.register_family("gumbel", Polynomial)
    with pytest.raises(ValueError, match="lacks the methods cdf_kernel, draw_row, ranges"):
        lpjax.register_family("nothing", lpjax.Copula)


def test_a_range_may_depend_on_another_parameter():
    with pytest.raises(ValueError, match=r"b = 0.6 .* \[-1.5, 0.5\]"):
        Polynomial(b=0.6, a=0.5)
    assert not jax.jit(lambda b: Polynomial(b, 0.5).is_valid())(0.6)
    restored = lpjax.from_unconstrained(Polynomial(0, 0), lpjax.to_unconstrained(TRUTH))
    np.testing.assert_allclose(jax.tree.leaves(restored), [0.1, 0.5], rtol=1e-12)
    z = np.random.default_rng(0).standard_cauchy((2, 1000))
    valid = jax.vmap(lambda a, b: lpjax.from_unconstrained(TRUTH, {"a": a, "b": b}).is_valid())
    assert valid(*z).all()


def test_what_it_does_not_supply_is_refused_by_name():
    with pytest.raises(lpjax.NotApplicableError, match="Polynomial has no conditional"):
        TRUTH.inverse_rosenblatt([0.5, 0.5])
    with pytest.raises(lpjax.NotApplicableError, match="Product has no density"):
        PRODUCT.logpdf([0.5, 0.5])


def test_parameters_have_unique_names_in_any_tree():
    assert list(lpjax.parameters(PRODUCT)) == ["first.p", "second.p", "share"]
    deeper = Product(PRODUCT, lpjax.OuterPowerCopula(lpjax.generators.Clayton(1), 2, 2), 0.5)
    names = ["first.first.p", "first.second.p", "first.share", "theta", "second.p", "share"]
    assert list(lpjax.parameters(deeper)) == names
    with pytest.raises(ValueError, match=r"first\.second\.p = 0.5"):
        lpjax.with_parameters(deeper, {"first.second.p": 0.5})


def test_a_copula_that_wraps_others_has_their_derivatives():
    def exact(copula):
        t = (jnp.arange(2000) + 0.5) / 2000
        return 1 - copula.cdf(jnp.stack([t, t], axis=1)).mean()

    drawn = derivatives_of(lambda copula, key: copula.sample(key, 2000).max(axis=1).mean(), PRODUCT)
    expected = np.array(jax.tree.leaves(jax.jit(jax.grad(exact))(PRODUCT)))
    assert z_score(drawn, expected) < Z_LIMIT < z_score(drawn, 1.1 * expected)

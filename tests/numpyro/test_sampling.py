"""The draws of `JointDistribution`, and their gradients, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import lpjax

pytest.importorskip("numpyro")
from numpyro import distributions as dist

from lpjax.numpyro import JointDistribution
from lpjax.numpyro._margins import law_of

KEY = jax.random.key(7)
GUMBEL = lpjax.GumbelCopula(2, 2)
ROWS = 48


class Shifted(dist.Normal):
    """It inherits an `icdf` that does not match its `cdf`."""

    def log_prob(self, value):
        return super().log_prob(value - 1)

    def cdf(self, value):
        return super().cdf(value - 1)


# The tanh-sinh rule, whose nodes reach 1e-14 from either end.
_STEPS = np.linspace(-3, 3, 48)
NODES = special.expit(np.pi * np.sinh(_STEPS))
WEIGHTS = np.pi * np.cosh(_STEPS) * NODES * NODES[::-1] * (_STEPS[1] - _STEPS[0])


def quantiles(margin, dtype="float64"):
    return law_of(margin).quantile(NODES.astype(dtype), NODES[::-1].astype(dtype))


def exact_quantiles(law):
    return np.where(NODES < 0.5, law.ppf(NODES), law.isf(NODES[::-1]))


@pytest.mark.parametrize(
    ("margin", "exact"),
    [
        (dist.Gamma(0.5, 2.0), exact_quantiles(stats.gamma(0.5, scale=0.5))),
        (dist.Cauchy(1.0, 2.0), exact_quantiles(stats.cauchy(1, 2))),
        (dist.Laplace(1.0, 2.0), exact_quantiles(stats.laplace(1, 2))),
        (dist.Gamma(5000.0, 2.0), exact_quantiles(stats.gamma(5000, scale=0.5))),
        (dist.Weibull(2.0, 0.7), exact_quantiles(stats.weibull_min(0.7, scale=2))),
        (dist.Kumaraswamy(1.0, 4.0), exact_quantiles(stats.beta(1, 4))),
        (dist.TruncatedNormal(low=15.0), stats.norm.isf(NODES[::-1] * stats.norm.sf(15))),
    ],
    ids=["Gamma", "Cauchy", "Laplace", "large gamma", "Weibull", "Kumaraswamy", "truncated"],
)
def test_float32_quantiles_that_numpyro_lacks(margin, exact):
    x = quantiles(margin, "float32")
    assert x.dtype == "float32"
    np.testing.assert_allclose(x, exact, 3e-5)


@pytest.mark.parametrize(
    ("make", "law", "mean_square"),
    [
        (dist.Gamma, stats.gamma, lambda a: a * (a + 1)),
        (
            lambda a: dist.Beta(a, a - 1),
            lambda a: stats.beta(a, a - 1),
            lambda a: (a + 1) / (4 * a - 2),
        ),
        (dist.StudentT, stats.t, lambda a: a / (a - 2)),
    ],
    ids=["Gamma", "Beta", "StudentT"],
)
@pytest.mark.thorough_unless("Gamma")
@pytest.mark.compile_bound
def test_the_gradient_in_a_shape_is_that_of_the_mean(make, law, mean_square):
    # An integer, at which a continued fraction ends early.
    x, derivatives = jax.jvp(lambda shape: quantiles(make(shape)), (6.0,), (1.0,))
    np.testing.assert_allclose(x, exact_quantiles(law(6)), 1e-9)
    exact = (mean_square(6.0001) - mean_square(5.9999)) / 0.0002
    np.testing.assert_allclose(WEIGHTS @ (2 * x * derivatives), exact, 1e-6)


@pytest.mark.compile_bound
def test_rows_are_the_quantiles_of_the_copulas_rows():
    u = np.asarray(GUMBEL.sample(KEY, ROWS))
    decreasing = dist.TransformedDistribution(
        dist.Exponential(), dist.transforms.PowerTransform(-0.5)
    )
    x = JointDistribution(GUMBEL, [decreasing, Shifted()]).sample(KEY, (ROWS,))
    np.testing.assert_allclose(x[:, 0], stats.invweibull(2).ppf(u[:, 0]), 1e-10)
    np.testing.assert_allclose(x[:, 1], stats.norm(1).ppf(u[:, 1]), 1e-10, 1e-12)
    x = JointDistribution(GUMBEL, dist.Gamma(np.array([0.3, 4]), 2)).sample(KEY, (ROWS,))
    np.testing.assert_allclose(x, stats.gamma([0.3, 4], scale=0.5).ppf(u), 1e-10)


def test_a_draw_is_never_rounded_onto_a_bound():
    x = JointDistribution(GUMBEL, dist.Uniform(1, 1 + 2**-49)).sample(KEY, (ROWS,))
    assert x.min() > 1 and x.max() < 1 + 2**-49


def test_a_margin_without_a_cdf_is_named():
    joint = JointDistribution(GUMBEL, [dist.Uniform(), dist.VonMises(0.0, 1.0)])
    for call in (lambda: joint.sample(KEY, (ROWS,)), lambda: joint.log_prob(jnp.zeros(2))):
        with pytest.raises(NotImplementedError, match=r"margins\[1\]: VonMises has no cdf"):
            call()

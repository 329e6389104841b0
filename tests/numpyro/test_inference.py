"""NumPyro's inference through both distributions, against exact answers."""

import jax
import numpy as np
import optax
import pytest
from scipy import special, stats

import lpjax
from tests.support.stats import Z_LIMIT

numpyro = pytest.importorskip("numpyro")
from numpyro import distributions as dist  # noqa: E402
from numpyro import infer  # noqa: E402
from numpyro.diagnostics import effective_sample_size  # noqa: E402

from lpjax.numpyro import CopulaDistribution, JointDistribution  # noqa: E402

KEY = jax.random.key(0)


@pytest.mark.slow
def test_nuts_finds_the_posterior_mean_that_quadrature_gives():
    u = np.asarray(lpjax.GumbelCopula(2.0, 2).sample(KEY, 48))

    def model():
        copula = lpjax.GumbelCopula(numpyro.sample("p", dist.Uniform(1, 5)), 2)
        with numpyro.plate("rows", len(u)):
            numpyro.sample("u", CopulaDistribution(copula), obs=u)

    kernel = infer.NUTS(model)
    chain = infer.MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
    chain.run(KEY)
    draws = np.asarray(chain.get_samples()["p"])

    grid, (s, t) = np.linspace(1, 5, 2001), -np.log(u.T)
    p = grid[:, None]
    norm = (s**p + t**p) ** (1 / p)
    logs = np.log((s * t) ** (p - 1) * norm ** (1 - 2 * p) * (norm + p - 1)) - norm
    posterior = stats.rv_discrete(values=(grid, special.softmax(logs.sum(axis=1))))
    error = posterior.std() / np.sqrt(effective_sample_size(draws[None]))
    assert abs(draws.mean() - posterior.mean()) < Z_LIMIT * error < 0.1


@pytest.mark.parametrize(
    ("margin", "power", "location"),
    [
        pytest.param(dist.Logistic, 2.5, 1.0, id="one location"),
        pytest.param(dist.Normal, 2.5, [1.0, -1.0], id="two locations", marks=pytest.mark.thorough),
        pytest.param(dist.Normal, [1.6, 2.5], [[1.0], [-1.0]], id="batch"),
    ],
)
@pytest.mark.slow
def test_svi_moves_a_guide_onto_its_model(margin, power, location):
    power, location = np.array(power), np.array(location)

    def site(p, location):
        joint = JointDistribution(lpjax.GumbelCopula(p, 2), margin(location, 1.0))
        with numpyro.plate_stack("groups", power.shape):
            numpyro.sample("x", joint)

    def guide():
        above_one = dist.constraints.greater_than(1)
        p = numpyro.param("p", np.full_like(power, 1.3), constraint=above_one)
        site(p, numpyro.param("location", np.zeros_like(location)))

    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 1000))
    loss = infer.Trace_ELBO(num_particles=128)
    svi = infer.SVI(lambda: site(power, location), guide, optimiser, loss)
    found = svi.run(KEY, 1000, progress_bar=False).params
    np.testing.assert_allclose(found["p"], power, atol=0.1)
    np.testing.assert_allclose(found["location"], location, atol=0.1)

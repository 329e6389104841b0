"""Copulas inside NumPyro, Equinox, Flax and optax."""

import copy
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax.families import FAMILIES
from lpjax.generators import Clayton, Frank, FromFunction
from lpjax.measures import Harmonic
from tests.support.cases import cases_of
from tests.support.stats import assert_distribution, z_of_tau

numpyro = pytest.importorskip("numpyro")
from numpyro import distributions as dist  # noqa: E402
from numpyro import infer  # noqa: E402

from lpjax.numpyro import CopulaDistribution, JointDistribution  # noqa: E402

KEY = jax.random.key(31)


@pytest.mark.thorough
def test_nuts_recovers_theta_and_p_with_a_prior_that_crosses_zero():
    data = lpjax.OuterPowerCopula(Clayton(-0.15), 1.8, 2).sample(KEY, 500)

    def model():
        theta = numpyro.sample("theta", dist.Uniform(-0.4, 2))
        p = numpyro.sample("p", dist.Uniform(1, 5))
        with numpyro.plate("rows", len(data)):
            numpyro.sample(
                "u", CopulaDistribution(lpjax.OuterPowerCopula(Clayton(theta), p, 2)), obs=data
            )

    chain = infer.MCMC(infer.NUTS(model), num_warmup=150, num_samples=300, progress_bar=False)
    chain.run(KEY)
    for name, truth in {"theta": -0.15, "p": 1.8}.items():
        draws = chain.get_samples()[name]
        assert abs(draws.mean() - truth) < 4 * draws.std() < 0.5


def test_a_list_of_margins():
    copula = lpjax.GumbelCopula(2, 2)
    joint = JointDistribution(copula, [dist.Exponential(2.0), dist.Normal(1.0, 3.0)])
    x = np.asarray(joint.rsample(KEY, (20_000,)))
    margins = stats.expon(scale=0.5), stats.norm(1, 3)
    for column, margin in zip(x.T, margins, strict=True):
        assert_distribution(column, margin.cdf)
    u = np.array([margin.cdf(column) for column, margin in zip(x[:3].T, margins, strict=True)]).T
    expected = copula.logpdf(u) + margins[0].logpdf(x[:3, 0]) + margins[1].logpdf(x[:3, 1])
    np.testing.assert_allclose(jax.jit(lambda d: d.log_prob(x[:3]))(joint), expected, rtol=1e-9)
    with pytest.raises(ValueError, match="margins has 3"):
        JointDistribution(copula, [dist.Normal()] * 3)


def test_a_batch_of_copulas_is_a_batch_of_distributions():
    batch = CopulaDistribution(
        jax.vmap(lambda p: lpjax.GumbelCopula(p, 2))(jnp.array([1.25, 2, 4]))
    )
    u = batch.sample(KEY, (20_000,))
    assert u.shape == (20_000, 3, 2)
    assert z_of_tau(*u[:, 0].T, 0.2) < 4.5 and z_of_tau(*u[:, 2].T, 0.75) < 4.5
    np.testing.assert_allclose(
        batch.log_prob(u[:3])[:, 1], lpjax.GumbelCopula(2, 2).logpdf(u[:3, 1])
    )


def closeness(copula):
    return jnp.var(copula.sample(KEY, 100), axis=1).mean()


def test_a_copula_is_a_field_of_equinox_and_flax_models():
    eqx, nnx = pytest.importorskip("equinox"), pytest.importorskip("flax.nnx")
    copula = lpjax.GumbelCopula(2, 2)
    expected = jax.grad(closeness)(copula).p

    class EquinoxModel(eqx.Module):
        copula: lpjax.Copula

    class FlaxModel(nnx.Module):
        def __init__(self):
            self.trained = nnx.Param(copula)
            self.held = copula

    by_equinox = eqx.filter_grad(lambda model: closeness(model.copula))(EquinoxModel(copula))
    np.testing.assert_allclose(by_equinox.copula.p, expected)
    by_flax = nnx.grad(lambda m: closeness(m.trained.get_value()) + closeness(m.held))(FlaxModel())
    np.testing.assert_allclose(jax.tree.leaves(by_flax), [expected])


def test_flax_may_be_imported_after_a_copula_is_loaded():
    pytest.importorskip("flax")
    script = """
import pickle, sys
copula = pickle.load(sys.stdin.buffer)
assert "flax" not in sys.modules
from flax import nnx, serialization
module = nnx.Module()
module.copula = copula
assert nnx.state(module)["copula"]["p"] == 2
assert serialization.msgpack_restore(serialization.to_bytes(copula)) == {"generator": {}, "p": 2}
"""
    subprocess.run(
        [sys.executable, "-c", script], input=pickle.dumps(lpjax.GumbelCopula(2, 2)), check=True
    )


def test_flax_holds_and_saves_a_class_that_is_defined_after_it():
    nnx, serialization = map(pytest.importorskip, ("flax.nnx", "flax.serialization"))

    class Later(Frank):
        pass

    def saved(theta, p):
        module = nnx.Module()
        module.generator = copy.deepcopy(Later(theta))
        module.held = jax.tree.map(jnp.copy, lpjax.ReciprocalCopula(Harmonic(theta), p, 2))
        module.trained = nnx.Param(lpjax.OuterPowerCopula(Clayton(theta), p, 2))
        custom = FromFunction(lambda x, a, b: (1 + x) ** -a.sum(), (jnp.array([theta, p]), p))
        return {"state": nnx.to_pure_dict(nnx.state(module)), "bare": (custom, module.held)}

    source, target = saved(2.0, 3.0), saved(1.0, 1.5)
    restored = serialization.from_bytes(target, serialization.to_bytes(source))
    assert jax.tree.structure(restored) == jax.tree.structure(target)
    np.testing.assert_equal(jax.tree.leaves(restored), jax.device_get(jax.tree.leaves(source)))
    assert restored["state"]["trained"].tau() == pytest.approx(1 - 0.5 / 3)
    with pytest.raises(ValueError, match=r"Harmonic has the fields \['a'\]; found \['theta'\]"):
        serialization.from_bytes(Harmonic(1), serialization.to_bytes(Frank(1)))


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_unconstrained_numbers_cannot_leave_the_range(family, dtype):
    for case in cases_of(family):
        free = lpjax.to_unconstrained(case.copula())
        restored = lpjax.from_unconstrained(case.copula(), free)
        np.testing.assert_allclose(
            jax.tree.leaves(restored), jax.tree.leaves(case.copula()), atol=2e-6
        )
    for z in (-1e9, -20, 0, 1e-30, 20, 1e9):
        lpjax.from_unconstrained(restored, dict.fromkeys(free, np.array(z, dtype))).check()


def test_unnamed_parameters_stay():
    template = lpjax.OuterPowerCopula(Frank(-3), 2, 2)
    moved = lpjax.from_unconstrained(template, {"p": 0.0})
    assert lpjax.parameters(moved) == {"theta": -3, "p": 1 + 2**-23}
    with pytest.raises(ValueError, match="'a'"):
        lpjax.from_unconstrained(template, {"a": 0.0})


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.thorough_unless("clayton|galambos")
@pytest.mark.slow
def test_a_batch_of_parameters_by_vmap(family):
    copulas = [case.copula() for case in cases_of(family)]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *copulas)
    drawn = jax.vmap(lambda copula: copula.sample(KEY, 1500))(batch)
    for rows, copula in zip(drawn, copulas, strict=True):
        np.testing.assert_allclose(
            rows, copula.sample(KEY, 100_000, dtype="float64")[:1500], rtol=1e-9
        )

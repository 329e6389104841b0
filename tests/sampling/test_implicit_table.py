"""Interpolated derivatives of the norm, against the rule that they stand in for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpjax
from lpjax._base.frozen import cast
from lpjax.generators import AMH, Frank, Joe
from lpjax.gradients._implicit import TOLERANCE, ImplicitRule, ImplicitTable, is_worth_a_table
from lpjax.sampling._flat import Survival

KEY = jax.random.key(5)
THETAS = {Frank: (0, 5, 80), Joe: (1, 2.5, 30), AMH: (0, 0.5, 0.9)}


@jax.jit(static_argnums=1)
def both(model, dim):
    """At drawn norms: the table's three functions, and the rule's."""
    z = lpjax.sample_survival(KEY, *model, dim, 1000, dtype=model.p.dtype)
    log_rho = jax.nn.logsumexp(model.p * jnp.log(z), axis=1) / model.p
    rule = ImplicitRule.of(model.p, dim, dim)
    ones = jax.tree.map(jnp.ones_like, model.generator)
    (_, by_p, density), (by_theta, *_) = jax.jvp(
        lambda generator: rule.flows(generator, log_rho), (model.generator,), (ones,)
    )
    return ImplicitTable.of(rule, model).interpolate(log_rho), jnp.stack([density, by_theta, by_p])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("dim", [5, 100, 1000])
@pytest.mark.parametrize("family", THETAS, ids=lambda family: family.__name__)
@pytest.mark.thorough_unless("AMH-100-float32")
def test_the_table_is_within_its_tolerance_wherever_it_answers(family, dim, dtype):
    limit = 2 * TOLERANCE[np.dtype(dtype)]
    for theta in THETAS[family] if dim < 1000 else THETAS[family][1:2]:
        for p in (1, 1.01, 4) if dim < 1000 else (1.01,):
            near, exact = map(
                np.asarray, both(cast(Survival(family(theta), p), np.dtype(dtype)), dim)
            )
            held = ~np.isnan(near[0])
            # A derivative is a later row over the first. These norms bound the bias of its mean.
            read, right = ((rows[1:] / rows[0])[:, held] for rows in (near, exact))
            error, size = np.abs(read - right).mean(1), np.abs(right).mean(1)
            assert np.all(error < limit * size), (theta, p, error / size)
            np.testing.assert_allclose(near[0, held], exact[0, held], rtol=limit)
            assert held.mean() > (0.9 if theta == THETAS[family][2] else 0.995)


@pytest.mark.parametrize("family", [AMH, Frank], ids=lambda family: family.__name__)
@pytest.mark.thorough_unless("AMH")
@pytest.mark.slow
def test_a_long_sample_has_the_gradient_of_its_short_parts(family):
    """The last theta leaves rows in cells that fail, so their blocks take the rule."""
    rows, parts = 8000, 2

    @jax.jit(static_argnums=1)
    @jax.grad
    def gradient(copula, rows, start):
        return jnp.var(copula.sample(KEY, rows, start=start), axis=1).mean()

    for theta in (*THETAS[family], 1 - 1e-6 if family is AMH else 2000):
        copula = lpjax.OuterPowerCopula(family(theta), 1.5, 6)
        model = Survival(copula.generator, copula.p)
        assert is_worth_a_table(model, 6, rows) and not is_worth_a_table(model, 6, rows // parts)
        short = [gradient(copula, rows // parts, k * rows // parts) for k in range(parts)]
        expected = np.mean([jax.tree.leaves(part) for part in short], axis=0)
        np.testing.assert_allclose(jax.tree.leaves(gradient(copula, rows, 0)), expected, rtol=1e-5)

"""Rows from fixed uniforms are the route for methods that compare values with gradients."""

import jax
import numpy as np
import pytest
from scipy import optimize

import lpjax
from lpjax.generators import Frank


@pytest.mark.compile_bound
@pytest.mark.parametrize(
    "truth",
    [lpjax.GumbelCopula(3.0, 5), lpjax.OuterPowerCopula(Frank(4.0), 1.0, 5)],
    ids=["gumbel", "frank"],
)
@pytest.mark.thorough_unless("gumbel")
@pytest.mark.slow
def test_lbfgs_converges_through_the_inverse_rosenblatt_map(truth):
    name, value = next(iter(lpjax.parameters(truth).items()))
    link = lpjax.Link(lpjax.with_parameters(truth, {name: 1.5}), {"p"} - {name})

    @jax.jit
    @jax.value_and_grad
    def mean_of_largest(z, uniforms):
        return link(z).inverse_rosenblatt(uniforms).max(axis=1).mean()

    for seed in range(6):
        uniforms = np.random.default_rng(seed).uniform(size=(200, 5))
        target = float(mean_of_largest(np.asarray(link.inverse(truth)), uniforms)[0])

        def loss(z, uniforms=uniforms, target=target):
            mean, gradient = map(np.asarray, mean_of_largest(z, uniforms))
            return 1e4 * (mean - target) ** 2, 2e4 * (mean - target) * gradient

        found = optimize.minimize(loss, np.zeros(1), jac=True, method="L-BFGS-B")
        assert found.success
        np.testing.assert_allclose(lpjax.parameters(link(found.x))[name], value, rtol=1e-4)

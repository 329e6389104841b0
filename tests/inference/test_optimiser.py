"""The numerical methods of a fit, on losses whose derivatives are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from lpjax.inference._optimiser import Evaluation, finite_difference_hessian, newton

MATRIX = np.array([[2.0, 0.5, 0.2], [0.5, 1.0, 0.1], [0.2, 0.1, 3.0]])
DIRECTIONS = np.array([[1, 0, 1], [0, 1, 0], [0, 0, 0]])


def evaluate(z):
    """The loss z'Az/2 - Σ log z, which is NaN unless z is positive."""
    loss = z @ MATRIX @ z / 2 - jnp.log(z).sum()
    return Evaluation(loss, MATRIX @ z - 1 / z, z**2, jnp.outer(z, jnp.array([1.0, 2.0])))


def differences(z, central=True):
    probes = np.array([0, 0.5, 0])
    return finite_difference_hessian(evaluate, z, evaluate(z), DIRECTIONS, probes, central=central)


@pytest.mark.parametrize(
    "method",
    [differences, jax.jit(differences), lambda z: differences(z, central=False)],
    ids=["central", "traced", "forward"],
)
def test_finite_differences_give_the_exact_derivatives(method):
    z = np.array([0.5, 1.0, 2.0])
    found, probed = method(z)
    np.testing.assert_allclose(found.hessian, (MATRIX + np.diag(z**-2)) @ DIRECTIONS.T, rtol=1e-5)
    np.testing.assert_allclose(found.scores, 2 * z[:, None] * DIRECTIONS.T, rtol=1e-5)
    np.testing.assert_allclose(found.by_u[:, 1], 2 * DIRECTIONS.T, rtol=1e-5)
    there = evaluate(np.array([0.5, 1.5, 2.0]))
    np.testing.assert_allclose([part[1] for part in probed], [there.loss, there.gradient[1]])


def test_the_step_shrinks_near_the_edge_of_the_support():
    found, _ = differences(np.array([0.5, 1e-7, 2.0]))
    assert found.hessian[1, 1] == pytest.approx(1e14, rel=0.003)


@pytest.mark.parametrize("scale", [1, 0.95, 2.5], ids=["exact", "rough", "diverging"])
def test_newtons_steps_reach_the_minimum_or_say_that_they_did_not(scale):
    def loss(z):
        return z @ MATRIX @ z / 2, MATRIX @ z

    found = newton(loss, np.ones(3), scale * np.linalg.inv(MATRIX), 1e-9, 8)
    if scale < 2:
        assert max(found.remaining, loss(found.z)[0]) < 1e-9
        assert abs(found.loss) < 1e-8  # It is predicted from the rough Hessian.
    else:
        assert found.remaining > 1 and found.z.tolist() == [1, 1, 1]

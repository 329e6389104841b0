"""φ from Z itself, against φ from log Z, value by value."""

import functools

import jax
import numpy as np
import pytest

import lpjax
from lpjax.generators import Clayton, Frank, Joe

pytestmark = pytest.mark.compile_bound

DIM = 4
THETAS = {
    Clayton: [-0.33, -1e-9, 0, 1e-9, 0.01, 2, 6],
    Frank: [0.01, 0.0626, 5, 40],
    Joe: [1, 1.0001, 2.5, 5],
}


@functools.cache
def values_and_derivatives(family, dtype):
    def draw(theta, p):
        copula = lpjax.OuterPowerCopula(family(theta), p, DIM)
        values = copula.sample(jax.random.key(4), 500, dtype=dtype)
        return values, values

    return jax.jit(jax.jacfwd(draw, argnums=(0, 1), has_aux=True))


@pytest.mark.thorough_unless("Frank-float32")
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 1e-4), ("float64", 1e-11)])
@pytest.mark.parametrize("family", THETAS, ids=lambda family: family.__name__)
@pytest.mark.slow
def test_values_and_derivatives_are_those_of_the_general_formula(family, dtype, tolerance):
    class General(family):
        def has_plain_phi(self):
            return False

    for theta in THETAS[family]:
        for p in (1.0, 1.01, 30.0):
            (derivatives, values), (wanted_derivatives, wanted) = (
                values_and_derivatives(kind, dtype)(float(theta), p) for kind in (family, General)
            )
            case = f"theta = {theta}, p = {p}"
            np.testing.assert_allclose(values, wanted, rtol=tolerance, err_msg=case)
            # A derivative is judged against its value, so that the lower tail counts too.
            for derivative, wanted_derivative in zip(derivatives, wanted_derivatives, strict=True):
                np.testing.assert_allclose(
                    derivative / wanted,
                    wanted_derivative / wanted,
                    tolerance,
                    tolerance,
                    err_msg=case,
                )

"""`lpjax.paper` holds the code that `method="paper"` runs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import lpjax
from lpjax import paper
from lpjax.measures import NegativeLogistic
from tests.support.derivatives import KEY
from tests.support.stats import assert_distribution, assert_frequency

pytestmark = pytest.mark.compile_bound


def test_algorithm_1_gives_the_rows_of_the_method_and_the_law_of_vp():
    v = paper.sample_vp(KEY, 2.0, 2, (4, 5000))
    np.testing.assert_allclose(v, lpjax.sample_vp(KEY, 2.0, 2, (4, 5000), method="paper"), 1e-12)
    assert_frequency(v.ravel() == 1, 1 / 2)
    assert_distribution(v[v < 1], stats.uniform.cdf)


@pytest.mark.parametrize("max_points", [4, 10_000])
def test_algorithm_2_gives_the_rows_and_the_mask_of_the_method(max_points):
    arguments = (KEY, NegativeLogistic(), 2.0, 3, 5000)
    own = paper.sample_y(*arguments, max_points=max_points)
    method = lpjax.sample_maxid(*arguments, max_points=max_points, method="paper")
    for found, wanted in zip(own, method, strict=True):
        np.testing.assert_allclose(found, wanted, 1e-12)
    if max_points == 4:
        assert 0.1 < own.exact.mean() < 0.9 and np.all(own.points[~own.exact] == 4)
    else:
        assert own.exact.all()
        assert_distribution(own.value[:, 0], stats.invweibull(1).cdf)


@pytest.mark.parametrize(
    "draw",
    [
        lambda p: paper.sample_vp(KEY, p, 3, 10),
        lambda p: paper.sample_y(KEY, NegativeLogistic(), p, 3, 10).value,
    ],
    ids=["vp", "y"],
)
def test_the_biased_gradient_and_a_bad_p_give_nan_or_an_error(draw):
    both = jax.jit(jax.value_and_grad(lambda p: jnp.mean(draw(p))))
    assert np.isnan(both(2.0)).tolist() == [False, True] and np.isnan(both(0.5)[0])
    with pytest.raises(ValueError, match="p = 0"):
        draw(0.5)
